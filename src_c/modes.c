/* Marquardt's steps to each subject's mode, with the population's values held.
 *
 * A subject climbs h(u) = l(x) - |u|^2 / 2, where x moves with u by the loading A. With g and K the
 * gradient and curvature of l, and D the damping, its step s solves
 *
 *     (I + A' (K + D) A) s = A' g - u.
 */
#include "damping.h"
#include "definite.h"
#include "points.h"
#include "run.h"
#include "small.h"

#define ADEQUATE_GAIN 0.25 /* of what was promised: the usual threshold of a trust region */
#define FAINT_PROMISE 1e-3 /* below which the integrator's noise could hide the gain */
#define RETRY_SHARE 0.5 /* of a failed step's promise: a retry with more would be much the same */
#define UNSCORED (-1)   /* iterations, of a job whose first trial is where it stands */

typedef struct {
    const hl_state *state;
    const hl_climb *climb;
} search;

/* The jobs that one thread has on their way, at most one for each lane, with a row for each. */
typedef struct {
    int64_t count, *job;
    int32_t *subject, *replica;
    hl_points trial;
    double *promised; /* the gain in h */
    double *scratch;
} party;

/* Returns the decrement, which is twice the gain that is promised, or NaN unless it is definite. */
static double newton_step(const hl_state *s, int64_t job, const double *a, double *scratch,
                          double *step)
{
    const int k = s->k, r = s->r;
    double *slope = scratch, *block = scratch + r, decrement = 0;
    for (int e = 0; e < r; e++) {
        slope[e] = -s->points.u[job * r + e];
        for (int f = 0; f <= e; f++) block[e * r + f] = e == f;
        for (int i = 0; i < k; i++) {
            if (a[i * r + e] == 0) continue; /* as most are */
            slope[e] += a[i * r + e] * s->points.gradient[job * k + i];
            for (int j = 0; j < k; j++) {
                double weight = a[i * r + e] * damped_curvature(s, job, i, j);
                for (int f = 0; f <= e; f++) block[e * r + f] += weight * a[j * r + f];
            }
        }
        step[e] = slope[e];
    }
    if (!factorise(r, block)) return NAN;
    substitute(r, block, step, 1);
    for (int e = 0; e < r; e++) decrement += step[e] * slope[e];
    return decrement;
}

/* Turns the step in the trial's u into the trial's point. Returns the share that was taken. */
static double place_trial(const hl_state *s, const hl_climb *c, int64_t job, const double *a,
                          double *u, double *x)
{
    const int k = s->k, r = s->r;
    double longest = c->longest_step;
    memset(x, 0, (size_t)s->n_locals * sizeof *x);
    for (int i = 0; i < k; i++) {
        for (int e = 0; e < r; e++) x[i] += a[i * r + e] * u[e];
        if (s->has_unit[i]) longest = fmax(longest, fabs(x[i]));
    }
    const double share = c->longest_step / longest;
    for (int e = 0; e < r; e++) u[e] = s->points.u[job * r + e] + share * u[e];
    for (int i = 0; i < s->n_locals; i++)
        x[i] = s->points.locals[job * s->n_locals + i] + share * x[i];
    return share;
}

static void enter(const search *all, party *p, int64_t job)
{
    p->subject[p->count] = all->climb->subject[job % all->state->n_subjects];
    p->replica[p->count] = all->climb->replica[job / all->state->n_subjects];
    p->job[p->count++] = job;
}

/* Gives the job the party's next row and a trial there that promises at most so much, unless it has
 * arrived or must give up. */
static void propose(const search *all, party *p, int64_t job, double most)
{
    const hl_state *s = all->state;
    const hl_climb *c = all->climb;
    double *step = p->trial.u + p->count * s->r, *x = p->trial.locals + p->count * s->n_locals;
    if (c->taken[job] == UNSCORED) {
        assign(s->r, step, s->points.u + job * s->r);
        assign(s->n_locals, x, s->points.locals + job * s->n_locals);
        enter(all, p, job);
        return;
    }
    if (c->taken[job] >= c->iterations || !isfinite(s->points.loglik[job])) return;
    const double *a = s->loading + job / s->n_subjects * s->k * s->r;
    for (double *damping = s->damping + job;; *damping = more_damping(*damping)) {
        const double decrement = newton_step(s, job, a, p->scratch, step);
        if (decrement <= c->target) return;
        p->promised[p->count] = 0.5 * decrement * place_trial(s, c, job, a, step, x);
        if (p->promised[p->count] <= most) break;
        if (*damping >= MOST_DAMPING) return;
    }
    enter(all, p, job);
}

