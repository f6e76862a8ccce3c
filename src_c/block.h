/* A block is LANES jobs that are solved together. It holds all the state of one thread. */
#ifndef HL_BLOCK_H
#define HL_BLOCK_H

#include "mesh.h"
#include "student.h"

#define BDF_MAX_ORDER 5
#define N_STAGES 11    /* the most rows of history or stages that any solver keeps */
#define MOST_VISITS 32 /* that are passed in a row, which bounds the states that are kept */
#define WORK_BETWEEN_POLLS 8000000

/* The doses of one lane that have not yet arrived, or are still running. Each is `stride` numbers,
 * laid out in doses.h. Those before `first` are set aside while a steady state is sought. */
typedef struct {
    double *numbers;
    size_t first, count, capacity;
} dose_queue;

/* One entry of the sensitivities' slopes that a parameter enters directly. */
typedef struct {
    int entry, direction, source;
} forcing;

typedef struct {
    vec *loglik, *misfit, *gradient, *information;
} score;

typedef struct {
    vec t, h; /* each lane's own time, and the step that it would like to take */
    vec longest_step;
    vec rejections; /* in a row */
    vec steps;      /* attempted, rejected ones included */
    vec bdf_order, bdf_spacing, bdf_run, bdf_glided;
    mask bdf_glides;
    mask alive;          /* holds a job that has not failed */
    mask restart;        /* the solution or its slopes have just jumped */
    mask just_restarted; /* no step has been accepted since */
    mask has_slopes;     /* `slopes` are those at `y` */
    mask is_stiff;       /* takes implicit steps under HL_AUTO */
    vec dwell, patience; /* steps until stiffness is judged again, and that wait's next length */
    vec explicit_pace;   /* h times the fastest rate, when the explicit steps were given up */
    mask waiting;        /* still stands at its start */
    vec until_crossing, crossing_tolerance; /* spans of time */
    vec until_detail, retakes;              /* see watch.h */
    vec next_visit, visits_passed;          /* see visits.h */
    vec visit_times[MOST_VISITS + 2], visit_after_next;
    int is_watching; /* as it is not in the cycles of a steady state */

    const hl_model *model;
    const hl_trial *trial;
    const hl_settings *settings;
    const hl_jobs *jobs;
    hl_outcome outcome;
    int64_t work_since_poll;

    int n, m, k;           /* states, sensitivities and gradient entries in this call */
    int width;             /* n * (1 + m): the states, then each sensitivity */
    int prediction_length; /* 1 + m, or 1 beside the states */
    int row_length;        /* that, for each argument */
    int is_plainly_normal;
    int has_time_terms, has_drift, has_steady_state, has_proportional_error;
    int has_queued;    /* some dose has been queued in this call */
    unsigned infusing; /* a bit for each lane that has an infusion running */
    hl_solver solver;
    double leniency; /* the share of the largest state below which errors are not controlled */
    mesh_use mesh_use;
    int64_t leg;
    mesh *meshes, kept_meshes[LANES], scratch_meshes[LANES];
    dose_queue queues[LANES];

    int64_t job[LANES];
    int64_t first_observation[LANES], n_observations[LANES];
    int64_t n_seen[LANES]; /* the observations that have been predicted so far */
    int32_t segment[LANES];
    const double *segments[LANES]; /* those of its class */
    hl_status status[LANES];
    double failure_time[LANES];
    double *next_states[LANES]; /* in the output */

    forcing *forcings; /* by direction, and ended by one that is beyond the last */

    vec *registers, *slot[HL_N_SLOTS];
    vec *locals;
    vec *segment_row;                        /* weights and columns */
    vec *rates;                              /* [width]: of the running infusions */
    vec *dosing;                             /* [1 + m][routes][HL_N_DOSE_SETTINGS] */
    vec *start_delay;                        /* [m]: the derivatives of the start time */
    vec *delay;                              /* [m]: those of the time of the event at hand */
    vec *gap_offset, *margin, *margin_slope; /* [conditions] */
    vec *records, *curve_points;             /* [watches][2], and three of those */
    vec *cycle;                              /* for steady-state dosing */
    vec *chain;                              /* [m]: the slot HL_CHAIN */
    vec *y, *next_y, *error, *spare;         /* [width] */
    vec *visit_states;                       /* [MOST_VISITS][width] */
    vec *slopes;                             /* [width] */
    vec *ramp_floor;                         /* [n] */
    vec *peak;                               /* [n] */
    vec *stages;                             /* [N_STAGES * width] */
    vec *matrix;                             /* [n * n] */
    vec *outputs;                            /* [outputs][arguments][1 + m] */
    vec *fitted;                             /* [observations][arguments][1 + m] */
    vec *terms;                              /* [outputs][HL_N_TERMS] */
    vec *integrals;                          /* [outputs][2][1 + m]: see exposure.h */
    vec *slopes_by_local;                    /* [2][1 + k], for the score at hand */
    student *students;                       /* [outputs] */
    score base, probe;
    vec *hessian, *unshifted;
    vec *unshifted_fitted, *bends; /* see hessian.h */
    void *memory;
} block;

