/* The right-hand side as the solvers see it, whether hand-written or a program. */
#ifndef HL_SYSTEM_H
#define HL_SYSTEM_H

#include "hiv.h"
#include "matrix.h"
#include "program.h"

INLINE void set_time(const block *b, vec t)
{
    *b->slot[HL_TIME] = t;
    if (b->has_time_terms) run_program(b, HL_TIME_TERMS, NULL, NULL, NULL, 1);
}

/* Writes the slopes at the time that is set, and with `tangents` fills HL_JACOBIAN and
 * HL_SLOPE_BY_PARAMETER too. */
INLINE void evaluate_slopes(const block *b, const vec *y, vec *slopes, int tangents)
{
    if (b->model->is_hiv) {
        hiv_slopes(b, y, slopes);
        if (tangents) hiv_tangents(b, y);
        return;
    }
    run_program(b, tangents ? HL_TANGENTS : HL_SLOPES, y, NULL, slopes, 1);
}

/* The same, into HL_SLOPE, for all that is not a step. */
static void evaluate_system(const block *b, vec t, const vec *y, int tangents)
{
    set_time(b, t);
    evaluate_slopes(b, y, b->slot[HL_SLOPE], tangents);
}

/* The row of a `_BY_PARAMETER` slot that belongs to direction d. */
INLINE const vec *row_of(const block *b, hl_slot slot, int row_length, int d)
{
    return b->slot[slot] + b->model->parameter_of[d] * row_length;
}

/* Adds the nonzero entries of a slot like HL_SLOPE_BY_PARAMETER to the sensitivities' slopes. */
INLINE void add_forcing(const block *b, hl_slot slot, vec *restrict slopes)
{
    const vec *by_parameter = b->slot[slot], *chain = b->chain;
    const int m = b->m;
    for (const forcing *f = b->forcings; f->direction < m; f++)
        slopes[f->entry] += chain[f->direction] * by_parameter[f->source];
}

/* The slopes of the sensitivities in `y`, from the tangents last evaluated. */
INLINE void sensitivity_slopes(const block *b, const vec *y, vec *restrict slopes)
{
    if (!b->m) return;
    if (!b->model->is_hiv) run_program(b, HL_PRODUCT, y + b->n, NULL, slopes + b->n, b->m);
    else
        for (int e = HIV_STATES; e < b->width; e += HIV_STATES)
            multiply(HIV_STATES, b->slot[HL_JACOBIAN], y + e, slopes + e);
    add_forcing(b, HL_SLOPE_BY_PARAMETER, slopes);
}

INLINE void add_infusions(const block *b, vec *restrict slopes, int first, int end)
{
    if (b->infusing)
        for (int e = first; e < end; e++) slopes[e] += b->rates[e];
}

static void slopes_row_by_row(const block *b, const vec *y, vec *restrict slopes)
{
    evaluate_slopes(b, y, slopes, b->m > 0);
    sensitivity_slopes(b, y, slopes);
}

/* The slopes of the states and of their sensitivities at the time that is set, infusions included.
 */
INLINE void all_slopes(const block *b, const vec *y, vec *restrict slopes)
{
    hl_routine in_one_pass = b->settings->routines[b->m ? HL_VARIATIONS : HL_SLOPES];
    if (in_one_pass) in_one_pass(b->registers, functions, y, NULL, slopes, 1 + b->m);
    else slopes_row_by_row(b, y, slopes);
    add_infusions(b, slopes, 0, b->width);
}

/* Prepares `solve_rows` for shift * I - HL_JACOBIAN. */
static void factorise(const block *b, vec shift)
{
    vec *factors = b->slot[HL_FACTORS];
    if (b->model->is_hiv) invert_shifted(HIV_STATES, shift, b->slot[HL_JACOBIAN], factors);
    else factorise_shifted(b->n, b->model->elimination, shift, b->slot[HL_JACOBIAN], factors);
}

INLINE void solve_rows(const block *b, const vec *sides, vec *restrict solutions, int count)
{
    if (!b->model->is_hiv) run_program(b, HL_SOLVE, sides, NULL, solutions, count);
    else
        for (int e = 0; e < count * HIV_STATES; e += HIV_STATES)
            multiply(HIV_STATES, b->slot[HL_FACTORS], sides + e, solutions + e);
}

/* The fastest rate at which a state relaxes or grows on its own, by the last tangents. */
static vec fastest_rate(const block *b)
{
    vec rate = splat(0);
    for (int i = 0; i < b->n; i++)
        rate = larger(magnitude(b->slot[HL_JACOBIAN][i * b->n + i]), rate);
    return rate;
}

/* Recomputes all that is constant until the next switch after `phase`. */
static void set_phase(const block *b, vec phase)
{
    *b->slot[HL_PHASE] = phase;
    interpret(b, HL_SETUP);
    if (b->model->is_hiv) hiv_setup(b);
}

/* Takes parameter j from its link scale to its own, and returns the derivative of that. */
static vec invert_link(const hl_model *model, int j, vec *p)
{
    vec x = *p, share, slope;
    if (model->link[j] == HL_LINK_IDENTITY) return splat(1);
    if (model->link[j] == HL_LINK_LOG) return *p = exponential(x);
    if (model->link[j] == HL_LINK_LOGIT) {
        share = 1.0 / (1.0 + exponential(-x));
        slope = share / (1.0 + exponential(x));
    } else {
        share = normal_cdf(x);
        slope = 0.3989422804014327 * exponential(-0.5 * x * x);
    }
    double low = model->bounds[2 * j], range = model->bounds[2 * j + 1] - low;
    *p = low + range * share;
    return range * slope;
}

/* Forms each lane's parameters from its locals and its present segment. */
static void load_segment(block *b, vec phase)
{
    const hl_model *model = b->model;
    int n_inputs = model->n_locals + model->n_columns;
    EACH_LANE(l) {
        const double *row = b->segments[l] + (int64_t)b->segment[l] * n_inputs;
        for (int j = 0; j < n_inputs; j++) LANE(b->segment_row[j], l) = row[j];
    }
    const vec *weight = b->segment_row;
    copy(b->slot[HL_COLUMN], weight + model->n_locals, model->n_columns);

    vec *p = b->slot[HL_PARAMETER];
    fill(p, 0, model->n_parameters);
    for (int j = 0; j < model->n_locals; j++)
        if (model->parameter_of[j] >= 0) p[model->parameter_of[j]] += weight[j] * b->locals[j];
    for (int j = 0; j < model->n_parameters; j++) {
        vec slope = invert_link(model, j, p + j);
        for (int d = 0; d < b->m; d++)
            if (model->parameter_of[d] == j) b->chain[d] = weight[d] * slope;
    }
    fail(b, ~all_finite(p, model->n_parameters), HL_BAD_PARAMETER);
    set_phase(b, phase);
}

#endif
