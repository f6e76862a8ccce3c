"""Tunes a sampler in windows of growing length, after each of which it takes a new shape.

The guide is each subject's mean gradient and information. The inverse mass matrix is the geometric
mean of the draws' covariance and the inverse of the gradients'. That minimises the Fisher
divergence from a standard normal, and is exact for a normal however few the draws, as in nutpie.
"""

import math
from collections.abc import Callable

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation.posterior._density import JointDensity, Point, guide_of
from hlcore.estimation.posterior._hamiltonian import Metric, Outcome
from hlcore.estimation.posterior._sampler import PosteriorSampler

_MOST_KEPT = 100
_PRIOR_DRAWS = 5.0  # what the old metric counts for
_MOST_INFORMATION = 1e9  # of one draw, in large changes: more leaves the rest to rounding


class Window:
    """Some iterations, of which evenly spaced ones are kept."""

    def __init__(self, sampler: PosteriorSampler, length: int) -> None:
        self.sampler, self._stride = sampler, math.ceil(length / _MOST_KEPT)
        self.acceptances, self.points, self.us = list[float](), list[Point](), list[Array]()
        self.locals = list[Array]()

    def iterate(self) -> Outcome:
        outcome = self.sampler.iterate()
        if len(self.acceptances) % self._stride == 0:
            self.points.append(self.sampler.point)
            self.us.append(self.sampler.placed.u)
            self.locals.append(self.sampler.placed.locals.mean(axis=1))
        self.acceptances.append(outcome.acceptance.mean())
        return outcome

    def retune(self) -> None:
        tuning = self.sampler.tuning
        excess = np.mean(self.acceptances) - tuning.acceptance
        self.sampler.step_size *= np.exp(tuning.step_gain * excess)
        self.sampler.is_slow = True
        _reshape(self)


def warm_up(sampler: PosteriorSampler, goes_on: Callable[[], bool]) -> None:
    """`goes_on` is called after each iteration. The last window only sets the step's size."""
    tuning = sampler.tuning
    for number, length in enumerate(tuning.windows, 1):
        window, sizes = Window(sampler, length), []
        for iteration in range(length):
            excess = window.iterate().acceptance.mean() - tuning.acceptance
            sampler.step_size *= np.exp(tuning.step_gain * excess / (1 + iteration) ** 0.5)
            sizes.append(sampler.step_size)
            if not goes_on():
                return
        sampler.step_size = float(np.exp(np.mean(np.log(sizes[length // 2 :]))))
        if number < len(tuning.windows):
            _reshape(window)
    if sampler.subjects is not None:
        sampler.subjects.adapts = False


def _reshape(window: Window) -> None:
    sampler, locals = window.sampler, np.mean(window.locals, axis=0)
    points, us = [*window.points, sampler.point], [*window.us, sampler.placed.u]
    problem, p = sampler.problem, sampler.density.p
    information = np.concatenate([point.information for point in points])
    size = np.einsum("dnkk,k->dn", information, problem.local_size**2)
    share = 1 / np.maximum(size / _MOST_INFORMATION, 1) / len(size)
    guide = guide_of(
        problem,
        locals,
        np.mean([point.by_locals for point in points], axis=(0, 1)),
        np.einsum("dnab,dn->nab", information, share),
    )
    density = JointDensity(sampler.density.population, guide)
    seen = []
    for point, u in zip(points, us, strict=True):
        position = density.position_of(point.position[:, :p], u)
        seen.append(density.point(position, *density.place(position), *point.answers))
    positions, gradients = (
        np.array([k.position for k in seen]),
        np.array([k.gradient for k in seen]),
    )
    # About each chain's own mean, as chains at different peaks say nothing of the shape of either.
    positions = (positions - positions.mean(axis=0)).reshape(-1, positions.shape[2])
    gradients = (gradients - gradients.mean(axis=0)).reshape(positions.shape)
    root, reach = _fitted_root(sampler.metric.root, positions[:, :p], gradients[:, :p])
    sampler.density, sampler.point, sampler.metric = density, seen[-1], Metric(root)
    sampler.values, sampler.placed = density.place(sampler.point.position)
    sampler.path_length = sampler.tuning.path_length * reach


def _fitted_root(old: Array, positions: Array, gradients: Array) -> tuple[Array, float]:
    """Also the widest SD of the draws, in units of the new root."""
    positions, gradients = positions @ np.linalg.inv(old).T, gradients @ old
    prior, count = _PRIOR_DRAWS * np.eye(len(old)), len(positions) + _PRIOR_DRAWS
    spread, steepness = ((k.T @ k + prior) / count for k in (positions, gradients))
    mismatch = _power(steepness, 0.5) @ spread @ _power(steepness, 0.5)
    reach = float(np.linalg.eigvalsh(mismatch).max() ** 0.25)
    return old @ _power(steepness, -0.5) @ _power(mismatch, 0.25), reach


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T
