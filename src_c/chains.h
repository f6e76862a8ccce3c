/* What a task needs in order to move some subjects' chains on its own thread. */
#ifndef HL_CHAINS_H
#define HL_CHAINS_H

#include "points.h"
#include "run.h"

static inline int64_t count_chains(const hl_chains *c) { return c->n_subjects * c->n_chains; }

/* So many subjects' chains fill the lanes. */
static inline int subjects_in_block(const hl_call *call, const hl_chains *c)
{
    return (int)((lanes_of(call) + c->n_chains - 1) / c->n_chains);
}

hl_chains hl_some_chains(const hl_model *model, hl_chains all, int64_t begin, int64_t end);

/* These two return 0 if the task must end. The second makes the answers those at u. */
int hl_make_move(worker *w, const hl_chains *chains, const hl_move *move);
int hl_score_chains(worker *w, const hl_chains *chains);

#endif
