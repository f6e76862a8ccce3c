"""A new patient's parameters given that patient's values, as draws.

The unknowns are the patient's random effects and the error of the fit's own estimates, its taus and
error terms among them, so that the intervals allow for both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hlcore import _checks as check
from hlcore._arrays import Array, chi_square_z
from hlcore._errors import DataError
from hlcore._findings import Finding, finding, warn
from hlcore._random import Seed, as_seed, stream
from hlcore.data._binding import bind, categories, first_row_columns
from hlcore.data._columns import filled_covariate
from hlcore.data._dataset import Covariate, Dataset
from hlcore.data._read import read_rows
from hlcore.data._rows import occasion_starts, take_rows
from hlcore.data._spells import after_column_of, rows_of, with_spells
from hlcore.estimation._problem import Problem
from hlcore.estimation.methods._membership import drawn_codes
from hlcore.forecasting._particles import posterior_draws
from hlcore.kernel._batch import Batch
from hlcore.kernel._kernel import Kernel
from hlcore.kernel._threads import thread_count
from hlcore.model._classes import CLASS_DRAW
from hlcore.model._discrete import Discrete
from hlcore.model._hazards import EVENT_FREE
from hlcore.model._model import Model, compiled
from hlcore.model._observation import distribution_of
from hlcore.results._draws import Populations, best_model
from hlcore.results._fit import Fit
from hlcore.results._posterior import uncertainty_of
from hlcore.results._scenario import Steps, coded, observed_at, own_history, with_changes
from hlcore.results._trajectories import curve_kernel, curve_names, traced
from hlcore.results._uncertainty import Uncertainty
from hlcore.simulation._design import Dose

_FEWEST_DRAWS = 100
_IMPROBABLE_Z = 4.5  # about three patients in a million get there by chance


@dataclass(frozen=True, eq=False)
class Patient:
    fit: Fit
    kernel: Kernel  # on this patient's rows
    populations: Populations
    u: Array  # [draws, random effects]
    generator: np.random.Generator

    @property
    def id(self) -> str:
        return self.kernel.data.ids[0]

    def locals(self, kernel: Kernel) -> Array:
        """[draws, 1, locals]"""
        return self.populations.locals(kernel, self.u)

    def future(self, schedule: Steps, doses: Sequence[Dose]) -> Dataset:
        """The patient's own history, with these changes."""
        model, data = self.kernel.model, self.kernel.data
        history = own_history(model, data, 0, int(occasion_starts(data).sum()), True, {})
        return with_changes(history, model, {}, schedule, doses)

    def traced(self, future: Dataset, times: Array) -> tuple[Array, Array]:
        """Curves and arguments. The chance of being free of an event counts from its last row."""
        model, data = self.kernel.model, self.kernel.data
        rows = {name: rows_of(data, name) for name in compiled(model).events}
        points = np.union1d(times, [k for own in rows.values() for k in data.time[own[-1:]]])
        kernel = curve_kernel(self.fit, model, observed_at(future, points))
        curves, arguments = traced(kernel, self.locals(kernel))
        for name, own in rows.items():
            if not len(own):
                continue
            free = curves[..., curve_names(model).index(name + EVENT_FREE)]
            free[:] = np.minimum(free / (free[:, points == data.time[own[-1]]] + 1e-300), 1)
            if not model.observations[name].repeated:
                free *= points < data.time[own][data.value[own] > 0].min(initial=np.inf)
        wanted = np.searchsorted(points, times)
        return curves[:, wanted], arguments[:, wanted]


def patients(fit: Fit, source: Any, draws: int, seed: Seed) -> Iterator[Patient]:
    model, seed = best_model(check.instance(fit, "fit", Fit)), as_seed(seed)
    check.draws(draws, "draws", _FEWEST_DRAWS)
    data = source if isinstance(source, Dataset) else read_rows(source, model, is_whole_trial=False)
    model, data = bind(model, data)
    data = _in_the_fits_terms(fit, model, data)
    warn(*_beyond_the_fit(fit, data))
    uncertainty = uncertainty_of(fit)
    for position in range(data.n_subjects):
        own = take_rows(data, np.flatnonzero(data.subject == position))
        kernel = Kernel(
            model, _event_free_so_far(model, own), fit.settings.solver, thread_count(None)
        )
        yield _sampled(fit, uncertainty, kernel, draws, stream(seed, "forecast", position))


