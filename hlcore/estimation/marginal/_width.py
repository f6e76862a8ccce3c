"""The width of each subject's peak: log det(C), with C = I + Z' K Z, and its derivatives.

A change in C changes the log-likelihood by -trace(M dC), where M = C^-1 / 2 unless there is a grid.
The derivative of K by the locals costs a few more solves, on frozen steps.

Where a peak is nearly flat, its Hessian overstates the integral without bound, and a search would
flatten it further. So Laplace's credit over FOCEI,

    d = (log det C by the information - log det C by the Hessian) / 2,

counts in full only up to d0, and beyond it fades as G(d) = d exp(-((d - d0) / w)³). The peak is
taken to be narrower by as much. G has two continuous derivatives, so the objective stays a smooth
function of the parameters alone. It must fade, and not level off, or the search would follow a
subject's lesser mode to where that vanishes.
"""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, transposed
from hlcore.estimation._state import State
from hlcore.estimation.marginal._quadrature import Integral
from hlcore.kernel._core import linearised_width
from hlcore.kernel._normals import Normals, peak_normals
from hlcore.kernel._threads import crew_at_hand

# In conditional SDs: short enough for a second difference, long enough to stand above rounding.
_PROBE_DISTANCE = 0.02
_FULL_CREDIT, _FADING = 0.6, 0.5  # d0 and w: see benchmarks/flat_peaks.py


class Width(NamedTuple):
    """By group and subject."""

    log_det: Array
    pull: Array  # K Z M
    trace_gradient: Array  # trace(Z M Z' dK/dx), for each local


def by_information(state: State, shift: Array) -> Width:
    """FOCEI's, where the locals are `shift` beyond those of the state."""
    return Width(*linearised_width(crew_at_hand(), state, shift))


class Peak:
    """Each subject's, by its Hessian."""

    def __init__(self, state: State, normals: Normals | None = None) -> None:
        normals = normals or peak_normals(state.hessian, state.loading)
        self._state, self._scale, self._log_det = state, normals.spread, 2 * normals.log_det
        credit = peak_normals(state.information, state.loading).log_det - normals.log_det
        excess = np.maximum(credit - _FULL_CREDIT, 0) / _FADING
        kept = np.exp(-(excess**3))
        self.withheld = credit * (1 - kept)  # d - G(d)
        r = max(state.problem.r, 1)
        self.narrowed_scale = self._scale * np.exp(-self.withheld / r)[..., None, None]
        # Of (d - G(d)) / r, by d.
        self._narrowing_slope = (1 - kept + 3 * credit * kept * excess**2 / _FADING) / r

    def width(self, shift: Array) -> Width:
        """Laplace's, to first order in the `shift` of the locals."""
        width = self._along(self._scale, np.full(self._state.u.shape, 0.5))
        change = 2 * np.einsum("gnk,gnk->gn", width.trace_gradient, shift)
        return width._replace(log_det=width.log_det + change)

    def width_of_grid(self, integral: Integral) -> Width:
        # How the grid's shape responds to C, through the derivative of a Cholesky factor.
        moments = transposed(integral.h_moments[..., 1:]) @ self.narrowed_scale
        response = np.tril(moments + np.eye(self._state.problem.r))
        lengths, rotation = np.linalg.eigh(0.5 * (response + transposed(np.tril(response, -1))))
        return self._along(self._scale @ rotation, lengths)

    def _along(self, axes: Array, lengths: Array) -> Width:
        """For M = the sum over axes v of length × v v', with C^-1 the sum of v v'.

        The log-likelihood grows with the log of the scale by 2 sum(lengths), and narrowing lowers
        that log by (d - G(d)) / r. So a share of M passes from the Hessian to the information.
        """
        state, loading = self._state, self._state.loading[:, None]
        share = 2 * lengths.sum(axis=-1) * self._narrowing_slope
        lengths = lengths - 0.5 * share[..., None]
        pull = state.hessian @ loading @ (axes * lengths[..., None, :]) @ transposed(axes)
        trace_gradient = _third_derivatives(state, loading @ axes, lengths)
        if share.any():
            linear = by_information(self._with_slopes_where_flat(), 0 * state.gradient)
            pull += share[..., None, None] * linear.pull
            trace_gradient += share[..., None] * linear.trace_gradient
        return Width(self._log_det + 2 * self.withheld, pull, trace_gradient)

    def _with_slopes_where_flat(self) -> State:
        state, flat = self._state, np.nonzero(self._narrowing_slope)
        slopes = np.zeros((*state.information.shape, state.problem.k))
        batch = state.changed(with_slope=True).score(state.locals[flat], *flat)
        slopes[flat] = batch.information_slope
        return state.changed(information_slope=slopes)


def _third_derivatives(state: State, axes: Array, lengths: Array) -> Array:
    """The sum over axes v of length × v' (dK/dx) v, by second differences of gradients."""
    problem, (groups, n, k, r) = state.problem, axes.shape
    steps = _PROBE_DISTANCE * transposed(axes).reshape(groups * n, r, k)
    batch = problem.kernel.score(
        state.locals,
        problem.measured,
        np.tile(problem.kernel.subjects, groups),
        probes=np.concatenate([steps, -steps], axis=1),
        rtol=state.rtol,
    )
    second_differences = (
        2 * batch.gradient[:, None] - batch.probe_gradient[:, :r] - batch.probe_gradient[:, r:]
    )
    return (
        np.einsum("gnrk,gnr->gnk", second_differences.reshape(groups, n, r, k), lengths)
        / _PROBE_DISTANCE**2
    )
