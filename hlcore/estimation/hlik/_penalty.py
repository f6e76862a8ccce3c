"""Whether the data contradict a tau that the h-likelihood takes as given.

If tau is right, a subject's mode b has variance tau² w, where w is the share of the random effect
that its data reveal. The sum of (b / tau)² is then about a scaled chi-square, with mean sum(w) and
variance 2 sum(w²). That is the score test of the linearised marginal likelihood.
"""

import numpy as np

from hlcore._arrays import chi_square_z
from hlcore._findings import Finding, finding
from hlcore.estimation._state import State
from hlcore.model._model import compiled

_CLEAR_Z = 3.5
# Times tau: within these, the paper finds that the penalty matters little.
_WIDER, _NARROWER = 1.6, 0.4


def contradicted_taus(state: State) -> list[Finding]:
    problem, loading = state.problem, state.loading[0]
    own = [k for k, effect in compiled(problem.model).effects.items() if not effect.occasion]
    if not own or problem.n < 2:
        return []
    factor = loading[problem.random_locals[: len(own)]]
    taus = np.linalg.norm(factor, axis=1)
    unit = factor / taus[:, None]
    covariance = np.linalg.inv(loading.T @ state.information[0] @ loading + np.eye(problem.r))
    revealed = 1 - np.einsum("nar,ar->na", unit @ covariance, unit)
    expected, spread = revealed.sum(axis=0), (revealed**2).sum(axis=0)
    observed = ((state.u[0] @ unit.T) ** 2).sum(axis=0)
    # The mean that was estimated takes one degree of freedom.
    degrees = expected**2 / spread
    z = chi_square_z(observed * expected / spread, np.maximum(degrees - 1, 1))
    ratio = np.sqrt(np.maximum(1 + (observed - expected) / spread, 0))
    is_off = ((z > _CLEAR_Z) & (ratio > _WIDER)) | ((z < -_CLEAR_Z) & (ratio < _NARROWER))
    return [
        finding(
            "tau_too_small" if z[k] > 0 else "tau_too_large",
            estimates=[f"tau_{name}"],
            tau=taus[k],
            spread=taus[k] * ratio[k],
        )
        for k, name in enumerate(own)
        if is_off[k]
    ]
