/* Takes a block through its subjects' stops, and leaves their predictions in `fitted`.
 * All lanes handle their j-th stop together, whatever its time. */
#ifndef HL_TRAJECTORY_H
#define HL_TRAJECTORY_H

#include "integrate.h"
#include "steady_state.h"

#define FEWEST_STEPS_WITH_INPUT 128

/* Sets the lanes to their initial state, from the segment that is loaded. */
static void initialise(block *b, mask lanes)
{
    const int n = b->n;
    if (b->model->is_hiv) fail(b, lanes & ~hiv_equilibrium(b), HL_NO_EQUILIBRIUM);
    vec *y = b->next_y;
    copy(y, b->slot[HL_INITIAL], n);
    for (int d = 0; d < b->m; d++)
        for (int i = 0; i < n; i++)
            y[(1 + d) * n + i] = b->chain[d] * row_of(b, HL_INITIAL_BY_PARAMETER, n, d)[i];
    if (b->has_steady_state)
        fail(b, lanes & ~find_steady_state(b, lanes & b->alive, y), HL_NO_EQUILIBRIUM);
    fail(b, lanes & ~all_finite(y, b->width), HL_BAD_INITIAL_STATE);
    copy_where(lanes, b->y, y, b->width);
    for (int i = 0; i < n; i++) b->peak[i] = choose(lanes, magnitude(y[i]), b->peak[i]);
}

/* The lanes stand at the time of switch `which`. Where that time depends on the parameters, the
 * sensitivities jump by the jump in the slopes times its derivative. */
static void cross_switch(block *b, mask lanes, vec which)
{
    const int n = b->n, n_switches = b->model->n_switches;
    vec before[HL_MAX_STATES], *delay = b->spare;
    evaluate_system(b, n, b->t, b->y, 0);
    copy(before, b->slot[HL_SLOPE], n);
    fill(delay, 0, b->m);
    for (int d = 0; d < b->m; d++)
        for (int s = 0; s < n_switches; s++)
            delay[d] += only(TRUTH(which == (double)s),
                             b->chain[d] * row_of(b, HL_SWITCH_BY_PARAMETER, n_switches, d)[s]);
    set_phase(b, b->t);
    evaluate_system(b, n, b->t, b->y, 0);
    for (int d = 0; d < b->m; d++)
        for (int i = 0; i < n; i++)
            b->y[(1 + d) * n + i] += only(lanes, (before[i] - b->slot[HL_SLOPE][i]) * delay[d]);
    b->restart |= lanes;
}

static void advance(block *b, mask lanes, vec target)
{
    if (!b->model->n_switches) {
        integrate(b, lanes, target);
        return;
    }
    while (any(lanes &= b->alive & TRUTH(b->t < target))) {
        vec next = splat(INFINITY), which = splat(0);
        for (int s = 0; s < b->model->n_switches; s++) {
            vec time = b->slot[HL_SWITCH][s];
            mask sooner = TRUTH(time > b->t) & TRUTH(time < next);
            next = choose(sooner, time, next);
            which = choose(sooner, splat(s), which);
        }
        integrate(b, lanes, smaller(next, target));
        mask crossing = lanes & b->alive & TRUTH(next <= target);
        if (any(crossing)) cross_switch(b, crossing, which);
    }
}

/* Evaluates every output, and returns them as rows of 1 + m: the value, then its derivatives. */
static const vec *predict(block *b, vec time)
{
    const int n = b->n, n_outputs = b->model->n_outputs;
    *b->slot[HL_TIME] = time;
    copy(b->slot[HL_STATE], b->y, n);
    run_program(b, HL_OBSERVE);
    for (int o = 0; o < n_outputs; o++) {
        vec *row = b->outputs + o * (1 + b->m);
        row[0] = b->slot[HL_PREDICTION][o];
        for (int d = 0; d < b->m; d++) {
            vec sum = b->chain[d] * row_of(b, HL_PREDICTION_BY_PARAMETER, n_outputs, d)[o];
            for (int i = 0; i < n; i++)
                sum += b->slot[HL_PREDICTION_BY_STATE][i * n_outputs + o] * b->y[(1 + d) * n + i];
            row[1 + d] = sum;
        }
    }
    return b->outputs;
}

