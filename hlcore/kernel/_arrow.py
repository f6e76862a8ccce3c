"""The block elimination of the arrow-shaped Newton system (hl_arrow in src_c/hlcore.h)."""

from collections.abc import Sequence
from typing import NamedTuple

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
    local_of: Array,
    design: Array,
    loading: Array,
    u: Array,
    gradient: Array,
    curvature: Array,
    damping: Array | None = None,
    threads: int = 1,
) -> Eliminated:
    (groups, subjects, r), q = u.shape, len(local_of)
    # The shares are fixed by the data alone, so the sums are the same with any number of threads.
    size = _SUBJECTS_IN_SHARE if groups == 1 else subjects
    starts = range(0, subjects, size)
    own_step, response = np.empty((groups, subjects, r)), np.empty((groups, subjects, r, q))
    own_gain = np.empty((groups, subjects))
    schur, reduced = np.empty((len(starts), groups, q, q)), np.empty((len(starts), groups, q))

    def run_share(start: int, _: Poll) -> None:
        share, dense = slice(start, start + size), np.ascontiguousarray
        _core.eliminate(
            local_of,
            dense(design[share]),
            dense(loading),
            dense(u[:, share]),
            dense(gradient[:, share]),
            dense(curvature[:, share]),
            None if damping is None else dense(damping[:, share]),
            Eliminated(
                own_step[:, share],
                response[:, share],
                own_gain[:, share],
                schur[start // size],
                reduced[start // size],
            ),
        )

    if len(starts) == 1:
        run_share(0, never_stop)
        return Eliminated(own_step, response, own_gain, schur[0], reduced[0])
    map_in_threads(run_share, starts, threads if len(starts) > 4 else 1)
    return Eliminated(own_step, response, own_gain, schur.sum(axis=0), reduced.sum(axis=0))


def solve_definite(matrices: Array, sides: Array) -> tuple[Array, Array]:
    """The solutions, where each matrix is positive definite, and whether it is."""
    solutions, definite = sides.copy(), np.empty(len(sides), dtype=bool)
    _core.solve_definite(matrices.copy(), solutions, definite)
    return solutions, definite


def judge_step(
    old: Sequence[Array],
    new: Sequence[Array],
    curvature: Array,
    damping: Array | None,
    small_gain: float,
) -> Array:
    """What was promised, the shortfall and the gain (hl_trial_step), each as [groups, subjects]."""
    result, dense = np.empty((3, *old[2].shape)), np.ascontiguousarray
    ridge = None if damping is None else dense(damping)
    _core.judge_step(
        [*map(dense, old)], [*map(dense, new)], dense(curvature), ridge, small_gain, result
    )
    return result


def adapted_damping(damping: Array, poor: Array, good: Array | bool = False) -> Array:
    """More where a step was poor, or else less where it was good (src_c/damping.h)."""
    verdicts, adapted = np.empty((2, *damping.shape), dtype=bool), damping.copy()
    verdicts[0], verdicts[1] = poor, good
    _core.adapt_damping(verdicts[0], verdicts[1], adapted)
    return adapted
