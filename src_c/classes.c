/* Hidden classes: each is one more job for each subject.
 *
 * With shares p and w_c = p_c exp(l_c) / sum of those, a subject's log-likelihood is the log of
 * that sum. Its gradient is the mean of each class's g_c under w, and minus its Hessian is the mean
 * of theirs less the covariance of the g_c. The information is that of the complete data, as in EM.
 */
#include <math.h>

#include "points.h"
#include "run.h"
#include "small.h"

#define LEAST_SHARE 1e-4
#define WALL 0.01 /* the width of the parabola that turns a search back from below that share */

/* For one job. */
typedef struct {
    double *log;     /* [classes] */
    double *slope;   /* [classes][k]: of that, by the free locals */
    double *fisher;  /* [k][k]: the information on them */
    double *weight;  /* [classes]: w */
    double *scratch; /* [2][k] */
} shares;

/* The share of a class, and in `by_locals` its gradient. */
static double share_of(const hl_classes *classes, int c, const double *x, int k, double *by_locals)
{
    const int is_rest = c == classes->n_named;
    double share = is_rest;
    clear(k, by_locals);
    for (int named = 0; named < classes->n_named; named++) {
        const int local = classes->share_of[named], sign = is_rest ? -1 : named == c;
        share += sign * x[local];
        if (local < k) by_locals[local] = sign;
    }
    return share;
}

/* Shares below the least are raised to it, and all are scaled to add up to 1. */
static void read_shares(const hl_classes *classes, const double *x, int k, const shares *s)
{
    double total = 0, penalty = 0, *by_locals = s->scratch, *common = s->scratch + k;
    for (int c = 0; c <= classes->n_named; c++)
        total += fmax(share_of(classes, c, x, k, by_locals), LEAST_SHARE);
    clear(k, common);
    clear(k * k, s->fisher);
    clear((classes->n_named + 1) * k, s->slope);
    for (int c = 0; c <= classes->n_named; c++) {
        const double share = share_of(classes, c, x, k, by_locals), kept = fmax(share, LEAST_SHARE);
        const double excess = (share - kept) / WALL;
        s->log[c] = log(kept / total);
        penalty += 0.5 * excess * excess;
        if (excess == 0) add_times(k, s->slope + c * k, 1 / kept, by_locals);
        add_times(k, common, excess == 0 ? 1 / total : excess / WALL, by_locals);
        add_outer(k, k, s->fisher, 1 / kept, by_locals, by_locals);
    }
    for (int c = 0; c <= classes->n_named; c++) {
        s->log[c] -= penalty;
        add_times(k, s->slope + c * k, -1, common);
    }
}

/* Sets w, and returns the log-likelihood. A class that cannot be solved has no weight. */
static double weigh(const hl_classes *classes, const hl_jobs *parts, int64_t job, const shares *s)
{
    double top = -INFINITY, sum = 0;
    for (int c = classes->first; c < classes->end; c++) {
        const int is_solved = parts[c].status[job] == HL_OK;
        s->weight[c] = is_solved ? parts[c].points.loglik[job] + s->log[c] : -INFINITY;
        top = fmax(top, s->weight[c]);
    }
    for (int c = classes->first; c < classes->end; c++)
        sum += s->weight[c] = isfinite(top) ? exp(s->weight[c] - top) : 0;
    for (int c = classes->first; c < classes->end && sum > 0; c++) s->weight[c] /= sum;
    return top + log(sum);
}

/* Adds a class's part to the means. The slope of the information and the probes serve Laplace's
 * method, which takes one class at a time. */
static void add_class(const hl_jobs *jobs, int64_t job, int k, const hl_points *mean,
                      const hl_points *own, const double *probed, double weight,
                      const double *slope)
{
    if (mean->misfit) *mean->misfit += weight * *own->misfit;
    if (!k) return;
    add_times(k, own->gradient, 1, slope);
    add_times(k, mean->gradient, weight, own->gradient);
    add_times(k * k, mean->information, weight, own->information);
    if (mean->hessian) {
        add_outer(k, k, own->hessian, 1, slope, slope);
        add_times(k * k, mean->hessian, weight, own->hessian);
    }
    if (mean->information_slope)
        add_times(k * k * k, mean->information_slope, weight, own->information_slope);
    for (int64_t probe = job * jobs->n_probes; probe < (job + 1) * jobs->n_probes; probe++) {
        add_times(k, jobs->probe_gradient + probe * k, weight, probed + probe * k);
        add_times(k, jobs->probe_gradient + probe * k, weight, slope);
    }
}

