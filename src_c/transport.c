/* The map from a posterior's coordinates to every subject's locals, and the way back for a
 * gradient. hlcore/estimation/posterior/_density.py derives both, with the letters that are used
 * here. */
#include <stdlib.h>

#include "hlcore.h"
#include "precision.h"

static double strided_dot(int count, const double *a, int a_stride, const double *b, int b_stride)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += a[i * a_stride] * b[i * b_stride];
    return sum;
}

static void place_job(const hl_transport *t, int64_t subject, int64_t chain)
{
    const int k = t->k, r = t->r, q = t->q;
    const int64_t job = subject * t->n_chains + chain;
    const double *a = t->loading + chain * k * r, *information = t->information + subject * k * k;
    const double *z = t->z + (chain * t->n_subjects + subject) * r;
    double *x = t->locals + job * t->n_locals, *slope = t->slope + job * k, *y = t->y + job * r;
    double *root = t->root + job * r * r, *spread = t->spread + job * r * r, *u = t->u + job * r;

    for (int i = 0; i < t->n_locals; i++) x[i] = t->offset[subject * t->n_locals + i];
    for (int j = 0; j < q; j++)
        x[t->local_of[j]] += t->design[subject * q + j] * t->theta[chain * q + j];
    for (int i = 0; i < k; i++)
        slope[i] = t->pull[subject * k + i] - dot(k, information + i * k, x);
    form_precision(k, r, a, information, HL_ROUNDING, root);
    double log_det = take_root(r, root, spread);
    for (int e = 0; e < r; e++) y[e] = strided_dot(k, a + e, r, slope, 1);
    times_transposed_spread(r, spread, y);
    for (int e = 0; e < r; e++) u[e] = y[e] + z[e];
    times_spread(r, spread, u);
    for (int i = 0; i < k; i++) x[i] += dot(r, a + i * r, u);
    t->log_weight[job] = -0.5 * dot(r, u, u) - log_det;
}

void hl_place(const hl_transport *t)
{
    for (int64_t subject = 0; subject < t->n_subjects; subject++)
        for (int64_t chain = 0; chain < t->n_chains; chain++) place_job(t, subject, chain);
}

/* Twice the gradient by C, which is S P S' with P symmetric. */
static void by_precision(int r, const double *spread, const double *y, const double *z,
                         const double *by_z, double *by_c, double *half)
{
    for (int e = 0; e < r; e++) {
        for (int f = 0; f <= e; f++)
            half[e * r + f] = half[f * r + e] =
                -((y[e] + z[e]) * by_z[f] + by_z[e] * y[f] + (e == f));
    }
    for (int e = 0; e < r; e++) times_spread(r, spread, half + e * r);
    for (int e = 0; e < r; e++) {
        for (int f = 0; f < r; f++) by_c[e * r + f] = half[f * r + e];
        times_spread(r, spread, by_c + e * r);
    }
}

static void pull_job(const hl_transport *t, int64_t subject, int64_t chain, double *scratch)
{
    const int k = t->k, r = t->r, q = t->q;
    const int64_t job = subject * t->n_chains + chain, own = (chain * t->n_subjects + subject) * r;
    const double *a = t->loading + chain * k * r, *information = t->information + subject * k * k;
    const double *g = t->gradient + job * k, *u = t->u + job * r, *spread = t->spread + job * r * r;
    double *by_z = t->by_z + own, *by_a = t->by_loading + chain * k * r;
    double *by_w = scratch, *by_t = by_w + r, *ka = by_t + k, *by_c = ka + r, *half = by_c + r * r;

    for (int e = 0; e < r; e++) by_z[e] = strided_dot(k, a + e, r, g, 1) - u[e];
    times_transposed_spread(r, spread, by_z);
    for (int e = 0; e < r; e++) by_w[e] = by_z[e];
    times_spread(r, spread, by_w);
    by_precision(r, spread, t->y + job * r, t->z + own, by_z, by_c, half);
    for (int i = 0; i < k; i++) {
        for (int e = 0; e < r; e++) ka[e] = strided_dot(k, information + i * k, 1, a + e, r);
        by_t[i] = g[i] - dot(r, ka, by_w);
        for (int e = 0; e < r; e++)
            by_a[i * r + e] +=
                g[i] * u[e] + t->slope[job * k + i] * by_w[e] + dot(r, ka, by_c + e * r);
    }
    for (int j = 0; j < q; j++)
        t->by_theta[chain * q + j] += t->design[subject * q + j] * by_t[t->local_of[j]];
}

hl_outcome hl_pull_back(const hl_transport *t)
{
    double *scratch = malloc((size_t)(2 * t->r * (t->r + 1) + t->k + 1) * sizeof(double));
    if (!scratch) return HL_OUT_OF_MEMORY;
    for (int64_t subject = 0; subject < t->n_subjects; subject++)
        for (int64_t chain = 0; chain < t->n_chains; chain++) pull_job(t, subject, chain, scratch);
    free(scratch);
    return HL_DONE;
}
