/* The sums of squares and products of each subject's own regression. */
#include "crew.h"
#include "small.h"

static void add_products(worker *w, const void *work, int64_t begin, int64_t end)
{
    const hl_products *p = work;
    const int rows = p->left_columns, columns = p->right_columns;
    (void)w;
    for (int64_t i = begin; i < end; i++)
        add_crossed(rows, p->count, columns, p->total + i * rows * columns, 1,
                    p->left + i * p->count * rows, p->right + i * p->count * columns);
}

hl_outcome hl_add_products(hl_crew *crew, const hl_products *products)
{
    return share_arithmetic(crew, add_products, products, products->n_subjects);
}
