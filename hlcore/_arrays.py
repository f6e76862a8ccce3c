"""Names for array types, and the small operations on arrays that several parts need."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def run_starts(*keys: Array) -> Array:
    """True at each row where any key differs from the row before."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def offsets(counts: Array) -> Array:
    """Where each of these consecutive runs begins, followed by the total."""
    result = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def positions_within(counts: Array) -> Array:
    """0, 1, ... within each run of these lengths."""
    bounds = offsets(counts)
    return np.arange(bounds[-1]) - np.repeat(bounds[:-1], counts)


def finite(values: Array) -> Array:
    """`np.nan_to_num`, which takes ten times as long to find that it has nothing to do."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def applied(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack times its vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def covariance_root(covariance: Array) -> Array:
    """R with R R' the covariance, which may be singular or a stack. Units only rescale its rows."""
    errors = np.sqrt(np.abs(np.einsum("...ii->...i", covariance)))[..., None]
    scale = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / (scale * transposed(scale)))
    return errors * ((vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ transposed(vectors))


def covariance_along(gradients: Array, covariance: Array) -> Array:
    """By the delta method. What no gradient involves may have a variance of NaN."""
    used = gradients.any(axis=0)
    return gradients[:, used] @ covariance[np.ix_(used, used)] @ gradients[:, used].T


def squared(vectors: Array) -> Array:
    return np.einsum("...r,...r->...", vectors, vectors)


def chi_square_z(statistic: Array, degrees: Array | int) -> Array:
    """The normal deviate of a chi-square statistic (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * degrees)
    return (np.cbrt(statistic / degrees) - 1 + variance) / np.sqrt(variance)
