/* A `vec` holds one number for each of LANES jobs, and a `mask` one truth value (all bits or none).
 * No operation mixes lanes, so a job's result never depends on its neighbours. */
#ifndef HL_LANES_H
#define HL_LANES_H

#include "dispatch.h"

#if HL_HAS_VECTORS
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t mask __attribute__((vector_size(8 * LANES)));
#define LANE(v, l) ((v)[l])
#define TRUTH(comparison) ((mask)(comparison))
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 13")
#else
typedef double vec;
typedef uint64_t mask;
#define LANE(v, l) ((&(v))[l])
#define TRUTH(comparison) ((comparison) ? ~(mask)0 : (mask)0)
#define INLINE static inline
#define UNROLL
#endif

#define EACH_LANE(l) for (int l = 0; l < LANES; l++)
#define YES (~(uint64_t)0)

INLINE vec splat(double x)
{
    vec zero = {0};
    return x - zero;
}

INLINE mask bits_of(vec x)
{
    mask bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE vec from_bits(mask bits)
{
    vec x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

INLINE mask no_lanes(void) { return bits_of(splat(0)); }
INLINE vec choose(mask m, vec a, vec b) { return from_bits((m & bits_of(a)) | (~m & bits_of(b))); }
INLINE vec only(mask m, vec a) { return from_bits(m & bits_of(a)); }
INLINE vec magnitude(vec x) { return from_bits(bits_of(x) & (YES >> 1)); }
INLINE mask is_finite(vec x) { return TRUTH(magnitude(x) <= DBL_MAX); }

/* `larger` and `smaller` give their second argument where either is NaN. */
#if LANES == 8
INLINE unsigned lane_bits(mask m) { return _mm512_test_epi64_mask((__m512i)m, (__m512i)m); }
INLINE vec square_root(vec x) { return _mm512_sqrt_pd(x); }
INLINE vec larger(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec smaller(vec a, vec b) { return _mm512_min_pd(a, b); }
#elif LANES == 4
INLINE unsigned lane_bits(mask m) { return (unsigned)_mm256_movemask_pd((__m256d)m); }
INLINE vec square_root(vec x) { return _mm256_sqrt_pd(x); }
INLINE vec larger(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec smaller(vec a, vec b) { return _mm256_min_pd(a, b); }
#else
INLINE unsigned lane_bits(mask m) { return (LANE(m, 0) & 1) | (LANE(m, LANES - 1) & LANES); }
INLINE vec larger(vec a, vec b) { return choose(TRUTH(a > b), a, b); }
INLINE vec smaller(vec a, vec b) { return choose(TRUTH(a < b), a, b); }

INLINE vec square_root(vec x)
{
    EACH_LANE(l) LANE(x, l) = sqrt(LANE(x, l));
    return x;
}
#endif

/* The same for two numbers. fmax and fmin are calls, across which no vector stays in a register. */
INLINE double greater(double a, double b) { return a > b ? a : b; }
INLINE double lesser(double a, double b) { return a < b ? a : b; }

INLINE int any(mask m) { return lane_bits(m) != 0; }

/* Expects that there is one. */
INLINE int first_lane(mask m)
{
#if HL_HAS_VECTORS
    return __builtin_ctz(lane_bits(m));
#else
    return !m;
#endif
}

INLINE vec clamp(vec x, double low, double high)
{
    return smaller(splat(high), larger(splat(low), x));
}

INLINE void fill(vec *target, double value, int count)
{
    for (int i = 0; i < count; i++) target[i] = splat(value);
}

INLINE void copy(vec *target, const vec *source, int count)
{
    for (int i = 0; i < count; i++) target[i] = source[i];
}

INLINE void copy_where(mask m, vec *target, const vec *source, int count)
{
    for (int i = 0; i < count; i++) target[i] = choose(m, source[i], target[i]);
}

INLINE void copy_from_lane(double *restrict target, const vec *source, int l, int64_t count)
{
    const double *numbers = (const double *)(const void *)source + l;
    for (int64_t i = 0; i < count; i++) target[i] = numbers[i * LANES];
}

INLINE mask all_finite(const vec *values, int count)
{
    mask finite = ~no_lanes();
    for (int i = 0; i < count; i++) finite &= is_finite(values[i]);
    return finite;
}

#endif
