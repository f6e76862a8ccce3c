/* Takes a block through its subjects' stops, and leaves their predictions in `fitted`.
 * But for the visits of visits.h, all lanes handle their j-th stop together, whatever its time. */
#ifndef HL_TRAJECTORY_H
#define HL_TRAJECTORY_H

#include "exposure.h"
#include "periodic.h"
#include "steady_state.h"

#define FEWEST_STEPS_WITH_INPUT 128

/* Sets the lanes to their initial state, from the segment that is loaded. */
static void initialise(block *b, mask lanes, int is_first)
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
    for (int i = n - b->model->n_hazards; !is_first && i < n; i++)
        for (int e = i; e < b->width; e += n) y[e] = b->y[e];
    fail(b, lanes & ~all_finite(y, b->width), HL_BAD_INITIAL_STATE);
    copy_where(lanes, b->y, y, b->width);
    b->restart |= lanes;
    for (int i = 0; i < n; i++) b->peak[i] = choose(lanes, magnitude(y[i]), b->peak[i]);
}

/* Sets the clocks to the model's start, where they wait until a stop lies beyond it. */
static void wait_at_start(block *b, mask lanes)
{
    b->t = choose(lanes, *b->slot[HL_START], b->t);
    b->waiting = lanes;
    for (int d = 0; d < b->m; d++)
        b->start_delay[d] = b->chain[d] * *row_of(b, HL_START_BY_PARAMETER, 1, d);
    fail(b, lanes & ~is_finite(b->t), HL_BAD_START);
}

/* Evaluates every output, and returns its arguments: each value, then any derivatives. */
static const vec *predict(block *b, vec time, const vec *y)
{
    const int n = b->n, n_outputs = b->model->n_outputs, length = b->prediction_length;
    const int count = n_outputs * b->model->n_arguments;
    *b->slot[HL_TIME] = time;
    run_program(b, length > 1 ? HL_OBSERVE : HL_PREDICT, y, NULL, NULL, 1);
    for (int o = 0; o < count; o++) {
        vec *row = b->outputs + o % n_outputs * b->row_length + o / n_outputs * length;
        row[0] = b->slot[HL_PREDICTION][o];
        for (int d = 0; d < length - 1 && d < b->m; d++) {
            vec sum = b->chain[d] * row_of(b, HL_PREDICTION_BY_PARAMETER, count, d)[o];
            for (int i = 0; i < n; i++)
                sum += b->slot[HL_PREDICTION_BY_STATE][i * count + o] * y[(1 + d) * n + i];
            row[1 + d] = sum;
        }
    }
    return b->outputs;
}

INLINE double *first_states(const block *b, int l)
{
    return b->jobs->states + b->jobs->first_row[b->job[l]] / b->jobs->rows_per_state * b->width;
}

static void store_states(block *b, const hl_stop *const *stops, const vec *y)
{
    const int width = b->width, rows_per_state = b->jobs->rows_per_state;
    EACH_LANE(l) {
        if (!stops[l]) continue;
        double *next = b->next_states[l];
        for (int j = 0; j < stops[l]->n_observations; j += rows_per_state, next += width)
            copy_from_lane(next, y, l, width);
        b->next_states[l] = next;
    }
}

static void observe(block *b, const hl_stop *const *stops, vec time, const vec *y)
{
    int64_t *seen = b->n_seen;
    const int length = b->row_length;
    const vec *outputs = predict(b, time, y);
    /* Lanes of one subject, as a sampler's chains are, need not be copied one by one. */
    int is_one_stop = 1;
    EACH_LANE(l) is_one_stop &= stops[l] == stops[0];
    EACH_LANE(l) {
        if (!stops[l]) continue;
        const int32_t *output = b->trial->output + b->first_observation[l];
        const int64_t end = seen[l] + stops[l]->n_observations;
        for (int64_t j = seen[l]; j < end && !(is_one_stop && l); j++) {
            const vec *row = outputs + output[j] * length;
            vec *fitted = b->fitted + j * length;
            if (is_one_stop) copy(fitted, row, length);
            else
                for (int d = 0; d < length; d++) LANE(fitted[d], l) = LANE(row[d], l);
        }
        for (int64_t j = seen[l]; b->model->n_hazards && j < end; j++)
            if (is_event(b->model, output[j]))
                split_exposure(b, l, output[j], b->fitted + j * length);
        if (stops[l]->opens_window >= 0) open_window(b, l, stops[l]->opens_window);
        seen[l] = end;
    }
    if (b->jobs->states) store_states(b, stops, y);
}

