"""Guesses how a file is laid out: its subjects, its times and their unit."""

import math
from typing import Any

import numpy as np

from hlcore import _checks as check
from hlcore._errors import DataError, ModelError, listed
from hlcore.data._headers import time_unit_in, words
from hlcore.data._numbers import missing_codes
from hlcore.data._roles import candidates, named_column, subjects_of
from hlcore.data._sources import open_table
from hlcore.data._wide import lengthened, visit_named
from hlcore.drafting._draft import Clues, Draft
from hlcore.drafting._effects import arm_name_weight
from hlcore.drafting._survey import Survey
from hlcore.model._data_format import DataFormat
from hlcore.model._time_units import unit_named

_ID_WORDS = {"id", "subject", "patient", "participant", "animal", "monkey", "mouse", "no", "code"}
_TIME_WORDS = {"time", "date", "visit"}


def surveyed(source: Any, draft: Draft) -> Survey:
    """Sets the keys of [data], and leaves the id and the time out of the survey's columns."""
    table = open_table(source, settings := _settings(draft))
    table.missing = settings.missing
    _guess_missing(Survey(table, settings), draft)
    table.missing = _settings(draft).missing
    if settings.columns_are is None:
        _guess_spread(Survey(table, settings), draft)
    settings = _settings(draft)
    survey = Survey(lengthened(table, settings, set()), settings)
    id_column = _chosen("id", {k: _id_clues(survey, k) for k in survey.columns}, 1, survey, draft)
    survey.subject = survey.take(id_column)
    clocks = {k: _time_clues(survey, k) for k in survey.columns if survey.varies_within_subjects(k)}
    time_column = _chosen("time", clocks, 2.5, survey, draft)
    survey.time = survey.take(time_column)
    _guess_time_unit(survey, draft, time_column)
    if (within := _guess_numbering(survey, draft)) is not None:
        survey.subject = subjects_of(survey.table, id_column, within)[0]
    return survey


def _settings(draft: Draft) -> DataFormat:
    return check.part(DataFormat, draft.table("data"), "data", ModelError)


def _chosen(role: str, clues: dict[str, Clues], least: float, survey: Survey, draft: Draft) -> str:
    if (column := draft.choose(f"data.{role}", clues, least)) is None:
        raise DataError(
            f"No column looks like the {role}. Name it with --set data.{role}=COLUMN. The columns "
            f"are: {listed(survey.columns, 30)}."
        )
    return named_column(column, survey.table.names, f"[data] {role}")


def _guess_missing(survey: Survey, draft: Draft) -> None:
    numeric = filter(survey.is_numeric, survey.columns)
    if codes := sorted({code for k in numeric for code in missing_codes(survey.values(k))}):
        draft.guess("data.missing", codes, "far below all other values", is_sure=False)


def _guess_spread(survey: Survey, draft: Draft) -> None:
    settings, names = _settings(draft), survey.columns
    visits = [name for name in names if visit_named(name)]
    times = sorted(set(filter(_time_name_weight, names)) - {*visits}, key=names.index)
    if len(visits) > 1 and not times and not settings.time:
        draft.guess("data.columns_are", "visits", f"{listed(visits, 3)} are named like visits")
        if not candidates("id", names, settings):
            draft.guess("data.id", names[0], "the first column", is_sure=False)
    elif times and not candidates("id", names, settings):
        others = [name for name in names if name != times[0]]
        if not survey.repeats(times[0]) and all(map(survey.is_numeric, others)):
            draft.guess("data.columns_are", "subjects", "each time stands once, and no id is named")


def _id_clues(survey: Survey, column: str) -> Clues:
    count, repeats = len(survey.labels(column)), survey.repeats(column)
    if not (count and repeats):
        return {}
    is_usual = bool(candidates("id", [column], DataFormat()))
    is_timely = bool(_time_name_weight(column))
    # Of columns that are constant over runs of rows, the id splits them most finely and evenly.
    shares = np.bincount(codes := survey.codes(column)[survey.codes(column) >= 0]) / len(codes)
    fineness = float(-(shares * np.log(shares)).sum()) / math.log(len(survey.table))
    return {
        "by its name": 2.5 * is_usual or 1.5 * bool(_ID_WORDS & {*words(column)}),
        "its rows stand together": survey.together(column) * min(1, 2 * repeats),
        f"{count:,} values that repeat": 2 * fineness * min(1, 2 * repeats),
        "fractions or times": -1.0 * (is_timely or np.nansum(survey.values(column) % 1) > 0),
    }


def _time_name_weight(column: str) -> float:
    if candidates("time", [column], DataFormat()):
        return 3.0 if "time" in words(column) else 2.5
    return 2.0 * bool(time_unit_in(column) or _TIME_WORDS & {*words(column)})


def _time_clues(survey: Survey, column: str) -> Clues:
    named = {"by its name": _time_name_weight(column)}
    if not survey.is_numeric(column):  # it may hold dates
        return named | {"it varies within subjects": 0.5}
    # Of a day and a week, the finer one is the time and the other a label of the visit.
    fineness = math.log(len(survey.labels(column))) / math.log(len(survey.table))
    return named | {
        "it rises within subjects": max(0, 4 * survey.rises(column) - 2),
        "subjects pass through 0": 0.5 * survey.reaches_zero(column),
        "subjects share its values": 0.5 * min(1, 2 * survey.repeats(column)),
        "it is fine": 0.4 * fineness,
    }


def _guess_time_unit(survey: Survey, draft: Draft, column: str) -> None:
    recorded, wanted = time_unit_in(column), unit_named(draft.get("data.time_unit"))
    if recorded not in (None, wanted):
        draft.guess("data.recorded_time_unit", f"{recorded}s", f"by the name of {column!r}")
    elif not recorded and survey.is_numeric(column) and not draft.get("data.recorded_time_unit"):
        draft.doubts["data.time_unit"] = (
            f"{column!r} names no unit. If it is not in {wanted}s, add recorded_time_unit"
        )


def _guess_numbering(survey: Survey, draft: Draft) -> str | None:
    """An arm in which one id has rows at the same times as in another is another subject's."""
    shared = survey.shared_visits()
    for column in filter(arm_name_weight, survey.columns):
        if shared > 0.25 and survey.shared_visits(column) < shared / 2:
            reason = (
                f"the same ids stand in each {column} at the same times, so they are taken as "
                "different subjects. In a crossover, remove this"
            )
            return draft.guess("data.id_within", column, reason, is_sure=False) or None
    return draft.get("data.id_within") or None