static void fail(block *b, mask lanes, hl_status status)
{
    lanes &= b->alive;
    if (!any(lanes)) return;
    EACH_LANE(l) {
        if (!LANE(lanes, l)) continue;
        b->status[l] = status;
        b->failure_time[l] = LANE(b->t, l);
    }
    b->alive &= ~lanes;
}

static void abandon(block *b, hl_outcome outcome)
{
    b->outcome = outcome;
    b->alive = no_lanes();
}

INLINE int program_length(const hl_model *model, hl_program program)
{
    return model->program_start[program + 1] - model->program_start[program];
}

INLINE void count_work(block *b)
{
    b->work_since_poll += 50 + 8 * b->width + b->model->program_start[HL_N_PROGRAMS] * (1 + b->m);
    if (b->work_since_poll < WORK_BETWEEN_POLLS) return;
    b->work_since_poll = 0;
    if (b->outcome == HL_DONE && b->settings->should_stop(b->settings->owner))
        abandon(b, HL_INTERRUPTED);
}

/* From now on, only the first `m` sensitivities are solved for. */
INLINE void use_directions(block *b, int m)
{
    b->m = m;
    b->width = b->n * (1 + m);
}

/* Points the arrays into `memory`, unless that is NULL, and returns how many vecs they take. */
static size_t lay_out(block *b, vec *memory, size_t most_observations)
{
    const hl_model *model = b->model;
    size_t n = (size_t)b->n, k = (size_t)b->k, width = (size_t)b->width, used = 0;
    size_t n_locals = (size_t)model->n_locals, n_outputs = (size_t)model->n_outputs;
    size_t m = (size_t)b->m;
    size_t differenced =
        b->jobs->points.hessian ? most_observations * (size_t)model->n_arguments : 0;
    const struct {
        vec **array;
        size_t count;
    } parts[] = {
        {&b->registers, (size_t)model->n_registers},
        {&b->locals, n_locals},
        {&b->segment_row, n_locals + (size_t)model->n_columns},
        {&b->rates, width},
        {&b->dosing, (size_t)model->n_routes * HL_N_DOSE_SETTINGS * (1 + m)},
        {&b->start_delay, m},
        {&b->delay, m},
        {&b->gap_offset, (size_t)model->n_conditions},
        {&b->margin, (size_t)model->n_conditions},
        {&b->margin_slope, (size_t)model->n_conditions},
        {&b->records, 2 * (size_t)model->n_watches},
        {&b->curve_points, 6 * (size_t)model->n_watches},
        {&b->cycle, b->trial->accumulates ? 5 * width + 3 * n * n : 0},
        {&b->y, width},
        {&b->next_y, width},
        {&b->error, width},
        {&b->spare, width},
        {&b->visit_states, MOST_VISITS * width},
        {&b->slopes, width},
        {&b->ramp_floor, n},
        {&b->peak, n},
        {&b->stages, N_STAGES * width},
        {&b->matrix, n * n},
        {&b->outputs, n_outputs * (size_t)b->row_length},
        {&b->fitted, most_observations * (size_t)b->row_length},
        {&b->terms, n_outputs * HL_N_TERMS},
        {&b->integrals, n_outputs * 2 * (1 + m)},
        {&b->slopes_by_local, 2 * (1 + k)},
        {&b->base.loglik, 1},
        {&b->base.misfit, 1},
        {&b->base.gradient, k},
        {&b->base.information, k * k},
        {&b->probe.loglik, 1},
        {&b->probe.misfit, 1},
        {&b->probe.gradient, k},
        {&b->probe.information, k * k},
        {&b->hessian, k * k},
        {&b->unshifted, n_locals},
        {&b->unshifted_fitted, differenced * (1 + m)},
        {&b->bends, differenced * (m * (m + 1) / 2 - m)},
    };
    for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) {
        if (memory) *parts[i].array = memory + used;
        used += parts[i].count;
    }
    if (memory) b->students = (student *)(void *)(memory + used);
    return used + n_outputs * sizeof(student) / sizeof(vec);
}

