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

static vec error_norm(const block *b, const vec *error)
{
    const int n = b->n;
    mask excused = TRUTH(b->rejections >= REJECTIONS_TO_EXCUSE_ZEROS);
    vec floor = splat(SMALLEST_SCALE + b->settings->atol / b->settings->rtol);
    if (b->leniency)
        for (int i = 0; i < n; i++) floor += b->leniency * b->peak[i];

    vec worst = splat(0), checksum = splat(0);
    for (int i = 0; i < n; i++) {
        vec scale = larger(magnitude(b->y[i]), magnitude(b->next_y[i]));
        scale += floor + b->model->negligible[i] * b->peak[i];
        worst =
            larger(only(~(excused & TRUTH(b->y[i] == 0.0)), magnitude(error[i]) / scale), worst);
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
        mask from_zero = TRUTH(before == 0.0) & TRUTH(b->y[i] == 0.0);
        worst = larger(only(~(excused & from_zero), largest), worst);
    }
    worst = smaller(worst * (1 / b->settings->rtol), splat(WORST_ERROR));
    return choose(is_finite(checksum), worst, splat(WORST_ERROR));
}

#endif
