"""The observed information of a marginal likelihood, by differences of its exact score."""

import numpy as np

from hlcore._arrays import Array, transposed
from hlcore.estimation._curvature import Basis, Curvature, invert, whiten
from hlcore.estimation._monitor import Monitor
from hlcore.estimation._state import ANSWERS, State
from hlcore.estimation.marginal._likelihood import Marginal, NoModeError, Point
from hlcore.estimation.marginal._quasi_newton import Penalty, QuasiNewton

_DIFFERENCE = 0.005  # in standard errors: the score is linear over it, and its noise is far less
_JOBS_AT_ONCE = 20_000  # bounds the memory of one call
_WORTH_INTERPOLATING = 2.5  # directions of psi for each local
_PROFILE_DISTANCE, _PROFILE_FALL = 0.3, 0.005  # in large changes, and in log-likelihood


def observed_curvature(marginal: Marginal, point: Point, rtol: float) -> tuple[Curvature, Array]:
    """The curvature, along directions that are each a standard error long, and the gradient."""
    basis = _basis(marginal, point, rtol)
    psis = point.psi + _DIFFERENCE * np.vstack([np.zeros(point.psi.shape), basis.directions.T])
    problem, size = marginal.problem, max(_JOBS_AT_ONCE // marginal.problem.n, 1)
    interpolates = marginal.linearised and len(psis) > _WORTH_INTERPOLATING * problem.k
    interpolates &= not problem.model.classes
    answers = _Interpolation(marginal, point, rtol) if interpolates else None
    gradients = []
    for first in range(0, len(psis), size):
        psi = psis[first : first + size]
        try:
            if answers is None:
                near = marginal.beside(point, psi, rtol)
            else:
                state = marginal.state_at(psi, marginal.predicted_modes(point, psi), rtol)
                near = marginal.at_modes(psi, answers.at(state))
            gradients.append(marginal.with_prior(psi, near.scores))
        except NoModeError:
            gradients.append(np.full(psi.shape, np.nan))
    gradient, *others = np.concatenate(gradients)
    changes = gradient - np.reshape(others, (len(others), len(gradient)))
    return invert(basis, changes @ basis.directions / _DIFFERENCE), np.nan_to_num(gradient)


def _basis(marginal: Marginal, point: Point, rtol: float) -> Basis:
    """Where two parameters could trade places and are equal, the expected information on their
    difference vanishes, though the likelihood is curved there. A short profile tells."""
    information, least = marginal.expected_information(point), marginal.least_information
    basis, sizes = whiten(information, least), marginal.sizes
    for direction in basis.flat.T:
        weights = np.abs(direction * basis.scale)[: marginal.q]
        if np.count_nonzero(weights > 0.5 * np.abs(direction * basis.scale).max()) != 2:
            continue
        position = int(weights.argmax())
        distance = _PROFILE_DISTANCE * sizes[position]
        if (fall := _profile_fall(marginal, point, position, distance, rtol)) > _PROFILE_FALL:
            information[position, position] += 2 * fall / distance**2
    return whiten(information, least) if basis.flat.size else basis


def _profile_fall(
    marginal: Marginal, point: Point, position: int, distance: float, rtol: float
) -> float:
    target = marginal.reported(point.psi[0])[0][position] + distance
    ascent = QuasiNewton(marginal, point, Monitor(25), Penalty(position, target, 30 / distance**2))
    ascent.run(0.1 * _PROFILE_FALL, rtol, "profile")
    is_at_rest = ascent.decrement < _PROFILE_FALL
    return marginal.height(point) - marginal.height(ascent.point) if is_at_rest else 0.0


class _Interpolation:
    """The kernel's answers near a point, as linear in the locals. However many entries psi has,
    they move a subject in only k directions, so k + 1 evaluations serve them all."""

    def __init__(self, marginal: Marginal, point: Point, rtol: float) -> None:
        problem, k = marginal.problem, marginal.problem.k
        self._origin = origin = marginal.state_at(point.psi, point.mode, rtol).evaluated(exact=True)
        precision = origin.information[0] + np.diag(10 / problem.local_size**2)
        self._to_axes = (
            np.linalg.cholesky(precision) / _DIFFERENCE
        )  # shift' × this: its coordinates
        locals = np.repeat(origin.locals, k, axis=0)
        locals[..., :k] += np.linalg.inv(self._to_axes).swapaxes(0, 1)
        subjects = np.tile(problem.kernel.subjects, k)
        self._shifted = origin.score(locals, np.zeros_like(subjects), subjects)

    def at(self, state: State) -> State:
        problem, origin = state.problem, self._origin
        locals = problem.locals(state.theta, state.u, state.loading, slice(None))
        shift = (locals - origin.locals)[..., : problem.k]
        weights = np.einsum("nak,gnk->gna", transposed(self._to_axes), shift)
        answers = {}
        for name in ANSWERS:
            base = getattr(origin, name)
            change = getattr(self._shifted, name).reshape(problem.k, *base.shape[1:]) - base
            answers[name] = base + np.einsum("gna,an...->gn...", weights, change)
        return state.changed(exact=True, locals=locals, **answers)
