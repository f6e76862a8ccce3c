/* Eliminates each subject's block from the arrow-shaped Newton system, which is never formed.
 * Subjects are summed in order, so the result does not depend on how the work was shared out. */
#include <math.h>
#include <stdlib.h>

#include "damping.h"
#include "definite.h"

typedef struct {
    double *system;  /* [k][k + 1]: the damped curvature, with the gradient as a last column */
    double *coupled; /* [r][k + 1]: the loading's transpose times that */
    double *solved;  /* [r][k + 1] */
    double *block;   /* [r][r] */
} scratch;

/* Leaves in `system` what is left for the locals once u has taken its best step. */
static void eliminate_subject(const hl_state *state, const hl_arrow *a, int64_t group,
                              int64_t subject, const scratch *s)
{
    const int k = state->k, r = state->r, q = a->q, length = k + 1;
    const int64_t job = group * state->n_subjects + subject;
    const double *design = a->design + subject * q, *loading = state->loading + group * k * r;
    for (int i = 0; i < k; i++) {
        for (int j = 0; j < k; j++) s->system[i * length + j] = damped_curvature(state, job, i, j);
        s->system[i * length + k] = state->points.gradient[job * k + i];
    }
    for (int e = 0; e < r; e++) {
        double *row = s->coupled + e * length;
        for (int c = 0; c < k; c++) row[c] = 0;
        row[k] = -state->points.u[job * r + e];
        for (int i = 0; i < k; i++)
            if (loading[i * r + e] != 0)
                subtract_row(length, row, -loading[i * r + e], s->system + i * length);
        for (int f = 0; f <= e; f++) {
            double sum = e == f;
            for (int i = 0; i < k; i++) sum += row[i] * loading[i * r + f];
            s->block[e * r + f] = sum;
        }
    }
    int definite = factorise(r, s->block);
    for (int i = 0; i < r * length; i++) s->solved[i] = definite ? s->coupled[i] : 0;
    if (definite) substitute(r, s->block, s->solved, length);

    a->own_gain[job] = definite ? 0 : NAN;
    for (int e = 0; e < r; e++) {
        const double *solved = s->solved + e * length, *coupled = s->coupled + e * length;
        a->own_step[job * r + e] = solved[k];
        a->own_gain[job] += solved[k] * coupled[k];
        for (int j = 0; j < q; j++)
            a->response[(job * r + e) * q + j] = solved[a->local_of[j]] * design[j];
        for (int i = 0; i < k; i++)
            subtract_row(length, s->system + i * length, coupled[i], solved);
    }
}

static void add_to_group(const hl_arrow *a, int k, int64_t group, int64_t subject,
                         const double *system)
{
    const int q = a->q;
    const double *design = a->design + subject * q;
    double *schur = a->schur + group * q * q, *gradient = a->reduced_gradient + group * q;
    for (int i = 0; i < q; i++) {
        const double *row = system + a->local_of[i] * (k + 1);
        gradient[i] += design[i] * row[k];
        for (int j = 0; j < q; j++) schur[i * q + j] += design[i] * design[j] * row[a->local_of[j]];
    }
}

hl_outcome hl_eliminate(const hl_state *state, const hl_arrow *a)
{
    size_t k = (size_t)state->k, r = (size_t)state->r, q = (size_t)a->q;
    double *memory = malloc(((k + 2 * r) * (k + 1) + r * r + 1) * sizeof *memory);
    if (!memory) return HL_OUT_OF_MEMORY;
    scratch s = {memory, memory + k * (k + 1), memory + (k + r) * (k + 1),
                 memory + (k + 2 * r) * (k + 1)};
    for (size_t i = 0; i < (size_t)state->n_groups * q * q; i++) a->schur[i] = 0;
    for (size_t i = 0; i < (size_t)state->n_groups * q; i++) a->reduced_gradient[i] = 0;
    for (int64_t group = 0; group < state->n_groups; group++) {
        for (int64_t subject = a->begin; subject < a->end; subject++) {
            eliminate_subject(state, a, group, subject, &s);
            add_to_group(a, state->k, group, subject, s.system);
        }
    }
    free(memory);
    return HL_DONE;
}

void hl_solve_definite(int64_t count, int size, double relative_ridge, const double *ridge,
                       double *matrices, double *sides, int8_t *definite)
{
    for (int64_t i = 0; i < count; i++) {
        double *matrix = matrices + i * size * size, *side = sides + i * size;
        for (int j = 0; j < size; j++)
            matrix[j * size + j] += relative_ridge * fabs(matrix[j * size + j]) + ridge[j];
        definite[i] = (int8_t)factorise(size, matrix);
        if (definite[i]) substitute(size, matrix, side, 1);
        else for (int j = 0; j < size; j++) side[j] = 0;
    }
}
