/* Moves of Markov chains whose target is exp h(u), with h(u) = l(x) - |u|^2 / 2. A point at which a
 * subject cannot be solved has density 0.
 *
 * Langevin's move is a share e of the Gauss-Newton step, plus noise of covariance e (2 - e) C^-1,
 * with C = I + A' K A taken where the chain stands (Girolami and Calderhead, 2011). It follows a
 * curved ridge, and is always accepted where the target is normal.
 */
#include "points.h"
#include "precision.h"
#include "run.h"

typedef struct {
    const hl_chains *chains;
    const hl_move *move;
} sweep;

/* Langevin's proposal from one point. */
typedef struct {
    double *root, *spread; /* [r][r]: of C */
    double *centre;        /* [r] */
    double noise_size, log_det;
} langevin;

static const double *loading_of(const hl_chains *c, int k, int64_t job)
{
    return c->loading + job % c->n_loadings * k * c->r;
}

static void shape_langevin(const sweep *s, int k, int64_t job, const hl_points *at, int64_t row,
                           langevin *l)
{
    const int r = s->chains->r;
    const double *a = loading_of(s->chains, k, job), *u = at->u + row * r;
    const double share = s->move->share[job / s->chains->n_chains];
    form_precision(k, r, a, at->information + row * k * k, HL_ROUNDING, l->root);
    l->log_det = take_root(r, l->root, l->spread);
    l->noise_size = sqrt(share * (2 - share));
    slope_by_u(k, r, a, at->gradient + row * k, u, l->centre);
    times_covariance(r, l->spread, l->centre);
    for (int e = 0; e < r; e++) l->centre[e] = u[e] + share * l->centre[e];
}

/* Turns the noise in `u` into a draw. Returns its log density, up to a constant. */
static double draw_langevin(const langevin *l, int r, double *u)
{
    const double log_density = l->log_det - 0.5 * dot(r, u, u);
    times_spread(r, l->spread, u);
    for (int e = 0; e < r; e++) u[e] = l->centre[e] + l->noise_size * u[e];
    return log_density;
}

static double langevin_density(const langevin *l, int r, const double *u)
{
    double log_density = l->log_det;
    for (int f = 0; f < r; f++) {
        double noise = 0;
        for (int e = f; e < r; e++) noise += l->root[e * r + f] * (u[e] - l->centre[e]);
        noise /= l->noise_size;
        log_density -= 0.5 * noise * noise;
    }
    return log_density;
}

static void place(const hl_chains *c, const hl_model *model, int64_t job, const double *u,
                  double *x)
{
    const int64_t row = job / c->n_chains * c->n_loadings + job % c->n_loadings;
    assign(model->n_locals, x, c->typical + row * model->n_locals);
    add_applied(model->n_free, c->r, x, 1, loading_of(c, model->n_free, job), u);
}

static void move_some(worker *w, const void *work, int64_t begin, int64_t end)
{
    const sweep *s = work;
    const hl_chains *c = s->chains;
    const hl_move *move = s->move;
    const hl_model *model = &w->call.model;
    const int k = model->n_free, r = c->r;
    const int64_t count = end - begin;
    hl_points trial = borrow_points(w, r, c->points, count);
    trial.locals = borrow_numbers(w, count * model->n_locals);
    int32_t *subject = hl_borrow(w, count, sizeof *subject);
    int32_t *replica = hl_borrow(w, count, sizeof *replica);
    double *way_there = borrow_numbers(w, count);
    langevin l = {.root = borrow_numbers(w, r * r),
                  .spread = borrow_numbers(w, r * r),
                  .centre = borrow_numbers(w, r)};
    if (w->outcome != HL_DONE) return;

    for (int64_t row = 0, job = begin; job < end; row++, job++) {
        double *u = trial.u + row * r;
        assign(r, u, move->proposal + job * r);
        if (move->share) {
            shape_langevin(s, k, job, &c->points, job, &l);
            way_there[row] = draw_langevin(&l, r, u);
        }
        place(c, model, job, u, trial.locals + row * model->n_locals);
        subject[row] = c->subject[job / c->n_chains];
        replica[row] = 0;
    }
    if (!hl_score_points(w, count, subject, replica, trial)) return;

    for (int64_t row = 0, job = begin; job < end; row++, job++) {
        double hastings = move->hastings ? move->hastings[job] : 0;
        if (move->share) {
            shape_langevin(s, k, job, &trial, row, &l);
            hastings = langevin_density(&l, r, c->points.u + job * r) - way_there[row];
            if (hastings < move->least_hastings) hastings = move->least_hastings;
        }
        const double log_ratio = height(&trial, r, row) - height(&c->points, r, job) + hastings;
        move->accepted[job] = log_ratio > -move->slack[job]; /* which NaN never is */
        if (move->accepted[job]) copy_point(model, r, &c->points, job, &trial, row);
    }
}

hl_outcome hl_move_chains(hl_call *call, const hl_chains *chains, const hl_move *move)
{
    const sweep s = {chains, move};
    call->cost.rounds++;
    return hl_share(call, move_some, &s, chains->n_subjects * chains->n_chains, lanes_of(call));
}
