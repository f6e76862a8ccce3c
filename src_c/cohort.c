/* One iteration of SAEM's chains. A thread takes some subjects through the whole of it.
 *
 * The moves that need no gradient come first, and then the step to the new psi, so that one
 * gradient serves all that follows: Langevin's move, the scores, and the running means. Those must
 * not yet know the draws whose scores they steady.
 */
#include <float.h>

#include "chains.h"
#include "precision.h"
#include "response.h"

#define MOST_INFORMATION 1e9 /* of one draw, in large changes: more leaves the rest to rounding */

/* The subjects that a thread has claimed. */
typedef struct {
    const hl_iteration *all;
    int64_t begin;
    hl_chains chains;
    hl_response response;
    int moves; /* that have been made */
} cohort;

static int make_move(worker *w, cohort *c, hl_move_kind kind, const double *shape, double *size)
{
    const hl_iteration *all = c->all;
    const int64_t first = c->moves++ * count_chains(&all->chains) + c->begin * c->chains.n_chains;
    const hl_move move = {kind,      all->draws + first * c->chains.r, all->slack + first, shape,
                          all->axis, size ? size + c->begin : NULL};
    return hl_make_move(w, &c->chains, &move);
}

/* Each chain that is further than this behind its subject's best joins that one. */
static void rejoin(const hl_model *model, const hl_chains *c, double behind)
{
    for (int64_t first = 0; first < count_chains(c); first += c->n_chains) {
        int64_t best = first;
        for (int64_t job = first; job < first + c->n_chains; job++)
            if (height(&c->points, c->r, job) > height(&c->points, c->r, best)) best = job;
        for (int64_t job = first; job < first + c->n_chains; job++)
            if (height(&c->points, c->r, job) < height(&c->points, c->r, best) - behind)
                copy_point(model, c->r, &c->points, job, &c->points, best);
    }
}

/* The walks are shaped by K0 itself. A local that is held firm must still move in them. */
static int roam(worker *w, cohort *c)
{
    const hl_iteration *all = c->all;
    const int k = all->population.k, r = all->population.r;
    double *root = c->response.root,
           *spread = c->response.spread; /* which are free until `respond` */
    for (int64_t i = 0; i < c->chains.n_subjects; i++) {
        const double *information = all->information + (c->begin + i) * k * k;
        form_precision(k, r, c->chains.loading, information, HL_ROUNDING, root + i * r * r);
        take_root(r, root + i * r * r, spread + i * r * r);
    }
    int goes_on = all->axis < 0 ? make_move(w, c, HL_FROM_POPULATION, NULL, NULL)
                                : make_move(w, c, HL_WALK_ONE_WAY, root, all->axis_size);
    for (int walk = 0; goes_on && walk < all->walks; walk++)
        goes_on = make_move(w, c, HL_WALK, spread, all->walk_size);
    return goes_on;
}

static int respond(worker *w, cohort *c)
{
    const int k = c->all->population.k;
    const int64_t n = c->chains.n_subjects;
    double *information = borrow_numbers(w, n * k * k);
    if (!information) return 0;
    assign(n * k * k, information, c->all->information + c->begin * k * k);
    for (double *own = information; own < information + n * k * k; own += k * k)
        for (int i = 0; i < k; i++) own[i * k + i] = fmax(own[i * k + i], c->all->firmness[i]);
    c->response.information = information;
    hl_respond_some(w, &c->response, 0, n);
    return w->outcome == HL_DONE;
}

/* Turns the u of one of subject i's chains into that at which it has the same locals as before. */
static void keep_locals(const hl_response *from, const hl_response *to, int64_t i,
                        const double *before, double *u)
{
    const hl_population *all = &to->population;
    const int r = all->r;
    for (int e = 0; e < r; e++) {
        const int64_t local = all->random_locals[e], at = i * all->n_locals + local;
        const double *row = to->loading + local * r;
        const double effect =
            from->typical[at] + dot(r, from->loading + local * r, before) - to->typical[at];
        u[e] = row[e] != 0 ? (effect - dot(e, row, u)) / row[e] : 0;
    }
}

/* To the new psi. Where that throws a chain off a curved ridge, its subject's chains try keeping
 * their locals instead. One that is left infeasible joins its best sibling. */
static int follow(worker *w, cohort *c)
{
    hl_chains *chains = &c->chains;
    const int64_t count = count_chains(chains), n_chains = chains->n_chains;
    const int r = chains->r;
    const hl_response from = {.loading = chains->loading, .typical = chains->typical};
    hl_points before = {.u = borrow_numbers(w, count * r), .loglik = borrow_numbers(w, count)};
    double *kept = borrow_numbers(w, n_chains * r);
    if (w->outcome != HL_DONE) return 0;
    assign(count * r, before.u, chains->points.u);
    assign(count, before.loglik, chains->points.loglik);
    hl_carry_some(w, &(transfer){&from, &c->response, n_chains, chains->points.u}, 0,
                  chains->n_subjects);
    chains->loading = c->response.loading;
    chains->typical = c->response.typical;
    if (!hl_score_chains(w, chains)) return 0;

    for (int64_t i = 0; i < chains->n_subjects; i++) {
        int is_thrown = 0;
        for (int64_t job = i * n_chains; job < (i + 1) * n_chains; job++)
            is_thrown |=
                height(&chains->points, r, job) < height(&before, r, job) - chains->far_behind;
        if (!is_thrown) continue;
        for (int64_t chain = 0; chain < n_chains; chain++)
            keep_locals(&from, &c->response, i, before.u + (i * n_chains + chain) * r,
                        kept + chain * r);
        const hl_chains own = hl_some_chains(&w->call.model, *chains, i, i + 1);
        if (!hl_make_move(w, &own, &(hl_move){.kind = HL_TO_PEAK, .draws = kept})) return 0;
    }
    rejoin(&w->call.model, chains, DBL_MAX);
    return 1;
}

