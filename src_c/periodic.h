/* Steady-state dosing: the state y for which one dosing interval, the map P, gives y again.
 *
 * With M the Jacobian of P, by differences on frozen steps, each iteration is
 *
 *   y += (I - (1 - slack) M)^-1 (P(y) - y).
 *
 * That is all but Newton's method, which a drug with a long half-life needs. Where M repels, as it
 * does near an uninfected state, the doses are simply repeated instead. The sensitivities are a
 * fixed point of the same map, with the same M. They join for the last iterations, whose answer
 * does not depend on the error in M.
 */
#ifndef HL_PERIODIC_H
#define HL_PERIODIC_H

#include "events.h"

#define SLACK 1e-4 /* keeps the matrix regular where a total is conserved */
/* Between two looks at M, while the system is running away from a point. */
#define PLAIN_CYCLES 10
#define PERIODIC_ITERATIONS 70
/* Long, as rounding in M over the slack moves a conserved total. */
#define PERIODIC_DIFFERENCE 1e-4
#define PERIODIC_NEAR 1e-3
#define PERIODIC_EXACT 1e-11
#define PERIODIC_ROUNDING 1e-7 /* below this, a change that has stopped shrinking is noise */
#define PERIODIC_FLOOR 1e-6    /* of a state's peak, so that one that dies out still converges */
#define MOST_OVERLAPPING_DOSES 10000
#define LEGS_OF_A_STEADY_STATE 2 /* its cycles without and with the doses */

typedef struct {
    const hl_stop *const *stops; /* NULL on the lanes that take no part */
    vec origin, period;
    int with_doses;
    vec *point, *image, *step, *before; /* [width] */
    vec *jacobian, *power, *product;    /* [n * n] */
} cycle;

/* Queues what is still to come of the regimen's doses, from number `last` back into the past. */
static void enqueue_regimen(block *b, int l, const cycle *c, const hl_dose *dose, int last)
{
    double now = LANE(c->origin, l), period = LANE(c->period, l);
    if (dose->interval == 0) { /* a constant infusion, which ends at its own row */
        double *entry = last ? append_dose(b, l) : NULL;
        if (!entry) return;
        memset(entry, 0, stride(b) * sizeof *entry);
        entry[STATE] = dose->state;
        entry[STAGE] = INFUSION_RUNNING;
        *row_in(b, entry, END) = INFINITY;
        for (int e = 0; e <= b->m; e++) row_in(b, entry, SIZE)[e] = given_rate(b, l, dose, e);
        return;
    }
    for (int k = last; k > -MOST_OVERLAPPING_DOSES; k--) {
        double *entry = enqueue(b, l, dose, now + k * period);
        if (!entry) return;
        /* One period on, as the cycle's end judges the same event. */
        if (is_due(*row_in(b, entry, END) + period, now + period)) {
            b->queues[l].count--;
            return;
        }
        if (is_due(*row_in(b, entry, BEGIN) + period, now + period))
            entry[STAGE] = INFUSION_RUNNING;
    }
    fail_lane(b, l, HL_NO_STEADY_STATE);
}

/* Sets the lanes to the row's time and to `y`, with the regimen's doses up to number `last`. */
static void begin_cycle(block *b, mask lanes, const cycle *c, const vec *y, int last)
{
    b->t = choose(lanes, c->origin, b->t);
    copy_where(lanes, b->y, y, b->width);
    set_phase(b, b->t);
    EACH_LANE(l) {
        if (!LANE(lanes, l)) continue;
        b->queues[l].count = b->queues[l].first;
        for (int j = 0; j < c->stops[l]->n_doses * c->with_doses; j++)
            enqueue_regimen(b, l, c, b->trial->doses + c->stops[l]->first_dose + j, last);
        sum_rates(b, l);
    }
    read_modes(b, lanes, b->t, b->y);
    b->restart |= lanes;
}