/* A lane that has failed since keeps the rows that it passed. */
static void observe_visits(block *b, const hl_stop *const *first)
{
    for (int j = 0; any(TRUTH(b->visits_passed > (double)j)); j++) {
        const hl_stop *visits[LANES];
        EACH_LANE(l) visits[l] = LANE(b->visits_passed, l) > j ? first[l] + j : NULL;
        vec time = choose(TRUTH(b->visits_passed > (double)j), b->visit_times[j], b->t);
        observe(b, visits, time, state_at_visit(b, j));
    }
}

/* Applies the resets and the changes of segment at these stops. */
static void change_segments(block *b, const hl_stop *const *stops, vec time, int is_first)
{
    const int has_start = b->model->has_start;
    mask resetting = no_lanes(), changed = no_lanes();
    EACH_LANE(l) {
        if (!stops[l] || stops[l]->reset_segment < 0) continue;
        LANE(resetting, l) = YES;
        b->segment[l] = stops[l]->reset_segment;
        cancel_doses(b, l);
    }
    if (any(resetting)) {
        b->t = choose(resetting, time, b->t);
        b->waiting &= ~resetting;
        /* Before the start, so that a steady state sees every switch still off. */
        load_segment(b, splat(has_start ? -INFINITY : -DBL_MIN));
        if (has_start && is_first) wait_at_start(b, resetting);
        initialise(b, resetting, is_first);
    }
    EACH_LANE(l) {
        if (!stops[l] || stops[l]->segment == b->segment[l]) continue;
        LANE(changed, l) = YES;
        b->segment[l] = stops[l]->segment;
    }
    if (!any(changed | resetting)) return;
    load_segment(b, b->t);
    b->restart |= changed;
    read_modes(b, resetting | (changed & b->waiting), b->t, b->y);
    update_modes(b, changed);
}

/* Returns whether the lane's state has jumped. */
static int give_dose(block *b, int l, const hl_stop *stop, const hl_dose *dose)
{
    hl_status status = check_settings(b, l, dose);
    double arrival = stop->time + (stop->action == HL_GIVE ? setting(b, l, dose, HL_LAG, 0) : 0);
    if (status == HL_OK && !is_due(LANE(b->t, l), arrival)) status = HL_DOSE_BEFORE_START;
    if (status != HL_OK) {
        fail_lane(b, l, status);
        b->failure_time[l] = stop->time;
    } else if (stop->action == HL_EMPTY) {
        for (int e = dose->state; e < b->width; e += b->n) LANE(b->y[e], l) = 0;
        return 1;
    } else if (stop->action == HL_GIVE && dose->route < 0 && dose->rate == 0) {
        LANE(b->y[dose->state], l) += dose->amount;
        return 1;
    } else if (stop->action == HL_GIVE) {
        enqueue(b, l, dose, stop->time);
    }
    return 0;
}

static void give_doses(block *b, const hl_stop *const *stops, vec time, vec span)
{
    mask dosed = no_lanes(), jumped = no_lanes(), steady = no_lanes();
    if (b->model->n_routes) evaluate_routes(b, stops, time);
    EACH_LANE(l) {
        const hl_stop *stop = stops[l];
        for (int j = 0; stop && j < stop->n_doses && LANE(b->alive, l); j++) {
            LANE(dosed, l) = YES;
            if (give_dose(b, l, stop, b->trial->doses + stop->first_dose + j))
                LANE(jumped, l) = YES;
            if (stop->action != HL_GIVE && stop->action != HL_EMPTY) LANE(steady, l) = YES;
        }
    }
    b->restart |= jumped;
    update_modes(b, jumped);
    if (any(steady &= b->alive)) dose_to_steady_state(b, steady, stops, span);
    if (b->has_queued) deliver_doses(b, dosed);
}

