/* Doses on their way: each waits out its lag, and then arrives as a bolus or runs as an infusion.
 * Lanes differ in how many they hold, so this part works on one lane at a time.
 */
#ifndef HL_DOSES_H
#define HL_DOSES_H

#include "system.h"

/* Times this close, beside their size, differ by rounding alone, as 0.1 + 0.2 and 0.3 do. */
#define SAME_TIME 1e-12

/* A queued dose holds its state and its stage, and then three rows of 1 + m numbers: a value and
 * its derivatives. SIZE is a bolus's amount or an infusion's rate. */
enum { STATE, STAGE, ROWS };
enum { BEGIN, END, SIZE, N_ROWS };
enum { BOLUS_WAITING, INFUSION_WAITING, INFUSION_RUNNING };

INLINE int row_length(const block *b) { return 1 + b->model->n_directions; }
INLINE size_t stride(const block *b) { return (size_t)(ROWS + N_ROWS * row_length(b)); }
INLINE double *queued(const block *b, int l, size_t j)
{
    return b->queues[l].numbers + j * stride(b);
}
INLINE double *row_in(const block *b, double *dose, int row)
{
    return dose + ROWS + row * row_length(b);
}

INLINE double *next_event(const block *b, double *dose)
{
    return row_in(b, dose, dose[STAGE] == INFUSION_RUNNING ? END : BEGIN);
}

INLINE int is_due(double time, double now) { return time <= now + SAME_TIME * fabs(now); }

static void fail_lane(block *b, int l, hl_status status)
{
    mask lane = no_lanes();
    LANE(lane, l) = YES;
    fail(b, lane, status);
}

/* Room for one more dose, or NULL. */
static double *append_dose(block *b, int l)
{
    dose_queue *queue = b->queues + l;
    if (queue->count == queue->capacity) {
        size_t capacity = 2 * queue->capacity + 4;
        double *grown = realloc(queue->numbers, capacity * stride(b) * sizeof *grown);
        if (!grown) {
            abandon(b, HL_OUT_OF_MEMORY);
            return NULL;
        }
        queue->numbers = grown;
        queue->capacity = capacity;
    }
    b->has_queued = 1;
    return queued(b, l, queue->count++);
}

/* Takes every route's settings from `first` up to `end` from the segment that is loaded. */
static void evaluate_settings(const block *b, vec time, int first, int end)
{
    const int count = b->model->n_routes * HL_N_DOSE_SETTINGS;
    *b->slot[HL_TIME] = time;
    interpret(b, HL_DOSE);
    for (int j = 0; j < count; j++) {
        if (j % HL_N_DOSE_SETTINGS < first || j % HL_N_DOSE_SETTINGS >= end) continue;
        b->dosing[j] = b->slot[HL_DOSING][j];
        for (int d = 0; d < b->m; d++)
            b->dosing[(1 + d) * count + j] =
                b->chain[d] * row_of(b, HL_DOSING_BY_PARAMETER, count, d)[j];
    }
}

static void evaluate_routes(block *b, const hl_stop *const *stops, vec time)
{
    int32_t present[LANES];
    int differs = 0;
    evaluate_settings(b, time, 0, HL_N_DOSE_SETTINGS);
    EACH_LANE(l) {
        present[l] = b->segment[l];
        if (stops[l] && stops[l]->n_doses) b->segment[l] = stops[l]->lag_segment;
        differs |= b->segment[l] != present[l];
    }
    if (!differs) return;
    load_segment(b, b->t);
    evaluate_settings(b, time, HL_LAG, HL_LAG + 1);
    EACH_LANE(l) b->segment[l] = present[l];
    load_segment(b, b->t);
}

/* Entry 0 is a route's setting, and entry 1 + d its derivative. */
static double setting(const block *b, int l, const hl_dose *dose, hl_dose_setting which, int entry)
{
    if (dose->route < 0) return which == HL_FRACTION && entry == 0;
    int route = entry * b->model->n_routes + dose->route;
    return LANE(b->dosing[route * HL_N_DOSE_SETTINGS + (int)which], l);
}

