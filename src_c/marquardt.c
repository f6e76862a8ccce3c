/* The arithmetic of a Marquardt step that repeats for each subject. */
#include <math.h>

#include "damping.h"
#include "hlcore.h"

static void judge_subject(const hl_trial_step *s, int64_t job)
{
    const int k = s->k, r = s->r;
    const double *from = s->locals + job * s->n_locals, *to = s->new_locals + job * s->n_locals;
    double slope = 0, new_slope = 0, curved = 0, moved = 0, prior_loss = 0;
    for (int i = 0; i < k; i++) {
        double shift = to[i] - from[i], row = s->damping ? s->damping[job * k + i] * shift : 0;
        for (int j = 0; j < k; j++) row += s->curvature[(job * k + i) * k + j] * (to[j] - from[j]);
        curved += row * shift;
        slope += s->gradient[job * k + i] * shift;
        new_slope += s->new_gradient[job * k + i] * shift;
    }
    for (int64_t e = job * r; e < (job + 1) * r; e++) {
        double move = s->new_u[e] - s->u[e];
        moved += move * move;
        prior_loss += move * (s->u[e] + 0.5 * move);
    }
    double promised = 0.5 * (curved + moved), by_trapezoid = 0.5 * (slope + new_slope);
    double change = s->new_loglik[job] - s->loglik[job];
    if (fabs(promised) < s->small_gain && fabs(change - by_trapezoid) < s->small_gain)
        change = by_trapezoid;
    s->promised[job] = promised;
    s->shortfall[job] = slope - 0.5 * curved - change;
    s->gain[job] = change - prior_loss;
}

void hl_judge_step(const hl_trial_step *step)
{
    for (int64_t job = 0; job < step->count; job++) judge_subject(step, job);
}

void hl_adapt_damping(int64_t count, const int8_t *poor, const int8_t *good, double *damping)
{
    for (int64_t job = 0; job < count; job++) {
        if (poor[job]) damping[job] = more_damping(damping[job]);
        else if (good[job]) damping[job] = less_damping(damping[job]);
    }
}
