/* Each job's locals, from the population's coefficients and its own random effects. */
#include "hlcore.h"

void hl_form_locals(const hl_locals_map *m, double *x)
{
    const int k = m->k, q = m->q, r = m->r;
    const double *u = m->u;
    for (int64_t group = 0; group < m->n_groups; group++) {
        const double *theta = m->theta + group * q;
        const double *loading = m->loading + group % m->n_loadings * k * r;
        for (int64_t subject = 0; subject < m->n_subjects; subject++) {
            for (int64_t point = 0; point < m->n_points; point++, x += m->n_locals, u += r) {
                for (int i = 0; i < m->n_locals; i++) x[i] = m->offset[subject * m->n_locals + i];
                for (int j = 0; j < q; j++) x[m->local_of[j]] += m->design[subject * q + j] * theta[j];
                for (int i = 0; i < k; i++)
                    for (int e = 0; e < r; e++) x[i] += loading[i * r + e] * u[e];
            }
        }
    }
}
