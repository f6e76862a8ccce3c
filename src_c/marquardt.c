/* What each subject gained by a global Marquardt step, and what follows for its damping. */
#include <math.h>
#include <stdlib.h>

#include "damping.h"

/* Shortfalls, as shares of the promised gain, at which damping goes up and down. */
#define POOR_SHORTFALL 0.6
#define GOOD_SHORTFALL 0.1

typedef struct {
    double promised, shortfall; /* by the quadratic model of the subject's log-likelihood */
    double gain;                /* in h */
} judgement;

static judgement judge_subject(const hl_state *s, const hl_trial_step *t, int64_t job)
{
    const int k = s->k, r = s->r;
    const hl_points *old = &s->points, *new = &t->points;
    const double *from = old->locals + job * s->n_locals, *to = new->locals + job * s->n_locals;
    double slope = 0, new_slope = 0, curved = 0, moved = 0, prior_loss = 0;
    for (int i = 0; i < k; i++) {
        double shift = to[i] - from[i], row = 0;
        for (int j = 0; j < k; j++) row += damped_curvature(s, job, i, j) * (to[j] - from[j]);
        curved += row * shift;
        slope += old->gradient[job * k + i] * shift;
        new_slope += new->gradient[job * k + i] * shift;
    }
    for (int64_t e = job * r; e < (job + 1) * r; e++) {
        double move = new->u[e] - old->u[e];
        moved += move * move;
        prior_loss += move * (old->u[e] + 0.5 * move);
    }
    double promised = 0.5 * (curved + moved), by_trapezoid = 0.5 * (slope + new_slope);
    double change = new->loglik[job] - old->loglik[job];
    if (fabs(promised) < t->small_gain && fabs(change - by_trapezoid) < t->small_gain)
        change = by_trapezoid;
    return (judgement){promised, slope - 0.5 * curved - change, change - prior_loss};
}

static int is_beyond(const judgement *own, double share, double slight)
{
    return own->shortfall > fmax(share * own->promised, slight);
}

static void adapt_damping(int64_t n, const judgement *each, int gained, int common, double *damping)
{
    /* Near the top, most shortfalls are slight and of either sign, and cancel in the sum. */
    double slight = 0;
    for (int64_t i = 0; gained && i < n; i++) slight += 2 * each[i].promised / (double)n;
    int has_culprit = 0;
    for (int64_t i = 0; i < n; i++) has_culprit |= is_beyond(each + i, POOR_SHORTFALL, slight);
    for (int64_t i = 0; i < n; i++) {
        int poor = common || !has_culprit ? !gained : is_beyond(each + i, POOR_SHORTFALL, slight);
        int good = gained && (common || !is_beyond(each + i, GOOD_SHORTFALL, 0.25 * slight));
        if (poor) damping[i] = more_damping(damping[i]);
        else if (good) damping[i] = less_damping(damping[i]);
    }
}

hl_outcome hl_judge_step(const hl_state *s, const hl_trial_step *t)
{
    const int64_t n = s->n_subjects;
    judgement *each = malloc((size_t)(n + 1) * sizeof *each);
    if (!each) return HL_OUT_OF_MEMORY;
    for (int64_t group = 0; group < s->n_groups; group++) {
        for (int64_t i = 0; i < n; i++) {
            each[i] = judge_subject(s, t, group * n + i);
            t->gain[group] += each[i].gain;
        }
        adapt_damping(n, each, t->gain[group] > 0, t->common, s->damping + group * n);
    }
    free(each);
    return HL_DONE;
}

void hl_raise_damping(int64_t count, const int8_t *chosen, double *damping)
{
    for (int64_t job = 0; job < count; job++)
        if (chosen[job]) damping[job] = more_damping(damping[job]);
}