static void mix(const hl_call *call, const hl_jobs *jobs, const hl_jobs *parts, int64_t job, int k,
                const shares *s)
{
    const hl_classes *classes = &call->classes;
    const hl_points mean = points_from(&call->model, 0, jobs->points, job);
    for (int a = HL_FIRST_ANSWER; a < HL_POINT_ARRAYS; a++)
        if (mean.arrays[a]) clear(row_length(&call->model, 0, a), mean.arrays[a]);
    if (jobs->probes) clear(jobs->n_probes * k, jobs->probe_gradient + job * jobs->n_probes * k);
    read_shares(classes, mean.locals, k, s);
    *mean.loglik = weigh(classes, parts, job, s);

    jobs->status[job] = parts[classes->first].status[job];
    jobs->failure_time[job] = parts[classes->first].failure_time[job];
    jobs->steps[job] = 0;
    for (int c = classes->first; c < classes->end; c++) {
        if (parts[c].status[job] == HL_OK) jobs->status[job] = HL_OK;
        jobs->steps[job] += parts[c].steps[job];
        if (jobs->class_weights)
            jobs->class_weights[job * (classes->end - classes->first) + c - classes->first] =
                s->weight[c];
        if (s->weight[c] == 0) continue;
        const hl_points own = points_from(&call->model, 0, parts[c].points, job);
        add_class(jobs, job, k, &mean, &own, parts[c].probe_gradient, s->weight[c],
                  s->slope + c * k);
    }
    if (k) add_times(k * k, mean.information, 1, s->fisher);
    for (int c = classes->first; c < classes->end && mean.hessian; c++) {
        if (s->weight[c] == 0) continue;
        double *centred = parts[c].points.gradient + job * k;
        add_times(k, centred, -1, mean.gradient);
        add_outer(k, k, mean.hessian, -s->weight[c], centred, centred);
    }
}

/* The same jobs in one class, with room of their own for the answers. */
static hl_jobs in_class(worker *w, const hl_jobs *jobs, int c, int k)
{
    hl_jobs part = *jobs;
    int32_t *class_of = hl_borrow(w, jobs->count, sizeof *class_of);
    for (int64_t job = 0; class_of && job < jobs->count; job++) class_of[job] = c;
    part.class_of = class_of;
    part.points = borrow_points(w, 0, jobs->points, jobs->count);
    part.points.locals = jobs->points.locals;
    part.status = hl_borrow(w, jobs->count, sizeof *part.status);
    part.failure_time = borrow_numbers(w, jobs->count);
    part.steps = hl_borrow(w, jobs->count, sizeof *part.steps);
    if (jobs->probes) part.probe_gradient = borrow_numbers(w, jobs->count * jobs->n_probes * k);
    return part;
}

void hl_sum_over_classes(worker *w, hl_runner *runner, const hl_jobs *jobs)
{
    const hl_classes *classes = &w->call.classes;
    const int count = classes->n_named + 1, k = jobs->with_derivatives ? w->call.model.n_free : 0;
    hl_jobs *parts = hl_borrow(w, count, sizeof *parts);
    const shares s = {borrow_numbers(w, count), borrow_numbers(w, count * k),
                      borrow_numbers(w, k * k), borrow_numbers(w, count), borrow_numbers(w, 2 * k)};
    for (int c = classes->first; c < classes->end && w->outcome == HL_DONE; c++) {
        parts[c] = in_class(w, jobs, c, k);
        if (w->outcome == HL_DONE) runner(w, parts + c);
    }
    for (int64_t job = 0; job < jobs->count && w->outcome == HL_DONE; job++)
        mix(&w->call, jobs, parts, job, k, &s);
}
