/* A visit is a stop that only observes. Lanes do not wait for each other there: each passes its own
 * at its own pace and leaves its state behind, and the predictions are made together afterwards.
 */
#ifndef HL_VISITS_H
#define HL_VISITS_H

#include "block.h"

INLINE vec *state_at_visit(const block *b, int j) { return b->visit_states + j * b->width; }

/* Each visit begins a new leg of the lane's mesh. */
INLINE int64_t leg_of(const block *b, int l) { return b->leg + (int64_t)LANE(b->visits_passed, l); }

static void clear_visits(block *b)
{
    b->visits_passed = splat(0);
    b->next_visit = b->visit_times[0] = splat(INFINITY);
}

/* Takes a lane's visits from `stop` on, and returns the stop that they lead to. A reset is not
 * travelled to, so the visit before it is that stop. */
static const hl_stop *plan_visits(block *b, int l, const hl_stop *stop, const hl_stop *end)
{
    int count = 0;
    for (; count < MOST_VISITS && stop + 1 < end && stop[1].reset_segment < 0; stop++) {
        if (stop->reset_segment >= 0 || stop->segment != b->segment[l] || stop->n_doses) break;
        LANE(b->visit_times[count++], l) = stop->time;
    }
    LANE(b->visit_times[count], l) = INFINITY;
    return stop;
}

/* For those of the lanes that have reached their next visit, which it returns. */
static mask pass_visits(block *b, mask lanes)
{
    const mask arrived = lanes & b->alive & TRUTH(b->t >= b->next_visit);
    for (lanes = arrived; any(lanes); lanes &= TRUTH(b->t >= b->next_visit)) {
        /* The next step then need not wait for the loop below. */
        b->next_visit = choose(lanes, b->visit_after_next, b->next_visit);
        for (mask left = lanes, level; any(left); left &= ~level) {
            const double j = LANE(b->visits_passed, first_lane(left));
            level = left & TRUTH(b->visits_passed == j);
            copy_where(level, state_at_visit(b, (int)j), b->y, b->width);
            b->visit_after_next = choose(level, b->visit_times[(int)j + 2], b->visit_after_next);
        }
        b->visits_passed += only(lanes, splat(1));
    }
    if (b->mesh_use == MESH_REPLAY)
        EACH_LANE(l)
            if (LANE(arrived, l)) begin_leg(b->meshes + l, leg_of(b, l));
    return arrived;
}

#endif
