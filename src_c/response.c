/* The complete data's score, where u responds to psi as the derivation in
 * estimation/sampling/_response.py says. K0 and g0 are its running means.
 *
 * A change d in psi moves u by c = S (dA' g0 - A' K0 e), where e = design dtheta + dA u, and the
 * locals by w = e + A c.
 */
#include "response.h"

#include "precision.h"

void hl_respond_some(worker *w, const void *work, int64_t begin, int64_t end)
{
    const hl_response *s = work;
    const int k = s->population.k, r = s->population.r;
    double *coupled = borrow_numbers(w, r * k); /* A' K0 */
    for (int64_t i = begin; coupled && i < end; i++) {
        const double *information = s->information + i * k * k;
        double *root = s->root + i * r * r, *spread = s->spread + i * r * r;
        double *covariance = s->covariance + i * r * r, *gain = s->gain + i * r * k;
        form_precision(k, r, s->loading, information, HL_ROUNDING, root);
        take_root(r, root, spread);
        form_covariance(r, spread, covariance);
        clear(r * k, coupled);
        add_crossed(r, k, k, coupled, 1, s->loading, information);
        clear(r * k, gain);
        add_product(r, r, k, gain, 1, covariance, coupled);
    }
}

/* By c, with S and A at the end of the way, so that a well-measured subject keeps its locals
 * exactly, however long the step. */
void hl_carry_some(worker *w, const void *work, int64_t begin, int64_t end)
{
    const transfer *t = work;
    const hl_response *to = t->to;
    const int k = to->population.k, r = to->population.r, n_locals = to->population.n_locals;
    double *change = borrow_numbers(w, k * r), *pull = borrow_numbers(w, r),
           *e = borrow_numbers(w, k);
    if (w->outcome != HL_DONE) return;
    assign(k * r, change, to->loading);
    add_times(k * r, change, -1, t->from->loading);
    for (int64_t i = begin; i < end; i++) {
        clear(r, pull);
        add_product(1, k, r, pull, 1, to->gradient + i * k, change);
        for (double *u = t->u + i * t->count * r; u < t->u + (i + 1) * t->count * r; u += r) {
            assign(k, e, to->typical + i * n_locals);
            add_times(k, e, -1, t->from->typical + i * n_locals);
            add_applied(k, r, e, 1, change, u);
            add_applied(r, r, u, 1, to->covariance + i * r * r, pull);
            add_applied(r, k, u, -1, to->gain + i * r * k, e);
        }
    }
}

/* The score along d is g'w - u'c + div c. With the slope A' g - u of h, its Newton step n = S slope
 * and the steadied gradient t = g - K0 A n, that is t'e + g0' dA n - trace(S A' K0 dA). */
void hl_score_some(worker *w, const void *work, int64_t begin, int64_t end)
{
    const hl_response *s = ((const sample *)work)->response;
    const hl_draws *d = ((const sample *)work)->draws;
    const hl_population *all = &s->population;
    const int k = all->k, q = all->q, r = all->r;
    double *step = borrow_numbers(w, r);
    for (int64_t draw = begin * d->count; step && draw < end * d->count; draw++) {
        const int64_t i = draw / d->count;
        const double *u = d->u + draw * r, *gain = s->gain + i * r * k;
        const double *design = all->design + (int64_t)s->subject[i] * q;
        double *steadied = d->steadied + draw * k, *score = d->scores + draw * all->p;
        slope_by_u(k, r, s->loading, d->gradient + draw * k, u, step);
        assign(k, steadied, d->gradient + draw * k);
        add_product(1, r, k, steadied, -1, step, gain);
        times_covariance(r, s->spread + i * r * r, step);

        clear(all->p, score);
        for (int j = 0; j < q; j++) score[j] = steadied[all->local_of[j]] * design[j];
        for (const hl_cell *cell = all->cells; cell < all->cells + all->n_cells; cell++) {
            const int local = all->random_locals[cell->row], column = cell->column;
            score[q + cell->entry] += steadied[local] * u[column]
                                      + s->gradient[i * k + local] * step[column]
                                      - gain[column * k + local];
        }
    }
}

hl_outcome hl_respond(hl_crew *crew, const hl_response *response)
{
    return share_arithmetic(crew, hl_respond_some, response, response->n_subjects);
}

hl_outcome hl_score_draws(hl_crew *crew, const hl_response *response, const hl_draws *draws)
{
    return share_arithmetic(crew, hl_score_some, &(sample){response, draws}, response->n_subjects);
}

hl_outcome hl_carry_draws(hl_crew *crew, const hl_response *from, const hl_response *to,
                          int64_t count, double *u)
{
    return share_arithmetic(crew, hl_carry_some, &(transfer){from, to, count, u}, to->n_subjects);
}
