/* Marquardt's steps to each subject's mode, with the population's values held.
 *
 * A subject climbs h(u) = l(x) - |u|^2 / 2, where x moves with u by the loading A. With g and K the
 * gradient and curvature of l, and D the damping, its step s solves
 *
 *     (I + A' (K + D) A) s = A' g - u.
 */
#include <stdlib.h>
#include <string.h>

#include "damping.h"
#include "definite.h"

#define ADEQUATE_GAIN 0.25 /* of what was promised: the usual threshold of a trust region */
#define FAINT_PROMISE 1e-3 /* below which the integrator's noise could hide the gain */

static double height(const hl_points *points, int r, int64_t job)
{
    double h = points->loglik[job];
    for (int e = 0; e < r; e++) h -= 0.5 * points->u[job * r + e] * points->u[job * r + e];
    return h;
}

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
                          int64_t trial)
{
    const int k = s->k, r = s->r;
    double *u = c->trial.u + trial * r, *x = c->trial.locals + trial * s->n_locals;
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

hl_outcome hl_propose_modes(const hl_state *s, hl_climb *c, double target)
{
    double *scratch = malloc(((size_t)s->r * (size_t)(s->r + 1) + 1) * sizeof *scratch);
    if (!scratch) return HL_OUT_OF_MEMORY;
    int64_t trial = 0;
    for (int64_t listed = 0; listed < c->count; listed++) {
        const int64_t job = c->group[listed] * s->n_subjects + c->subject[listed];
        const double *a = s->loading + (int64_t)c->group[listed] * s->k * s->r;
        double decrement, *step = c->trial.u + trial * s->r;
        while (isnan(decrement = newton_step(s, job, a, scratch, step))
               && s->damping[job] < MOST_DAMPING)
            s->damping[job] = more_damping(s->damping[job]);
        if (!(decrement > target)) continue;
        const double promised = 0.5 * decrement, allowance = promised < FAINT_PROMISE ? c->noise : 0;
        c->least[trial] = height(&s->points, s->r, job) - allowance;
        c->adequate[trial] = ADEQUATE_GAIN * promised * place_trial(s, c, job, a, trial);
        c->group[trial] = c->group[listed];
        c->subject[trial++] = c->subject[listed];
    }
    c->count = trial;
    free(scratch);
    return HL_DONE;
}

static void copy_row(double *to, int64_t job, const double *from, int64_t trial, int64_t length)
{
    if (to && from) memcpy(to + job * length, from + trial * length, (size_t)length * sizeof *to);
}

void hl_settle_modes(const hl_state *s, const hl_climb *c)
{
    const int64_t k = s->k;
    const hl_points *to = &s->points, *from = &c->trial;
    for (int64_t trial = 0; trial < c->count; trial++) {
        const int64_t job = c->group[trial] * s->n_subjects + c->subject[trial];
        const double gain = height(from, s->r, trial) - c->least[trial];
        double *damping = s->damping + job;
        *damping = gain > c->adequate[trial] ? less_damping(*damping) : more_damping(*damping);
        if (!(gain > 0)) continue;
        copy_row(to->u, job, from->u, trial, s->r);
        copy_row(to->locals, job, from->locals, trial, s->n_locals);
        copy_row(to->loglik, job, from->loglik, trial, 1);
        copy_row(to->misfit, job, from->misfit, trial, 1);
        copy_row(to->gradient, job, from->gradient, trial, k);
        copy_row(to->information, job, from->information, trial, k * k);
        copy_row(to->hessian, job, from->hessian, trial, k * k);
        copy_row(to->information_slope, job, from->information_slope, trial, k * k * k);
    }
}
