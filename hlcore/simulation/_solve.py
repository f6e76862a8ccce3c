"""Trajectories for a batch of parameter sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlcore import _checks as check
from hlcore._arrays import Array
from hlcore._errors import InputError
from hlcore._findings import finding, warn
from hlcore._random import stream
from hlcore.data._binding import bind
from hlcore.kernel._kernel import Kernel
from hlcore.kernel._layout import coefficient_values
from hlcore.kernel._solver import Solver, as_solver
from hlcore.kernel._threads import thread_count
from hlcore.kernel.equations._codes import CAUSES, STATUSES
from hlcore.model._distribution import TERMS
from hlcore.model._model import Model, compiled, in_data_units
from hlcore.simulation._design import Arm, Design, Dose, numbers
from hlcore.simulation._enrolment import as_dataset


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns. Its arrays are by parameter set, and then by time.

    Attributes
    ----------
    times : ndarray
        The times, as they were given.
    states : dict of ndarray
        Each state. A set that failed holds NaN.
    predictions : dict of ndarray
        Each observable, in the data's units.
    sensitivities : dict of dict of ndarray
        `sensitivities[state][name]` is the derivative by that value, on the scale of
        `Fit.estimates`.
    status : ndarray of str
        For each set, "ok" or why it failed.
    steps : ndarray of int
        The integrator's steps for each set.
    """

    times: Array
    states: Mapping[str, Array]
    predictions: Mapping[str, Array]
    sensitivities: Mapping[str, Mapping[str, Array]]
    status: Array
    steps: Array

    def to_frame(self) -> pd.DataFrame:
        """Give the solution as a table.

        Returns
        -------
        DataFrame
            One row for each set and time, with a column for each state and observable.

            - `set`, `time`, `status`: The number of the set, the time, and whether the set was
              solved.
        """
        sets, times = len(self.status), len(self.times)
        columns = {"set": np.repeat(np.arange(sets), times), "time": np.tile(self.times, sets)}
        columns |= {
            name: values.ravel() for name, values in {**self.states, **self.predictions}.items()
        }
        return pd.DataFrame(columns | {"status": np.repeat(self.status, times)})


