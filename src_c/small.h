/* Vectors and row-major matrices of a few entries, of which each subject has its own. */
#ifndef HL_SMALL_H
#define HL_SMALL_H

#include <stdint.h>

static inline void clear(int64_t length, double *x)
{
    for (int64_t i = 0; i < length; i++) x[i] = 0;
}

/* y += times * x */
static inline void add_times(int64_t length, double *restrict y, double times,
                             const double *restrict x)
{
    for (int64_t i = 0; i < length; i++) y[i] += times * x[i];
}

/* c += times * a b', for two vectors. */
static inline void add_outer(int rows, int columns, double *c, double times, const double *a,
                             const double *b)
{
    for (int i = 0; i < rows; i++) add_times(columns, c + i * columns, times * a[i], b);
}

#endif
