/* What explicit Runge-Kutta methods share. Each takes its last stage at the new solution, and
 * `slopes` keeps that as the first stage of the next step. */
#ifndef HL_EXPLICIT_H
#define HL_EXPLICIT_H

#include "system.h"

INLINE vec *explicit_stage(const block *b, int stage)
{
    return stage ? b->stages + stage * b->width : b->slopes;
}

/* target = start + h * (the weighted sum of the stages), where `start` may be NULL. */
INLINE void add_stages(const block *b, const vec *start, vec h, const double *weights, int count,
                       vec *restrict target)
{
    const int width = b->width;
    const vec *first = b->slopes, *k = b->stages;
    for (int e = 0; e < width; e++) {
        vec sum = weights[0] * first[e];
        UNROLL
        for (int j = 1; j < count; j++)
            if (weights[j] != 0) sum += weights[j] * k[j * width + e];
        target[e] = start ? start[e] + h * sum : h * sum;
    }
}

/* Leaves the new solution in `next_y`. A replay needs no `error`, nor a stage that only it uses. */
INLINE void explicit_attempt(const block *b, vec h, int count, const double *node,
                             const double (*a)[N_STAGES], const double *error)
{
    const int is_judged = b->mesh_use != MESH_REPLAY, last = count - 1;
    UNROLL
    for (int stage = 1; stage < count; stage++) {
        if (stage == last - 1 && a[last][stage] == 0 && !is_judged) continue;
        if (node[stage] != node[stage - 1]) set_time(b, b->t + node[stage] * h);
        add_stages(b, b->y, h, a[stage], stage, b->next_y);
        all_slopes(b, b->next_y, explicit_stage(b, stage));
    }
    if (is_judged) add_stages(b, NULL, h, error, count, b->error);
}

static void refresh_slopes(block *b, mask lanes)
{
    set_time(b, b->t);
    all_slopes(b, b->y, b->spare);
    copy_where(lanes, b->slopes, b->spare, b->width);
    b->has_slopes |= lanes;
}

#endif
