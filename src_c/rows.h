/* The j-th observation of every lane, and how its score is added to the lane's total. */
#ifndef HL_ROWS_H
#define HL_ROWS_H

#include "block.h"

typedef struct {
    vec value, output;
    mask present, censored;
    int64_t j;
    const vec *fitted; /* [arguments][1 + m] */
} observation;

/* The most observations that any lane has. */
INLINE int64_t longest_record(const block *b)
{
    int64_t most = 0;
    EACH_LANE(l)
        if (b->n_observations[l] > most) most = b->n_observations[l];
    return most;
}

INLINE int64_t value_index(const block *b, int l, int64_t j)
{
    return b->jobs->replica[b->job[l]] * b->trial->n_observations + b->first_observation[l] + j;
}

INLINE observation gather_observation(const block *b, int64_t j)
{
    observation row = {splat(0),   splat(0), no_lanes(),
                       no_lanes(), j,        b->fitted + j * b->row_length};
    EACH_LANE(l) {
        if (j >= b->n_observations[l]) continue;
        int64_t index = value_index(b, l, j);
        LANE(row.present, l) = YES;
        LANE(row.value, l) = b->trial->value[index];
        LANE(row.output, l) = b->trial->output[b->first_observation[l] + j];
        LANE(row.censored, l) = b->trial->censored[index] ? YES : 0;
    }
    row.present &= b->alive;
    return row;
}

/* Its value, which its derivatives follow. */
INLINE const vec *argument(const block *b, const observation *row, int number)
{
    return row->fitted + number * (1 + b->m);
}

static void fail_observation(block *b, const observation *row, mask lanes, hl_status status)
{
    if (!any(lanes &= row->present & b->alive)) return;
    fail(b, lanes, status);
    EACH_LANE(l) {
        if (!LANE(lanes, l)) continue;
        const hl_stop *stop = b->trial->stops + b->trial->first_stop[b->jobs->subject[b->job[l]]];
        for (int64_t passed = stop->n_observations; passed <= row->j;
             passed += stop->n_observations)
            stop++;
        b->failure_time[l] = stop->time;
    }
}

/* For one quantity that the log-likelihood depends on, with these `slopes` by the first `count`
 * locals: adds `by` times them to the gradient, and `weight` times their square to the
 * information's lower triangle. */
INLINE void add_quantity(const block *b, const score *total, mask lanes, const vec *slopes,
                         int count, vec by, vec weight)
{
    for (int d = 0; d < count; d++) {
        total->gradient[d] += only(lanes, by * slopes[d]);
        vec weighted = weight * slopes[d];
        for (int e = 0; e <= d; e++)
            total->information[d * b->k + e] += only(lanes, weighted * slopes[e]);
    }
}

/* The local that holds the log of an output's term, or -1 unless it is differentiated. */
INLINE int free_term(const block *b, int output, hl_term term)
{
    int local = b->model->error_locals[HL_N_TERMS * output + term];
    return local < b->k ? local : -1;
}

/* The same for a term's log. */
static void add_term(const block *b, const score *total, mask lanes, int local, vec by, vec weight)
{
    if (local < 0) return;
    total->gradient[local] += only(lanes, by);
    total->information[local * b->k + local] += only(lanes, weight);
}

#endif
