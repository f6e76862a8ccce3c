"""The block elimination of the arrow-shaped Newton system (hl_arrow in src_c/hlcore.h)."""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array
from hlcore.kernel import _core


class Eliminated(NamedTuple):
    own_step: Array  # [groups, subjects, r]
    response: Array  # [groups, subjects, r, q]
    own_gain: Array  # [groups, subjects]
    schur: Array  # [groups, q, q]
    reduced_gradient: Array  # [groups, q]


def eliminate(
    local_of: Array,
    design: Array,
    loading: Array,
    u: Array,
    gradient: Array,
    curvature: Array,
    damping: Array | None = None,
) -> Eliminated:
    groups, subjects, r = u.shape
    q = len(local_of)
    result = Eliminated(
        np.empty(u.shape),
        np.empty((groups, subjects, r, q)),
        np.empty((groups, subjects)),
        np.empty((groups, q, q)),
        np.empty((groups, q)),
    )
    dense = np.ascontiguousarray
    _core.eliminate(
        local_of,
        dense(design),
        dense(loading),
        dense(u),
        dense(gradient),
        dense(curvature),
        None if damping is None else dense(damping),
        result,
    )
    return result