/* Leaves P(y) in `b->y`. */
static void run_cycle(block *b, mask lanes, const cycle *c, const vec *y, mesh_use use)
{
    EACH_LANE(l) {
        if (use == MESH_RECORD && b->meshes == b->scratch_meshes)
            b->meshes[l].count = b->meshes[l].next = 0;
        begin_leg(b->meshes + l, b->leg);
    }
    b->mesh_use = use;
    begin_cycle(b, lanes, c, y, 1);
    advance(b, lanes, c->origin + c->period);
    for (int e = 0; e < b->width; e++)
        if (b->trial->accumulates[e % b->n]) b->y[e] = choose(lanes, y[e], b->y[e]);
}

/* Expects P(point) in `image`, and its steps on record. */
static void difference_cycle(block *b, mask lanes, const cycle *c)
{
    const int n = b->n;
    for (int j = 0; j < n; j++) {
        vec size = magnitude(c->point[j]) + 0.01 * b->peak[j];
        size = PERIODIC_DIFFERENCE * choose(TRUTH(size > 0.0), size, splat(PERIODIC_FLOOR));
        copy(c->step, c->point, n);
        c->step[j] += size;
        if (!b->trial->accumulates[j]) run_cycle(b, lanes, c, c->step, MESH_REPLAY);
        for (int i = 0; i < n; i++) {
            vec entry = b->trial->accumulates[j] ? splat(0) : (b->y[i] - c->image[i]) / size;
            c->jacobian[i * n + j] = choose(lanes, entry, c->jacobian[i * n + j]);
        }
    }
}

/* Moves `point` by one iteration, and returns the relative size of that move. */
static vec periodic_step(const block *b, mask lanes, const cycle *c, int keeps_signs)
{
    const int n = b->n;
    for (int i = 0; i < n * n; i++) c->product[i] = (SLACK - 1) * c->jacobian[i];
    for (int i = 0; i < n; i++) c->product[i * n + i] += 1.0;
    for (int e = 0; e < b->width; e++) c->step[e] = c->image[e] - c->point[e];
    solve_pivoted(n, c->product, c->step, 1 + b->m);
    vec largest = splat(0);
    for (int e = 0; e < b->width; e++) {
        vec moved = c->point[e] + c->step[e];
        /* A population or an amount falls by at most a factor of ten, and so stays positive. */
        if (keeps_signs)
            moved = choose(TRUTH(c->point[e] > 0.0) & TRUTH(c->image[e] > 0.0),
                           larger(moved, 0.1 * smaller(c->point[e], c->image[e])), moved);
        vec scale = magnitude(c->point[e]) + magnitude(c->point[e % n])
                    + PERIODIC_FLOOR * b->peak[e % n] + SMALLEST_SCALE;
        vec size = magnitude(c->step[e]) / scale;
        largest = choose(is_finite(size), larger(size, largest), splat(INFINITY));
        c->point[e] = choose(lanes, moved, c->point[e]);
    }
    return largest;
}

/* No dosing reaches a fixed point that repels. The trace of M^k, which no change of units alters,
 * stays within n unless an eigenvalue lies outside the unit circle. */
static mask attracts(const block *b, const cycle *c)
{
    const int n = b->n;
    mask bounded = ~no_lanes();
    copy(c->power, c->jacobian, n * n);
    for (int squarings = 0; squarings < 10; squarings++) {
        vec trace = splat(0);
        fill(c->product, 0, n * n);
        for (int i = 0; i < n; i++) {
            for (int k = 0; k < n; k++)
                for (int j = 0; j < n; j++)
                    c->product[i * n + j] += c->power[i * n + k] * c->power[k * n + j];
            trace += c->product[i * n + i];
        }
        copy(c->power, c->product, n * n);
        bounded &= TRUTH(magnitude(trace) <= 2.0 * n);
    }
    return bounded;
}

