/* How HL_AUTO chooses between explicit and implicit steps, for each lane on its own.
 *
 * An explicit step h is stable while h times the fastest rate is below about 4.6. A lane near that
 * bound tries implicit steps, unless its states change too fast for them, and keeps them while they
 * are long enough to repay their cost. After each try that does not pay, it waits twice as long.
 */
#ifndef HL_STIFFNESS_H
#define HL_STIFFNESS_H

#include "error_norm.h"
#include "system.h"

#define NEAR_INSTABILITY 2.8 /* h times the rate: accuracy limits a stiff system's steps first */
#define IMPLICIT_COST 1.7    /* of a step, over one of Verner's */
#define STABLE_STEP 4.6      /* h times the rate */
#define EXPLICIT_REVIEW 3    /* attempts between two looks, each of which needs the Jacobian */
#define IMPLICIT_TRIAL 4.0   /* steps in which the implicit ones may grow */
#define IMPLICIT_CHANGE 3.0  /* times rtol^(1/5): the relative change that one can follow */
#define FIRST_PATIENCE 12.0
#define SPENT_SHARE 0.01 /* of the tolerance, and of a rate within which two count as equal */
#define LOOSEST_SPENT_RTOL 1e-5

/* Error control alone lets an unstable step amplify rounding up to the tolerance. That would swamp
 * finite differences, so steps that are to be replayed stay well inside the bound. */
#define RECORDED_SHARE 0.9
#define STABLE_RK45_STEP 3.3

/* Beyond this tolerance, visits and stability limit the steps, so the fewer stages the better. */
#define ROUGH_RTOL 1e-2
#define RK45_COST 0.6 /* of a step, over one of Verner's */

static hl_solver explicit_method(const block *b)
{
    if (b->solver != HL_AUTO) return b->solver;
    return b->settings->rtol > ROUGH_RTOL ? HL_RK45 : HL_VERNER;
}

/* Beyond it a falling state is now and then carried below 0, which a sampler meets as a wall. */
static double implicit_rtol(const block *b) { return lesser(b->settings->rtol, ROUGH_RTOL); }

static double stable_pace(const block *b)
{
    return explicit_method(b) == HL_RK45 ? STABLE_RK45_STEP : STABLE_STEP;
}

static double implicit_cost(const block *b)
{
    return IMPLICIT_COST / (explicit_method(b) == HL_RK45 ? RK45_COST : 1.0);
}

/* Two states that exchange relax faster than either would alone. No change of units alters this. */
static vec fastest_joint_rate(const block *b)
{
    const vec *jacobian = b->slot[HL_JACOBIAN];
    vec rate = splat(0);
    for (int i = 0, n = b->n; i < n; i++) {
        vec exchange = splat(0);
        for (int j = 0; j < n; j++)
            if (j != i) exchange += magnitude(jacobian[i * n + j] * jacobian[j * n + i]);
        rate = larger(magnitude(jacobian[i * n + i]) + square_root(exchange), rate);
    }
    return rate;
}

static void keep_stable(block *b, mask lanes)
{
    if (!any(lanes)) return;
    evaluate_system(b, b->t, b->y, 1);
    double pace = RECORDED_SHARE * stable_pace(b);
    b->h = choose(lanes, smaller(pace / fastest_joint_rate(b), b->h), b->h);
}

/* The lanes in which all that a fading state has still to give is lost in the others' rounding to
 * the tolerance. Nothing may flow into it, and no state may fall faster and so come to follow it.
 */
static mask is_spent(const block *b, int i, vec fastest)
{
    const int n = b->n;
    const vec *jacobian = b->slot[HL_JACOBIAN], loss = -jacobian[i * n + i];
    const vec size = magnitude(b->y[i]), slope = b->slot[HL_SLOPE][i];
    mask spent = TRUTH(size < negligible_shares(b)[i] * b->peak[i]) & TRUTH(loss >= fastest)
                 & TRUTH(magnitude(slope + loss * b->y[i]) <= SPENT_SHARE * magnitude(slope));
    if (b->infusing) spent &= TRUTH(b->rates[i] == 0.0);
    const double allowed = SPENT_SHARE * lesser(b->settings->rtol, LOOSEST_SPENT_RTOL);
    for (int j = 0; j < n && any(spent); j++)
        if (j != i)
            spent &=
                TRUTH(magnitude(jacobian[j * n + i]) * size <= allowed * loss * magnitude(b->y[j]));
    return spent;
}

/* The fastest rate among the states that still move. A spent one, such as an inoculum that has
 * washed out, is set to 0. It stays there, so its rate no longer limits an explicit step. */
static vec fastest_live_rate(block *b, mask lanes)
{
    const int n = b->n;
    const vec fastest = fastest_rate(b);
    if (b->mesh_use != MESH_UNUSED) return fastest; /* a replay must take the same course */
    vec live = splat(0);
    for (int i = 0; i < n; i++) {
        mask gone = no_lanes();
        if (negligible_shares(b)[i] > 0) {
            gone = TRUTH(b->y[i] == 0.0) & TRUTH(b->slopes[i] == 0.0);
            mask spent = lanes & ~gone & is_spent(b, i, (1 - SPENT_SHARE) * fastest);
            if (any(spent)) {
                for (int e = i; e < b->width; e += n) b->y[e] = only(~spent, b->y[e]);
                b->has_slopes &= ~spent;
            }
            gone |= spent;
        }
        live = larger(only(~gone, magnitude(b->slot[HL_JACOBIAN][i * n + i])), live);
    }
    return live;
}

/* The lanes in which no state would change too much over an implicit step that repays its cost. */
static mask changes_slowly(const block *b)
{
    const vec per_change = rough_inverse_fifth_root(splat(implicit_rtol(b))) / IMPLICIT_CHANGE;
    const vec reach = implicit_cost(b) * b->h * per_change, floor = common_floor(b);
    mask is_slow = ~no_lanes();
    for (int i = 0; i < b->n; i++) {
        vec scale = magnitude(b->y[i]) + floor + own_floor(b, i);
        is_slow &= TRUTH(reach * magnitude(b->slopes[i]) <= scale);
    }
    return is_slow;
}

static void review_explicit(block *b, mask lanes, vec target)
{
    lanes &= TRUTH(b->dwell <= 0.0) & TRUTH(target - b->t > 2 * implicit_cost(b) * b->h);
    if (!any(lanes)) return;
    evaluate_system(b, b->t, b->y, 1);
    vec pace = b->h * fastest_live_rate(b, lanes);
    lanes &= TRUTH(pace > NEAR_INSTABILITY);
    if (any(lanes)) lanes &= changes_slowly(b);
    b->explicit_pace = choose(lanes, pace, b->explicit_pace);
    b->is_stiff |= lanes;
    b->dwell = choose(lanes, splat(IMPLICIT_TRIAL), b->dwell);
}

/* Expects the tangents of the step that these lanes have just taken. */
static void review_implicit(block *b, mask lanes, vec interval)
{
    vec rate = fastest_rate(b), explicit_pace = smaller(b->explicit_pace, splat(stable_pace(b)));
    lanes &= TRUTH(b->dwell <= 0.0)
             & TRUTH(smaller(b->h, interval) * rate < implicit_cost(b) * explicit_pace);
    b->is_stiff &= ~lanes;
    b->h = choose(lanes, smaller(explicit_pace / rate, b->h), b->h);
    b->dwell = choose(lanes, b->patience, b->dwell);
    b->patience = choose(lanes, 2.0 * b->patience, b->patience);
}

#endif
