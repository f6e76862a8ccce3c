/* The size of a step's error, in units of the tolerance.
 *
 * It is relative, because viral load falls by many orders of magnitude and its log is observed.
 * Sensitivities count too: at an equilibrium the states alone would allow any step.
 */
#ifndef HL_ERROR_NORM_H
#define HL_ERROR_NORM_H

#include "block.h"

#define SMALLEST_SCALE 1e-280
#define WORST_ERROR 1e30
/* What grows from exactly 0 like a high power of time has the same relative error at every step
 * size. After this many rejections in a row, such an entry is excused for that one step. */
#define REJECTIONS_TO_EXCUSE_ZEROS 6.0
/* The same holds where a jump in the slopes takes a state off 0 or onto it. Steps shrink towards
 * such a jump, and one this short beside the time may carry a state this near 0 across it. */
#define STEP_AT_A_JUMP 1e-8
#define STATE_AT_A_JUMP 1e-6 /* of its peak */

INLINE mask is_at_jump(const block *b) { return TRUTH(b->h < STEP_AT_A_JUMP * magnitude(b->t)); }

/* A state that leaves 0 grows like a power of time, so its first errors are soon tiny beside it.
 * They are measured against this share of what a first attempt shows it will reach. Where a long
 * chain hides that, a share of the largest state serves. */
#define RAMP_SHARE 0.01
#define RAMP_LEAST_SHARE 1e-30

static void set_ramp_floors(block *b, mask lanes)
{
    vec least = splat(0);
    for (int i = 0; i < b->n; i++) least = larger(RAMP_LEAST_SHARE * magnitude(b->y[i]), least);
    for (int i = 0; i < b->n; i++) {
        mask leaves = lanes & TRUTH(b->y[i] == 0.0) & is_finite(b->next_y[i]);
        b->ramp_floor[i] = choose(lanes, only(leaves, RAMP_SHARE * magnitude(b->next_y[i]) + least),
                                  b->ramp_floor[i]);
    }
}

INLINE void note_peaks(const block *b, mask accepted)
{
    for (int i = 0; i < b->n; i++) {
        vec size = only(accepted, magnitude(b->y[i]));
        b->peak[i] = larger(size, b->peak[i]);
        b->ramp_floor[i] = only(TRUTH(size <= b->ramp_floor[i]), b->ramp_floor[i]);
    }
}

INLINE const double *negligible_shares(const block *b)
{
    return b->model->negligible + (b->jobs->points.loglik ? b->n : 0);
}

/* A state's errors are measured against its size plus both of these. */
INLINE vec common_floor(const block *b)
{
    vec floor = splat(SMALLEST_SCALE + b->settings->atol / b->settings->rtol);
    if (b->leniency)
        for (int i = 0; i < b->n; i++) floor += b->leniency * b->peak[i];
    return floor;
}

INLINE vec own_floor(const block *b, int i)
{
    return b->ramp_floor[i] + negligible_shares(b)[i] * b->peak[i];
}

static vec error_norm(const block *b, const vec *error, double rtol)
{
    const int n = b->n, width = b->width;
    const vec *y = b->y, *next_y = b->next_y;
    mask excused = TRUTH(b->rejections >= REJECTIONS_TO_EXCUSE_ZEROS), at_jump = is_at_jump(b);
    const int any_excuse = any(excused | at_jump);
    const vec floor = common_floor(b);
    vec worst = splat(0), checksum = splat(0);
    for (int i = 0; i < n; i++) {
        vec scale = larger(magnitude(y[i]), magnitude(next_y[i]));
        scale += floor + own_floor(b, i);
        vec own = magnitude(error[i]) / scale, of_sensitivities = splat(0);
        vec before = splat(0), after = splat(0), sum = next_y[i] + error[i];
        for (int e = n + i; e < width; e += n) {
            before = larger(magnitude(y[e]), before);
            after = larger(magnitude(next_y[e]), after);
            of_sensitivities = larger(magnitude(error[e]), of_sensitivities);
            sum += next_y[e];
        }
        if (b->m) of_sensitivities /= scale + larger(before, after);
        if (any_excuse) {
            vec near_zero = STATE_AT_A_JUMP * b->peak[i];
            mask crosses = at_jump & TRUTH(magnitude(y[i]) <= near_zero);
            mask controlled = ~(crosses | (excused & TRUTH(y[i] == 0.0)));
            own = only(controlled, own);
            of_sensitivities = only(controlled | TRUTH(before > near_zero), of_sensitivities);
        }
        worst = larger(larger(of_sensitivities, own), worst);
        checksum += sum;
    }
    worst = smaller(worst * (1 / rtol), splat(WORST_ERROR));
    return choose(is_finite(checksum), worst, splat(WORST_ERROR));
}

#endif