static double last_time(const hl_stop *first, const hl_stop *end)
{
    double latest = -INFINITY;
    for (const hl_stop *stop = first; stop < end; stop++)
        if (stop->time > latest) latest = stop->time;
    return latest;
}

/* Error control sees time only at the stages, so a long step can pass over an input unawares. */
static vec longest_step(const block *b, vec span)
{
    if (b->settings->longest_step > 0) return splat(b->settings->longest_step);
    return b->model->has_irregular_input ? span / (double)FEWEST_STEPS_WITH_INPUT : splat(INFINITY);
}

static void solve_trajectories(block *b)
{
    const hl_trial *trial = b->trial;
    const hl_stop *next[LANES], *end[LANES];
    vec span = splat(0);
    EACH_LANE(l) {
        int32_t subject = b->jobs->subject[b->job[l]];
        next[l] = trial->stops + trial->first_stop[subject];
        end[l] = trial->stops + trial->first_stop[subject + 1];
        if (LANE(b->alive, l)) b->n_seen[l] = 0;
        if (b->jobs->states) b->next_states[l] = first_states(b, l);
        LANE(span, l) = last_time(next[l], end[l]);
        b->segment[l] = next[l]->segment;
        b->meshes[l].next = 0;
        if (b->mesh_use == MESH_RECORD) b->meshes[l].count = 0;
    }
    if (b->model->n_hazards) clear_exposures(b);
    if (b->jobs->records) clear_records(b);
    b->rejections = b->dwell = splat(0);
    b->patience = splat(FIRST_PATIENCE);
    b->leg = 0;
    clear_visits(b);
    for (int is_first = 1;; is_first = 0) {
        const hl_stop *visits[LANES], *stops[LANES];
        vec time = b->t;
        mask present = no_lanes(), moving = no_lanes(), observing = no_lanes();
        int dosing = 0;
        EACH_LANE(l) {
            visits[l] = stops[l] = LANE(b->alive, l) && next[l] < end[l] ? next[l] : NULL;
            if (!stops[l]) continue;
            if (b->n && !b->jobs->records) stops[l] = plan_visits(b, l, next[l], end[l]);
            next[l] = stops[l] + 1;
            LANE(present, l) = YES;
            LANE(moving, l) = stops[l]->reset_segment < 0 ? YES : 0;
            LANE(time, l) = stops[l]->time;
            dosing |= stops[l]->n_doses;
            if (stops[l]->n_observations || stops[l]->opens_window >= 0) LANE(observing, l) = YES;
        }
        if (!any(present)) return;
        b->next_visit = b->visit_times[0];
        b->visit_after_next = b->visit_times[1];
        if (b->mesh_use == MESH_REPLAY)
            EACH_LANE(l) begin_leg(b->meshes + l, b->leg);
        b->is_watching = b->jobs->records != NULL;
        advance(b, moving, time);
        b->is_watching = 0;
        observe_visits(b, visits);
        clear_visits(b);
        b->leg += MOST_VISITS + 1;
        change_segments(b, stops, time, is_first);
        if (is_first) {
            span = choose(TRUTH(span > b->t), span - b->t, splat(1));
            b->longest_step = longest_step(b, span);
        }
        if (dosing) give_doses(b, stops, time, span);
        EACH_LANE(l)
            if (!LANE(b->alive, l)) stops[l] = NULL;
        if (b->jobs->records) watch_at_stop(b, observing & b->alive, time);
        else if (any(observing & b->alive)) observe(b, stops, time, b->y);
        b->leg += LEGS_OF_A_STEADY_STATE;
        count_work(b);
    }
}

#endif
