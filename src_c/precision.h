/* Cholesky factors of tiny precisions, of which there are tall stacks. LAPACK would take a lock for
 * each. */
#ifndef HL_PRECISION_H
#define HL_PRECISION_H

#include <math.h>

#include "small.h"

/* The lower triangle of I + A' K A, with `rounding` as in hl_normals. Most entries of A are 0. */
static inline void form_precision(int k, int r, const double *a, const double *information,
                                  double rounding, double *c)
{
    double trace = 0;
    for (int i = 0; i < r * r; i++) c[i] = 0;
    for (int i = 0; i < k; i++)
        for (int e = 0; e < r; e++)
            for (int j = 0; a[i * r + e] != 0 && j < k; j++) {
                double weight = a[i * r + e] * information[i * k + j];
                for (int f = 0; f <= e; f++) c[e * r + f] += weight * a[j * r + f];
            }
    for (int e = 0; e < r; e++) trace += c[e * r + e];
    for (int e = 0; e < r; e++) c[e * r + e] += 1 + rounding * trace;
}

/* In place, with the transposed inverse beside it. Returns the log of the root's determinant. */
static inline double take_root(int r, double *root, double *spread)
{
    double log_det = 0;
    for (int e = 0; e < r; e++) {
        double *row = root + e * r;
        for (int f = 0; f <= e; f++) {
            for (int j = 0; j < f; j++) row[f] -= row[j] * root[f * r + j];
            row[f] = f < e ? row[f] * spread[f * r + f] : sqrt(row[f]);
        }
        log_det += log(row[e]);
        for (int f = 0; f < r; f++) {
            double sum = f == e;
            for (int j = f; j < e; j++) sum -= row[j] * spread[f * r + j];
            spread[f * r + e] = sum / row[e];
        }
    }
    return log_det;
}

/* In place: times the spread's transpose. */
static inline void times_transposed_spread(int r, const double *spread, double *x)
{
    for (int e = r - 1; e >= 0; e--) {
        x[e] *= spread[e * r + e];
        for (int f = 0; f < e; f++) x[e] += spread[f * r + e] * x[f];
    }
}

static inline void times_spread(int r, const double *spread, double *x)
{
    for (int e = 0; e < r; e++) {
        x[e] *= spread[e * r + e];
        for (int f = e + 1; f < r; f++) x[e] += spread[e * r + f] * x[f];
    }
}

/* The gradient of h by u, which is A' g - u. */
static inline void slope_by_u(int k, int r, const double *a, const double *gradient,
                              const double *u, double *slope)
{
    for (int e = 0; e < r; e++) {
        slope[e] = -u[e];
        for (int i = 0; i < k; i++) slope[e] += a[i * r + e] * gradient[i];
    }
}

/* In place: times the precision's inverse. */
static inline void times_covariance(int r, const double *spread, double *x)
{
    times_transposed_spread(r, spread, x);
    times_spread(r, spread, x);
}

/* The precision's inverse itself. */
static inline void form_covariance(int r, const double *spread, double *covariance)
{
    for (int e = 0; e < r; e++)
        for (int f = 0; f < r; f++) covariance[e * r + f] = dot(r, spread + e * r, spread + f * r);
}

#endif
