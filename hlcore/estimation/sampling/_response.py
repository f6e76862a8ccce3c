"""How a subject's random effects respond to the population values, and the score that follows.

By Fisher's identity the marginal score is the conditional mean of the complete data's score, in
whatever way the complete data are written. Holding b = L u gives classical SAEM, which crawls
where shrinkage is high and cannot move a parameter with no random effect. Holding u is noisy where
a subject is well measured. Here u moves as its conditional distribution would if that were normal.

With g and K a subject's gradient and information by its locals x, their running means g° and K°,
A = Z L and S = (I + A' K° A)^-1, a change d in theta and L moves

    u by c = S (dA' g° - A' K° e),   where e = design dtheta + dA u,   and x by w = e + A c.

The complete data's score along d is g'w - u'c + div c. It has no variance in a linear model.
src_c/response.c works it out, and src_c/tally.c its Hessian.
"""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation._problem import Problem
from hlcore.estimation.marginal._variances import Variances
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._core import ResponseView
from hlcore.kernel._threads import crew_at_hand

_FIRM = 1e7  # information, in large changes


def firmness(problem: Problem) -> Array:
    """The least information on each local. One in which the likelihood jumps must not respond at
    all, as no gradient tells what that would do. Its population values then learn from its draws
    alone, as in classical SAEM."""
    least = np.zeros(problem.k)
    least[[k for k in problem.jumps if k in problem.random_locals]] = _FIRM
    return least / problem.local_size**2


def with_jumps_held(problem: Problem, information: Array) -> Array:
    if not problem.jumps:
        return information
    information, own = information.copy(), np.arange(problem.k)
    information[..., own, own] = np.maximum(information[..., own, own], firmness(problem))
    return information


class Scored(NamedTuple):
    """[subjects, draws, ...]"""

    steadied: Array  # g, less the part that the gradient of h by u explains, which has mean 0
    scores: Array  # of the complete data, by theta and by the entries of L


class Response:
    def __init__(
        self, target: Target, variances: Variances, information: Array, gradient: Array
    ) -> None:
        """Takes K° [subjects, k, k] and g° [subjects, k]."""
        self.target, self.variances, self.gradient = target, variances, gradient
        self.information = with_jumps_held(target.problem, information)
        self.view = ResponseView(crew_at_hand(), target, variances, self.information, gradient)
        self.covariance, self.gain = self.view.covariance, self.view.gain  # S, and S A' K°

    def at(self, theta: Array, factor: Array) -> "Response":
        target = Target(self.target.problem, self.target.subjects, theta, factor)
        return Response(target, self.variances, self.information, self.gradient)

    def scored(self, u: Array, gradient: Array) -> Scored:
        return Scored(*self.view.score(crew_at_hand(), u, gradient))

    def carried(self, u: Array, new: "Response") -> Array:
        """u at the population values of `new`, which shares K° and g°."""
        return self.view.carry(crew_at_hand(), new.view, u)
