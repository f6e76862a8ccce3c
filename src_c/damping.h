/* Marquardt's factor, of which each subject has its own. */
#ifndef HL_DAMPING_H
#define HL_DAMPING_H

#include <math.h>

#include "hlcore.h"

#define LEAST_DAMPING 1e-3 /* less changes no step, so it is dropped and Newton's rate returns */
#define MOST_DAMPING 1e12  /* more leaves a step that is only rounding */
/* Unequal, so that damping does not cycle between a step that fails and one that gains. */
#define DAMPING_RISE 8
#define DAMPING_FALL 6

static inline double more_damping(double damping)
{
    return fmin(DAMPING_RISE * fmax(damping, LEAST_DAMPING), MOST_DAMPING);
}

static inline double less_damping(double damping)
{
    return damping > LEAST_DAMPING ? damping / DAMPING_FALL : 0;
}

/* Damping acts on the subjects' own parameters, where the nonlinearity is, and not on the prior,
 * which is exactly quadratic. That is Marquardt's method in the paper's a = theta + b. */
static inline double damped_curvature(const hl_state *s, int64_t job, int i, int j)
{
    const int64_t entry = (job * s->k + i) * s->k + j;
    double curvature = s->curvature[entry] + (s->correction ? s->correction[entry] : 0);
    if (i != j || !s->damping || s->damping[job] == 0) return curvature;
    return curvature + s->damping[job] * (s->points.information[entry] + s->has_unit[i]);
}

#endif
