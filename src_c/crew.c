#include "crew.h"

#include <stdlib.h>

#ifdef _WIN32
#include <windows.h>
#define give_way SwitchToThread
#else
#include <sched.h>
#define give_way sched_yield
#endif

/* MSVC has C11's atomics only as an experiment. `add` returns the value from before. */
#if defined(_MSC_VER) && !defined(__clang__)
typedef volatile LONG64 shared_count;
#define add InterlockedExchangeAdd64
#define seen(count) InterlockedOr64(count, 0)
#else
#include <stdatomic.h>
typedef _Atomic int64_t shared_count;
#define add atomic_fetch_add
#define seen atomic_load
#endif

/* About ten milliseconds, which spans what a fit does between two calls. */
#define PATIENT_LOOKS 10000
/* A claim takes this share of a thread's due, so the last claims are short and end together. */
#define CLAIMS_PER_THREAD 4

enum { OPEN = 1, HELPER = 2 };

struct hl_crew {
    shared_count gate; /* OPEN while a call may be joined, plus HELPER for each that is inside */
    shared_count unclaimed;
    shared_count interruptions, failed_allocations;
    shared_count enlisted, dismissals;

    /* The leader changes these only while no helper can enter. */
    const hl_model *model;
    const hl_trial *trial;
    const hl_settings *settings;
    const hl_jobs *jobs;
};

hl_crew *hl_new_crew(void) { return calloc(1, sizeof(hl_crew)); }
void hl_free_crew(hl_crew *crew) { free(crew); }
int64_t hl_enlisted(hl_crew *crew) { return seen(&crew->enlisted); }
void hl_dismiss(hl_crew *crew) { add(&crew->dismissals, 1); }

int64_t hl_enlist(hl_crew *crew)
{
    add(&crew->enlisted, 1);
    return seen(&crew->dismissals);
}

static int has_failed(void *owner)
{
    hl_crew *crew = owner;
    return seen(&crew->interruptions) || seen(&crew->failed_allocations);
}

int hl_claim(hl_crew *crew, int lanes, int64_t *begin, int64_t *end)
{
    int64_t claims = CLAIMS_PER_THREAD * (1 + seen(&crew->enlisted));
    int64_t blocks = seen(&crew->unclaimed) / (claims * lanes);
    int64_t size = (blocks > 1 ? blocks : 1) * lanes, left = add(&crew->unclaimed, -size);
    *begin = crew->jobs->count - left;
    *end = *begin + (size < left ? size : left);
    return left > 0 && !has_failed(crew);
}

static void take_part(hl_crew *crew, const hl_settings *settings)
{
    hl_runner *runner = hl_runner_for(settings->instruction_set);
    hl_outcome outcome = runner(crew->model, crew->trial, settings, crew->jobs, crew);
    if (outcome == HL_INTERRUPTED) add(&crew->interruptions, 1);
    if (outcome == HL_OUT_OF_MEMORY) add(&crew->failed_allocations, 1);
}

void hl_serve(hl_crew *crew, int64_t ticket)
{
    for (int looks = 0; looks < PATIENT_LOOKS && seen(&crew->dismissals) == ticket; looks++) {
        if (!(seen(&crew->gate) & OPEN) || seen(&crew->unclaimed) <= 0) {
            give_way();
            continue;
        }
        if (add(&crew->gate, HELPER) & OPEN) {
            hl_settings settings = *crew->settings;
            settings.should_stop = has_failed; /* only the leader asks the caller */
            settings.owner = crew;
            take_part(crew, &settings);
            looks = 0;
        }
        add(&crew->gate, -HELPER);
    }
    add(&crew->enlisted, -1);
}

static void reset(shared_count *count, int64_t value) { add(count, value - seen(count)); }

hl_outcome hl_run(const hl_model *model, const hl_trial *trial, const hl_settings *settings,
                  const hl_jobs *jobs, hl_crew *crew)
{
    hl_crew alone = {0};
    /* The crew is in use where a signal's handler, run from `should_stop`, makes a call itself. */
    if (!crew || crew->jobs) crew = &alone;
    crew->model = model;
    crew->trial = trial;
    crew->settings = settings;
    crew->jobs = jobs;
    reset(&crew->interruptions, 0);
    reset(&crew->failed_allocations, 0);
    reset(&crew->unclaimed, jobs->count);

    add(&crew->gate, OPEN);
    take_part(crew, settings);
    add(&crew->gate, -OPEN);
    for (int64_t looks = 1; seen(&crew->gate); looks++) {
        give_way();
        if (looks % PATIENT_LOOKS || has_failed(crew)) continue;
        if (settings->should_stop(settings->owner)) add(&crew->interruptions, 1);
    }
    crew->jobs = NULL;
    if (seen(&crew->failed_allocations)) return HL_OUT_OF_MEMORY;
    return seen(&crew->interruptions) ? HL_INTERRUPTED : HL_DONE;
}
