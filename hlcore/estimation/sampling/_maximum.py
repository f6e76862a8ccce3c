"""A fit by SAEM, from a rough optimum to the verdict, and the likelihood at given values."""

import math
from dataclasses import replace

import numpy as np

from hlcore._arrays import Array
from hlcore._findings import Finding, finding
from hlcore.estimation._curvature import names_where, whiten
from hlcore.estimation._estimator import Run
from hlcore.estimation._modes import find_modes
from hlcore.estimation._optimum import Derivatives, Optimum, Sampling
from hlcore.estimation._start import move_into_region
from hlcore.estimation._state import State
from hlcore.estimation.marginal._boundary import with_boundaries
from hlcore.estimation.marginal._classes import OverClasses
from hlcore.estimation.marginal._likelihood import Marginal, NoModeError
from hlcore.estimation.marginal._observed import observed_curvature
from hlcore.estimation.sampling._chains import loosest_tolerance
from hlcore.estimation.sampling._importance import SUBJECTS_AT_ONCE, Budget, integrate
from hlcore.estimation.sampling._louis import Tally, sampled_curvature, within_complete_data
from hlcore.estimation.sampling._saem import Saem
from hlcore.estimation.sampling._sampler import Sampler
from hlcore.estimation.sampling._target import Target

_SAMPLING_ITERATIONS = 48
# Decrements: what a verdict allows beside noise, for each unit of it, and at most.
_SLACK, _NOISE_MULTIPLE, _MOST_ALLOWANCE = 0.4, 3.0, 4.0
_SEED_MATTERS = 0.125  # a Monte Carlo error, in standard errors, of which twice is a quarter
_LAST_STEP = 0.05  # of a large change; a ridge may bend within a longer one
_IMPORTANCE_ROUNDS, _DRAWS_IN_ROUND = 24, 128
_FEW_EFFECTIVE_SAMPLES = 20
_KEPT_DRAWS, _DRAWS_IN_ALL = (16, 200), 100_000


def maximise_by_saem(marginal: Marginal, rough: Optimum, run: Run) -> Optimum:
    psi, q, variances = marginal.psi_at(rough.position)[0], marginal.q, marginal.variances
    tuning = marginal.problem.tuning.sampler
    diagonal = q + np.flatnonzero(variances.rows == variances.columns)
    least = np.minimum(tuning.least_tau * marginal.sizes[diagonal], variances.start[diagonal - q])
    psi[diagonal] = np.copysign(np.maximum(np.abs(psi[diagonal]), least), psi[diagonal])
    u = np.linalg.solve(variances.factor(psi[q:]), rough.position.random_effects.T).T
    sampler = _burnt_in(marginal, psi, u, run.seed)
    saem = Saem(sampler, run.monitor)
    for _ in range(tuning.attempts):
        saem.explore()
        tally = Tally(sampler.cohort)
        for look, iterations in enumerate(tuning.smoothing):
            saem.smooth(iterations, tally)
            if not run.monitor.may_continue:
                return _evaluated(sampler, trouble=run.monitor.reason_to_stop())
            optimum, noise = _assessed(sampler, tally)
            # The standard errors need more draws than the estimates, so only a costly fit stops
            # early. Nor is there use in going on where the aim is out of reach.
            aim, most = tuning.quiet * (sampler.leniency - 1), noise.max(initial=0)
            at_best = most * math.sqrt(len(tally.path) / sum(tuning.smoothing))
            if most < aim or (look and at_best > _SEED_MATTERS):
                break
        if optimum.is_at_rest:
            break
    mean = np.mean(tally.path, axis=0)
    step = optimum.derivatives.step
    reach = np.max(np.abs(step) / marginal.sizes, initial=0) / _LAST_STEP
    draws = sampler.carry(tally.draws(), mean, mean + step / max(reach, 1))
    if sampler.are_astray(draws):  # as a straight move takes them off a ridge that bends
        draws = sampler.fresh_draws(tuning.smoothing[0])
    values, jacobian = marginal.reported(sampler.psi)
    curvature = within_complete_data(optimum.derivatives.curvature, marginal, sampler.psi)
    derivatives = optimum.derivatives._replace(jacobian=jacobian, curvature=curvature)
    optimum = _with_likelihood(
        replace(optimum, values=values, derivatives=derivatives), sampler, draws
    )
    run.monitor.record("importance", optimum.loglik, dict(optimum.estimates).copy)
    return _with_seed_caution(with_boundaries(optimum, marginal, sampler.psi), noise)


def _with_seed_caution(optimum: Optimum, noise: Array) -> Optimum:
    """Chains that all miss the same peak agree, so `noise` leaves that out, but the subject's
    effective sample is then small. Its score is taken to be off by as much as a typical subject's
    is, and each of those has 1 / n of the information."""
    unsure = sum(len(k.subjects) for k in optimum.cautions if k.code == "few_effective_samples")
    noise = np.sqrt(noise**2 + unsure / len(optimum.position.random_effects))
    is_noisy = (noise > _SEED_MATTERS) & ~np.isin(optimum.names, optimum.at_boundary)
    if not is_noisy.any():
        return optimum
    names = names_where(optimum.names, is_noisy)
    return optimum.noting(
        [finding("seed_matters", estimates=names, share=2 * noise[is_noisy].max())]
    )


def evaluate_by_sampling(state: State, marginal: Marginal, seed: int) -> Optimum:
    psi = np.append(state.theta, marginal.variances.start)
    sampler = _burnt_in(marginal, psi, state.u[0], seed)
    for _ in range(state.problem.tuning.sampler.peak_searches):
        sampler.cohort.seek_peaks()
        for _ in range(state.problem.tuning.sampler.burn_in):
            sampler.iterate(exploring=True)
    return _evaluated(sampler, None)


