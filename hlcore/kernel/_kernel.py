"""One model on one set of visits, ready to be evaluated for any batch of subjects and locals."""

import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from hlcore._arrays import Array, offsets
from hlcore._errors import InputError
from hlcore.data._binding import covariate_values, in_class
from hlcore.data._columns import column_as_used
from hlcore.data._dataset import Dataset
from hlcore.data._occasions import occasion_indicators
from hlcore.data._spells import risk_columns, window_openings
from hlcore.kernel import _core
from hlcore.kernel._batch import Batch
from hlcore.kernel._doses import pack_doses
from hlcore.kernel._layout import Local, build_layout, coefficient_values, random_locals
from hlcore.kernel._mixture import Mixture
from hlcore.kernel._schedule import build_schedule
from hlcore.kernel._solver import Solver, instruction_set_code
from hlcore.kernel._threads import Poll, helpers_kept, never_stop
from hlcore.kernel._timeline import build_timeline
from hlcore.kernel.equations._codes import (
    INSTRUCTION_SETS,
    PROGRAMS,
    SOLVERS,
)
from hlcore.kernel.equations._fading import Scoring
from hlcore.kernel.equations._machine_code import routines_of
from hlcore.kernel.equations._tape import compile_tape
from hlcore.model._classes import class_parameters
from hlcore.model._model import Model, compiled
from hlcore.model._observation_model import Measured
from hlcore.model._system import System

_SECONDS_PER_THREAD = 3e-4  # less work than this does not repay waking one
_WIDEST_BLOCK = 8
_MOST_NUMBERS = 1e9  # in one call's answer, which is 8 GB
_CALL_EFFORT, _ENTRY_EFFORT = 400.0, 0.02
_INTERPRETED = np.zeros(len(PROGRAMS), dtype=np.uintp)


def _inputs(model: Model, data: Dataset, system: System) -> tuple[dict[str, Array], ...]:
    """By row: each effect's covariate, and each of the system's columns."""
    covariates = {k: covariate_values(data, k, f) for k, f in compiled(model).covariates.items()}
    columns = {name: column_as_used(data, use) for name, use in system.columns.items()}
    return covariates | occasion_indicators(model, data), columns


