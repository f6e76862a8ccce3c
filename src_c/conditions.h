/* Comparisons whose time of flipping depends on the solution, such as I >= 1.
 *
 * Each is held in one mode, so that the slopes are smooth over every step. Its margin is its gap,
 * signed to be positive while that mode holds. Newton's method on the margin sets the steps near a
 * crossing: a step ends no later than where the tangent meets 0, and one that lands beyond the
 * crossing is taken again. The tangent undershoots a margin that bends away, so even a brief
 * excursion over a threshold is found.
 */
#ifndef HL_CONDITIONS_H
#define HL_CONDITIONS_H

#include "system.h"

#define CROSSING_TOLERANCE 1e-13 /* of the time: a few hundred roundings */

static void measure_margins(const block *b, vec t, const vec *y)
{
    const int count = b->model->n_conditions;
    evaluate_system(b, t, y, 0);
    run_program(b, HL_CONDITIONS, y, NULL, NULL, 1);
    for (int j = 0; j < count; j++) {
        vec slope = b->slot[HL_GAP_BY_TIME][j], sign = 1.0 - 2.0 * b->slot[HL_MODE][j];
        for (int i = 0; i < b->n; i++)
            slope += b->slot[HL_GAP_BY_STATE][i * count + j] * (b->slot[HL_SLOPE][i] + b->rates[i]);
        b->margin[j] = sign * (b->slot[HL_GAP][j] - b->gap_offset[j]);
        b->margin_slope[j] = sign * slope;
    }
}

/* When the tangent meets 0. It is negative after a crossing, and -inf if it cannot say how long. */
INLINE vec time_to_crossing(const block *b, int j)
{
    vec receding = choose(TRUTH(b->margin[j] < 0.0), splat(-INFINITY), splat(INFINITY));
    return choose(TRUTH(b->margin_slope[j] < 0.0), -b->margin[j] / b->margin_slope[j], receding);
}

static vec time_to_first_crossing(const block *b, vec t, const vec *y)
{
    vec soonest = splat(INFINITY);
    measure_margins(b, t, y);
    for (int j = 0; j < b->model->n_conditions; j++)
        soonest = smaller(time_to_crossing(b, j), soonest);
    return soonest;
}

INLINE void set_crossing_tolerance(block *b, mask lanes, vec target)
{
    vec tolerance = CROSSING_TOLERANCE * (magnitude(b->t) + magnitude(target));
    b->crossing_tolerance = choose(lanes, tolerance, b->crossing_tolerance);
}

static void watch_conditions(block *b, vec target)
{
    b->until_crossing = time_to_first_crossing(b, b->t, b->y);
    set_crossing_tolerance(b, ~no_lanes(), target);
}

INLINE mask is_at_crossing(const block *b)
{
    return TRUTH(b->until_crossing <= b->crossing_tolerance);
}

/* Which of these lanes' steps, to `next_y`, went past a crossing. Aims each lane's next step. */
static mask oversteps(block *b, mask lanes, vec end)
{
    vec h = end - b->t, until = time_to_first_crossing(b, end, b->next_y);
    vec tolerance = b->crossing_tolerance;
    mask too_far = lanes & TRUTH(until < -tolerance) & TRUTH(h > 40.0 * tolerance);
    vec shorter = choose(TRUTH(h + until > 0.1 * h), h + until, 0.5 * h);
    b->until_crossing = choose(too_far, shorter, choose(lanes, until, b->until_crossing));
    /* A margin that is nothing but rounding must not hold the search for ever. */
    b->crossing_tolerance = choose(too_far, 2.0 * tolerance, tolerance);
    return too_far;
}

/* Takes the modes from the conditions as they are written. One condition may enter another's gap,
 * so this repeats until none changes. */
static void read_modes(const block *b, mask lanes, vec t, const vec *y)
{
    const int count = b->model->n_conditions;
    for (int round = 0; round < count && any(lanes); round++) {
        mask changed = no_lanes();
        measure_margins(b, t, y);
        for (int j = 0; j < count; j++) {
            changed |= TRUTH(b->slot[HL_MODE][j] != b->slot[HL_TRUTH][j]);
            b->slot[HL_MODE][j] = choose(lanes, b->slot[HL_TRUTH][j], b->slot[HL_MODE][j]);
            b->gap_offset[j] = only(~lanes, b->gap_offset[j]);
        }
        lanes &= changed;
    }
}

/* After a jump, flips the modes that no longer hold. One that rests on its threshold stays. */
static void update_modes(const block *b, mask lanes)
{
    const int count = b->model->n_conditions;
    for (int round = 0; round < count && any(lanes); round++) {
        mask changed = no_lanes();
        measure_margins(b, b->t, b->y);
        for (int j = 0; j < count; j++) {
            mask broken = lanes & TRUTH(b->margin[j] < 0.0);
            b->slot[HL_MODE][j] = choose(broken, 1.0 - b->slot[HL_MODE][j], b->slot[HL_MODE][j]);
            b->gap_offset[j] = only(~broken, b->gap_offset[j]);
            changed |= broken;
        }
        lanes = changed;
    }
}

/* Flips the modes of the conditions at whose crossing the lanes stand, and writes the derivatives
 * of its time to `delay`: minus the gap's derivatives, over its slope. What is left of a gap
 * becomes its offset, so that the new mode starts with a margin of exactly 0. */
static void flip_at_crossing(const block *b, mask lanes)
{
    const int n = b->n, count = b->model->n_conditions;
    fill(b->delay, 0, b->m);
    measure_margins(b, b->t, b->y);
    for (int j = 0; j < count; j++) {
        mask flips = lanes & TRUTH(time_to_crossing(b, j) <= 2.0 * b->crossing_tolerance);
        vec gap_slope = (1.0 - 2.0 * b->slot[HL_MODE][j]) * b->margin_slope[j];
        for (int d = 0; d < b->m; d++) {
            vec change = b->chain[d] * row_of(b, HL_GAP_BY_PARAMETER, count, d)[j];
            for (int i = 0; i < n; i++)
                change += b->slot[HL_GAP_BY_STATE][i * count + j] * b->y[(1 + d) * n + i];
            vec delay = -change / gap_slope;
            b->delay[d] = choose(flips & is_finite(delay), delay, b->delay[d]);
        }
        b->slot[HL_MODE][j] = choose(flips, 1.0 - b->slot[HL_MODE][j], b->slot[HL_MODE][j]);
        b->gap_offset[j] = choose(flips, b->slot[HL_GAP][j], b->gap_offset[j]);
    }
}

#endif
