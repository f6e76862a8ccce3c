/* Threads that share out the jobs of one call after another.
 *
 * A fit makes thousands of calls of about a millisecond, and to wake a thread takes a good part of
 * that. So a helper stays awake for a little while after each, and watches for the next. The caller
 * starts the threads. Its own leads, and waits only for helpers that have taken jobs.
 */
#ifndef HL_CREW_H
#define HL_CREW_H

#include "hlcore.h"

/* Takes the next jobs, in whole blocks of `lanes`. Returns 0 once there is nothing more to do. */
int hl_claim(hl_crew *crew, int lanes, int64_t *begin, int64_t *end);

/* One thread's part of a call: it claims jobs until none is left. */
typedef hl_outcome hl_runner(const hl_model *, const hl_trial *, const hl_settings *,
                             const hl_jobs *, hl_crew *);

hl_runner *hl_runner_for(hl_instruction_set instruction_set);

#endif
