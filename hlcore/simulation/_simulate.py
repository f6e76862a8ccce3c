"""New values for the same visits and covariates."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from hlcore._arrays import Array, positions_within
from hlcore._errors import ModelError, warn
from hlcore._random import Seed, as_seed, stream
from hlcore.data._binding import bind, transformed, untransformed
from hlcore.data._dataset import Dataset
from hlcore.kernel._codes import CAUSES
from hlcore.kernel._kernel import Kernel, Measured
from hlcore.kernel._solver import Solver, as_solver
from hlcore.kernel._threads import thread_count
from hlcore.model._model import Model
from hlcore.simulation._design import Design
from hlcore.simulation._enrolment import as_dataset
from hlcore.simulation._limits import assay_limits

MAX_DRAWS = 200


class Replicas(NamedTuple):
    measured: Measured
    uncensored: Array  # [replicas, observations]: the values before any limit is applied
    u: Array  # [replicas, subjects, r]: the standardised random effects
    redraws: Array  # [replicas]


def residual_sd(model: Model, observable: Array, prediction: Array) -> Array:
    sizes = np.array(
        [
            [terms[kind].value if kind in terms else 0.0 for kind in ("sigma", "proportional")]
            for terms in (observation.error_terms for observation in model.observations.values())
        ]
    )
    if not sizes[:, 1].any():
        return np.broadcast_to(sizes[observable, 0], prediction.shape)
    return np.hypot(
        sizes[observable, 0],
        sizes[observable, 1] * np.where(np.isfinite(prediction), prediction, 0),
    )


class Simulator:
    """Draws replicas of a kernel's trial, at the values of `model`, on the transformed scale."""

    def __init__(self, kernel: Kernel, model: Model) -> None:
        self.kernel, self.model = kernel, model
        self.limits = assay_limits(model, kernel.data)
        rows, self._observable = kernel.data._observed, kernel.schedule.output
        self.lower, self.upper = (
            transformed(model, self._observable, side[rows]) for side in self.limits[:2]
        )
        self._typical = kernel.typical_locals(model)
        self._factor = model._cholesky_factor()

    def on(self, kernel: Kernel) -> Self:
        """The same simulator for another thread's copy of the kernel."""
        twin = copy.copy(self)
        twin.kernel = kernel
        return twin

    def draw(self, generators: Sequence[np.random.Generator]) -> Replicas:
        """One replica from each generator."""
        prediction, u, redraws = self.draw_subjects(generators)
        noise = np.array(
            [generator.standard_normal(prediction.shape[1]) for generator in generators]
        )
        exact = prediction + noise * residual_sd(self.model, self._observable, prediction)
        censored = (exact <= self.lower).astype(np.int8) - (exact >= self.upper)
        value = np.fmin(np.fmax(exact, self.lower), self.upper)
        return Replicas(
            Measured(value, censored, np.full(len(self.lower), np.nan)), exact, u, redraws
        )

    def draw_subjects(
        self, generators: Sequence[np.random.Generator]
    ) -> tuple[Array, Array, Array]:
        """Predictions, random effects and redraws. Trials enrol infected people, so a subject who
        has no infected equilibrium, or cannot be solved at all, is drawn again."""
        kernel, first = self.kernel, self.kernel.schedule.first_observation
        u = np.empty((len(generators), len(kernel.subjects), len(self._factor)))
        prediction = np.empty((len(generators), first[-1]))
        pending = np.ones(u.shape[:2], dtype=bool)
        draws = np.zeros(len(generators), dtype=int)
        for attempt in range(MAX_DRAWS if u.size else 1):
            counts = pending.sum(axis=1)
            for index in np.flatnonzero(counts).tolist():
                u[index, pending[index]] = generators[index].standard_normal(
                    (counts[index], u.shape[2])
                )
            draws += counts
            replica, subject = np.nonzero(pending)
            locals = self._typical[subject]
            locals[:, kernel.random_locals] += np.einsum("ab,jb->ja", self._factor, u[pending])
            batch = kernel.predict(locals, subject)
            values, lengths = batch.predictions[:, 0], kernel.observation_counts[subject]
            if attempt == 0:
                prediction[:] = values.reshape(prediction.shape)
            else:
                column = np.repeat(first[subject], lengths) + positions_within(lengths)
                prediction[np.repeat(replica, lengths), column] = values
            # The log of 0 is a fine prediction where a limit will censor it.
            undefined = ~np.isfinite(prediction) & ~(
                (prediction < self.lower) | (prediction > self.upper)
            )
            if not undefined.any():
                return prediction, u, draws - u.shape[1]
            pending = np.zeros_like(pending)
            pending[
                np.nonzero(undefined)[0],
                np.searchsorted(first, np.nonzero(undefined)[1], "right") - 1,
            ] = True
        job = int(np.argmax(pending[replica, subject]))
        cause = batch.cause(job) if batch.status[job] else CAUSES["undefined_prediction"]
        raise ModelError(
            f"Cannot simulate subject {kernel.data.ids[subject[job]]} at these values: {cause}."
        )


def simulate(
    model: Model,
    data: Dataset | Design,
    *,
    seed: Seed = None,
    solver: Solver | str = "auto",
    threads: int | None = None,
) -> Dataset:
    """A trial simulated from `model`, with the visits and covariates of `data` or of a design.

    Values are censored at the same limits as before. A subject with no infected equilibrium is
    drawn again, and `redraws` on the result counts these.
    """
    trial, notes = simulate_quietly(
        model, data, as_seed(seed), as_solver(solver), thread_count(threads)
    )
    for note in notes:
        warn(note)
    return trial


def simulate_quietly(
    model: Model, data: Dataset | Design, seed: int, solver: Solver, threads: int
) -> tuple[Dataset, tuple[str, ...]]:
    generator = stream(seed, "trial")
    model, data = bind(model, as_dataset(data, model, generator))
    simulator = Simulator(Kernel(model, data, solver, threads), model)
    limits, rows = simulator.limits, data._observed
    replicas = simulator.draw([generator])
    drawn = replicas.measured.value[0]
    value, censored = np.full(len(data.time), np.nan), np.zeros(len(data.time), dtype=np.int8)
    value[rows] = untransformed(model, data.observable[rows], drawn)
    censored[rows] = replicas.measured.censored[0]
    value = np.select([censored > 0, censored < 0], [limits.lower, limits.upper], value)
    # A root cannot be negative, so such a draw is known only to lie at or below 0.
    is_root = np.array(
        [o.transform in ("sqrt", "fourth_root") for o in model.observations.values()]
    )
    censored[rows] = np.where(is_root[data.observable[rows]] & (drawn < 0), 1, censored[rows])
    trial = replace(
        data,
        value=value,
        censored=censored,
        far_end=None,
        lower_limit=None if np.isnan(limits.lower).all() else limits.lower,
        upper_limit=None if np.isnan(limits.upper).all() else limits.upper,
        redraws=int(replicas.redraws[0]),
    )
    return trial, limits.notes