/* By the mean of the slopes of h at both ends of the step, which is exact for a quadratic. */
static double gain_by_slopes(const hl_state *s, int64_t job, const hl_points *trial, int64_t row)
{
    const double *a = s->loading + job / s->n_subjects * s->k * s->r;
    const double *g = s->points.gradient + job * s->k, *new_g = trial->gradient + row * s->k;
    const double *u = s->points.u + job * s->r, *new_u = trial->u + row * s->r;
    double gain = 0;
    for (int e = 0; e < s->r; e++) {
        double slopes = -(u[e] + new_u[e]);
        for (int i = 0; i < s->k; i++) slopes += a[i * s->r + e] * (g[i] + new_g[i]);
        gain += 0.5 * slopes * (new_u[e] - u[e]);
    }
    return gain;
}

/* Returns the most that the job's next trial may promise. */
static double settle(const hl_model *model, const search *all, const party *p, int64_t row)
{
    const hl_state *s = all->state;
    const int64_t job = p->job[row];
    if (all->climb->taken[job]++ == UNSCORED) {
        copy_point(model, s->r, &s->points, job, &p->trial, row);
        if (isnan(s->points.loglik[job])) s->points.loglik[job] = -INFINITY;
        return INFINITY;
    }
    const double promised = p->promised[row];
    double gain = height(&p->trial, s->r, row) - height(&s->points, s->r, job);
    if (promised < FAINT_PROMISE && gain > -all->climb->noise)
        gain = gain_by_slopes(s, job, &p->trial, row);
    double *damping = s->damping + job;
    *damping = gain > ADEQUATE_GAIN * promised ? less_damping(*damping) : more_damping(*damping);
    if (!(gain > 0)) return RETRY_SHARE * promised;
    copy_point(model, s->r, &s->points, job, &p->trial, row);
    return INFINITY;
}

/* Each job that leaves the party makes room for another, so slow ones never hold up the lanes. */
static void climb_together(worker *w, const void *work, int64_t begin, int64_t end)
{
    const search *all = work;
    const hl_state *s = all->state;
    const int room = lanes_of(&w->call);
    party p = {.job = hl_borrow(w, room, sizeof *p.job),
               .subject = hl_borrow(w, room, sizeof *p.subject),
               .replica = hl_borrow(w, room, sizeof *p.replica),
               .trial = borrow_points(w, s->r, s->points, room),
               .promised = borrow_numbers(w, room),
               .scratch = borrow_numbers(w, s->r * (s->r + 1))};
    for (int has_more = 1; w->outcome == HL_DONE;) {
        while (p.count < room && has_more) {
            if (begin < end) propose(all, &p, all->climb->order[begin++], INFINITY);
            else has_more = hl_claim(w, &begin, &end);
        }
        const int64_t tried = p.count;
        if (!tried || !hl_score_points(w, tried, p.subject, p.replica, p.trial)) return;
        p.count = 0; /* a new trial takes a row that has been settled */
        for (int64_t row = 0; row < tried; row++)
            propose(all, &p, p.job[row], settle(&w->call.model, all, &p, row));
    }
}

hl_outcome hl_find_modes(hl_call *call, const hl_state *state, const hl_climb *climb)
{
    const int64_t jobs = state->n_groups * state->n_subjects;
    for (int64_t job = 0; job < jobs; job++) climb->taken[job] = climb->is_scored ? 0 : UNSCORED;
    const hl_outcome outcome = hl_share(call, climb_together, &(search){state, climb}, jobs, 1);
    int most = 0;
    for (int64_t job = 0; job < jobs; job++)
        if (climb->taken[job] > most) most = climb->taken[job];
    call->cost.rounds += most + !climb->is_scored;
    return outcome;
}