/* The share of a draw's score that counts, which is small far from equilibrium. */
static double trust(const cohort *c, int64_t job, const double *steadied)
{
    const int k = c->all->population.k, r = c->chains.r;
    const double *u = c->chains.points.u + job * r;
    if (!isfinite(c->chains.points.loglik[job])) return 0;
    double size = 0;
    for (int e = 0; e < r; e++) {
        double by_u = 0;
        for (int i = 0; i < k; i++) by_u += steadied[i] * c->chains.loading[i * r + e];
        size += by_u * by_u;
    }
    return 1 / sqrt(fmax(size / (dot(r, u, u) + r) / c->all->wild, 1));
}

static void learn(const cohort *c, int64_t i, const double *steadied, const double *trusted)
{
    const hl_iteration *all = c->all;
    const int k = all->population.k;
    const double weight = all->learning_rate / (double)c->chains.n_chains;
    double *information = all->information + (c->begin + i) * k * k,
           *gradient = all->gradient + (c->begin + i) * k;
    scale(k * k, information, 1 - all->learning_rate);
    scale(k, gradient, 1 - all->learning_rate);
    for (int64_t job = i * c->chains.n_chains; job < (i + 1) * c->chains.n_chains; job++) {
        const double *own = c->chains.points.information + job * k * k;
        double size = 0;
        for (int j = 0; j < k; j++)
            size += own[j * k + j] * all->local_size[j] * all->local_size[j];
        add_times(k * k, information, weight / fmax(size / MOST_INFORMATION, 1), own);
        add_times(k, gradient, weight * trusted[job], steadied + job * k);
    }
}

/* For the traces, by the median chain. Where a peak is normal, h falls short of its top by r / 2.
 */
static double rough_loglik(const cohort *c, int64_t i, double *sorted)
{
    const int64_t count = c->chains.n_chains;
    const int r = c->chains.r;
    for (int64_t chain = 0; chain < count; chain++) {
        const double h = height(&c->chains.points, r, i * count + chain);
        int64_t place = chain;
        for (; place && sorted[place - 1] > h; place--) sorted[place] = sorted[place - 1];
        sorted[place] = h;
    }
    double loglik = 0.5 * (sorted[(count - 1) / 2] + sorted[count / 2] + r);
    for (int e = 0; e < r; e++) loglik -= log(c->response.root[(i * r + e) * r + e]);
    return loglik;
}

static void conclude(worker *w, const cohort *c)
{
    const hl_iteration *all = c->all;
    const hl_chains *chains = &c->chains;
    const int k = all->population.k, p = all->population.p;
    const hl_draws draws = {.count = chains->n_chains,
                            .u = chains->points.u,
                            .gradient = chains->points.gradient,
                            .steadied = borrow_numbers(w, count_chains(chains) * k),
                            .scores = all->scores + c->begin * chains->n_chains * p};
    double *sorted = borrow_numbers(w, chains->n_chains),
           *trusted = all->trusted + c->begin * chains->n_chains;
    if (w->outcome == HL_DONE)
        hl_score_some(w, &(sample){&c->response, &draws}, 0, chains->n_subjects);
    if (w->outcome != HL_DONE) return;
    for (int64_t job = 0; job < count_chains(chains); job++) {
        trusted[job] = trust(c, job, draws.steadied + job * k);
        scale(p, draws.scores + job * p, trusted[job]);
    }
    for (int64_t i = 0; i < chains->n_subjects; i++) {
        all->rough_loglik[c->begin + i] = rough_loglik(c, i, sorted);
        if (all->learning_rate > 0) learn(c, i, draws.steadied, trusted);
    }
}

static void iterate_some(worker *w, const void *work, int64_t begin, int64_t end)
{
    const hl_iteration *all = work;
    const int64_t k = all->population.k, r = all->population.r, n = end - begin;
    cohort c = {.all = all,
                .begin = begin,
                .chains = hl_some_chains(&w->call.model, all->chains, begin, end)};
    c.response = (hl_response){.population = all->population,
                               .n_subjects = n,
                               .subject = c.chains.subject,
                               .loading = all->loading,
                               .typical = all->typical + begin * all->population.n_locals,
                               .gradient = all->gradient + begin * k,
                               .root = borrow_numbers(w, n * r * r),
                               .spread = borrow_numbers(w, n * r * r),
                               .covariance = borrow_numbers(w, n * r * r),
                               .gain = borrow_numbers(w, n * r * k)};
    if (w->outcome != HL_DONE) return;
    if (c.chains.adapts) rejoin(&w->call.model, &c.chains, c.chains.far_behind);
    const int is_ready =
        all->roams ? roam(w, &c) && respond(w, &c) && follow(w, &c) : respond(w, &c);
    if (is_ready && make_move(w, &c, HL_LANGEVIN, NULL, all->langevin_size)) conclude(w, &c);
}

hl_outcome hl_iterate(hl_call *call, const hl_iteration *all)
{
    call->cost.rounds += all->roams ? all->walks + 3 : 1;
    return hl_share(call, iterate_some, all, all->chains.n_subjects,
                    subjects_in_block(call, &all->chains));
}
