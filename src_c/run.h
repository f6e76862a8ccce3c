/* What a task needs in order to solve jobs of its own, on its own thread. */
#ifndef HL_RUN_H
#define HL_RUN_H

#include "crew.h"

/* Solves each job in one class. There is one for each instruction set. */
typedef void hl_runner(worker *w, const hl_jobs *jobs);

hl_runner *hl_runner_for(hl_instruction_set instruction_set);

/* Solves each job in every class that is summed over, and mixes their scores. */
void hl_sum_over_classes(worker *w, hl_runner *runner, const hl_jobs *jobs);

/* Fills the answers at the points' locals, which are not finite where a job fails. Returns 0 if the
 * task must end. */
int hl_score_points(worker *w, int64_t count, const int32_t *subject, const int32_t *replica,
                    hl_points points);

static inline int lanes_of(const hl_call *call) { return hl_lanes(call->settings.instruction_set); }

static inline int64_t observations_of(const hl_trial *trial, int32_t subject)
{
    return trial->first_observation[subject + 1] - trial->first_observation[subject];
}

#endif
