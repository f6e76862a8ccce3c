/* The work of response.c, for a task on its own thread. Each is for the subjects from `begin` to
 * `end`. */
#ifndef HL_RESPONSE_H
#define HL_RESPONSE_H

#include "crew.h"

typedef struct {
    const hl_response *response;
    const hl_draws *draws;
} sample;

typedef struct {
    const hl_response *from, *to;
    int64_t count;
    double *u;
} transfer;

hl_task hl_respond_some; /* of an hl_response */
hl_task hl_score_some;   /* of a sample */
hl_task hl_carry_some;   /* of a transfer */

#endif