class Kernel:
    """Expects a model and data that `bind` has matched."""

    def __init__(
        self,
        model: Model,
        data: Dataset,
        solver: Solver,
        threads: int,
        system: System | None = None,
    ) -> None:
        """`system` stands in for the model's own, to watch some of its curves."""
        self.model, self.data, self.solver, self.threads = model, data, solver, threads
        self.poll: Poll = never_stop
        self.effort = 0.0  # spent on scores: about microseconds, but counted, so that it repeats
        system = system or compiled(model).kernel_system
        by_class = [_inputs(model, in_class(model, data, k), system) for k in self.class_positions]
        inputs = [values for own in by_class for table in own for values in table.values()]
        timeline = build_timeline(data, inputs, system.stated_start, window_openings(model, data))
        covariates = by_class[0][0]
        self.layout = layout = build_layout(model, timeline, covariates)
        directions = tuple(local.parameter for local in layout.locals[: layout.n_directions])
        errors = [set(observation.error_terms) for observation in model.observations.values()]
        self._n_states = len(system.states)
        scoring = Scoring(
            tuple(
                output
                for output, kinds in enumerate(errors)
                if kinds - {"df", "missed"} == {"sigma"}
            ),
            not any(local.treatment or local.effect for local in layout.locals),
        )
        self.tape = compile_tape(system, compiled(model).kernel_links, directions, scoring)
        doses = pack_doses(model, data)
        self.unused_dose_settings = doses.unused
        risks, is_sink = risk_columns(model, data), self.tape.is_sink
        schedules = [
            build_schedule(data, system, timeline, layout, own, columns | risks, doses, is_sink)
            for own, columns in by_class
        ]
        segments = np.concatenate([k.segments for k in schedules])  # all that the classes differ in
        self.schedule = replace(schedules[0], segments=segments)
        self.initial_rows = timeline.initial_row[self.schedule.first_stop[:-1]]
        self.subjects = np.arange(len(data.ids), dtype=np.int32)
        self.observation_counts = np.diff(self.schedule.first_observation)
        self._engine = _core.Engine(self.tape, layout, self.schedule)
        self.mixture = None
        if model.classes:
            *shares, draw = (
                layout.locals.index(Local(k, "constant")) for k in class_parameters(model.classes)
            )
            self.mixture = Mixture(np.array(shares, np.int32), draw, self.class_positions)
        self._instruction_set = instruction_set_code(solver)
        self._seconds_per_solve = 1e-7 * len(self.schedule.stops) / len(data.ids)

    @property
    def class_positions(self) -> range:
        """The last is that of the subjects in none."""
        return range(len(self.model.classes) + 1)

    def of_class(self, position: int) -> Self:
        """Its likelihood is that of the values and this class together."""
        assert self.mixture is not None
        twin = copy.copy(self)
        twin.mixture = self.mixture._replace(summed=range(position, position + 1))
        return twin

    def initial_weights(self, locals: Array) -> Array:
        """[..., subjects, locals]: what each local is multiplied by at its subject's start."""
        first = self.schedule.stops["reset_segment"][self.schedule.first_stop[:-1]]
        classes = 0 if self.mixture is None else self.mixture.classes_of(locals)
        return self.schedule.segments[classes, first, : len(self.layout.locals)]

    def for_one_thread(self, poll: Poll) -> Self:
        twin = copy.copy(self)
        twin.threads, twin.poll = 1, poll
        return twin

    def with_threads(self, threads: int) -> Self:
        twin = copy.copy(self)
        twin.threads = threads
        return twin

    def impatient(self, max_steps: int) -> Self:
        twin = copy.copy(self)
        twin.solver = replace(self.solver, max_steps=min(max_steps, self.solver.max_steps))
        return twin

    def typical_locals(self, model: Model) -> Array:
        """Each subject's locals at the values of `model`, with no random effect."""
        return self.layout.locals_at(coefficient_values(model, self.layout))

    def subjects_by_count(self) -> Iterator[tuple[Array, Array]]:
        """The subjects with each number of observations, and [subjects, count] of those."""
        for count in np.unique(self.observation_counts[self.observation_counts > 0]):
            subjects = np.flatnonzero(self.observation_counts == count)
            yield subjects, self.schedule.first_observation[subjects, None] + np.arange(count)

    @cached_property
    def random_locals(self) -> list[int]:
        """The local that each random effect is added to."""
        return [self.layout.locals.index(local) for local in random_locals(self.model)]

    def score(
        self,
        locals: Array,
        measured: Measured,
        subject: Array,
        replica: Array | None = None,
        *,
        order: int = 1,
        with_slope: bool = False,
        probes: Array | None = None,
        rtol: float | None = None,
    ) -> Batch:
        """Log-likelihoods. Order 1 adds the gradient and information, and order 2 the Hessian."""
        batch = self._batch(locals, subject, replica, order > 0)
        count, k = len(subject), self.layout.n_free
        batch.loglik, batch.misfit = np.empty(count), np.empty(count)
        if self.mixture is not None:
            batch.class_weights = np.empty((count, len(self.mixture.summed)))
        solves = 1
        if order > 0:
            batch.gradient, batch.information = np.empty((count, k)), np.empty((count, k, k))
        if order > 1:
            batch.hessian = np.empty((count, k, k))
            solves += self.layout.n_directions
        if with_slope:
            batch.information_slope = np.empty((count, k, k, k))
        if probes is not None:
            batch.probes, batch.probe_gradient = (
                np.ascontiguousarray(probes),
                np.empty(probes.shape),
            )
            solves += probes.shape[1]
        batch.effort = self.run(
            _core.run_jobs, (batch,), count * solves, order > 0, measured=measured, rtol=rtol
        )
        return batch

    def predict(
        self,
        locals: Array,
        subject: Array,
        *,
        with_derivatives: bool = False,
        rows_per_state: int = 0,
        keeps_early_rows: bool = False,
    ) -> Batch:
        """Each job's predictions, a row for each observation: the value, then its derivatives.

        With `rows_per_state`, the states are given too, at the first of every so many rows, and the
        derivatives are theirs alone. A job that fails has NaN, or with `keeps_early_rows` only from
        then on.
        """
        batch = self._batch(locals, subject, None, with_derivatives)
        batch.first_row = offsets(self.observation_counts[subject])
        rows, length = int(batch.first_row[-1]), 1 + with_derivatives * self.layout.n_directions
        width = self.tape.n_predictions // len(self.model.observations)
        if rows * (width + self._n_states / (rows_per_state or np.inf)) * length > _MOST_NUMBERS:
            raise InputError(
                f"{rows:,} predictions at once are past the limit. Ask for fewer draws or times."
            )
        batch.arguments = np.empty((rows, width, 1 if rows_per_state else length))
        if rows_per_state:
            batch.rows_per_state = rows_per_state
            batch.states = np.empty((rows // rows_per_state, length, self._n_states))
        self._follow(batch)
        if rows_per_state:  # without the hazards' integrals
            batch.states = batch.states[..., : len(self.model.states)]
        if batch.status.any() and not keeps_early_rows:
            failed = np.repeat(batch.status != 0, np.diff(batch.first_row))
            batch.arguments[failed] = np.nan
            if rows_per_state:
                batch.states[failed[::rows_per_state]] = np.nan
        return batch

    def watch(self, locals: Array, subject: Array) -> Batch:
        """Each job's `records` [watches, 2] of the system's curves, as in src_c/watch.h."""
        batch = self._batch(locals, subject, None, False)
        batch.records = np.empty((len(subject), len(self.tape.watches), 2))
        return self._follow(batch)

    def _batch(
        self, locals: Array, subject: Array, replica: Array | None, derivatives: bool
    ) -> Batch:
        count = len(subject)
        return Batch(
            np.ascontiguousarray(locals, dtype=float).reshape(count, len(self.layout.locals)),
            np.ascontiguousarray(subject, dtype=np.int32),
            np.zeros(count, np.int32)
            if replica is None
            else np.ascontiguousarray(replica, np.int32),
            derivatives,
            status=np.empty(count, dtype=np.int32),
            failure_time=np.empty(count),
            steps=np.empty(count, dtype=np.int64),
        )

    def _routines(self, with_derivatives: bool) -> Array:
        """The built-in system is compiled already, and a closed form has no steps to speed up."""
        if self.tape.is_hiv or not (self._n_states and self.solver.generated_code):
            return _INTERPRETED
        name, lanes = INSTRUCTION_SETS[self._instruction_set], _core.lanes(self._instruction_set)
        return routines_of(self.tape, name, lanes, self.solver.rtol, with_derivatives)

    def _follow(self, batch: Batch) -> Batch:
        """With no score, so each job is in the one class that it has drawn."""
        if self.mixture is not None:
            batch.class_of = self.mixture.classes_of(batch.locals)
        self.run(_core.run_jobs, (batch,), len(batch.subject), batch.with_derivatives)
        return batch

    def run(
        self,
        task: Callable[..., None],
        arguments: tuple[object, ...],
        solves: int,
        with_derivatives: bool,
        *,
        measured: Measured | None = None,
        rtol: float | None = None,
    ) -> float:
        """Has `task`, a function of `_core` that takes a `Call` first, do about so many solves.
        Returns the effort, which counts where there is a score."""
        self.poll()
        solver = self.solver
        options = (
            self._instruction_set,
            SOLVERS.index(solver.method),
            rtol or solver.rtol,
            solver.atol,
            solver.longest_step or 0.0,
            solver.max_steps,
        )
        parts = self._engine, options, self._routines(with_derivatives), measured, self.mixture
        if self.threads == 1:
            task(call := _core.Call(*parts, self.poll, None), *arguments)
        else:  # how many threads take part depends on the clock, but no job's result does
            worthwhile = int(solves * self._seconds_per_solve / _SECONDS_PER_THREAD)
            with helpers_kept(self.threads) as helpers:
                crew = helpers.crew_of(min(worthwhile, self.threads) - 1)
                threads, started = 1 + len(crew), time.perf_counter()
                task(call := _core.Call(*parts, self.poll, crew), *arguments)
                seconds = threads * (time.perf_counter() - started)
            if solved := call.cost[1]:
                self._seconds_per_solve = seconds / max(solved, _WIDEST_BLOCK)
        rounds, _, entries = call.cost
        effort = 0.0 if measured is None else _CALL_EFFORT * rounds + _ENTRY_EFFORT * entries
        self.effort += effort
        return effort
