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
    shared_count solves, entries;

    /* The leader changes these only while no helper can enter. */
    const hl_call *call;
    hl_task *task;
    const void *work;
    int64_t count, unit;
};

struct loan {
    loan *earlier;
    double memory[];
};

void *hl_borrow(worker *w, int64_t count, size_t size)
{
    loan *taken = malloc(sizeof *taken + (size_t)count * size);
    if (!taken) {
        w->outcome = HL_OUT_OF_MEMORY;
        return NULL;
    }
    taken->earlier = w->loans;
    w->loans = taken;
    return taken->memory;
}

void hl_repay(worker *w, const loan *mark)
{
    while (w->loans != mark) {
        loan *last = w->loans;
        w->loans = last->earlier;
        free(last);
    }
}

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

int hl_claim(worker *w, int64_t *begin, int64_t *end)
{
    hl_crew *crew = w->call.crew;
    int64_t helpers = seen(&crew->enlisted), size = LARGEST_CLAIM;
    int64_t due = helpers ? seen(&crew->unclaimed) / (CLAIMS_PER_THREAD * (1 + helpers)) : size;
    if (due < size) size = due > crew->unit ? due - due % crew->unit : crew->unit;
    int64_t left = add(&crew->unclaimed, -size);
    *begin = crew->count - left;
    *end = *begin + (size < left ? size : left);
    return left > 0 && w->outcome == HL_DONE && !has_failed(crew);
}

static void take_part(hl_crew *crew, int leads)
{
    worker w = {.call = *crew->call};
    w.call.crew = crew;
    w.call.cost = (hl_cost){0};
    if (!leads) { /* only the leader asks the caller */
        w.call.settings.should_stop = has_failed;
        w.call.settings.owner = crew;
    }
    for (int64_t begin, end; hl_claim(&w, &begin, &end); hl_repay(&w, NULL))
        crew->task(&w, crew->work, begin, end);
    add(&crew->solves, w.call.cost.solves);
    add(&crew->entries, w.call.cost.entries);
    if (w.outcome == HL_INTERRUPTED) add(&crew->interruptions, 1);
    if (w.outcome == HL_OUT_OF_MEMORY) add(&crew->failed_allocations, 1);
}

void hl_serve(hl_crew *crew, int64_t ticket)
{
    for (int looks = 0; looks < PATIENT_LOOKS && seen(&crew->dismissals) == ticket; looks++) {
        if (!(seen(&crew->gate) & OPEN) || seen(&crew->unclaimed) <= 0) {
            give_way();
            continue;
        }
        if (add(&crew->gate, HELPER) & OPEN) {
            take_part(crew, 0);
            looks = 0;
        }
        add(&crew->gate, -HELPER);
    }
    add(&crew->enlisted, -1);
}

static void reset(shared_count *count, int64_t value) { add(count, value - seen(count)); }

hl_outcome hl_share(hl_call *call, hl_task *task, const void *work, int64_t count, int unit)
{
    const hl_settings *settings = &call->settings;
    hl_crew alone = {0}, *crew = call->crew;
    /* The crew is in use where a signal's handler, run from `should_stop`, makes a call itself. */
    if (!crew || crew->task) crew = &alone;
    crew->call = call;
    crew->task = task;
    crew->work = work;
    crew->count = count;
    crew->unit = unit;
    reset(&crew->interruptions, 0);
    reset(&crew->failed_allocations, 0);
    reset(&crew->solves, 0);
    reset(&crew->entries, 0);
    reset(&crew->unclaimed, count);

    add(&crew->gate, OPEN);
    take_part(crew, 1);
    add(&crew->gate, -OPEN);
    for (int64_t looks = 1; seen(&crew->gate); looks++) {
        give_way();
        if (looks % PATIENT_LOOKS || has_failed(crew) || !settings->should_stop) continue;
        if (settings->should_stop(settings->owner)) add(&crew->interruptions, 1);
    }
    crew->task = NULL;
    call->cost.solves += seen(&crew->solves);
    call->cost.entries += seen(&crew->entries);
    if (seen(&crew->failed_allocations)) return HL_OUT_OF_MEMORY;
    return seen(&crew->interruptions) ? HL_INTERRUPTED : HL_DONE;
}
