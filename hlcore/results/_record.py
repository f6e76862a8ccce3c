"""All that a fit consists of. `Fit` adds the methods that users call."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from hlcore._arrays import Array
from hlcore._errors import InputError
from hlcore._findings import Finding, messages
from hlcore._version import __version__
from hlcore.data._dataset import Dataset
from hlcore.estimation._monitor import Progress
from hlcore.estimation._optimum import Position, Posterior, Sampling
from hlcore.estimation._problem import Problem
from hlcore.estimation.methods._objective import Objective
from hlcore.estimation.methods._settings import Settings
from hlcore.kernel._kernel import Kernel
from hlcore.kernel._threads import thread_count
from hlcore.model._distribution import TERMS
from hlcore.model._model import Model, compiled


@dataclass(frozen=True, eq=False, repr=False)
class Correction:
    """The parametric bootstrap's correction of the bias.

    Attributes
    ----------
    estimates, std_errors : dict
        The corrected estimates, and their standard errors.
    samples : ndarray
        A row of estimates for each replica, which is NaN where it failed.
    verdicts : dict of Finding
        By the number of each replica that failed.
    redraws : int
        How many simulated subjects were drawn again.
    seed : int
        What repeats the bootstrap.
    cautions : tuple of Finding
        What deserves attention.
    """

    estimates: Mapping[str, float]
    std_errors: Mapping[str, float]
    samples: Array
    verdicts: Mapping[int, Finding]
    redraws: int
    seed: int
    cautions: tuple[Finding, ...] = ()

    def __repr__(self) -> str:
        return f"<Correction: {self.n_converged} of {self.n_replicas} replicas converged>"

    @property
    def failures(self) -> dict[int, str]:
        """The messages of the verdicts."""
        return {number: verdict.message for number, verdict in self.verdicts.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        """The messages of the cautions."""
        return messages(self.cautions)

    @property
    def n_replicas(self) -> int:
        """The number of replicas that were run."""
        return len(self.samples)

    @property
    def n_converged(self) -> int:
        """The number of replicas that the correction rests on."""
        return self.n_replicas - len(self.verdicts)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Workings:
    """What the package needs of a fit, beyond what it shows. `workings(fit)` gives a fit's."""

    position: Position
    sampling: Sampling | None
    covariance: Array
    random_effects: Array  # [subjects, r]: the modes
    influence: Array  # [subjects, estimates]
    history: tuple[Progress, ...]
    posterior: Posterior | None = None

    @property
    def effect_draws(self) -> Array:
        """[subjects, draws, r], where the method samples."""
        if self.posterior is not None:
            return self.posterior.joint()[1].swapaxes(0, 1)
        return self.position.draws @ self.position.factor.T

    @property
    def unshrunken_effects(self) -> Array:
        """For diagnostics: one draw for each subject where there are draws, and else its mode."""
        return self.random_effects if self.sampling is None else self.effect_draws[:, -1]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    model: Model
    data: Dataset
    settings: Settings
    converged: bool
    evaluated: bool  # at the model's own values, with nothing estimated
    message: str
    reasons: tuple[Finding, ...]
    loglik: float
    estimates: Mapping[str, float]
    std_errors: Mapping[str, float]
    at_boundary: tuple[str, ...]
    unidentified: tuple[str, ...]
    cautions: tuple[Finding, ...]
    corrected: Correction | None
    seed: int | None  # None where nothing random was used
    version: str
    _workings: Workings


def workings(fit: Record) -> Workings:
    return fit._workings


def is_likelihood(fit: Record) -> bool:
    """Whether `loglik` is the data's, as an h-likelihood with random effects is not."""
    return fit.settings.estimator.integrates or not fit.model.random_effects


def may_be_outdated(fit: Record) -> bool:
    """Whether its objective may differ today: an earlier release treated a flat peak otherwise."""
    return fit.version != __version__ and not fit.settings.estimator.samples


def kernel_of(fit: Record, threads: int | None = None) -> Kernel:
    return Kernel(fit.model, fit.data, fit.settings.solver, thread_count(threads))


def rebuilt_objective(fit: Record, threads: int | None = None) -> Objective:
    problem = Problem(kernel_of(fit, threads))
    return Objective(problem, fit.settings.estimator, workings(fit).position)


def best_estimates(fit: Record, corrected: bool | None = None) -> tuple[Mapping[str, float], Array]:
    """With their covariance. They are the corrected ones where there are any."""
    correction = fit.corrected if fit.corrected and fit.corrected.n_converged else None
    if corrected and correction is None:
        raise InputError("This fit has no corrected estimates. Run hlcore.bootstrap on it first.")
    if correction is None or corrected is False:
        return fit.estimates, workings(fit).covariance
    return correction.estimates, workings(fit).covariance * (1 + 1 / correction.n_converged)


def model_at(model: Model, estimates: Mapping[str, float]) -> Model:
    """The model with these estimates as its values, each moved just inside its range if need be."""
    values = {}
    for name, value in estimates.items():
        kind, _, start, _ = compiled(model).quantities[name]
        if kind == "corr":
            value = 0.0 if math.isnan(value) else min(max(value, -1.0), 1.0)
        elif kind in ("tau", *TERMS) and value <= 0:
            value = 1e-8 * start
        elif kind == "missed":
            value = min(value, 1 - 1e-8)
        values[name] = value
    # Rounding at the boundary, or a correction, can leave an impossible set of correlations.
    for keep in (1.0, 0.999, 0.99, 0.9, 0.5):
        try:
            return model.with_values(
                {k: v * keep if k in compiled(model).pairs else v for k, v in values.items()}
            )
        except InputError:
            continue
    return model.with_values({k: v for k, v in values.items() if k not in compiled(model).pairs})