/* Brings the states of `point` near a fixed point that attracts. Returns the lanes where it did. */
static mask approach_fixed_point(block *b, mask going, const cycle *c)
{
    const mask alive = b->alive;
    mask near = no_lanes(), repelled = going;
    for (int k = 0; k < PERIODIC_ITERATIONS && any(going &= b->alive & ~near); k++) {
        for (int plain = 0; plain < (k ? PLAIN_CYCLES : 1) && any(repelled &= b->alive); plain++) {
            run_cycle(b, repelled, c, c->point, MESH_RECORD);
            copy_where(repelled, c->point, b->y, b->n);
        }
        run_cycle(b, going, c, c->point, MESH_RECORD);
        copy(c->image, b->y, b->n);
        difference_cycle(b, going, c);
        repelled = going & ~attracts(b, c);
        vec size = periodic_step(b, going & ~repelled, c, 1);
        near |= going & ~repelled & b->alive & TRUTH(size < PERIODIC_NEAR);
    }
    /* An iterate that cannot be solved only shows that no steady state was found. */
    if (b->outcome == HL_DONE) b->alive = alive;
    return near;
}

/* Leaves the steady state and its sensitivities in `point`. */
static void find_periodic_state(block *b, mask lanes, const cycle *c)
{
    const int m = b->m;
    const mesh_use outer = b->mesh_use;
    const hl_solver chosen = b->solver;
    /* Differences excite modes that the cycle itself does not, so its steps must be stable. */
    if (chosen != HL_BDF) b->solver = HL_ROSENBROCK;
    copy_where(lanes, c->point, c->before, b->width);
    b->meshes = b->scratch_meshes;
    use_directions(b, 0);
    mask near = approach_fixed_point(b, lanes, c);
    use_directions(b, m);

    if (outer != MESH_UNUSED) b->meshes = b->kept_meshes;
    mask going = near, found = no_lanes();
    vec previous = splat(INFINITY);
    for (int k = 0; k < PERIODIC_ITERATIONS && any(going &= b->alive & ~found); k++) {
        run_cycle(b, going, c, c->point, k || outer == MESH_REPLAY ? MESH_REPLAY : MESH_RECORD);
        copy(c->image, b->y, b->width);
        vec size = periodic_step(b, going, c, 0);
        mask is_noise = TRUTH(size < PERIODIC_ROUNDING) & TRUTH(size > 0.9 * previous);
        mask settled = going & (TRUTH(size < PERIODIC_EXACT) | is_noise);
        copy_where(settled, c->point, c->image, b->width); /* which keeps tiny states' signs */
        found |= settled;
        previous = size;
    }
    b->meshes = b->kept_meshes;
    b->mesh_use = outer;
    b->solver = chosen;
    b->t = choose(lanes, c->origin, b->t);
    fail(b, lanes & ~found, HL_NO_STEADY_STATE);
}

/* Replaces the lanes' state by the steady state of their stops' doses, or adds what those doses
 * contribute to one. `span` is the period for a constant infusion, for which any will do. */
static void dose_to_steady_state(block *b, mask lanes, const hl_stop *const *stops, vec span)
{
    const int width = b->width, square = b->n * b->n;
    /* `excess` is the undosed steady state less the present state, where the two are added. */
    vec *excess = b->cycle + 4 * width, *matrices = excess + width;
    cycle c = {stops,
               b->t,
               span,
               0,
               b->cycle,
               b->cycle + width,
               b->cycle + 2 * width,
               b->cycle + 3 * width,
               matrices,
               matrices + square,
               matrices + 2 * square};
    mask adding = no_lanes();
    EACH_LANE(l) {
        if (!LANE(lanes, l)) continue;
        double interval = b->trial->doses[stops[l]->first_dose].interval;
        if (interval > 0) LANE(c.period, l) = interval;
        if (stops[l]->action == HL_ADD_STEADY_STATE) LANE(adding, l) = YES;
        b->queues[l].first = LANE(adding, l) ? b->queues[l].count : 0;
    }
    b->waiting &= ~lanes;
    copy(c.before, b->y, width);
    fill(excess, 0, width);
    if (any(adding)) {
        find_periodic_state(b, adding, &c);
        for (int e = 0; e < width; e++) excess[e] = only(adding, c.point[e] - c.before[e]);
    }
    c.with_doses = 1;
    b->leg++;
    find_periodic_state(b, lanes & b->alive, &c);
    b->leg--;
    for (int e = 0; e < width; e++) c.point[e] -= excess[e];
    begin_cycle(b, lanes & b->alive, &c, c.point, 0);
    EACH_LANE(l) {
        b->queues[l].first = 0;
        sum_rates(b, l);
    }
}

#endif
