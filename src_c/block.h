/* A block is LANES jobs that are solved together. It holds all the state of one thread. */
#ifndef HL_BLOCK_H
#define HL_BLOCK_H

#include "lanes.h"

#define BDF_MAX_ORDER 5
#define N_STAGES 8 /* the most rows of history or stages that any solver keeps */
#define WORK_BETWEEN_POLLS 2000000

/* The accepted steps of one lane. Solving nearby jobs on the same steps makes their results smooth
 * in the parameters, which finite differences need. */
typedef struct {
    double end, order;
} mesh_step;

typedef struct {
    mesh_step *steps;
    size_t count, capacity, next;
} mesh;

typedef enum { MESH_UNUSED, MESH_RECORD, MESH_REPLAY } mesh_use;

typedef struct {
    vec *loglik, *misfit, *gradient, *information;
} score;

typedef struct {
    vec t, h; /* each lane's own time, and the step that it would like to take */
    vec longest_step;
    vec rejections; /* in a row */
    vec steps;      /* attempted, rejected ones included */
    vec bdf_order, bdf_spacing, bdf_run;
    mask alive;   /* holds a job that has not failed */
    mask restart; /* the solution or its slopes have just jumped */

    const hl_model *model;
    const hl_trial *trial;
    const hl_settings *settings;
    const hl_jobs *jobs;
    hl_outcome outcome;
    int64_t work_since_poll;

    int n, m, k; /* states, sensitivities and gradient entries in this call */
    int width;   /* n * (1 + m): the states, then each sensitivity */
    int has_drift, has_steady_state, has_proportional_error;
    hl_solver solver;
    double leniency; /* the share of the largest state below which errors are not controlled */
    mesh_use mesh_use;
    mesh meshes[LANES];

    int64_t job[LANES];
    int64_t first_observation[LANES], n_observations[LANES];
    int32_t segment[LANES];
    hl_status status[LANES];
    double failure_time[LANES];

    vec *registers, *slot[HL_N_SLOTS];
    vec *locals;
    vec *segment_row; /* weights, columns and rates */
    vec *rates;
    vec *chain; /* [m]: the derivative of each direction's parameter by its local */
    vec *y, *next_y, *error, *spare; /* [width] */
    vec *peak;                       /* [n] */
    vec *stages;                     /* [N_STAGES * width] */
    vec *matrix;                     /* [n * n] */
    vec *outputs;                    /* [outputs][1 + m] */
    vec *fitted;                     /* [observations][1 + m] */
    vec *error_sizes;                /* [outputs][2] */
    score base, probe;
    vec *hessian, *unshifted;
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

INLINE void count_work(block *b)
{
    b->work_since_poll += 50 + b->n * (b->width + b->n) + b->model->n_registers;
    if (b->work_since_poll < WORK_BETWEEN_POLLS) return;
    b->work_since_poll = 0;
    if (b->outcome == HL_DONE && b->settings->should_stop(b->settings->owner))
        abandon(b, HL_INTERRUPTED);
}

/* Points the arrays into `memory`, unless that is NULL, and returns how many vecs they take. */
static size_t lay_out(block *b, vec *memory, size_t most_observations)
{
    const hl_model *model = b->model;
    size_t n = (size_t)b->n, k = (size_t)b->k, width = (size_t)b->width, used = 0;
    size_t n_locals = (size_t)model->n_locals;
    const struct {
        vec **array;
        size_t count;
    } parts[] = {
        {&b->registers, (size_t)model->n_registers},
        {&b->locals, n_locals},
        {&b->segment_row, n_locals + (size_t)model->n_columns},
        {&b->rates, n},
        {&b->chain, (size_t)b->m},
        {&b->y, width},
        {&b->next_y, width},
        {&b->error, width},
        {&b->spare, width},
        {&b->peak, n},
        {&b->stages, N_STAGES * width},
        {&b->matrix, n * n},
        {&b->outputs, (size_t)model->n_outputs * (size_t)(1 + b->m)},
        {&b->fitted, most_observations * (size_t)(1 + b->m)},
        {&b->error_sizes, 2 * (size_t)model->n_outputs},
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
    };
    for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) {
        if (memory) *parts[i].array = memory + used;
        used += parts[i].count;
    }
    return used;
}

/* Expects `model`, `trial`, `settings` and `jobs` to be set, and the rest to be zero. */
static hl_outcome open_block(block *b, size_t most_observations)
{
    const hl_model *model = b->model;
    b->n = model->n_states;
    b->m = b->jobs->with_derivatives ? model->n_directions : 0;
    b->k = b->jobs->with_derivatives ? model->n_free : 0;
    b->width = b->n * (1 + b->m);
    b->has_drift = model->program_start[HL_DRIFT + 1] > model->program_start[HL_DRIFT];
    for (int i = 0; i < b->n; i++) b->has_steady_state |= model->is_steady[i];
    for (int o = 0; o < model->n_outputs; o++)
        b->has_proportional_error |= model->error_locals[2 * o + 1] >= 0;

    b->memory = calloc(lay_out(b, NULL, most_observations) + 1, sizeof(vec));
    if (!b->memory) return HL_OUT_OF_MEMORY;
    size_t padding = sizeof(vec) - (uintptr_t)b->memory % sizeof(vec);
    lay_out(b, (vec *)(void *)((char *)b->memory + padding), most_observations);
    for (int s = 0; s < HL_N_SLOTS; s++) b->slot[s] = b->registers + model->slot_start[s];
    for (int c = 0; c < model->n_constants; c++)
        b->slot[HL_CONSTANT][c] = splat(model->constants[c]);
    return HL_DONE;
}

static void close_block(block *b)
{
    EACH_LANE(l) free(b->meshes[l].steps);
    free(b->memory);
}

#endif