def solve(
    model: Model,
    times: ArrayLike,
    values: Mapping[str, ArrayLike] | pd.DataFrame | None = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    schedule: Mapping[str, Sequence[Sequence[float]]] | None = None,
    doses: Sequence[Dose] = (),
    sensitivities: bool = False,
    solver: Solver | str = "auto",
    threads: int | None = None,
) -> Solution:
    """Solve the model, with no random effect, for each of many sets of values.

    Parameters
    ----------
    model : Model
        The model, whose values are used.
    times : array_like
        The times of interest.
    values : dict or DataFrame, optional
        Numbers, or arrays of one length, for parameters and effects, on the scale of
        `Fit.estimates`. The others keep the model's values.
    covariates : dict, optional
        A value for each covariate.
    schedule : dict, optional
        For each covariate that changes, its steps as [time, value] pairs.
    doses : list of Dose, optional
        The doses.
    sensitivities : bool, default False
        Whether to add the derivatives by every parameter and effect that is not fixed.
    solver : Solver or str, default "auto"
        The integrator's settings, or the name of its method.
    threads : int, optional
        The number of threads. If left out, the CPUs that the process may use, capped by
        OMP_NUM_THREADS.

    Returns
    -------
    Solution
        The states and the predictions. A set that fails gives a warning.

    Examples
    --------
    >>> model = hlcore.library_model("hepatitis_c")
    >>> solution = hlcore.solve(model, [0, 1, 7], {"delta": [-2.0, -1.0]})
    >>> solution.states["V"].shape
    (2, 3)
    """
    visits = numbers(np.ravel(times).tolist(), "times")
    when = np.array(visits)
    arm = Arm(1, covariates=covariates or {}, schedule=schedule or {}, doses=doses)
    if drawn := [name for name, value in arm.covariates.items() if isinstance(value, Mapping)]:
        warn(finding("one_draw_of_covariate", name=drawn[0]))
    check.instance(model, "model", Model, "Read a model file with hlcore.read_model.")
    kernel = _kernel(_ByIdentity(model), arm, visits, as_solver(solver))
    kernel = kernel.with_threads(thread_count(threads))
    model = kernel.model
    layout = kernel.layout
    settable = [k for k in layout.coefficients if compiled(model).quantities[k].kind not in TERMS]
    coefficients = _coefficient_sets(
        coefficient_values(model, layout), layout.coefficients, settable, values
    )
    subject = np.zeros(len(coefficients), dtype=np.int32)
    batch = kernel.predict(
        layout.locals_at(coefficients),
        subject,
        with_derivatives=sensitivities,
        rows_per_state=len(model.observations),
    )

    shape = (len(subject), len(when), len(model.observations))
    states = batch.states.reshape(*shape[:2], *batch.states.shape[1:])
    predictions = batch.predictions[:, 0].reshape(shape)
    if list(visits) != sorted(visits):
        as_given = np.argsort(np.argsort(when, kind="stable"))
        states, predictions = states[:, as_given], predictions[:, as_given]
    states.flags.writeable = False  # two effects may share one view of it
    status = batch.status.copy()
    if not (is_defined := np.isfinite(predictions)).all():
        status[(status == 0) & ~is_defined.all(axis=(1, 2))] = STATUSES.index(
            "undefined_prediction"
        )
    if len(failed := np.flatnonzero(status)):
        cause = (
            batch.cause(failed[0]) if batch.status[failed[0]] else CAUSES["undefined_prediction"]
        )
        warn(
            finding(
                "parameter_sets_failed",
                count=len(failed),
                total=len(status),
                first=failed[0],
                cause=cause,
            )
        )
    varied = {
        name: (1 + layout.local_of[k], layout.design[0, k])
        for k, name in enumerate(layout.coefficients)
        if sensitivities and name in settable and not compiled(model).quantities[name].fixed
    }
    return Solution(
        times=when,
        states={name: states[:, :, 0, i] for i, name in enumerate(model.states)},
        predictions={name: predictions[:, :, o] for o, name in enumerate(model.observations)},
        sensitivities={
            state: {
                name: _scaled(states[:, :, row, i], weight)
                for name, (row, weight) in varied.items()
            }
            for i, state in enumerate(model.states)
            if sensitivities
        },
        status=np.array(STATUSES, dtype=object)[status],
        steps=batch.steps,
    )


@dataclass(frozen=True)
class _ByIdentity:
    """Two models whose parameters stand in different orders are equal, but solve differently."""

    model: Model

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.model is self.model


@lru_cache(maxsize=4)  # a loop over values would spend as long preparing as solving
def _kernel(key: _ByIdentity, arm: Arm, times: tuple[float, ...], solver: Solver) -> Kernel:
    data = as_dataset(Design(arms={"all": arm}, visits=times), key.model, stream(0, "trial"))
    return Kernel(*bind(in_data_units(key.model), data), solver, 1)


def _scaled(values: Array, weight: float) -> Array:
    return values if weight == 1 else values * weight  # a view spares the copy


def _coefficient_sets(
    defaults: Array, names: tuple[str, ...], settable: list[str], values: Any
) -> Array:
    given = (
        dict(values.items())
        if isinstance(values, pd.DataFrame)
        else {}
        if values is None
        else values
    )
    given = check.table(given, "the values", settable)
    try:
        columns = {name: np.asarray(v, dtype=float) for name, v in given.items()}
        count, *_ = np.broadcast_shapes((1,), *{column.shape for column in columns.values()})
    except (ValueError, TypeError):
        raise InputError(
            "The values must be numbers, or arrays of numbers of one length."
        ) from None
    sets = np.repeat(defaults[None], count, axis=0)
    for name, column in columns.items():
        if column.ndim > 1 or not column.size or not np.isfinite(column).all():
            raise InputError(f"The values of {name!r} must be finite numbers, in one dimension.")
        sets[:, names.index(name)] = column
    return sets
