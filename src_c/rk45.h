/* The explicit pair of orders 5 and 4 of Dormand and Prince (J. Comput. Appl. Math. 6, 1980). */
#ifndef HL_RK45_H
#define HL_RK45_H

#include "system.h"

#define RK_STAGES 7

static const double rk_node[RK_STAGES] = {0, 1.0 / 5, 3.0 / 10, 4.0 / 5, 8.0 / 9, 1, 1};
static const double rk_a[RK_STAGES][RK_STAGES] = {
    {0},
    {1.0 / 5},
    {3.0 / 40, 9.0 / 40},
    {44.0 / 45, -56.0 / 15, 32.0 / 9},
    {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
    {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
    {35.0 / 384, 0, 500.0 / 1113, 125.0 / 192, -2187.0 / 6784, 11.0 / 84},
};
static const double rk_error[RK_STAGES] = {
    71.0 / 57600, 0, -71.0 / 16695, 71.0 / 1920, -17253.0 / 339200, 22.0 / 525, -1.0 / 40};

INLINE vec weigh_stages(const block *b, const double *weights, int count, int entry)
{
    vec sum = splat(0);
    for (int j = 0; j < count; j++) sum += weights[j] * b->stages[j * b->width + entry];
    return sum;
}

INLINE void rk45_step(block *b, int n, vec h)
{
    /* The last stage is taken at the new solution, which it leaves in `next_y`. */
    UNROLL
    for (int stage = 0; stage < RK_STAGES; stage++) {
        for (int e = 0; e < b->width; e++)
            b->next_y[e] = b->y[e] + h * weigh_stages(b, rk_a[stage], stage, e);
        all_slopes(b, n, b->t + rk_node[stage] * h, b->next_y, b->stages + stage * b->width);
    }
    for (int e = 0; e < b->width; e++) b->error[e] = h * weigh_stages(b, rk_error, RK_STAGES, e);
}

static void rk45_attempt(block *b, vec h)
{
    if (b->n == HIV_STATES) rk45_step(b, HIV_STATES, h);
    else rk45_step(b, b->n, h);
}

#endif
