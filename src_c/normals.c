/* The normal that Gauss and Newton see around each of many points. */
#include "hlcore.h"
#include "precision.h"

void hl_local_normals(const hl_normals *n)
{
    const int k = n->k, r = n->r;
    for (int64_t point = 0; point < n->count; point++) {
        const double *loading = n->loading + point / n->run % n->n_loadings * k * r;
        double *root = n->root + point * r * r, *spread = n->spread + point * r * r;
        form_precision(k, r, loading, n->information + point * k * k, n->rounding, root);
        n->log_det[point] = take_root(r, root, spread);
        if (!n->gradient) continue;
        double *step = n->step + point * r;
        slope_by_u(k, r, loading, n->gradient + point * k, n->u + point * r, step);
        times_covariance(r, spread, step);
    }
}