def _event_free_so_far(model: Model, own: Dataset) -> Dataset:
    """A patient with no row of an event has not had it by the last value."""
    last = own.time[own.observable >= 0][-1:]
    for name in compiled(model).events:
        if len(last) and not len(rows_of(own, name)):
            own = with_spells(model, own, name, np.zeros(1, int), last, np.zeros(1))
    return own


def _in_the_fits_terms(fit: Fit, model: Model, data: Dataset) -> Dataset:
    """With the fit's own codes for categories, and an error for one that it never saw."""
    windows = {after_column_of(model, name) for name in compiled(model).events}
    covariates = {name: column for name, column in data.covariates.items() if name in windows}
    for name in dict.fromkeys(use.column for use in compiled(model).columns):
        values, levels = filled_covariate(data, name), data.covariates[name].levels
        if (
            levels
            or name in compiled(model).categorical_columns
            or fit.data.covariates[name].levels
        ):
            distinct, position = np.unique(values, return_inverse=True)
            labels = [levels[int(k)] for k in distinct] if levels else categories(data, name)
            values = np.array([coded(model, fit.data, name, label) for label in labels])[position]
        covariates[name] = Covariate(values, fit.data.covariates[name].levels)
    return replace(data, covariates=covariates)


def _beyond_the_fit(fit: Fit, data: Dataset) -> Iterator[Finding]:
    """Covariates that lie further outside the fitted ones than those spread, as in another unit."""
    used = {use.column for use in compiled(fit.model).columns} - first_row_columns(fit.model)
    for name in sorted(used):
        values, levels = data.covariates[name]
        seen = fit.data.covariates[name].values
        low, high = np.nanmin(seen), np.nanmax(seen)
        is_far = (values < 2 * low - high) | (values > 2 * high - low)
        if is_far.any() and not levels:
            ids = (data.ids[k] for k in np.unique(data.subject[is_far]))
            yield finding(
                "covariate_beyond_fit",
                ids,
                column=name,
                value=values[is_far][0],
                low=low,
                high=high,
            )


def _sampled(
    fit: Fit, uncertainty: Uncertainty, kernel: Kernel, count: int, generator: np.random.Generator
) -> Patient:
    problem, r = Problem(kernel), len(kernel.random_locals)

    def patient(z: Array) -> Patient:
        return Patient(
            fit, kernel, Populations.at(uncertainty, kernel, z[:, r:]), z[:, :r], generator
        )

    def scored(z: Array) -> Batch:
        locals, subject = patient(z).locals(kernel), np.zeros(len(z), dtype=np.int32)
        return kernel.score(locals, problem.measured, subject, order=0, rtol=problem.search_rtol)

    def loglik(z: Array) -> Array:
        return np.where((batch := scored(z)).status == 0, batch.loglik, -np.inf)

    dimension, labels = r + len(uncertainty.moving), int(uncertainty.picks_draws)
    if (z := posterior_draws(loglik, dimension, count, generator, labels)) is None:
        batch = kernel.score(kernel.typical_locals(kernel.model), problem.measured, kernel.subjects)
        cause = f": for a typical subject {batch.cause(0)}" if batch.status[0] else ""
        raise DataError(
            f"The model cannot give the values of subject {kernel.data.ids[0]}{cause}. Check their "
            "units, times and doses."
        )
    # The square of a rare count's residual is far from chi-square.
    families = {distribution_of(each).family for each in kernel.model.observations.values()}
    if (values := kernel.data.n_observations) and Discrete.family not in families:
        # At the mode this sum of squares is chi-square, and a draw adds 1 for each dimension.
        squares = np.mean(scored(z).misfit + values + (z**2 - 1).sum(axis=1))
        if chi_square_z(squares, values) > _IMPROBABLE_Z:
            warn(finding("improbable_patient", kernel.data.ids))
    if kernel.model.classes:
        column = kernel.model.random_effects.index(CLASS_DRAW)
        z[:, column] = drawn_codes(scored(z).class_weights, generator)
    return patient(z)
