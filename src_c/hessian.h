/* Each subject's Hessian block, by finite differences of its exact gradient on frozen steps. */
#ifndef HL_HESSIAN_H
#define HL_HESSIAN_H

#include "likelihood.h"
#include "trajectory.h"

/* Stores `count` vecs for the chosen lanes, at `offset` in each job's row of `stride` numbers. */
static void scatter(const block *b, mask lanes, const vec *values, int count, double *target,
                    int64_t stride, int64_t offset)
{
    if (!target) return;
    EACH_LANE(l) {
        if (!LANE(lanes, l)) continue;
        double *row = target + b->job[l] * stride + offset;
        for (int i = 0; i < count; i++) row[i] = LANE(values[i], l);
    }
}

/* A step that is tiny beside both the local's own standard error and its size. */
static vec difference_step(const block *b, int d, vec parameter_size)
{
    vec by_information = 1e-5 / square_root(b->base.information[d * b->k + d]);
    vec step = smaller(by_information, 1e-5 * parameter_size);
    step = larger(step, 1e-10 * magnitude(b->locals[d]));
    return (b->locals[d] + step) - b->locals[d];
}

static vec size_on_link_scale(const block *b, int d)
{
    const hl_model *model = b->model;
    int parameter = model->parameter_of[d];
    vec size = splat(1);
    if (parameter < 0 || model->link[parameter] != HL_LINK_IDENTITY) return size;
    for (int j = 0; j < model->n_locals; j++)
        if (model->parameter_of[j] == parameter) size = larger(magnitude(b->unshifted[j]), size);
    return size;
}

INLINE int below_diagonal(int row, int column) { return row * (row - 1) / 2 + column; }

/* Leaves in `fitted` the predictions and their slopes after a `step` in direction d.
 *
 * Second derivatives are symmetric: the slope by a later direction e changes with d as the slope by
 * d did with e. That is kept in `bends`, so only the sensitivities up to d are solved for. */
static void shift_predictions(block *b, int d, vec step, int64_t rows)
{
    const int m = b->m;
    use_directions(b, d + 1);
    solve_trajectories(b);
    use_directions(b, m);
    const vec per_step = 1.0 / step;
    for (int64_t row = 0; row < rows; row++) {
        const vec *before = b->unshifted_fitted + row * (1 + m) + 1;
        vec *slopes = b->fitted + row * (1 + m) + 1, *bends = b->bends + row * (m * (m - 1) / 2);
        for (int e = 0; e < d; e++)
            bends[below_diagonal(d, e)] = (slopes[e] - before[e]) * per_step;
        for (int e = d + 1; e < m; e++) slopes[e] = before[e] + step * bends[below_diagonal(e, d)];
    }
}

static void difference_hessian(block *b)
{
    const int k = b->k;
    const int64_t rows = longest_record(b) * b->model->n_arguments;
    for (int64_t i = 0; i < rows * (1 + b->m); i++) b->unshifted_fitted[i] = b->fitted[i];
    /* The error terms come first: they reuse the predictions, which the other shifts overwrite. */
    for (int d = k - 1; d >= 0; d--) {
        vec step = difference_step(b, d, size_on_link_scale(b, d)), per_step = 1.0 / step;
        b->locals[d] += step;
        if (d < b->m) shift_predictions(b, d, step, rows);
        score_predictions(b, &b->probe);
        b->locals[d] = b->unshifted[d];
        for (int e = 0; e < k; e++)
            b->hessian[d * k + e] = (b->base.gradient[e] - b->probe.gradient[e]) * per_step;
        if (!b->jobs->points.information_slope) continue;
        for (int e = 0; e < k * k; e++)
            b->probe.information[e] = (b->probe.information[e] - b->base.information[e]) * per_step;
        scatter(b, b->alive, b->probe.information, k * k, b->jobs->points.information_slope,
                (int64_t)k * k * k, (int64_t)d * k * k);
    }
    for (int d = 0; d < k; d++)
        for (int e = 0; e < d; e++)
            b->hessian[d * k + e] = b->hessian[e * k + d] =
                0.5 * (b->hessian[d * k + e] + b->hessian[e * k + d]);
    scatter(b, b->alive, b->hessian, k * k, b->jobs->points.hessian, (int64_t)k * k, 0);
}

/* The gradient at shifts that the caller chose, from which it forms third derivatives. */
static void probe_gradients(block *b)
{
    const hl_jobs *jobs = b->jobs;
    const int64_t k = b->k, stride = jobs->n_probes * k;
    for (int probe = 0; probe < jobs->n_probes; probe++) {
        EACH_LANE(l)
            for (int d = 0; d < k; d++)
                LANE(b->locals[d], l) += jobs->probes[b->job[l] * stride + probe * k + d];
        solve_trajectories(b);
        score_predictions(b, &b->probe);
        copy(b->locals, b->unshifted, b->k);
        scatter(b, b->alive, b->probe.gradient, b->k, jobs->probe_gradient, stride, probe * k);
    }
}

#endif