static hl_status check_settings(const block *b, int l, const hl_dose *dose)
{
    double lag = setting(b, l, dose, HL_LAG, 0), fraction = setting(b, l, dose, HL_FRACTION, 0);
    if (!(lag >= 0 && isfinite(lag))) return HL_NEGATIVE_LAG;
    if (!(fraction >= 0 && isfinite(fraction))) return HL_NEGATIVE_FRACTION;
    if (dose->rate >= 0) return HL_OK;
    double given = setting(b, l, dose, dose->rate == HL_MODELLED_RATE ? HL_RATE : HL_DURATION, 0);
    return given > 0 && isfinite(given) ? HL_OK : HL_BAD_INFUSION;
}

INLINE double given_rate(const block *b, int l, const hl_dose *dose, int entry)
{
    if (dose->rate == HL_MODELLED_RATE) return setting(b, l, dose, HL_RATE, entry);
    return entry ? 0 : dose->rate;
}

/* Queues a dose that is taken at `time`, and returns it, or NULL. An infusion's amount is its rate
 * times its duration: the fraction scales the amount, and so whichever of them is not given. */
static double *enqueue(block *b, int l, const hl_dose *dose, double time)
{
    double *entry = append_dose(b, l);
    if (!entry) return NULL;
    entry[STATE] = dose->state;
    entry[STAGE] = dose->rate == 0 ? BOLUS_WAITING : INFUSION_WAITING;
    double *begin = row_in(b, entry, BEGIN), *end = row_in(b, entry, END);
    double *size = row_in(b, entry, SIZE), rate = 0, duration = 0;
    for (int e = 0; e <= b->m; e++) {
        double amount = dose->amount * setting(b, l, dose, HL_FRACTION, e), length = 0;
        if (dose->rate == 0) {
            size[e] = amount;
        } else if (dose->rate == HL_MODELLED_DURATION || dose->duration > 0) {
            length = dose->duration > 0 ? dose->duration * !e : setting(b, l, dose, HL_DURATION, e);
            size[e] = e ? (amount - rate * length) / duration : amount / length;
        } else {
            size[e] = given_rate(b, l, dose, e);
            length = e ? (amount - duration * size[e]) / rate : amount / size[e];
        }
        begin[e] = (e ? 0 : time) + setting(b, l, dose, HL_LAG, e);
        end[e] = begin[e] + length;
        if (!e) rate = size[0], duration = length;
    }
    return entry;
}

/* Summed afresh, so that no rounding is left running once the infusions have ended. */
static void sum_rates(block *b, int l)
{
    b->infusing &= ~(1u << l);
    for (int e = 0; e < b->width; e++) LANE(b->rates[e], l) = 0;
    for (size_t j = b->queues[l].first; j < b->queues[l].count; j++) {
        double *dose = queued(b, l, j);
        if (dose[STAGE] != INFUSION_RUNNING) continue;
        b->infusing |= 1u << l;
        for (int e = 0; e <= b->m; e++)
            LANE(b->rates[e * b->n + (int)dose[STATE]], l) += row_in(b, dose, SIZE)[e];
    }
}

static void cancel_doses(block *b, int l)
{
    b->queues[l].count = b->queues[l].first;
    sum_rates(b, l);
}

/* The queued dose whose next event comes first, or NULL. */
static double *soonest_dose(const block *b, int l)
{
    double *soonest = NULL;
    for (size_t j = b->queues[l].first; j < b->queues[l].count; j++) {
        double *dose = queued(b, l, j);
        if (!soonest || *next_event(b, dose) < *next_event(b, soonest)) soonest = dose;
    }
    return soonest;
}

/* Gives the bolus, or starts or ends the infusion. */
static void carry_out(block *b, int l, double *dose)
{
    if (dose[STAGE] == INFUSION_WAITING) {
        dose[STAGE] = INFUSION_RUNNING;
    } else {
        if (dose[STAGE] == BOLUS_WAITING)
            for (int e = 0; e <= b->m; e++)
                LANE(b->y[e * b->n + (int)dose[STATE]], l) += row_in(b, dose, SIZE)[e];
        double *after = dose + stride(b), *end = queued(b, l, b->queues[l].count--);
        memmove(dose, after, (size_t)(end - after) * sizeof *dose);
    }
    sum_rates(b, l);
}

#endif
