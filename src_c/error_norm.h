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

static vec error_norm(const block *b, const vec *error)
{
    const int n = b->n;
    mask excused = TRUTH(b->rejections >= REJECTIONS_TO_EXCUSE_ZEROS);
    mask at_jump = is_at_jump(b);
    vec floor = splat(SMALLEST_SCALE + b->settings->atol / b->settings->rtol);
    if (b->leniency)
        for (int i = 0; i < n; i++) floor += b->leniency * b->peak[i];

    vec worst = splat(0), checksum = splat(0);
    for (int i = 0; i < n; i++) {
        vec scale = larger(magnitude(b->y[i]), magnitude(b->next_y[i]));
        scale += floor + b->model->negligible[i] * b->peak[i];
        vec near_zero = STATE_AT_A_JUMP * b->peak[i];
        mask crosses = at_jump & TRUTH(magnitude(b->y[i]) <= near_zero);
        mask controlled = ~(crosses | (excused & TRUTH(b->y[i] == 0.0)));
        worst = larger(only(controlled, magnitude(error[i]) / scale), worst);
        checksum += b->next_y[i] + error[i];
        if (!b->m) continue;
        vec before = splat(0), after = splat(0), largest = splat(0);
        for (int e = n + i; e < b->width; e += n) {
            before = larger(magnitude(b->y[e]), before);
            after = larger(magnitude(b->next_y[e]), after);
            largest = larger(magnitude(error[e]), largest);
            checksum += b->next_y[e];
        }
        largest /= scale + larger(before, after);
        worst = larger(only(controlled | TRUTH(before > near_zero), largest), worst);
    }
    worst = smaller(worst * (1 / b->settings->rtol), splat(WORST_ERROR));
    return choose(is_finite(checksum), worst, splat(WORST_ERROR));
}

#endif
