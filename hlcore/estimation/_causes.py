"""Likely causes of a poor fit, beyond what its curvature shows."""

import numpy as np

from hlcore._arrays import chi_square_z
from hlcore._findings import Finding, finding
from hlcore.estimation._curvature import names_where
from hlcore.estimation._optimum import Optimum
from hlcore.estimation._problem import Problem
from hlcore.kernel.equations._codes import STATUSES
from hlcore.model._model import compiled

_IMPOSSIBLE_Z, _LARGE_SHARE = 6.0, 0.1
_NUDGE = 0.02  # on the link scale, which moves R0 by about 2%


def corner(problem: Problem, optimum: Optimum) -> Finding | None:
    switching = compiled(problem.model).system.switching_names()
    names = [name for name in (*problem.model.random_effects, *problem.names) if name in switching]
    if not names or optimum.is_at_rest and not optimum.derivatives.curvature.singular.size:
        return None
    return finding("corner", estimates=dict.fromkeys(names))


def jump(problem: Problem, samples: bool) -> Finding | None:
    """Sampling copes with a jump in a random effect, and nothing does with another."""
    jumping = [k for k in problem.jumps if not (samples and k in problem.random_locals)]
    names = dict.fromkeys(problem.kernel.layout.locals[k].owner for k in jumping)
    return finding("jump", estimates=names) if names else None


def dominant_subjects(problem: Problem, optimum: Optimum) -> list[Finding]:
    """Those whose residuals are both impossible by chance and a large part of all."""
    if optimum.state is None or not compiled(problem.model).is_plainly_normal:
        return []
    counts = problem.kernel.observation_counts
    squares = optimum.state.misfit[0] + counts
    share = squares / squares.sum()
    is_dominant = (chi_square_z(squares, np.maximum(counts, 1)) > _IMPOSSIBLE_Z) & (
        share > _LARGE_SHARE
    )
    if not is_dominant.any():
        return []
    ids = names_where(problem.kernel.data.ids, is_dominant)
    return [
        finding(
            "dominant_subject",
            ids,
            share=share[is_dominant].sum(),
            rows=counts[is_dominant].sum() / counts.sum(),
        )
    ]


def at_threshold(problem: Problem, optimum: Optimum) -> Finding | None:
    """Names the subjects whose infected equilibrium a slight change would take away."""
    theta, factor, u, *_ = optimum.position
    locals = problem.locals(theta[None], u[None], problem.loading(factor[None]), slice(None))
    directions = problem.kernel.layout.n_directions
    axes = np.eye(directions, locals.shape[2]) * problem.local_size[:directions, None] * _NUDGE
    nudged = locals + np.vstack([axes, -axes])[:, None]
    subjects = np.tile(problem.kernel.subjects, len(nudged))
    status = problem.kernel.score(nudged, problem.measured, subjects, order=0).status
    if not len(lost := np.unique(subjects[status == STATUSES.index("no_equilibrium")])):
        return None
    return finding("at_threshold", subjects=(problem.kernel.data.ids[k] for k in lost))