def _burnt_in(marginal: Marginal, psi: Array, u: Array, seed: int) -> Sampler:
    factor = marginal.variances.factor(psi[marginal.q :])
    state = State.at(marginal.problem, psi[None, : marginal.q], factor, u[None]).evaluated()
    move_into_region(state)
    find_modes(state, 0.1, 100)
    problem, tuning = marginal.problem, marginal.problem.tuning.sampler
    target = Target(problem, np.arange(problem.n), psi[: marginal.q], factor)
    problem.search_rtol = loosest_tolerance(target, state.u[0, :, None], tuning.tolerance_error)
    sampler = Sampler(marginal, psi, state.u[0], seed)
    for _ in range(tuning.burn_in):
        sampler.iterate(exploring=True)
    return sampler


def _evaluated(sampler: Sampler, trouble: Finding | None) -> Optimum:
    draws = sampler.fresh_draws(_SAMPLING_ITERATIONS if trouble is None else 4)
    marginal, psi = sampler.marginal, sampler.psi
    position = marginal.position_of(psi, sampler.chains.best)
    optimum = Optimum.without_derivatives(
        marginal.names, marginal.reported(psi)[0], np.nan, position, trouble
    )
    return _with_likelihood(optimum, sampler, draws)


def _known_information(sampler: Sampler, psi: Array) -> Array:
    """What the sampled information leans on where it is noisy. The linearised one would take every
    subject's class as known, so with classes it is FOCEI's observed information."""
    linearised, problem = sampler.linearised_information(), sampler.problem
    if not problem.model.classes:
        return linearised
    marginal, rtol = OverClasses(problem, linearised=True), problem.rtol
    try:
        point = marginal.evaluate(psi[None], sampler.chains.best[None], rtol, 1e-6)
    except NoModeError:
        return linearised
    curvature, _ = observed_curvature(marginal, point, rtol)
    is_whole = not (curvature.flat.size or curvature.singular.size)
    return np.linalg.inv(curvature.inverse) if is_whole else linearised


def _assessed(sampler: Sampler, tally: Tally) -> tuple[Optimum, Array]:
    """The verdict at the mean of the path, and each estimate's Monte Carlo error in standard
    errors."""
    marginal, psi = sampler.marginal, np.mean(tally.path, axis=0)
    basis = whiten(_known_information(sampler, psi), marginal.least_information)
    curvature, is_noisy, pliancy = sampled_curvature(
        tally.information(), basis, marginal.problem.prior.precision
    )
    gradient = marginal.with_prior(psi, tally.scores)
    step = curvature.inverse @ gradient
    of_score = tally.noise()
    noise = float(np.sum(of_score @ curvature.inverse * of_score))  # its own decrement
    values, jacobian = marginal.reported(psi)
    allowance = min(_SLACK + _NOISE_MULTIPLE * noise, _MOST_ALLOWANCE)
    derivatives = Derivatives(
        jacobian, tally.scores, curvature, step, float(gradient @ step), allowance
    )
    position = marginal.position_of(psi, sampler.chains.best)
    optimum = Optimum(marginal.names, values, np.nan, position, derivatives)
    variances = np.einsum("ai,ij,aj->a", jacobian, curvature.inverse, jacobian)
    by_seed = ((of_score @ pliancy @ jacobian.T) ** 2).sum(axis=0)
    errors = np.nan_to_num(np.sqrt(by_seed / variances), posinf=0)
    return optimum.noting([finding("noisy_information")] if is_noisy else []), errors


def _with_likelihood(optimum: Optimum, sampler: Sampler, draws: Array) -> Optimum:
    """Also each subject's mode, moments and draws, all at the sampler's psi."""
    problem = sampler.problem
    # Few subjects can afford less error, and many may have more, or the work would grow with their
    # square.
    tuning = problem.tuning.sampler
    variance = tuning.loglik_error**2 / min(max(problem.n, 30), 100)
    target = sampler.chains.target
    in_round = _DRAWS_IN_ROUND * max(SUBJECTS_AT_ONCE // 2 // problem.n, 1)
    effort = tuning.importance_effort * max(tuning.small_trial / problem.n, 1)
    budget = Budget(_IMPORTANCE_ROUNDS, in_round, variance, effort)
    integrals = integrate(target, draws, sampler.seed, budget)
    state = sampler.state(sampler.chains.best).evaluated()
    find_modes(state, 1e-4, 100)
    effects = draws @ target.factor.T
    count = min(int(np.clip(_DRAWS_IN_ALL // problem.n, *_KEPT_DRAWS)), draws.shape[1])
    kept = draws[:, np.linspace(0, draws.shape[1] - 1, count).astype(int)]
    position = sampler.marginal.position_of(sampler.psi, state.u[0])._replace(draws=kept)
    sampling = Sampling(
        math.sqrt(integrals.variance.sum()),
        float(integrals.effective_samples.min()),
        effects.mean(axis=1),
        effects.std(axis=1, ddof=1),
    )
    loglik = float(integrals.loglik.sum())
    optimum = replace(optimum, loglik=loglik, position=position, state=state, sampling=sampling)
    if len(poor := np.flatnonzero(integrals.effective_samples < _FEW_EFFECTIVE_SAMPLES)):
        caution = finding(
            "few_effective_samples",
            least=_FEW_EFFECTIVE_SAMPLES,
            subjects=(problem.kernel.data.ids[k] for k in poor),
        )
        return optimum.noting([caution])
    return optimum
