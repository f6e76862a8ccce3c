"""The normal that Gauss and Newton see around each of many points (hl_normals in
src_c/hlcore.h)."""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, transposed
from hlcore.kernel import _core


class Normals(NamedTuple):
    """With C = I + A' K A the precision of u."""

    root: Array  # lower triangular, with root root' = C
    spread: Array  # upper triangular, with spread spread' = C^-1
    log_det: Array  # of the root
    step: Array  # C^-1 (A' g - u)

    @property
    def covariance(self) -> Array:
        return self.spread @ transposed(self.spread)


def local_normals(information: Array, loading: Array, gradient: Array, u: Array) -> Normals:
    """The arguments are stacks, of any shape. `loading` has only their last axis, or none."""
    normals, loadings = _room(u.shape), loading if loading.ndim == 3 else loading[None]
    _core.local_normals(information, loadings, 1, gradient, u, False, normals)
    return normals


def peak_normals(curvature: Array, loading: Array) -> Normals:
    """For `curvature` [groups, subjects, k, k] and each group's loading, with no step. Nothing is
    added against rounding, so `log_det` is not finite where C is not positive definite."""
    groups, subjects, *_ = curvature.shape
    normals = _room((groups, subjects, loading.shape[2]))
    _core.local_normals(curvature, loading, subjects, None, None, True, normals)
    return normals


def _room(shape: tuple[int, ...]) -> Normals:
    square = (*shape, shape[-1])
    return Normals(np.empty(square), np.empty(square), np.empty(shape[:-1]), np.empty(shape))
