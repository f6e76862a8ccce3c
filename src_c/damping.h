/* Marquardt's factor, of which each subject has its own. */
#ifndef HL_DAMPING_H
#define HL_DAMPING_H

#include <math.h>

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

#endif
