/* The HIV system of Commenges, Jolly, Putter and Thiebaut, section 2.3:
 *
 *   T'  = lambda - gamma T V - mu_T T
 *   T*' = gamma T V - mu_T* T*
 *   V'  = pi T* - mu_V V
 *
 * Entries that are never written stay zero.
 */
#ifndef HL_HIV_H
#define HL_HIV_H

#include "block.h"

enum { TARGET, INFECTED, VIRUS, HIV_STATES };
enum { LAMBDA, GAMMA, MU_T, MU_TSTAR, BURST, MU_V, HIV_PARAMETERS };

#define AT(row, state) ((row) * HIV_STATES + (state))

INLINE void hiv_slopes(const block *b, const vec *y)
{
    const vec *p = b->slot[HL_PARAMETER];
    vec *slope = b->slot[HL_SLOPE];
    vec target = y[TARGET], infected = y[INFECTED], virus = y[VIRUS];
    vec infection = p[GAMMA] * target * virus;
    slope[TARGET] = p[LAMBDA] - infection - p[MU_T] * target;
    slope[INFECTED] = infection - p[MU_TSTAR] * infected;
    slope[VIRUS] = p[BURST] * infected - p[MU_V] * virus;
}

/* The entries of the tangents that are linear in y. `pairs` stands for T V. */
INLINE void hiv_linear_tangents(vec gamma, const vec *y, vec pairs, vec *jacobian, vec *by_parameter)
{
    vec target = y[TARGET], infected = y[INFECTED], virus = y[VIRUS];
    jacobian[AT(TARGET, TARGET)] = -gamma * virus;
    jacobian[AT(TARGET, VIRUS)] = -gamma * target;
    jacobian[AT(INFECTED, TARGET)] = gamma * virus;
    jacobian[AT(INFECTED, VIRUS)] = gamma * target;
    by_parameter[AT(GAMMA, TARGET)] = -pairs;
    by_parameter[AT(GAMMA, INFECTED)] = pairs;
    by_parameter[AT(MU_T, TARGET)] = -target;
    by_parameter[AT(MU_TSTAR, INFECTED)] = -infected;
    by_parameter[AT(BURST, VIRUS)] = infected;
    by_parameter[AT(MU_V, VIRUS)] = -virus;
}

INLINE void hiv_tangents(const block *b, const vec *y)
{
    const vec *p = b->slot[HL_PARAMETER];
    vec *jacobian = b->slot[HL_JACOBIAN];
    hiv_slopes(b, y);
    hiv_linear_tangents(p[GAMMA], y, y[TARGET] * y[VIRUS], jacobian, b->slot[HL_SLOPE_BY_PARAMETER]);
    jacobian[AT(TARGET, TARGET)] -= p[MU_T];
}

INLINE void hiv_curvature(const block *b, const vec *y, const vec *shift)
{
    vec pairs = y[TARGET] * shift[VIRUS] + shift[TARGET] * y[VIRUS];
    hiv_linear_tangents(b->slot[HL_PARAMETER][GAMMA], shift, pairs, b->slot[HL_JACOBIAN_CHANGE],
                        b->slot[HL_SLOPE_BY_PARAMETER_CHANGE]);
}

/* The tangents that no state enters. */
static void hiv_setup(const block *b)
{
    const vec *p = b->slot[HL_PARAMETER];
    b->slot[HL_JACOBIAN][AT(INFECTED, INFECTED)] = -p[MU_TSTAR];
    b->slot[HL_JACOBIAN][AT(VIRUS, INFECTED)] = p[BURST];
    b->slot[HL_JACOBIAN][AT(VIRUS, VIRUS)] = -p[MU_V];
    b->slot[HL_SLOPE_BY_PARAMETER][AT(LAMBDA, TARGET)] = splat(1);
}

/* Writes the infected equilibrium as the initial state, and returns where it exists (R0 > 1). */
static mask hiv_equilibrium(const block *b)
{
    const vec *p = b->slot[HL_PARAMETER];
    vec *y = b->slot[HL_INITIAL], *by = b->slot[HL_INITIAL_BY_PARAMETER];
    vec lifetime = 1.0 / p[MU_TSTAR], virus_per_cell = p[BURST] / p[MU_V];
    y[TARGET] = p[MU_TSTAR] / (p[GAMMA] * virus_per_cell);
    y[INFECTED] = (p[LAMBDA] - p[MU_T] * y[TARGET]) * lifetime;
    y[VIRUS] = virus_per_cell * y[INFECTED];
    mask exists = TRUTH(y[INFECTED] > 0.0) & TRUTH(y[VIRUS] > 0.0);
    if (!b->m) return exists;

    by[AT(GAMMA, TARGET)] = -y[TARGET] / p[GAMMA];
    by[AT(MU_TSTAR, TARGET)] = y[TARGET] * lifetime;
    by[AT(BURST, TARGET)] = -y[TARGET] / p[BURST];
    by[AT(MU_V, TARGET)] = y[TARGET] / p[MU_V];
    for (int j = 0; j < HIV_PARAMETERS; j++)
        by[AT(j, INFECTED)] = -p[MU_T] * lifetime * by[AT(j, TARGET)];
    by[AT(LAMBDA, INFECTED)] += lifetime;
    by[AT(MU_T, INFECTED)] -= y[TARGET] * lifetime;
    by[AT(MU_TSTAR, INFECTED)] -= y[INFECTED] * lifetime;
    for (int j = 0; j < HIV_PARAMETERS; j++) by[AT(j, VIRUS)] = virus_per_cell * by[AT(j, INFECTED)];
    by[AT(BURST, VIRUS)] += y[VIRUS] / p[BURST];
    by[AT(MU_V, VIRUS)] -= y[VIRUS] / p[MU_V];
    return exists;
}

#undef AT

#endif
