/* What each draw adds to the sums behind SAEM's standard errors (estimation/sampling/_louis.py).
 * The letters are those of response.c. A symmetric matrix is its lower triangle, row after row. */
#include "crew.h"
#include "precision.h"

typedef struct {
    const hl_response *response;
    const hl_tally *tally;
} reckoning;

/* For one draw, with a column for each of psi. */
typedef struct {
    double *w, *curved; /* [k][p]: w, and the curvature times that */
    double *c, *both;   /* [r][p]: c, and E = dA' g, the terms in which L and u both move */
} moves;

static void find_moves(const hl_response *s, int64_t i, const double *u, const double *gradient,
                       const moves *m)
{
    const hl_population *all = &s->population;
    const int k = all->k, q = all->q, r = all->r, p = all->p;
    const double *design = all->design + (int64_t)s->subject[i] * q;
    clear(k * p, m->w);
    clear(r * p, m->c);
    clear(r * p, m->both);
    for (int j = 0; j < q; j++) m->w[all->local_of[j] * p + j] = design[j];
    for (const hl_cell *cell = all->cells; cell < all->cells + all->n_cells; cell++) {
        const int local = all->random_locals[cell->row], j = q + cell->entry;
        const double *covariance = s->covariance + (i * r + cell->column) * r;
        m->w[local * p + j] = u[cell->column];
        m->both[cell->column * p + j] = gradient[local];
        for (int e = 0; e < r; e++) m->c[e * p + j] += covariance[e] * s->gradient[i * k + local];
    }
    add_product(r, k, p, m->c, -1, s->gain + i * r * k, m->w); /* which so far holds e */
    add_product(k, r, p, m->w, 1, s->loading, m->c);
}

/* The lower triangle of total += times * A' B, where A and B have `inner` rows of p. */
static void add_lower(int p, int inner, double *total, double times, const double *a,
                      const double *b)
{
    for (int j = 0; j < inner; j++, a += p, b += p)
        for (int i = 0; i < p; i++)
            if (a[i] != 0) add_times(i + 1, total + i * (i + 1) / 2, times * a[i], b);
}

/* Minus the second derivatives of the log Jacobian of the move in u. */
static void add_jacobian(const hl_population *all, const double *gain, double *total)
{
    const hl_cell *end = all->cells + all->n_cells;
    for (const hl_cell *a = all->cells; a < end; a++)
        for (const hl_cell *b = all->cells; b < end; b++) {
            const int row = all->q + a->entry, column = all->q + b->entry;
            if (column > row) continue;
            total[row * (row + 1) / 2 + column] +=
                gain[a->column * all->k + all->random_locals[b->row]]
                * gain[b->column * all->k + all->random_locals[a->row]];
        }
}

/* Minus the complete data's Hessian, less its score's square. The former is
 * w' curvature w + c'c - c'E - E'c, and then the Jacobian's part. */
static void inform(const hl_response *s, const hl_tally *t, int64_t draw, const moves *m,
                   double *total)
{
    const int k = s->population.k, r = s->population.r, p = s->population.p;
    const int64_t i = draw / t->n_chains;
    find_moves(s, i, t->u + draw * r, t->gradient + draw * k, m);
    clear(k * p, m->curved);
    add_product(k, k, p, m->curved, 1, t->curvature + draw * k * k, m->w);
    clear(p * (p + 1) / 2, total);
    add_lower(p, k, total, 1, m->w, m->curved);
    add_lower(p, r, total, -1, m->both, m->c);
    add_times(r * p, m->both, -1, m->c);
    add_lower(p, r, total, -1, m->c, m->both);
    add_jacobian(&s->population, s->gain + i * r * k, total);
    add_lower(p, 1, total, -1, t->scores + draw * p, t->scores + draw * p);
}

/* Those of estimation/sampling/_controls.py, in units of the subject's own spread, where they are
 * about uncorrelated. The first r are the slope of h. `centred` is scratch. */
static void find_variates(const hl_response *s, const hl_tally *t, int64_t draw, double *centred,
                          double *z)
{
    const int k = s->population.k, r = s->population.r;
    const int64_t i = draw / t->n_chains;
    const double *u = t->u + draw * r;
    clear(r, centred);
    for (int e = 0; e < r; e++)
        add_times(r, centred, u[e] - t->centre[i * r + e], s->root + (i * r + e) * r);
    slope_by_u(k, r, s->loading, t->gradient + draw * k, u, z);
    times_transposed_spread(r, s->spread + i * r * r, z);
    double *second = z + r;
    for (int a = 0; a < r; a++)
        for (int b = a; b < r; b++)
            *second++ = 0.5 * (centred[a] * z[b] + centred[b] * z[a]) + (a == b);
    scale(t->n_variates, z, t->trusted[draw]);
}

static void tally_some(worker *w, const void *work, int64_t begin, int64_t end)
{
    const hl_response *s = ((const reckoning *)work)->response;
    const hl_tally *t = ((const reckoning *)work)->tally;
    const int k = s->population.k, r = s->population.r, p = s->population.p, v = t->n_variates;
    const int width = v + p + p * (p + 1) / 2;
    const moves m = {borrow_numbers(w, k * p), borrow_numbers(w, k * p), borrow_numbers(w, r * p),
                     borrow_numbers(w, r * p)};
    double *row = borrow_numbers(w, width), *centred = borrow_numbers(w, r);
    if (w->outcome != HL_DONE) return;
    for (int64_t draw = begin * t->n_chains; draw < end * t->n_chains; draw++) {
        if (v) find_variates(s, t, draw, centred, row);
        assign(p, row + v, t->scores + draw * p);
        inform(s, t, draw, &m, row + v + p);
        assign(v, t->variates + draw * v, row);
        add_times(width, t->sums + draw * width, 1, row);
        add_outer(v, width, t->products + draw / t->n_chains * v * width, 1, row, row);
    }
}

hl_outcome hl_tally_draws(hl_crew *crew, const hl_response *response, const hl_tally *tally)
{
    return share_arithmetic(crew, tally_some, &(reckoning){response, tally}, response->n_subjects);
}
