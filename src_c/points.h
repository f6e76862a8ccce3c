/* Operations on all the arrays of an hl_points alike. Each passes over those that are NULL. */
#ifndef HL_POINTS_H
#define HL_POINTS_H

#include <string.h>

#include "crew.h"

static inline int64_t row_length(const hl_model *model, int r, int array)
{
    const int64_t k = model->n_free;
    const int64_t lengths[HL_POINT_ARRAYS] = {r, model->n_locals, 1, 1, k, k * k, k * k, k * k * k};
    return lengths[array];
}

static inline hl_points points_from(const hl_model *model, int r, hl_points points, int64_t job)
{
    for (int a = 0; a < HL_POINT_ARRAYS; a++)
        if (points.arrays[a]) points.arrays[a] += job * row_length(model, r, a);
    return points;
}

static inline hl_points borrow_points(worker *w, int r, hl_points like, int64_t count)
{
    for (int a = 0; a < HL_POINT_ARRAYS; a++)
        if (like.arrays[a])
            like.arrays[a] = borrow_numbers(w, count * row_length(&w->call.model, r, a));
    return like;
}

static inline void copy_point(const hl_model *model, int r, const hl_points *to, int64_t job,
                              const hl_points *from, int64_t trial)
{
    for (int a = 0; a < HL_POINT_ARRAYS; a++) {
        const int64_t length = row_length(model, r, a);
        if (!to->arrays[a] || !from->arrays[a]) continue;
        memcpy(to->arrays[a] + job * length, from->arrays[a] + trial * length,
               (size_t)length * sizeof(double));
    }
}

/* h = l - |u|^2 / 2 */
static inline double height(const hl_points *points, int r, int64_t job)
{
    double h = points->loglik[job];
    for (int e = 0; e < r; e++) h -= 0.5 * points->u[job * r + e] * points->u[job * r + e];
    return h;
}

#endif