/* `seen` counts each lane's observations so far. */
static void observe(block *b, const hl_stop *const *stops, vec time, int64_t *seen)
{
    const int length = 1 + b->m;
    const vec *outputs = predict(b, time);
    EACH_LANE(l) {
        if (!stops[l] || !LANE(b->alive, l)) continue;
        for (int j = 0; j < stops[l]->n_observations; j++, seen[l]++) {
            const vec *row = outputs + b->trial->output[b->first_observation[l] + seen[l]] * length;
            vec *fitted = b->fitted + seen[l] * length;
            for (int d = 0; d < length; d++) LANE(fitted[d], l) = LANE(row[d], l);
            if (!b->jobs->states) continue;
            double *states = b->jobs->states + (b->jobs->first_row[b->job[l]] + seen[l]) * b->width;
            for (int e = 0; e < b->width; e++) states[e] = LANE(b->y[e], l);
        }
    }
}

/* Applies the resets, changes of segment and boluses at these stops. */
static void apply_events(block *b, const hl_stop *const *stops, vec time)
{
    mask resetting = no_lanes();
    EACH_LANE(l) {
        if (!stops[l] || stops[l]->reset_segment < 0) continue;
        LANE(resetting, l) = YES;
        b->segment[l] = stops[l]->reset_segment;
    }
    int stale = any(resetting);
    if (stale) {
        b->t = choose(resetting, time, b->t);
        b->restart |= resetting;
        /* Just before time 0, so that a steady state sees every switch still off. */
        load_segment(b, splat(-DBL_MIN));
        initialise(b, resetting);
    }
    EACH_LANE(l) {
        const hl_stop *stop = stops[l];
        if (!stop) continue;
        if (stop->segment != b->segment[l] || stop->amount != 0) LANE(b->restart, l) = YES;
        if (stop->amount != 0) LANE(b->y[stop->compartment], l) += stop->amount;
        stale |= stop->segment != b->segment[l];
        b->segment[l] = stop->segment;
    }
    if (stale) load_segment(b, b->t);
}

/* Error control sees time only at the stages, so a long step can pass over an input unawares. */
static double longest_step(const block *b, const hl_stop *first, const hl_stop *end)
{
    if (b->settings->longest_step > 0) return b->settings->longest_step;
    if (!b->model->depends_on_time) return INFINITY;
    double latest = first->time;
    for (const hl_stop *stop = first; stop < end; stop++) latest = fmax(latest, stop->time);
    return latest > first->time ? (latest - first->time) / FEWEST_STEPS_WITH_INPUT : INFINITY;
}

static void solve_trajectories(block *b)
{
    const hl_trial *trial = b->trial;
    int64_t next[LANES], end[LANES], seen[LANES];
    EACH_LANE(l) {
        int32_t subject = b->jobs->subject[b->job[l]];
        next[l] = trial->first_stop[subject];
        end[l] = trial->first_stop[subject + 1];
        seen[l] = 0;
        LANE(b->longest_step, l) = longest_step(b, trial->stops + next[l], trial->stops + end[l]);
        b->segment[l] = trial->stops[next[l]].segment;
        b->meshes[l].next = 0;
        if (b->mesh_use == MESH_RECORD) b->meshes[l].count = 0;
    }
    b->rejections = splat(0);
    for (;;) {
        const hl_stop *stops[LANES];
        vec time = b->t;
        mask present = no_lanes(), moving = no_lanes();
        int observing = 0;
        EACH_LANE(l) {
            stops[l] = LANE(b->alive, l) && next[l] < end[l] ? trial->stops + next[l]++ : NULL;
            if (!stops[l]) continue;
            LANE(present, l) = YES;
            LANE(moving, l) = stops[l]->reset_segment < 0 ? YES : 0;
            LANE(time, l) = stops[l]->time;
            observing |= stops[l]->n_observations;
        }
        if (!any(present)) return;
        advance(b, moving, time);
        apply_events(b, stops, time);
        if (observing) observe(b, stops, time, seen);
        count_work(b);
    }
}

#endif
