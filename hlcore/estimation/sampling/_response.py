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

    def information_less_score_squared(
        self, u: Array, gradient: Array, curvature: Array, scores: Array, variances: Variances
    ) -> Array:
        """[subjects, draws, p, p]: minus the complete data's Hessian, less its score's square.

        The former is w' curvature w + c'c - c'E - E'c, where E = dA' g holds the terms in which L
        and u both move, and then the Jacobian's part.
        """
        problem, (n, draws, r), p = self.target.problem, u.shape, scores.shape[-1]
        rows, columns = np.array(problem.random_locals)[variances.cell_rows], variances.cell_columns
        q, k, ties = len(problem.names), problem.k, variances.ties
        entries = q + variances.entry_of
        # One product of two stacks gives the sum, as a pass over p × p numbers costs the most.
        left, right = np.zeros((2, n, draws, k + 2 * r + 1, p))
        w, c, both_move, score = np.split(left, [k, k + r, k + 2 * r], axis=2)
        w[..., problem.local_of, np.arange(q)] = problem.design[self.target.subjects, None]
        w[..., rows, entries] = u[..., columns]  # so far it is e
        drift = self.covariance[..., columns] * self.gradient[:, None, rows]
        np.matmul(-self.gain[:, None], w, out=c)
        c[..., q:] += variances.by_entries(drift)[:, None]
        w += self.target.loading @ c
        both_move[..., columns, entries], score[..., 0, :] = gradient[..., rows], scores
        np.concatenate([curvature @ w, c - both_move, -c, -score], axis=2, out=right)
        total = transposed(left) @ right
        crossed = self.gain[:, columns][:, :, rows]
        total[..., q:, q:] += (ties.T @ (crossed * transposed(crossed)) @ ties)[:, None]
        return total
