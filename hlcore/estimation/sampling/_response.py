"""How a subject's random effects respond to the population values, and the score that follows.

By Fisher's identity the marginal score is the conditional mean of the complete data's score, in
whatever way the complete data are written. Holding b = L u gives classical SAEM, which crawls
where shrinkage is high and cannot move a parameter with no random effect. Holding u is noisy where
a subject is well measured. Here u moves as its conditional distribution would if that were normal.

With g and K a subject's gradient and information by its locals x, their running means g° and K°,
A = Z L and S = (I + A' K° A)^-1, a change d in theta and L moves

    u by c = S (dA' g° - A' K° e),   where e = design dtheta + dA u,   and x by w = e + A c.

The complete data's score along d is g'w - u'c + div c. It has no variance in a linear model.
"""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, applied, transposed
from hlcore.estimation._problem import Problem
from hlcore.estimation.marginal._variances import Variances
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._normals import local_normals

_FIRM = 1e7  # information, in large changes


def with_jumps_held(problem: Problem, information: Array) -> Array:
    """A local in which the likelihood jumps must not respond at all, as no gradient tells what that
    would do. Its population values then learn from its draws alone, as in classical SAEM."""
    if not (held := [k for k in problem.jumps if k in problem.random_locals]):
        return information
    information = information.copy()
    information[..., held, held] = np.maximum(
        information[..., held, held], _FIRM / problem.local_size[held] ** 2
    )
    return information


class Response:
    def __init__(self, target: Target, information: Array, gradient: Array) -> None:
        """Takes K° [subjects, k, k] and g° [subjects, k]."""
        information = with_jumps_held(target.problem, information)
        self.target, self.information, self.gradient = target, information, gradient
        origin = np.zeros((len(gradient), target.problem.r))
        self.root, self.spread, *_ = local_normals(information, target.loading, gradient, origin)
        self.covariance = self.spread @ transposed(self.spread)  # S
        self.gain = self.covariance @ transposed(target.loading) @ information  # S A' K°

    @staticmethod
    def from_draws(target: Target, u: Array, gradient: Array, information: Array) -> "Response":
        first = Response(target, information.mean(axis=1), gradient.mean(axis=1))
        return Response(target, first.information, first.steadied(u, gradient).mean(axis=1))

    def at(self, theta: Array, factor: Array) -> "Response":
        target = Target(self.target.problem, self.target.subjects, theta, factor)
        return Response(target, self.information, self.gradient)

    def steadied(self, u: Array, gradient: Array) -> Array:
        """g, less the part that the gradient of h by u explains. The latter has mean 0."""
        return gradient - (gradient @ self.target.loading - u) @ self.gain

    def scores(self, u: Array, gradient: Array, variances: Variances) -> Array:
        """[subjects, draws, p]: the complete data's score by theta and by the entries of L."""
        problem, loading = self.target.problem, self.target.loading
        rows, columns = np.array(problem.random_locals)[variances.cell_rows], variances.cell_columns
        steadied, newton_step = (
            self.steadied(u, gradient),
            (gradient @ loading - u) @ self.covariance,
        )
        by_theta = steadied[..., problem.local_of] * problem.design[self.target.subjects, None]
        by_cells = (
            steadied[..., rows] * u[..., columns]
            + self.gradient[:, None, rows] * newton_step[..., columns]
            - self.gain[:, None, columns, rows]
        )
        return np.concatenate([by_theta, variances.by_entries(by_cells)], axis=-1)

    def carried(self, u: Array, new: "Response") -> Array:
        """u at the population values of `new`, which shares K° and g°. It takes S and A there, so
        that a well-measured subject keeps its locals exactly, however long the step."""
        k, change = self.target.problem.k, new.target.loading - self.target.loading
        held = (new.target.typical - self.target.typical)[:, None, :k] + u @ transposed(change)
        drift = applied(new.covariance, self.gradient @ change)
        return u + drift[:, None] - held @ transposed(new.gain)

    def directions(self, u: Array, variances: Variances) -> "Directions":
        problem, (n, draws, _) = self.target.problem, u.shape
        q, rows = len(problem.names), np.array(problem.random_locals)[variances.cell_rows]
        entries = q + variances.ties.argmax(axis=1) if len(rows) else rows
        held = np.zeros((n, draws, problem.k, q + len(variances.rows)))
        held[..., problem.local_of, np.arange(q)] = problem.design[self.target.subjects, None]
        held[..., rows, entries] = u[..., variances.cell_columns]
        of_u = -self.gain[:, None] @ held
        drift = self.covariance[..., variances.cell_columns] * self.gradient[:, None, rows]
        of_u[..., q:] += variances.by_entries(drift)[:, None]
        return Directions(of_u, held + self.target.loading @ of_u)

    def complete_information(
        self, u: Array, gradient: Array, curvature: Array, variances: Variances
    ) -> Array:
        """[subjects, draws, p, p]: minus the complete data's Hessian. It is w' curvature w + c'c,
        less the terms in which L and u both move, and the Jacobian's."""
        problem, (of_u, of_locals) = self.target.problem, self.directions(u, variances)
        q, ties = len(problem.names), variances.ties
        rows, columns = np.array(problem.random_locals)[variances.cell_rows], variances.cell_columns
        total = transposed(of_locals) @ (curvature @ of_locals) + transposed(of_u) @ of_u
        both_move = ties.T @ (gradient[..., rows, None] * of_u[:, :, columns])
        total[..., q:, :] -= both_move
        total[..., q:] -= transposed(both_move)
        crossed = self.gain[:, columns][:, :, rows]
        total[..., q:, q:] += (ties.T @ (crossed * transposed(crossed)) @ ties)[:, None]
        return total


class Directions(NamedTuple):
    of_u: Array  # c: [subjects, draws, r, p]
    of_locals: Array  # w: [subjects, draws, k, p]
