/* Fisher's information on psi, where each subject's log-likelihood is quadratic in its locals.
 *
 * With V the inverse of C = I + A' K A, the information on a subject's locals that is left in its
 * marginal likelihood is S = K - K A V A' K. That on theta follows through the design, and that on
 * the cells (i, j) and (k, l) of A is
 *
 *     S[i, k] (A' S A)[j, l] + (S A)[i, l] (S A)[k, j],   where S A = K A V and A' S A = I - V.
 *
 * Subjects are summed in order, on one thread.
 */
#include <stdlib.h>

#include "hlcore.h"
#include "precision.h"

typedef struct {
    double *root, *spread, *v; /* [r][r] */
    double *a_k;               /* [r][k]: A' K */
    double *s_a;               /* [k][r] */
    double *s;                 /* [k][k] */
} subject;

static void integrate_out(int k, int r, const double *a, const double *information,
                          const subject *own)
{
    form_precision(k, r, a, information, 0, own->root);
    take_root(r, own->root, own->spread);
    form_covariance(r, own->spread, own->v);
    clear(r * k, own->a_k);
    add_crossed(r, k, k, own->a_k, 1, a, information);
    clear(k * r, own->s_a);
    add_crossed(k, r, r, own->s_a, 1, own->a_k, own->v);

    /* By the root of V, which loses half as many digits as V itself would. */
    assign(k * k, own->s, information);
    for (int e = 0; e < r; e++) {
        double *row = own->a_k + e * k;
        for (int f = 0; f < e; f++) add_times(k, row, -own->root[e * r + f], own->a_k + f * k);
        for (int i = 0; i < k; i++) row[i] /= own->root[e * r + e];
        add_outer(k, k, own->s, -1, row, row);
    }
}

static void add_subject(const hl_population *all, const double *design, const double *gradient,
                        const subject *own, hl_linearised *sums)
{
    const int k = all->k, q = all->q, r = all->r, p = all->p;
    const int32_t *local = all->random_locals;
    const hl_cell *end = all->cells + all->n_cells;
    for (int i = 0; i < q; i++)
        for (int j = 0; j < q; j++)
            sums->fisher[i * p + j] +=
                design[i] * design[j] * own->s[all->local_of[i] * k + all->local_of[j]];
    for (const hl_cell *a = all->cells; a < end; a++) {
        for (const hl_cell *b = all->cells; b < end; b++) {
            const double a_s_a = (a->column == b->column) - own->v[a->column * r + b->column];
            sums->fisher[(q + a->entry) * p + q + b->entry] +=
                own->s[local[a->row] * k + local[b->row]] * a_s_a
                + own->s_a[local[a->row] * r + b->column] * own->s_a[local[b->row] * r + a->column];
        }
    }
    for (int e = 0; e < r; e++) {
        sums->revealed += 1 - own->v[e * r + e];
        for (int f = 0; f < r; f++)
            sums->by_omega[e * r + f] +=
                own->s[local[e] * k + local[f]] - gradient[local[e]] * gradient[local[f]];
    }
}

hl_outcome hl_linearise(const hl_population *all, int64_t n_subjects, hl_linearised *sums)
{
    const int k = all->k, r = all->r;
    double *memory = malloc((size_t)(3 * r * r + 2 * k * r + k * k + 1) * sizeof *memory);
    if (!memory) return HL_OUT_OF_MEMORY;
    double *wide = memory + 3 * r * r;
    const subject own = {memory, memory + r * r, memory + 2 * r * r,
                         wide,   wide + k * r,   wide + 2 * k * r};
    clear(all->p * all->p, sums->fisher);
    clear(r * r, sums->by_omega);
    sums->revealed = 0;
    for (int64_t i = 0; i < n_subjects; i++) {
        integrate_out(k, r, sums->loading, sums->information + i * k * k, &own);
        add_subject(all, all->design + i * all->q, sums->gradient + i * k, &own, sums);
    }
    free(memory);
    return HL_DONE;
}
