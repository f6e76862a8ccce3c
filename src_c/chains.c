/* Moves of Markov chains whose target is exp h(u), with h(u) = l(x) - |u|^2 / 2. A point at which a
 * subject cannot be solved has density 0.
 *
 * Langevin's move is a share e of the Gauss-Newton step, plus noise of covariance e (2 - e) C^-1,
 * with C = I + A' K A taken where the chain stands (Girolami and Calderhead, 2011). It follows a
 * curved ridge, and is always accepted where the target is normal.
 */
#include "chains.h"

#include "precision.h"

#define ADAPTATION 0.4 /* the change in a log size, for each unit of acceptance off its target */
#define LEAST_SHARE 1e-4

static const double wanted_acceptance[] = {
    [HL_WALK] = 0.3, [HL_WALK_ONE_WAY] = 0.4, [HL_LANGEVIN] = 0.5};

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

/* Into what has a row for each subject and loading. */
static int64_t row_of(const hl_chains *c, int64_t job)
{
    return job / c->n_chains * c->n_loadings + job % c->n_loadings;
}

static void shape_langevin(const hl_chains *c, int k, const hl_points *at, int64_t job,
                           double share, langevin *l)
{
    const int r = c->r;
    const double *a = loading_of(c, k, job), *u = at->u + job * r;
    form_precision(k, r, a, at->information + job * k * k, HL_ROUNDING, l->root);
    l->log_det = take_root(r, l->root, l->spread);
    l->noise_size = sqrt(share * (2 - share));
    slope_by_u(k, r, a, at->gradient + job * k, u, l->centre);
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

/* Sets u. Returns the log density of the way there, less any part that the way back shares. */
static double propose(const hl_chains *c, const hl_move *move, int k, int64_t job, langevin *l,
                      double *u)
{
    const int r = c->r, axis = move->axis;
    const double *draw = move->draws + job * r, *here = c->points.u + job * r;
    const double *shape = move->shape ? move->shape + row_of(c, job) * r * r : NULL;
    const double size = move->size ? move->size[job / c->n_chains] : 0;
    assign(r, u, shape ? here : draw);
    switch (move->kind) {
    case HL_FROM_POPULATION: return -0.5 * dot(r, u, u);
    case HL_WALK: add_applied(r, r, u, size, shape, draw); return 0;
    case HL_WALK_ONE_WAY:
        u[axis] += size * draw[axis] / sqrt(dot(r, shape + axis * r, shape + axis * r));
        return 0;
    case HL_LANGEVIN: shape_langevin(c, k, &c->points, job, size, l); return draw_langevin(l, r, u);
    default: return 0;
    }
}

static double way_back(const hl_chains *c, const hl_move *move, int k, int64_t job, langevin *l,
                       const hl_points *trial)
{
    const double *here = c->points.u + job * c->r;
    if (move->kind == HL_FROM_POPULATION) return -0.5 * dot(c->r, here, here);
    if (move->kind != HL_LANGEVIN) return 0;
    shape_langevin(c, k, trial, job, move->size[job / c->n_chains], l);
    return langevin_density(l, c->r, here);
}

/* The answers at the points' u, of which there is one for each chain. */
static int score_at(worker *w, const hl_chains *c, hl_points points)
{
    const int k = w->call.model.n_free, n_locals = w->call.model.n_locals;
    const int64_t count = count_chains(c);
    int32_t *subject = hl_borrow(w, count, sizeof *subject);
    int32_t *replica = hl_borrow(w, count, sizeof *replica);
    points.locals = borrow_numbers(w, count * n_locals);
    if (w->outcome != HL_DONE) return 0;
    for (int64_t job = 0; job < count; job++) {
        double *x = points.locals + job * n_locals;
        assign(n_locals, x, c->typical + row_of(c, job) * n_locals);
        add_applied(k, c->r, x, 1, loading_of(c, k, job), points.u + job * c->r);
        subject[job] = c->subject[job / c->n_chains];
        replica[job] = 0;
    }
    return hl_score_points(w, count, subject, replica, points);
}

int hl_score_chains(worker *w, const hl_chains *c)
{
    const int k = w->call.model.n_free;
    if (!score_at(w, c, c->points)) return 0;
    for (int64_t job = 0; job < count_chains(c); job++) {
        if (isfinite(c->points.loglik[job])) continue;
        c->points.loglik[job] = -INFINITY;
        clear(k, c->points.gradient + job * k);
        clear(k * k, c->points.information + job * k * k);
    }
    return 1;
}

static void adapt(const hl_move *move, int64_t subject, double acceptance)
{
    double *size = move->size + subject;
    *size *= exp(ADAPTATION * (acceptance - wanted_acceptance[move->kind]));
    if (move->kind == HL_LANGEVIN) *size = fmin(fmax(*size, LEAST_SHARE), 1);
}

int hl_make_move(worker *w, const hl_chains *c, const hl_move *move)
{
    const int k = w->call.model.n_free, r = c->r;
    hl_points trial = c->points;
    if (move->kind < HL_TO_PEAK) trial.gradient = trial.information = NULL;
    trial = borrow_points(w, r, trial, count_chains(c));
    double *way_there = borrow_numbers(w, count_chains(c));
    langevin l = {.root = borrow_numbers(w, r * r),
                  .spread = borrow_numbers(w, r * r),
                  .centre = borrow_numbers(w, r)};
    if (w->outcome != HL_DONE) return 0;
    for (int64_t job = 0; job < count_chains(c); job++)
        way_there[job] = propose(c, move, k, job, &l, trial.u + job * r);
    if (!score_at(w, c, trial)) return 0;

    for (int64_t subject = 0, job = 0; subject < c->n_subjects; subject++) {
        double accepted = 0;
        for (; job < (subject + 1) * c->n_chains; job++) {
            double hastings = way_back(c, move, k, job, &l, &trial) - way_there[job];
            /* Far out in a tail the way back is so unlikely that no climb would pass. */
            if (c->adapts && move->kind == HL_LANGEVIN && hastings < -c->far_behind)
                hastings = -c->far_behind;
            const double gain = height(&trial, r, job) - height(&c->points, r, job);
            const double least = move->kind == HL_TO_PEAK ? c->far_behind : -move->slack[job];
            if (!(gain + hastings > least)) continue;
            copy_point(&w->call.model, r, &c->points, job, &trial, job);
            accepted++;
        }
        if (c->adapts && move->size) adapt(move, subject, accepted / (double)c->n_chains);
    }
    return 1;
}

hl_chains hl_some_chains(const hl_model *model, hl_chains c, int64_t begin, int64_t end)
{
    c.n_subjects = end - begin;
    c.subject += begin;
    c.typical += begin * c.n_loadings * model->n_locals;
    c.points = points_from(model, c.r, c.points, begin * c.n_chains);
    return c;
}

typedef struct {
    const hl_chains *chains;
    const hl_move *move;
} sweep;

static void move_some(worker *w, const void *work, int64_t begin, int64_t end)
{
    const sweep *all = work;
    const hl_chains c = hl_some_chains(&w->call.model, *all->chains, begin, end);
    hl_move move = *all->move;
    move.draws += begin * c.n_chains * c.r;
    move.slack += begin * c.n_chains;
    if (move.shape) move.shape += begin * c.n_loadings * c.r * c.r;
    if (move.size) move.size += begin;
    hl_make_move(w, &c, &move);
}

hl_outcome hl_move_chains(hl_call *call, const hl_chains *chains, const hl_move *move)
{
    const sweep all = {chains, move};
    call->cost.rounds++;
    return hl_share(call, move_some, &all, chains->n_subjects, subjects_in_block(call, chains));
}
