"""`fit` and `evaluate`: from a model and data to a Fit."""

import logging
from dataclasses import replace

import numpy as np

from hlcore import _checks as check
from hlcore._errors import DataError, InputError
from hlcore._findings import Finding, finding, warn
from hlcore._progress import progress_bar
from hlcore._random import Seed, as_seed
from hlcore.data._binding import bind
from hlcore.data._dataset import Dataset
from hlcore.data._occasions import check_kappas
from hlcore.data._rows import observed_rows, place_of
from hlcore.estimation._monitor import Callback, Progress
from hlcore.estimation._problem import Problem
from hlcore.estimation.methods._maximise import evaluate_at_start, maximise
from hlcore.estimation.methods._settings import Settings
from hlcore.inference._bootstrap import correct, warn_of_failures
from hlcore.inference._cautions import model_cautions
from hlcore.kernel._kernel import Kernel
from hlcore.kernel._solver import Solver, as_solver
from hlcore.kernel._threads import thread_count
from hlcore.model._model import Model, compiled
from hlcore.model._scales import TRANSFORMS
from hlcore.results._fit import Fit, fit_at

_log = logging.getLogger("hlcore")


def fit(
    model: Model,
    data: Dataset,
    method: str = "hlik",
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    threads: int | None = None,
    nodes: int | None = None,
    variance: str = "sandwich",
    starts: int = 1,
    algorithm: str = "hybrid",
    hessian: str = "gauss-newton",
    max_iterations: int | None = None,
    solver: Solver | str = "auto",
    callback: Callback | None = None,
    progress: bool = False,
    large_sample: bool = False,
    effective_draws: int = 400,
) -> Fit:
    """Fit a model to data.

    A fit that does not converge is returned all the same, with a warning.

    Parameters
    ----------
    model : Model
        The model, whose values are the starts.
    data : Dataset
        What `read_data` or `simulate` returned.
    method : {"hlik", "focei", "laplace", "agq", "saem", "bayes"}, default "hlik"
        The h-likelihood holds each tau as a penalty. The others estimate the taus, by marginal
        likelihood, or for "bayes" as part of the posterior.
    bootstrap : int, default 0
        The number of replicas for the correction of the bias.
    seed : int, Generator, SeedSequence or None, optional
        For all that is random. If left out, one is drawn and recorded on the fit.
    threads : int, optional
        The number of threads. If left out, the CPUs that the process may use, capped by
        OMP_NUM_THREADS.
    nodes : int, optional
        For "agq", the number of nodes for each random effect, which is 5 if left out.
    variance : {"sandwich", "information"}, default "sandwich"
        Where the standard errors come from.
    starts : int, default 1
        Above 1, random starts are added, and every subject is restarted to look for other modes. At
        1, a marginal method adds starts of its own where it sees signs of other optima.
    algorithm : {"hybrid", "patient", "global"}, default "hybrid"
        For "hlik", which of the paper's optimizers is used.
    hessian : {"gauss-newton", "finite-difference"}, default "gauss-newton"
        For "hlik", the blocks that the search uses. The verdict and the standard errors always rest
        on finite differences.
    max_iterations : int, optional
        If left out, it is 500, or 2,500 for SAEM, or 10,000 for the patient-by-patient algorithm,
        or for a posterior 50 times `effective_draws`.
    solver : Solver or str, default "auto"
        The integrator's settings, or the name of its method.
    callback : callable, optional
        Is given a `Progress` as the work goes on, and stops it by returning True.
    progress : bool, default False
        Whether to show a bar on a terminal, once the work proves long.
    large_sample : bool, default False
        Whether intervals and tests are the normal and chi-square ones that other programs print.
        Otherwise they allow for the number of subjects. The standard errors are the same.
    effective_draws : int, default 400
        For "bayes", how many it runs for. More give steadier ends to the intervals.

    Returns
    -------
    Fit
        The estimates, their standard errors and the verdict.

    Raises
    ------
    InputError
        If a setting is unknown, the data do not suit the model, or no start near the given one can
        be solved.

    Examples
    --------
    >>> model = hlcore.library_model("biexponential")
    >>> data = hlcore.simulate(model, hlcore.library_design("biexponential"), seed=1)
    >>> fit = hlcore.fit(model, data, "laplace")
    >>> fit.converged
    True
    >>> round(float(fit.table().loc["fast_rate", "natural"]), 1)
    0.5
    """
    settings = Settings(
        method=method, nodes=nodes, variance=variance, algorithm=algorithm, hessian=hessian,
        starts=starts, max_iterations=max_iterations, solver=as_solver(solver),
        large_sample=large_sample, effective_draws=effective_draws,
    )  # fmt: skip
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}.")
    replicas = check.draws(bootstrap or 0, "bootstrap")
    result, cautions = fit_quietly(
        model, data, settings, replicas, as_seed(seed), thread_count(threads), callback, progress
    )
    warn(*cautions)
    warn_of_failures(result)
    return result


