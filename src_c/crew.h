/* Threads that share out the items of one task after another.
 *
 * A fit makes thousands of calls of about a millisecond, and to wake a thread takes a good part of
 * that. So a helper stays awake for a little while after each, and watches for the next. The caller
 * starts the threads. Its own leads, and waits only for helpers that have taken items.
 */
#ifndef HL_CREW_H
#define HL_CREW_H

#include <stddef.h>

#include "hlcore.h"

#define LARGEST_CLAIM 1024 /* which bounds a task's scratch memory */
#define ARITHMETIC_UNIT 8  /* subjects, whose arithmetic outlasts a claim */

typedef struct loan loan;

/* One thread's part in a task. */
typedef struct {
    hl_call call; /* its own copy, with its own cost */
    hl_outcome outcome;
    int64_t work_since_poll;
    loan *loans;
} worker;

/* Does the items from `begin` to `end`. What it has borrowed is repaid when it returns. */
typedef void hl_task(worker *w, const void *work, int64_t begin, int64_t end);

/* Has the call's crew do `count` items, in claims that are multiples of `unit`. */
hl_outcome hl_share(hl_call *call, hl_task *task, const void *work, int64_t count, int unit);

/* The same for a task that solves nothing, and so is too short to be interrupted. */
static inline hl_outcome share_arithmetic(hl_crew *crew, hl_task *task, const void *work,
                                          int64_t count)
{
    hl_call call = {.crew = crew};
    return hl_share(&call, task, work, count, ARITHMETIC_UNIT);
}

/* For a task that wants more items before it ends. Returns 0 once there is nothing more to do. */
int hl_claim(worker *w, int64_t *begin, int64_t *end);

/* Memory that is not cleared. If there is none, the worker's outcome says so. */
void *hl_borrow(worker *w, int64_t count, size_t size);

/* Frees what was borrowed since `w->loans` was `mark`. */
void hl_repay(worker *w, const loan *mark);

static inline double *borrow_numbers(worker *w, int64_t count)
{
    return hl_borrow(w, count, sizeof(double));
}

#endif
