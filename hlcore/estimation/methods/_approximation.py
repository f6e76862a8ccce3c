"""Whether Laplace's method, or a few nodes, have missed the exact likelihood's maximum.

Where a subject has a few binary values, counts or outliers, its peak is far from normal. The exact
score at the estimates, by importance sampling, gives the Newton step to the exact maximum. Two
independent samples show its noise.
"""

import numpy as np

from hlcore._arrays import transposed
from hlcore._findings import Finding, finding
from hlcore._random import stream
from hlcore.estimation._curvature import names_where
from hlcore.estimation._optimum import Optimum
from hlcore.estimation._problem import Problem
from hlcore.estimation.marginal._likelihood import Marginal
from hlcore.estimation.methods._objective import conditional_root
from hlcore.estimation.sampling._importance import SUBJECTS_AT_ONCE, weighted_samples
from hlcore.estimation.sampling._response import Response
from hlcore.estimation.sampling._shares import split
from hlcore.estimation.sampling._target import Target
from hlcore.model._model import compiled

_FIRST_DRAWS, _DRAWS = 16, 96  # for each subject: to shape the proposal, and in each sample
_FAR = 0.5  # standard errors


def doubts_of_approximation(problem: Problem, optimum: Optimum) -> list[Finding]:
    if not problem.r or compiled(problem.model).is_plainly_normal or optimum.state is None:
        return []
    if problem.model.classes:  # these draws would stay in one class
        return []
    marginal, (theta, factor, modes, _) = Marginal(problem, True), optimum.position
    generator, root = stream(0, "approximation"), transposed(conditional_root(optimum.state))
    draws = modes[:, None] + generator.standard_normal((problem.n, _FIRST_DRAWS, problem.r)) @ root
    scores = np.zeros((2, problem.n, len(optimum.derivatives.step)))
    for share in split(problem.n, SUBJECTS_AT_ONCE):
        target = Target(problem, share, theta, factor)
        response = Response(
            target,
            marginal.variances,
            optimum.state.information[0, share],
            optimum.state.gradient[0, share],
        )
        for score, (u, weights, gradient) in zip(
            scores, weighted_samples(target, draws[share], _DRAWS, generator), strict=False
        ):
            score[share] = np.einsum("nd,ndp->np", weights, response.scored(u, gradient).scores)
    jacobian, _, curvature, *_ = optimum.derivatives
    steps = (
        marginal.with_prior(marginal.psi_at(optimum.position), scores)
        @ curvature.inverse
        @ jacobian.T
    )
    errors = np.sqrt(np.abs(np.einsum("ai,ij,aj->a", jacobian, curvature.inverse, jacobian)))
    first, second = np.nan_to_num(steps / errors)
    is_far = (first * second > 0) & (np.minimum(np.abs(first), np.abs(second)) > _FAR)
    if not (is_far := is_far & ~np.isin(optimum.names, optimum.at_boundary)).any():
        return []
    distance = np.abs(first + second)[is_far].max() / 2
    return [
        finding(
            "poor_approximation", estimates=names_where(optimum.names, is_far), distance=distance
        )
    ]