def fit_quietly(
    model: Model,
    data: Dataset,
    settings: Settings,
    replicas: int,
    seed: int,
    threads: int,
    callback: Callback | None = None,
    progress: bool = False,
) -> tuple[Fit, list[Finding]]:
    """The fit, and what deserves a warning. It is all among the fit's cautions or reasons too."""
    problem, settings, cautions = _prepared(model, data, settings, threads)
    if settings.estimator.integrates:
        check_kappas(problem.model, problem.kernel.data)
    check_bootstrap(settings, replicas)
    with progress_bar(progress, "iterations", None) as advance:

        def watch(step: Progress) -> object:
            advance(1)
            _log.debug("%s %d: log-likelihood %.6f", step.phase, step.iteration, step.loglik)
            return callback is not None and callback(step)

        is_watched = progress or callback is not None or _log.isEnabledFor(logging.DEBUG)
        optimum, monitor = maximise(problem, settings, seed, watch if is_watched else None)
    result = fit_at(
        problem,
        settings,
        optimum,
        monitor.history,
        [*compiled(model).system.unused.values(), *cautions],
    )
    if replicas or settings.starts > 1 or settings.estimator.samples:
        result = replace(result, seed=seed)
    _log.info("%s", result.message)
    if not (result.converged or monitor.stopped):
        cautions.append(replace(result.verdict, statement=result.message, advice=""))
    if replicas and (monitor.stopped or not result.converged):
        result = replace(result, cautions=(*result.cautions, finding("bootstrap_not_run")))
    elif replicas:
        result = correct(result, replicas, seed, threads, callback, progress)
    return result, cautions


def check_bootstrap(settings: Settings, replicas: int) -> None:
    if replicas and settings.estimator.gives_posterior:
        raise InputError('The bootstrap corrects a maximum, so method="bayes" does not take it.')


def evaluate(
    model: Model,
    data: Dataset,
    method: str = "hlik",
    *,
    seed: Seed = None,
    threads: int | None = None,
    nodes: int | None = None,
    solver: Solver | str = "auto",
) -> Fit:
    """Make a Fit at the model's own values, finding only each subject's random effects.

    Parameters
    ----------
    model : Model
        The model, whose values are used.
    data : Dataset
        What `read_data` or `simulate` returned.
    method : {"hlik", "focei", "laplace", "agq", "saem"}, default "hlik"
        Which likelihood is worked out.
    seed : int, Generator, SeedSequence or None, optional
        The same seed gives the same result. With None, one is drawn.
    threads : int, optional
        The number of threads. If left out, the CPUs that the process may use, capped by
        OMP_NUM_THREADS.
    nodes : int, optional
        For "agq", the number of nodes for each random effect, which is 5 if left out.
    solver : Solver or str, default "auto"
        The integrator's settings, or the name of its method.

    Returns
    -------
    Fit
        It has the likelihood, the predictions and the diagnostics, but no standard errors. Its
        `converged` says whether every subject's mode was found.

    Examples
    --------
    >>> model = hlcore.library_model("biexponential")
    >>> data = hlcore.simulate(model, hlcore.library_design("biexponential"), seed=1)
    >>> at_truth = hlcore.evaluate(model, data, "laplace")
    >>> at_truth.loglik < hlcore.fit(model, data, "laplace").loglik
    True
    """
    settings = Settings(method=method, nodes=nodes, solver=as_solver(solver))
    problem, settings, cautions = _prepared(model, data, settings, thread_count(threads))
    optimum = evaluate_at_start(problem, settings, seed := as_seed(seed))
    estimates = {name: problem.model.values[name] for name in optimum.names}
    verdict = optimum.trouble or finding("evaluated")
    history = [Progress("start", 0, optimum.loglik, estimates)]
    result = replace(
        fit_at(
            problem,
            settings,
            optimum,
            history,
            [*compiled(model).system.unused.values(), *cautions],
        ),
        model=problem.model,
        estimates=estimates,
        evaluated=True,
        seed=seed if settings.estimator.samples else None,
        converged=optimum.trouble is None,
        message=verdict.message,
        reasons=(verdict,),
    )
    warn(*cautions, *filter(None, [optimum.trouble]))
    return result


def _prepared(
    model: Model, data: Dataset, settings: Settings, threads: int
) -> tuple[Problem, Settings, list[Finding]]:
    """The problem, the settings that suit it, and what deserves a warning."""
    problem = Problem(Kernel(*bind(model, data), settings.solver, threads))
    _check_values(problem)
    cautions = model_cautions(problem.kernel)
    estimator, reason = settings.estimator.suited_to(problem)
    if reason is not None:
        settings = replace(settings, method=estimator.name)
        cautions.append(reason)
    return problem, settings, cautions


def _check_values(problem: Problem) -> None:
    """For data that were read under another model, whose transforms may differ."""
    if np.isfinite(problem.measured.value).all():
        return
    data = problem.kernel.data
    row = np.arange(len(data.time))[observed_rows(data)][
        np.argmin(np.isfinite(problem.measured.value[0]))
    ]
    name = data.observables[data.observable[row]]
    transform = problem.model.observations[name].transform
    raise DataError(
        f"The value {data.value[row]:g} of {name!r} at {place_of(data, row)} is not "
        f"{TRANSFORMS[transform].domain}, so the {transform} transform cannot take it."
    )
