"""The block elimination of the arrow-shaped Newton system (hl_arrow in src_c/hlcore.h)."""

from typing import Any, NamedTuple

import numpy as np

from hlcore._arrays import Array
from hlcore.kernel import _core
from hlcore.kernel._threads import Poll, map_in_threads, never_stop

_SUBJECTS_IN_SHARE = 1024


class Eliminated(NamedTuple):
    own_step: Array  # [groups, subjects, r]
    response: Array  # [groups, subjects, r, q]
    own_gain: Array  # [groups, subjects]
    schur: Array  # [groups, q, q]
    reduced_gradient: Array  # [groups, q]


def eliminate(
    state: Any, local_of: Array, design: Array, *, damped: bool, with_u: bool, threads: int
) -> Eliminated:
    """`state` has what hl_state needs."""
    (groups, subjects, r), q = state.u.shape, len(local_of)
    steps = (groups, subjects, r * with_u)
    own = np.empty(steps), np.empty((*steps, q)), np.empty((groups, subjects))
    # The shares are fixed by the data alone, so the sums are the same with any number of threads.
    size = _SUBJECTS_IN_SHARE if groups == 1 else subjects

    def of_share(begin: int, _: Poll) -> Eliminated:
        part = Eliminated(*own, np.empty((groups, q, q)), np.empty((groups, q)))
        _core.eliminate(state, local_of, design, damped, begin, min(begin + size, subjects), part)
        return part

    if subjects <= size:
        return of_share(0, never_stop)
    starts = range(0, subjects, size)
    parts = map_in_threads(of_share, starts, threads if len(starts) > 4 else 1)
    schur = np.sum([part.schur for part in parts], axis=0)
    return Eliminated(*own, schur, np.sum([part.reduced_gradient for part in parts], axis=0))
