/* Each lane's log-likelihood, gradient and Gauss-Newton information, from its predictions.
 * hlcore/model/_distributions.py states the same models for simulation and residuals. */
#ifndef HL_LIKELIHOOD_H
#define HL_LIKELIHOOD_H

#include "continuous.h"
#include "survival.h"

#define LARGEST_SHAPE 1e7 /* of a df or a dispersion: more is its limit, but for rounding */

static void load_terms(block *b)
{
    const hl_model *model = b->model;
    for (int term = 0; term < HL_N_TERMS * model->n_outputs; term++) {
        int local = model->error_locals[term];
        b->terms[term] = local < 0 ? splat(0) : exponential(b->locals[local]);
    }
    for (int o = 0; !b->is_plainly_normal && o < model->n_outputs; o++) {
        vec *terms = b->terms + HL_N_TERMS * o;
        fail(b, ~TRUTH(terms[HL_MISSED] < 1.0), HL_BAD_PARAMETER);
        terms[HL_DISPERSION] = smaller(terms[HL_DISPERSION], splat(LARGEST_SHAPE));
        if (model->distribution[o] == HL_STUDENT)
            b->students[o] = student_with(smaller(terms[HL_DF], splat(LARGEST_SHAPE)));
    }
}

static void score_by_output(block *b, const observation *all, const score *total)
{
    for (int o = 0; o < b->model->n_outputs; o++) {
        observation row = *all;
        if (!any(row.present &= TRUTH(row.output == (double)o))) continue;
        switch (b->model->distribution[o]) {
        case HL_NORMAL:
        case HL_STUDENT: score_continuous(b, &row, o, total); break;
        case HL_BINOMIAL: score_binomial(b, &row, total); break;
        case HL_POISSON:
        case HL_NEGATIVE_BINOMIAL: score_count(b, &row, o, total); break;
        case HL_ORDINAL: score_ordinal(b, &row, total); break;
        default: score_event(b, &row, o, total);
        }
    }
}

static void score_predictions(block *b, const score *total)
{
    const int k = b->k;
    load_terms(b);
    *total->loglik = *total->misfit = splat(0);
    fill(total->gradient, 0, k);
    fill(total->information, 0, k * k);
    for (int64_t j = 0, most = longest_record(b); j < most; j++) {
        observation row = gather_observation(b, j);
        if (b->is_plainly_normal) score_normal(b, &row, total);
        else score_by_output(b, &row, total);
    }
    for (int d = 0; d < k; d++)
        for (int e = 0; e < d; e++) total->information[e * k + d] = total->information[d * k + e];
    mask finite = is_finite(*total->loglik) & all_finite(total->gradient, k);
    fail(b, ~(finite & all_finite(total->information, k * k)), HL_OVERFLOW);
}

#endif