/* Expects `model`, `trial`, `settings` and `jobs` to be set, and the rest to be zero. */
static hl_outcome open_block(block *b, size_t most_observations)
{
    const hl_model *model = b->model;
    b->meshes = b->kept_meshes;
    b->n = model->n_states;
    use_directions(b, b->jobs->with_derivatives ? model->n_directions : 0);
    b->k = b->jobs->with_derivatives ? model->n_free : 0;
    b->prediction_length = b->jobs->states ? 1 : 1 + b->m;
    b->row_length = model->n_arguments * b->prediction_length;
    b->has_time_terms = program_length(model, HL_TIME_TERMS) > 0;
    b->has_drift = program_length(model, HL_DRIFT) > 0;
    for (int i = 0; i < b->n; i++) b->has_steady_state |= model->is_steady[i];
    b->is_plainly_normal = 1;
    for (int o = 0; o < model->n_outputs; o++) {
        const int32_t *terms = model->error_locals + HL_N_TERMS * o;
        b->has_proportional_error |= terms[HL_PROPORTIONAL] >= 0;
        b->is_plainly_normal &= model->distribution[o] == HL_NORMAL && terms[HL_MISSED] < 0;
    }

    b->memory = calloc(lay_out(b, NULL, most_observations) + 1, sizeof(vec));
    b->forcings = calloc((size_t)b->width + 1, sizeof *b->forcings);
    if (!b->memory || !b->forcings) return HL_OUT_OF_MEMORY;
    forcing *next = b->forcings;
    for (int d = 0; d < b->m; d++)
        for (int i = 0, row = model->parameter_of[d] * b->n; i < b->n; i++)
            if (model->is_hiv || model->is_forced[row + i])
                *next++ = (forcing){(1 + d) * b->n + i, d, row + i};
    next->direction = b->m;
    size_t padding = sizeof(vec) - (uintptr_t)b->memory % sizeof(vec);
    lay_out(b, (vec *)(void *)((char *)b->memory + padding), most_observations);
    for (int s = 0; s < HL_N_SLOTS; s++) b->slot[s] = b->registers + model->slot_start[s];
    b->chain = b->slot[HL_CHAIN];
    for (int c = 0; c < model->n_constants; c++)
        b->slot[HL_CONSTANT][c] = splat(model->constants[c]);
    return HL_DONE;
}

static void close_block(block *b)
{
    EACH_LANE(l) {
        free(b->kept_meshes[l].steps);
        free(b->scratch_meshes[l].steps);
        free(b->queues[l].numbers);
    }
    free(b->forcings);
    free(b->memory);
}

#endif
