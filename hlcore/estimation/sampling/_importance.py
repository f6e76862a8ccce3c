"""The marginal log-likelihood by adaptive importance sampling.

A subject's proposal is a mixture: a Student t with the moments of its draws; the population's own
distribution, which bounds the weights; the normal that Newton's steps from a few draws agree on,
which is exact in a linear model; and a normal around each of those draws, which together follow a
curved or a second peak. Each round refits the shares to the weighted sample (Cappé and others,
2008), and later rounds go to the subjects with most error. A round's draws lie on a few lattices.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, applied, squared, transposed
from hlcore._random import stream
from hlcore.estimation.marginal._quadrature import log_sum
from hlcore.estimation.sampling._chains import loosest_tolerance
from hlcore.estimation.sampling._class_leaps import ClassLeaps
from hlcore.estimation.sampling._lattice import even_draws
from hlcore.estimation.sampling._shares import on_each, split
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._kernel import Kernel
from hlcore.kernel._normals import local_normals

_DEGREES_OF_FREEDOM = 6
_LOCAL_NORMALS, _LOCAL_WIDENING = 16, 1.15
_FIRST_SHARES = 0.3, 0.03, 0.27  # of the first three parts; the local normals have the rest
_REFITS, _FIRST_WEIGHT = 6, 0.3  # the first round counts for less, as it comes before any refit
_KEPT_SHARE = 0.15  # of the first shares, so that no part of the mixture dies out
_LATTICE_SIZE = 64
# In variance, over independent draws. Few lattices can agree by chance, so a stop trusts no more.
_MOST_GAIN = 4.0
_HARD = 3.0  # times the variance that is aimed at, beyond which a subject goes on alone
_INTEGRATION_ERROR = 0.2  # in the whole log-likelihood, of which most cancels
SUBJECTS_AT_ONCE = 32  # bounds the memory


class Budget(NamedTuple):
    """For each subject. It gets no further round once its error or its effort has got so far."""

    rounds: int
    draws: int = 256  # in a round
    variance: float = -math.inf
    effort: float = math.inf  # of the kernel


class Integrals(NamedTuple):
    """By subject."""

    loglik: Array
    variance: Array
    effective_samples: Array


class _Mixture:
    """Component 0 is the t. Component j has the density of centre + spread × a standard draw."""

    def __init__(self, target: Target, draws: Array) -> None:
        n, count, r = draws.shape
        local = draws[:, np.linspace(0, count - 1, min(_LOCAL_NORMALS, count)).astype(int)]
        batch = target.score(local, order=1)
        _, local_spread, _, step = local_normals(
            batch.information, target.loading, batch.gradient, local
        )
        local_covariance = (local_spread @ transposed(local_spread)).mean(axis=1)
        (mean, scatter), (peak, gaps) = _moments(draws), _moments(local + step)
        covariances = (
            (count * scatter + 2 * r * local_covariance) / (count + 2 * r),
            np.broadcast_to(np.eye(r), (n, r, r)),
            local_covariance + gaps,
        )
        wide = np.linalg.cholesky(np.stack(covariances, axis=1) + 1e-14 * np.eye(r))
        # Half a Newton step, lest the draws' own scatter double the width in every direction.
        self.centre = np.concatenate([mean, 0 * mean, peak, local + 0.5 * step], axis=1)
        self.spread = np.concatenate([wide, _LOCAL_WIDENING * local_spread], axis=1)
        whitening = np.linalg.inv(self.spread)
        self._whitening = whitening.reshape(n, -1, r)
        self._white_centre = applied(whitening, self.centre).reshape(n, -1, 1)
        self._log_det = np.log(np.einsum("njrr->njr", self.spread)).sum(axis=-1)
        rest = np.full(local.shape[1], (1 - sum(_FIRST_SHARES)) / local.shape[1])
        self._first_shares = np.append(_FIRST_SHARES, rest)
        self.shares = np.tile(self._first_shares, (n, 1))

    def draw(
        self, chosen: Array, lattices: int, size: int, generator: np.random.Generator
    ) -> Array:
        """[subjects, lattices × size, r]"""
        n, r, nu = len(chosen), self.centre.shape[2], _DEGREES_OF_FREEDOM
        place, z = even_draws((n, lattices), size, r, generator)
        bounds = np.cumsum(self.shares[chosen], axis=1)[:, :-1, None]
        part, z = (place.reshape(n, 1, -1) > bounds).sum(axis=1), z.reshape(n, -1, r)
        z[part == 0] /= np.sqrt(generator.chisquare(nu, (np.count_nonzero(part == 0), 1)) / nu)
        index = chosen[:, None], part
        return self.centre[index] + applied(self.spread[index], z)

    def densities(self, chosen: Array, u: Array) -> tuple[Array, Array]:
        """The log of the mixture's density times (2 pi)^(r/2), and each component's part of it as
        [subjects, components, draws]."""
        r, nu = u.shape[2], _DEGREES_OF_FREEDOM
        white = self._whitening[chosen] @ transposed(u)  # all the components in one product
        white -= self._white_centre[chosen]
        parts = np.square(white, out=white).reshape(len(u), -1, r, u.shape[1]).sum(axis=2)
        constant = math.lgamma((nu + r) / 2) - math.lgamma(nu / 2) - 0.5 * r * math.log(nu / 2)
        parts[:, 0] = (nu + r) * np.log1p(parts[:, 0] / nu) - 2 * constant
        parts *= -0.5
        parts += (np.log(self.shares[chosen]) - self._log_det[chosen])[..., None]
        parts -= (peak := parts.max(axis=1, keepdims=True))
        total = np.exp(np.maximum(parts, -100, out=parts), out=parts).sum(axis=1, keepdims=True)
        return (peak + np.log(total))[:, 0], np.divide(parts, total, out=parts)

    def refit(self, chosen: Array, weights: Array, membership: Array) -> None:
        """Towards the shares at which the squares of the weights would have been least."""
        old = shares = self.shares[chosen]
        for _ in range(_REFITS):
            growth = ((shares / old)[:, None] @ membership)[:, 0]  # of the proposal's density
            slopes = (membership @ ((weights / growth) ** 2)[..., None])[..., 0] / old
            shares = shares * (slopes / slopes.max(axis=1, keepdims=True)) ** 2
            shares = np.maximum(
                np.nan_to_num(shares),
                _KEPT_SHARE * self._first_shares * shares.sum(axis=1, keepdims=True),
            )
            shares /= shares.sum(axis=1, keepdims=True)
        self.shares[chosen] = np.where(np.isfinite(shares), 0.25 * old + 0.75 * shares, old)


def _moments(points: Array) -> tuple[Array, Array]:
    mean = points.mean(axis=1, keepdims=True)
    return mean, transposed(points - mean) @ (points - mean) / points.shape[1]


def integrate(target: Target, draws: Array, seed: int, budget: Budget) -> Integrals:
    """`draws` [subjects, draws, r] are roughly from each subject's conditional distribution."""
    problem = target.problem
    # Were the integrator's errors all of one sign, they would add up over the subjects.
    rtol = loosest_tolerance(
        target, draws[:, :: draws.shape[1] // 4 + 1], _INTEGRATION_ERROR / len(draws)
    )

    def of_share(share: Array, kernel: Kernel) -> Integrals:
        own = problem.on(kernel, problem.measured)
        part = Target(own, target.subjects[share], target.theta, target.factor)
        generator = stream(seed, "importance", int(share[0]))
        return _integrate(part, draws[share], generator, budget, rtol)

    parts = on_each(of_share, split(len(draws), SUBJECTS_AT_ONCE), problem.kernel)
    return Integrals(*map(np.concatenate, zip(*parts, strict=True)))


def weighted_samples(
    target: Target, draws: Array, count: int, generator: np.random.Generator
) -> Iterator[tuple[Array, Array, Array]]:
    """Independent samples of u, each with its weights and the gradients by the locals."""
    mixture, everyone = _Mixture(target, draws), np.arange(len(draws))
    while True:
        u = mixture.draw(everyone, 1, count, generator)
        (proposal, _), batch = mixture.densities(everyone, u), target.score(u, order=1)
        yield u, log_sum(batch.loglik - 0.5 * squared(u) - proposal)[1], batch.gradient


def _integrate(
    target: Target, draws: Array, generator: np.random.Generator, budget: Budget, rtol: float
) -> Integrals:
    if target.problem.model.classes:  # the draws may lack a class that holds a little of the mass
        others = ClassLeaps(target, draws[:, :1]).evenly(draws.shape[1], generator)
        draws = np.concatenate([draws, others], axis=1)
    mixture, n = _Mixture(target, draws), len(draws)
    # The logs of the sum of the weights, of the sum of their squares, and of the former's variance.
    (total, squares, variance), (count, count_squares) = np.full((3, n), -np.inf), np.zeros((2, n))
    chosen, effort, lattices = np.arange(n), 0.0, max(budget.draws // _LATTICE_SIZE, 2)
    for number in range(budget.rounds):
        u = mixture.draw(chosen, lattices, math.ceil(budget.draws / lattices), generator)
        proposal, membership = mixture.densities(chosen, u)
        batch = target.of(chosen).score(u, rtol=rtol)
        heights, effort = batch.loglik - 0.5 * squared(u), effort + batch.effort
        worth = 1 if number else _FIRST_WEIGHT
        log_weights = heights - proposal + math.log(worth)
        in_round, weights = log_sum(log_weights)
        if number & (number + 1) == 0:  # after rounds 1, 2, 4, 8 and so on
            mixture.refit(chosen, weights, membership)
        total[chosen] = np.logaddexp(total[chosen], in_round)
        squares[chosen] = np.logaddexp(squares[chosen], log_sum(2 * log_weights)[0])
        count[chosen] += worth * u.shape[1]
        count_squares[chosen] += worth**2 * u.shape[1]
        effective = np.exp(2 * total - squares)
        scatter = lattices * weights.reshape(len(u), lattices, -1).sum(axis=2).var(axis=1, ddof=1)
        variance[chosen] = np.logaddexp(variance[chosen], 2 * in_round + np.log(scatter))
        relative_variance = np.exp(variance - 2 * total)
        # The first round is before any adaptation, and may not know its own error.
        if number:
            if_independent = 1 / effective - count_squares / count**2
            feared = np.maximum(relative_variance, if_independent / _MOST_GAIN)
            # Were each to stop on its own error, each would be a little biased, and that adds up.
            is_hard = feared > _HARD * budget.variance
            is_met = np.minimum(feared, _HARD * budget.variance).mean() < budget.variance
            chosen = np.flatnonzero(is_hard | (not is_met and len(chosen) == n))
            if not len(chosen) or effort > budget.effort * n:
                break
    # The log of a mean is biased down by half its relative variance.
    return Integrals(total - np.log(count) + 0.5 * relative_variance, relative_variance, effective)
