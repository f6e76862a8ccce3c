/* Vectors and row-major matrices of a few entries, of which each subject has its own.
 * Many entries of a product's first factor are 0, and are passed over. */
#ifndef HL_SMALL_H
#define HL_SMALL_H

#include <stdint.h>

static inline void clear(int64_t length, double *x)
{
    for (int64_t i = 0; i < length; i++) x[i] = 0;
}

static inline void scale(int64_t length, double *x, double times)
{
    for (int64_t i = 0; i < length; i++) x[i] *= times;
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
    for (int i = 0; i < rows; i++)
        if (a[i] != 0) add_times(columns, c + i * columns, times * a[i], b);
}

static inline void assign(int64_t length, double *restrict y, const double *restrict x)
{
    for (int64_t i = 0; i < length; i++) y[i] = x[i];
}

static inline double dot(int length, const double *a, const double *b)
{
    double sum = 0;
    for (int i = 0; i < length; i++) sum += a[i] * b[i];
    return sum;
}

/* y += times * A x */
static inline void add_applied(int rows, int columns, double *y, double times, const double *a,
                               const double *x)
{
    for (int i = 0; i < rows; i++) y[i] += times * dot(columns, a + i * columns, x);
}

/* C += times * A B. */
static inline void add_product(int rows, int inner, int columns, double *c, double times,
                               const double *a, const double *b)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < inner; j++)
            if (a[i * inner + j] != 0)
                add_times(columns, c + i * columns, times * a[i * inner + j], b + j * columns);
}

/* C += times * A' B, where A and B have `inner` rows. */
static inline void add_crossed(int rows, int inner, int columns, double *c, double times,
                               const double *a, const double *b)
{
    for (int j = 0; j < inner; j++)
        add_outer(rows, columns, c, times, a + j * rows, b + j * columns);
}

#endif
