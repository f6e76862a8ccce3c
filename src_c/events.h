/* Advances the lanes between two stops, through the events whose times depend on the parameters:
 * the start, switches in time, crossings of a condition, and doses that arrive or end.
 *
 * Where the slopes jump from f- to f+ at a time tau(p), the sensitivities jump by
 * (f- - f+) dtau/dp.
 */
#ifndef HL_EVENTS_H
#define HL_EVENTS_H

#include "doses.h"
#include "integrate.h"

/* A state slides along its threshold if each mode sends it straight back. Crossings that only grow
 * denser and denser are caught by their total between two stops. */
#define SLIDING_SPAN 1e3 /* in crossing tolerances */
#define MOST_SLIDING_CROSSINGS 20.0
#define MOST_CROSSINGS 2000.0

/* Those of the lanes whose event has a time that depends on the parameters. */
static mask delayed(const block *b, mask lanes)
{
    mask found = no_lanes();
    for (int d = 0; d < b->m; d++) found |= TRUTH(b->delay[d] != 0.0);
    return lanes & found;
}

/* Leaves f- in `spare`. Both of these expect dtau/dp in `delay`. */
static void before_event(const block *b, mask lanes)
{
    if (!any(delayed(b, lanes))) return;
    evaluate_system(b, b->t, b->y, 0);
    for (int i = 0; i < b->n; i++) b->spare[i] = b->slot[HL_SLOPE][i] + b->rates[i];
}

static void after_event(block *b, mask lanes)
{
    const int n = b->n;
    update_modes(b, lanes);
    b->restart |= lanes;
    if (!any(lanes = delayed(b, lanes))) return;
    evaluate_system(b, b->t, b->y, 0);
    for (int i = 0; i < n; i++) {
        vec jump = b->spare[i] - (b->slot[HL_SLOPE][i] + b->rates[i]);
        for (int d = 0; d < b->m; d++) b->y[(1 + d) * n + i] += only(lanes, jump * b->delay[d]);
    }
}

/* Before the start nothing moves, so f- is 0. */
static void leave_start(block *b, mask lanes)
{
    copy(b->delay, b->start_delay, b->m);
    fill(b->spare, 0, b->n);
    after_event(b, lanes);
    b->waiting &= ~lanes;
}

/* The time of each lane's next switch, and in `which` its number. */
static vec next_switch(const block *b, vec *which)
{
    vec next = splat(INFINITY);
    *which = splat(0);
    for (int s = 0; s < b->model->n_switches; s++) {
        vec time = b->slot[HL_SWITCH][s];
        mask sooner = TRUTH(time > b->t) & TRUTH(time < next);
        next = choose(sooner, time, next);
        *which = choose(sooner, splat(s), *which);
    }
    return next;
}

static void cross_switch(block *b, mask lanes, vec which)
{
    const int count = b->model->n_switches;
    fill(b->delay, 0, b->m);
    for (int d = 0; d < b->m; d++)
        for (int s = 0; s < count; s++)
            b->delay[d] += only(TRUTH(which == (double)s),
                                b->chain[d] * row_of(b, HL_SWITCH_BY_PARAMETER, count, d)[s]);
    before_event(b, lanes);
    set_phase(b, b->t);
    after_event(b, lanes);
}

static void cross_condition(block *b, mask lanes)
{
    vec *before = b->spare;
    flip_at_crossing(b, lanes); /* which leaves the slopes of the old modes */
    for (int i = 0; i < b->n; i++) before[i] = b->slot[HL_SLOPE][i] + b->rates[i];
    after_event(b, lanes);
}

/* Carries out, in order, all that has come due. */
static void deliver_doses(block *b, mask lanes)
{
    for (;;) {
        double *due[LANES];
        EACH_LANE(l) {
            due[l] = LANE(lanes, l) && LANE(b->alive, l) ? soonest_dose(b, l) : NULL;
            if (due[l] && !is_due(*next_event(b, due[l]), LANE(b->t, l))) due[l] = NULL;
            if (!due[l]) LANE(lanes, l) = 0;
            for (int d = 0; d < b->m; d++)
                LANE(b->delay[d], l) = due[l] ? next_event(b, due[l])[1 + d] : 0;
        }
        if (!any(lanes)) return;
        before_event(b, lanes);
        EACH_LANE(l)
            if (due[l]) carry_out(b, l, due[l]);
        after_event(b, lanes);
    }
}

/* The earlier of `target` and a dose's next event, which rounding alone never parts from a stop. */
static vec next_dose_event(const block *b, vec target)
{
    EACH_LANE(l) {
        double *dose = soonest_dose(b, l);
        if (!dose) continue;
        const double event = *next_event(b, dose);
        int j = (int)LANE(b->visits_passed, l);
        while (j < MOST_VISITS && !is_due(event, LANE(b->visit_times[j], l))) j++;
        const double stop = lesser(LANE(b->visit_times[j], l), LANE(target, l));
        LANE(target, l) = is_due(stop, event) ? stop : event;
    }
    return target;
}

static void advance(block *b, mask lanes, vec target)
{
    const hl_model *model = b->model;
    pass_visits(b, lanes);
    if (!(model->n_switches || model->n_conditions || model->has_start || b->has_queued)) {
        integrate(b, lanes, target);
        pass_visits(b, lanes);
        return;
    }
    vec crossings = splat(0), sliding = splat(0), last_crossing = splat(-INFINITY);
    while (any(lanes &= b->alive & TRUTH(b->t < target))) {
        if (any(lanes & b->waiting)) leave_start(b, lanes & b->waiting);
        vec which, switch_time = next_switch(b, &which);
        vec goal = b->has_queued ? next_dose_event(b, target) : target;
        vec passed = b->visits_passed;
        mask crossing = integrate(b, lanes, smaller(switch_time, goal));
        if (any(crossing)) {
            mask hasty = TRUTH(b->t - last_crossing <= SLIDING_SPAN * b->crossing_tolerance);
            sliding = choose(crossing, only(hasty, sliding + 1.0), sliding);
            crossings += only(crossing, splat(1));
            last_crossing = choose(crossing, b->t, last_crossing);
            fail(b, TRUTH(sliding > MOST_SLIDING_CROSSINGS) | TRUTH(crossings > MOST_CROSSINGS),
                 HL_CHATTER);
            cross_condition(b, crossing);
        }
        mask switching = lanes & b->alive & TRUTH(b->t >= switch_time);
        if (any(switching)) cross_switch(b, switching, which);
        if (b->has_queued) deliver_doses(b, lanes);
        pass_visits(b, lanes);
        crossings = only(TRUTH(b->visits_passed == passed), crossings);
    }
}

#endif
