/* Each subject's part of the marginal log-likelihood h(mode) - log det(C) / 2, with C = I + A' K A,
 * and its gradient by psi. */
#include "crew.h"
#include "precision.h"

typedef struct {
    const hl_state *state;
    const double *shift;
    const hl_width *width;
} widths;

/* K is the information, and M = C^-1 / 2. */
static void find_widths(worker *w, const void *work, int64_t begin, int64_t end)
{
    const widths *all = work;
    const hl_state *s = all->state;
    const int k = s->k, r = s->r;
    double *information = borrow_numbers(w, k * k), *weights = borrow_numbers(w, k * k);
    double *root = borrow_numbers(w, r * r), *spread = borrow_numbers(w, r * r);
    double *covariance = borrow_numbers(w, r * r), *a_m = borrow_numbers(w, k * r);
    for (int64_t job = begin; job < end && w->outcome == HL_DONE; job++) {
        const double *a = s->loading + job / s->n_subjects * k * r;
        const double *slope = s->points.information_slope + job * k * k * k;
        double *pull = all->width->pull + job * k * r;
        assign(k * k, information, s->points.information + job * k * k);
        add_product(1, k, k * k, information, 1, all->shift + job * k, slope);
        form_precision(k, r, a, information, 0, root);
        all->width->log_det[job] = 2 * take_root(r, root, spread);
        form_covariance(r, spread, covariance);

        clear(k * r, a_m);
        add_product(k, r, r, a_m, 0.5, a, covariance);
        clear(k * r, pull);
        add_product(k, k, r, pull, 1, information, a_m);
        clear(k * k, weights); /* A M A' */
        for (int i = 0; i < k; i++) add_applied(k, r, weights + i * k, 1, a, a_m + i * r);
        for (int d = 0; d < k; d++)
            all->width->trace_gradient[job * k + d] = dot(k * k, slope + d * k * k, weights);
    }
}

hl_outcome hl_linearised_width(hl_crew *crew, const hl_state *state, const double *shift,
                               const hl_width *width)
{
    const widths all = {state, shift, width};
    return share_arithmetic(crew, find_widths, &all, state->n_groups * state->n_subjects);
}

typedef struct {
    const hl_state *state;
    const hl_population *population;
    const hl_peaks *peaks;
    double *scores;
} scoring;

/* For one job. The mode moves with psi, and the adjoint carries that through the implicit function
 * theorem. The indirect gradient is what it and the width add to that by the locals. */
typedef struct {
    double *adjoint, *slope;  /* [r] */
    double *indirect, *moved; /* [k] */
} feedback;

static void follow_mode(const hl_state *s, const hl_peaks *peaks, int64_t job, const feedback *f)
{
    const int k = s->k, r = s->r;
    const double *a = s->loading + job / s->n_subjects * k * r;
    const double *trace_gradient = peaks->width.trace_gradient + job * k;
    clear(r, f->slope);
    if (peaks->mean_slope) assign(r, f->slope, peaks->mean_slope + job * r);
    add_product(1, k, r, f->slope, -1, trace_gradient, a);
    clear(r, f->adjoint);
    add_applied(r, r, f->adjoint, 1, peaks->covariance + job * r * r, f->slope);

    clear(k, f->moved);
    add_applied(k, r, f->moved, 1, a, f->adjoint);
    clear(k, f->indirect);
    add_times(k, f->indirect, -1, trace_gradient);
    add_applied(k, k, f->indirect, -1, s->points.hessian + job * k * k, f->moved);
}

static void score_peaks(worker *w, const void *work, int64_t begin, int64_t end)
{
    const scoring *task = work;
    const hl_population *all = task->population;
    const hl_peaks *peaks = task->peaks;
    const int k = all->k, q = all->q, r = all->r;
    const feedback f = {borrow_numbers(w, r), borrow_numbers(w, r), borrow_numbers(w, k),
                        borrow_numbers(w, k)};
    for (int64_t job = begin; job < end && w->outcome == HL_DONE; job++) {
        const double *design = all->design + job % task->state->n_subjects * q;
        const double *mode = peaks->mode + job * r, *gradient = peaks->gradient + job * k;
        const double *direct = peaks->mean_gradient ? peaks->mean_gradient + job * k : gradient;
        double *score = task->scores + job * all->p;
        follow_mode(task->state, peaks, job, &f);
        clear(all->p, score);
        for (int j = 0; j < q; j++)
            score[j] = (direct[all->local_of[j]] + f.indirect[all->local_of[j]]) * design[j];
        for (const hl_cell *cell = all->cells; cell < all->cells + all->n_cells; cell++) {
            const int i = all->random_locals[cell->row], e = cell->column;
            const int64_t at = (job * k + i) * r + e;
            score[q + cell->entry] +=
                (peaks->gradient_by_u ? peaks->gradient_by_u[at] : gradient[i] * mode[e])
                + f.indirect[i] * mode[e] + gradient[i] * f.adjoint[e] - 2 * peaks->width.pull[at];
        }
    }
}

hl_outcome hl_score_peaks(hl_crew *crew, const hl_state *state, const hl_population *population,
                          const hl_peaks *peaks, double *scores)
{
    const scoring task = {state, population, peaks, scores};
    return share_arithmetic(crew, score_peaks, &task, state->n_groups * state->n_subjects);
}
