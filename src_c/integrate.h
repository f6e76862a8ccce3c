/* Advances each lane to its own target with its own steps, chosen afresh or replayed. */
#ifndef HL_INTEGRATE_H
#define HL_INTEGRATE_H

#include "bdf.h"
#include "conditions.h"
#include "error_norm.h"
#include "hiv_rosenbrock.h"
#include "rk45.h"
#include "stiffness.h"
#include "verner.h"
#include "visits.h"
#include "watch.h"

#define STEP_SAFETY 0.92
#define VERNER_SAFETY 0.86 /* a bolder one loses more to rejections than it gains */
#define STEP_RETRY 0.75
#define STEP_MAX_SHRINK 0.1
#define STEP_MAX_GROWTH 8.0
#define MAX_REJECTIONS 60.0
/* Rodas5P's error estimate is the more cautious, and the search relies on that. Under HL_AUTO,
 * explicit steps therefore get a tighter tolerance where it is loose. */
#define LOOSE_RTOL 1e-4
#define EXPLICIT_TIGHTENING 10.0
#define JUMP_REACH 0.1 /* of the way that is left: a recorded jump further off is another one */

static void record_steps(block *b, mask accepted, vec end)
{
    EACH_LANE(l) {
        mesh_step step = {LANE(b->t, l),
                          LANE(end, l),
                          LANE(b->bdf_order, l),
                          leg_of(b, l),
                          LANE(b->just_restarted, l) != 0,
                          LANE(b->is_stiff, l) != 0};
        if (LANE(accepted, l) && !record_step(b->meshes + l, step)) abandon(b, HL_OUT_OF_MEMORY);
    }
}

static vec replayed_end(block *b, mask going, vec target)
{
    vec end = target;
    EACH_LANE(l) {
        mesh *mesh = b->meshes + l;
        if (!LANE(going, l)) continue;
        const mesh_step *step = step_after(mesh, leg_of(b, l), LANE(b->t, l));
        if (!step) continue;
        if (step->end + mesh->shift < LANE(end, l)) LANE(end, l) = step->end + mesh->shift;
        if (mesh->awaits_jump) continue;
        LANE(b->is_stiff, l) = step->is_implicit ? YES : 0;
        if (b->solver == HL_BDF) LANE(b->bdf_order, l) = fmin(step->order, LANE(b->bdf_run, l) + 1);
    }
    return end;
}

/* Divides what is left into equal steps of about the wanted size, so that none is a sliver. */
INLINE vec chosen_end(const block *b, vec target)
{
    vec left = target - b->t,
        pieces = nearest_integer(left / smaller(b->longest_step, b->h) + 0.35);
    return choose(TRUTH(pieces > 1.0), b->t + left / pieces, target);
}

/* After a jump the fastest mode is excited again, so the step starts near its time scale. */
static void restart_lanes(block *b, mask lanes, vec target)
{
    b->restart &= ~lanes;
    b->has_slopes &= ~lanes;
    if (b->solver == HL_BDF) bdf_restart(b, lanes);
    b->just_restarted |= lanes;
    if (b->mesh_use == MESH_REPLAY) {
        vec reach = JUMP_REACH * (target - b->t);
        EACH_LANE(l)
            if (LANE(lanes, l))
                follow_jump(b->meshes + l, leg_of(b, l), LANE(b->t, l), LANE(reach, l));
        return;
    }
    b->is_stiff &= ~lanes;
    evaluate_system(b, b->t, b->y, 1);
    vec rate =
        larger(fastest_rate(b), (b->model->has_irregular_input ? 100.0 : 0.5) / (target - b->t));
    for (int j = 0; j < b->model->n_paces; j++) rate = larger(magnitude(b->slot[HL_PACE][j]), rate);
    vec h = (b->solver == HL_BDF ? 1e-3 : 0.7) / rate;
    b->h = choose(lanes, larger(h, 1e3 * DBL_EPSILON * magnitude(b->t)), b->h);
}

/* Which lanes keep the step that has been attempted. Also sets their next step. */
static mask judge_step(block *b, mask going, vec end, vec h, hl_solver method)
{
    double rtol = b->settings->rtol;
    if (b->solver == HL_AUTO && method != HL_ROSENBROCK && rtol > LOOSE_RTOL)
        rtol = greater(LOOSE_RTOL, rtol / EXPLICIT_TIGHTENING);
    if (method == HL_ROSENBROCK) rtol = implicit_rtol(b);
    mask first = going & b->just_restarted & TRUTH(b->rejections == 0.0);
    if (any(first)) set_ramp_floors(b, first);
    vec norm = error_norm(b, b->error, rtol), next_h;
    mask accepted = going & TRUTH(norm <= (method == HL_BDF ? b->bdf_order + 1.0 : splat(1)));
    if (b->model->n_conditions) {
        /* Such a step was accurate, so it is taken again, shorter, with nothing held against it. */
        mask too_far = oversteps(b, accepted, end);
        going &= ~too_far;
        accepted &= ~too_far;
    }
    if (b->is_watching && any(accepted)) {
        mask again = hides_detail(b, accepted, end);
        going &= ~again;
        accepted &= ~again;
    }
    if (b->mesh_use == MESH_RECORD) record_steps(b, accepted, end);
    if (method == HL_BDF) {
        next_h = bdf_conclude(b, accepted, h, norm);
    } else {
        vec factor = method == HL_VERNER ? VERNER_SAFETY * rough_inverse_seventh_root(norm)
                                         : STEP_SAFETY * rough_inverse_fifth_root(norm);
        next_h = h * clamp(factor, STEP_MAX_SHRINK, STEP_MAX_GROWTH);
        /* A step that was cut short by a stop says nothing against the longer one. */
        next_h = choose(TRUTH(factor >= 1.0), larger(b->h, next_h), next_h);
    }
    /* A retry must be short enough that `chosen_end` cannot stretch it back to the same step. */
    next_h = choose(accepted, next_h, smaller(next_h, STEP_RETRY * h));
    b->h = choose(going, next_h, b->h);
    b->rejections = only(~accepted, b->rejections + only(going, splat(1)));
    return accepted;
}

