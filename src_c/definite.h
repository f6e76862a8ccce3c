/* Small positive definite systems, by L D L'. */
#ifndef HL_DEFINITE_H
#define HL_DEFINITE_H

/* Overwrites the lower triangle with L and the diagonal with 1 / D, for L D L'. Returns 0 unless
 * the matrix is positive definite. */
static inline int factorise(int r, double *matrix)
{
    for (int j = 0; j < r; j++) {
        if (!(matrix[j * r + j] > 0)) return 0;
        double reciprocal = matrix[j * r + j] = 1 / matrix[j * r + j];
        for (int i = r - 1; i > j; i--) {
            double multiplier = matrix[i * r + j] * reciprocal;
            for (int c = j + 1; c <= i; c++) matrix[i * r + c] -= multiplier * matrix[c * r + j];
            matrix[i * r + j] = multiplier;
        }
    }
    return 1;
}

static inline void subtract_row(int length, double *restrict row, double times,
                                const double *restrict other)
{
    for (int c = 0; c < length; c++) row[c] -= times * other[c];
}

/* Solves in place for an r by `length` matrix of right-hand sides. */
static inline void substitute(int r, const double *factor, double *sides, int length)
{
    for (int i = 0; i < r; i++)
        for (int j = 0; j < i; j++)
            subtract_row(length, sides + i * length, factor[i * r + j], sides + j * length);
    for (int i = r - 1; i >= 0; i--) {
        for (int c = 0; c < length; c++) sides[i * length + c] *= factor[i * r + i];
        for (int j = i + 1; j < r; j++)
            subtract_row(length, sides + i * length, factor[j * r + i], sides + j * length);
    }
}

#endif
