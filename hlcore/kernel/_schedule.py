"""Packs a timeline into the stops and segments of src_c/hlcore.h."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hlcore._arrays import Array, offsets, run_starts
from hlcore.data._dataset import Dataset
from hlcore.data._rows import observed_rows, occasion_starts
from hlcore.kernel._doses import PackedDoses
from hlcore.kernel._layout import Layout
from hlcore.kernel._timeline import Timeline
from hlcore.model._system import System

_STOP = np.dtype(
    [
        ("time", np.float64),
        ("reset_segment", np.int32),
        ("segment", np.int32),
        ("action", np.int32),
        ("first_dose", np.int32),
        ("n_doses", np.int32),
        ("lag_segment", np.int32),
        ("n_observations", np.int32),
        ("opens_window", np.int32),
    ],
    align=True,
)


@dataclass(frozen=True, eq=False)
class Schedule:
    first_stop: Array
    first_observation: Array
    stops: Array
    segments: Array  # [classes, segments, inputs]
    doses: Array
    accumulates: Array | None
    output: Array


def build_schedule(
    data: Dataset,
    system: System,
    timeline: Timeline,
    layout: Layout,
    covariates: Mapping[str, Array],
    columns: Mapping[str, Array],
    doses: PackedDoses,
    is_sink: Array,
) -> Schedule:
    """`covariates` holds each effect's, and `columns` the system's, by data row."""

    def weights_at(rows: Array, treated: Array) -> list[Array]:
        weights = []
        for local in layout.locals:
            weight = np.full(len(rows), 1 / local.covariate_size)
            if local.role == "varying":
                weight *= covariates[str(local.effect)][rows]
            weights.append(weight * treated if local.treatment else weight)
        return weights

    treated, resets = timeline.time >= 0, np.flatnonzero(timeline.initial_row >= 0)
    varying = [
        covariates[str(k.effect)][timeline.row] for k in layout.locals if k.role == "varying"
    ]
    inputs = _inputs_at(data, system, columns, timeline.row, timeline.time)
    begins = run_starts(treated, *varying, *inputs)
    running = weights_at(timeline.row[begins], treated[begins]) + [k[begins] for k in inputs]
    initial_rows = timeline.initial_row[resets]
    initial = weights_at(initial_rows, np.zeros(len(resets)))
    initial += _inputs_at(data, system, columns, initial_rows, timeline.time[resets])

    stops = np.zeros(len(treated), dtype=_STOP)
    stops["time"], stops["n_observations"] = timeline.time, timeline.n_observations
    stops["opens_window"] = timeline.opens_window
    stops["action"], stops["first_dose"] = timeline.action, doses.first[timeline.dose_row]
    stops["n_doses"] = np.diff(doses.first)[timeline.dose_row] * (timeline.dose_row >= 0)
    stops["segment"], stops["reset_segment"] = np.cumsum(begins) - 1, -1
    stops["reset_segment"][resets] = np.count_nonzero(begins) + np.arange(len(resets))
    dosing = np.flatnonzero(stops["n_doses"])
    _, first, of_row = np.unique(timeline.dose_row[dosing], return_index=True, return_inverse=True)
    stops["lag_segment"][dosing] = stops["segment"][dosing[first][of_row]]
    first_stop = np.append(np.flatnonzero(run_starts(timeline.subject)), len(stops))
    return Schedule(
        first_stop=first_stop.astype(np.int64),
        first_observation=offsets(timeline.n_observations)[first_stop],
        stops=stops,
        segments=np.ascontiguousarray(np.hstack([running, initial]).T)[None],
        doses=doses.entries,
        accumulates=_accumulating(data, doses, is_sink),
        output=data.observable[observed_rows(data)].astype(np.int32, copy=False),
    )


def _inputs_at(
    data: Dataset, system: System, columns: Mapping[str, Array], rows: Array, times: Array
) -> list[Array]:
    """The values of `system.inputs` from these times on, at which these rows are in force."""
    values, slopes = {name: column[rows] for name, column in columns.items()}, []
    if not system.interpolated:
        return list(values.values())
    # Under backward carrying the row in force is the next one, and a line starts at the one before.
    rows = rows - ((data.time[rows] > times) & ~occasion_starts(data)[rows])
    since = np.maximum(times, data.time[rows])
    moments = np.flatnonzero(occasion_starts(data) | run_starts(data.time))
    following = np.append(moments, 0)[np.searchsorted(moments, rows, side="right")]
    span = data.time[following] - data.time[rows]
    runs = (span > 0) & ~occasion_starts(data)[following] & (times >= data.time[rows])
    for name in system.interpolated:
        rise = columns[name][following] - columns[name][rows]
        slopes.append(np.divide(rise, span, out=np.zeros(len(rows)), where=runs))
        values[name] = columns[name][rows] + slopes[-1] * (since - data.time[rows])
    return [*values.values(), *slopes, since]


def _accumulating(data: Dataset, doses: PackedDoses, is_sink: Array) -> Array | None:
    """A state that only collects, as an area under the curve does, is left out of steady states."""
    if data.doses is None or not data.doses.steady.any():
        return None
    is_steady = np.repeat(data.doses.steady > 0, np.diff(doses.first))
    is_dosed = np.isin(np.arange(len(is_sink)), doses.entries["state"][is_steady])
    return (is_sink & ~is_dosed).astype(np.int32)