/* Tries one step, and returns the lanes that keep it. */
static mask take_step(block *b, mask going, vec end, hl_solver method)
{
    vec h = choose(going, end - b->t, splat(1));
    const int last_stage = method == HL_VERNER ? VERNER_STAGES - 1
                           : method == HL_RK45 ? RK_STAGES - 1
                                               : 0;
    if (last_stage && any(going & ~b->has_slopes)) refresh_slopes(b, going & ~b->has_slopes);
    if (method == HL_BDF) bdf_attempt(b, going, h);
    else if (method == HL_RK45) rk45_attempt(b, only(going, h));
    else if (method == HL_VERNER) verner_attempt(b, only(going, h));
    else if (b->model->is_hiv) hiv_rosenbrock_attempt(b, h);
    else rosenbrock_attempt(b, h);

    mask accepted = going;
    if (b->mesh_use != MESH_REPLAY) accepted = judge_step(b, going, end, h, method);
    else if (b->model->n_conditions) accepted &= ~oversteps(b, going, end);
    if (b->mesh_use == MESH_REPLAY && method == HL_BDF) bdf_conclude(b, accepted, h, splat(0));

    copy_where(accepted, b->y, b->next_y, b->width);
    if (last_stage) copy_where(accepted, b->slopes, explicit_stage(b, last_stage), b->width);
    else b->has_slopes &= ~going;
    note_peaks(b, accepted);
    b->t = choose(accepted, end, b->t);
    b->just_restarted &= ~accepted;
    return accepted;
}

/* One step for each lane, by the method that suits it. `taken` counts the attempts so far. */
static mask take_auto_step(block *b, mask going, vec end, vec target, vec interval, int64_t taken)
{
    const int may_switch = b->mesh_use != MESH_REPLAY;
    mask implicit = going & b->is_stiff, explicit = going & ~implicit, accepted = no_lanes();
    b->dwell -= only(going, splat(1));
    if (any(explicit)) {
        accepted = take_step(b, explicit, end, explicit_method(b));
        if (may_switch && taken % EXPLICIT_REVIEW == EXPLICIT_REVIEW - 1)
            review_explicit(b, explicit, target);
    }
    if (any(implicit)) {
        accepted |= take_step(b, implicit, end, HL_ROSENBROCK);
        if (may_switch) review_implicit(b, implicit & accepted, interval);
    }
    return accepted;
}

/* Passes the visits before the goal. Returns the lanes that have stopped at a condition's crossing,
 * which may be short of it. */
static mask integrate(block *b, mask wanted, vec goal)
{
    const int has_conditions = b->model->n_conditions, replaying = b->mesh_use == MESH_REPLAY;
    mask going = wanted & b->alive & TRUTH(b->t < goal), crossing = no_lanes();
    if (!b->n) {
        b->t = choose(going, goal, b->t);
        return crossing;
    }
    vec target = smaller(b->next_visit, goal);
    if (has_conditions) {
        watch_conditions(b, target);
        crossing = going & is_at_crossing(b);
        going &= ~crossing;
    }
    if (any(going & b->restart)) restart_lanes(b, going & b->restart, target);
    const double most_steps = replaying ? INFINITY : (double)b->settings->max_steps;
    vec interval = target - b->t, last_step = b->steps + most_steps;
    for (int64_t taken = 0; any(going); taken++) {
        if (b->mesh_use == MESH_RECORD && b->solver != HL_ROSENBROCK && b->solver != HL_BDF)
            keep_stable(b, going & ~b->is_stiff);
        vec end = replaying ? replayed_end(b, going, target) : chosen_end(b, target);
        if (has_conditions) end = smaller(b->t + b->until_crossing, end);
        if (b->is_watching) end = smaller(b->t + b->until_detail, end);
        fail(b, going & TRUTH(b->steps >= last_step), HL_TOO_MANY_STEPS);
        fail(b, going & (~TRUTH(end > b->t) | TRUTH(b->rejections > MAX_REJECTIONS)),
             HL_STEP_UNDERFLOW);
        going &= b->alive;
        mask accepted = b->solver == HL_AUTO
                            ? take_auto_step(b, going, end, target, interval, taken)
                            : take_step(b, going, end, b->solver);
        b->steps += only(going, splat(1));
        count_work(b);
        if (has_conditions) crossing |= accepted & is_at_crossing(b);
        going &= b->alive & TRUTH(b->t < goal) & ~crossing;
        if (!any(going & TRUTH(b->t >= target))) continue;

        mask arrived = pass_visits(b, going);
        target = smaller(b->next_visit, goal);
        interval = choose(arrived, target - b->t, interval);
        last_step = choose(arrived, b->steps + most_steps, last_step);
        if (has_conditions) set_crossing_tolerance(b, arrived, target);
    }
    return crossing & b->alive;
}

#endif
