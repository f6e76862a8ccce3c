"""Doses and resets, with NONMEM's meanings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hlcore._arrays import Array
from hlcore._errors import DataError, listed
from hlcore.data._dataset import Doses
from hlcore.data._numbers import NumberReader
from hlcore.data._roles import folded
from hlcore.data._table import Table

MAX_ADDITIONAL_DOSES = 10_000_000


class Events(NamedTuple):
    doses: Doses | None
    may_observe: Array  # by EVID and MDV
    zero_is_blank: Array  # a dose row with no EVID to say that it is not an observation


def read_events(reader: NumberReader, roles: Mapping[str, str], states: tuple[str, ...]) -> Events:
    table = reader.table
    zeros = np.zeros(len(table))
    if roles.keys().isdisjoint(("amount", "evid", "mdv")):
        return Events(None, zeros == 0, zeros != 0)

    def numbers(role: str, rows: Array | bool = True) -> Array:
        return np.nan_to_num(reader.numbers(roles[role], rows)) * rows if role in roles else zeros

    def refuse(rows: Array, role: str, problem: str) -> None:
        if role in roles:
            table.fault(rows, roles[role], problem)

    amount, evid, mdv = numbers("amount"), numbers("evid"), numbers("mdv")
    dosed = amount > 0
    refuse(amount < 0, "amount", "is negative.")
    refuse(~np.isin(evid, range(5)), "evid", "is not supported: EVID is 0, 1, 2, 3 or 4.")
    refuse(~np.isin(mdv, (0, 1)), "mdv", "is not supported: MDV is 0 or 1.")
    if "evid" in roles:
        lacks_amount = table.is_blank(roles["amount"]) if "amount" in roles else True
        refuse(
            np.isin(evid, (1, 4)) & lacks_amount,
            "evid",
            "marks a dose, but there is no amount (AMT).",
        )
        stated = ~table.is_blank(roles["evid"])
        refuse(
            dosed & stated & np.isin(evid, (0, 2, 3)),
            "amount",
            "is a dose on a row whose EVID is not 1 or 4.",
        )

    refuse(
        numbers("steady_state") != 0,
        "steady_state",
        "is not supported: give steady-state dosing (SS) by ADDL and II.",
    )
    rate, duration = numbers("rate", dosed), numbers("duration", dosed)
    refuse(
        rate < 0, "rate", "is not supported: a negative RATE asks for a modelled rate or duration."
    )
    refuse(
        (duration < 0) | ((duration > 0) & (rate > 0)),
        "duration",
        "is negative, or stands beside a RATE.",
    )
    if "duration" in roles and folded(roles["duration"]) == "duration":  # of an illness, perhaps
        elsewhere = (reader.read(roles["duration"]).value > 0) & ~dosed
        refuse(
            elsewhere,
            "duration",
            "stands on a row with no dose. If it is no infusion's, list it in [data] ignore.",
        )
    rate = np.divide(amount, duration, out=rate.copy(), where=duration > 0)
    additional, interval = numbers("additional", dosed), numbers("interval", dosed)
    refuse((additional < 0) | (additional % 1 != 0), "additional", "is not a count of doses.")
    refuse((additional > 0) & (interval <= 0), "additional", "needs a positive interval (II).")
    refuse(
        (additional > 0) & (evid == 4),
        "additional",
        "is not supported with EVID 4: write the reset as an EVID 3 row.",
    )
    if additional.sum() > MAX_ADDITIONAL_DOSES:
        raise DataError(
            f"ADDL expands to {additional.sum():,.0f} doses, past the limit of "
            f"{MAX_ADDITIONAL_DOSES:,}."
        )
    if (
        "route" in roles
        and "compartment" not in roles
        and len(np.unique(numbers("route", dosed)[dosed])) > 1
    ):
        raise DataError(
            f"Column {roles['route']!r} gives several routes, which is not supported. If they are "
            f'the numbers of the states, set compartment = "{roles["route"]}" under [data].'
        )

    compartment = np.zeros(len(table), dtype=np.int32)
    if "compartment" in roles and states:
        compartment = _compartments(table, roles["compartment"], dosed, states)
    reset = evid >= 3
    doses = Doses(amount * dosed, rate, compartment, additional, interval, reset)
    return Events(doses if dosed.any() or reset.any() else None, (evid == 0) & (mdv == 0), dosed)


def state_position(label: str, states: tuple[str, ...]) -> int:
    """The state that a CMT cell names or numbers, or -1."""
    if label in states:
        return states.index(label)
    number = pd.to_numeric(label, errors="coerce")
    return int(number) - 1 if number in range(1, len(states) + 1) else -1


def _compartments(table: Table, column: str, dosed: Array, states: tuple[str, ...]) -> Array:
    codes, labels = table.labels(column)
    # As in NONMEM, 0 or nothing means the default, which is the first state.
    positions = [0 if label == "0" else state_position(label, states) for label in labels]
    compartment = np.array([*positions, 0], dtype=np.int32)[codes] * dosed
    choices = listed((f"{k} or {name}" for k, name in enumerate(states, 1)), 12)
    table.fault(compartment < 0, column, f"is not a state of the model. They are: {choices}.")
    return compartment


def row_order(
    table: Table, roles: Mapping[str, str], subject: Array, time: Array, doses: Doses | None
) -> Array | slice:
    """By subject, time and file order. A reset keeps its place, and may restart the clock."""
    occasion = subject
    if doses is not None and doses.reset.any():
        by_subject = np.argsort(subject, kind="stable")
        opens = doses.reset[by_subject] | (np.diff(subject[by_subject], prepend=-1) != 0)
        occasion = np.empty(len(subject), dtype=np.int64)
        occasion[by_subject] = np.cumsum(opens)
        reset_time = np.full(occasion.max() + 1, -np.inf)
        reset_time[occasion[doses.reset]] = time[doses.reset]
        table.fault(
            time < reset_time[occasion],
            roles["time"],
            "is earlier than the reset (EVID 3 or 4) above it.",
        )
    if doses is not None and "occasion" in roles:
        spans = (
            pd.Series(time)
            .groupby([occasion, table.labels(roles["occasion"])[0]])
            .agg(["min", "max"])
        )
        spans = spans.sort_values(["min", "max"])
        if (spans["min"] < spans["max"].groupby(level=0).shift()).any():
            raise DataError(
                f"The occasions in column {roles['occasion']!r} overlap in time, so their doses "
                "would be stacked. Begin each with EVID 3 or 4, or list the column in [data] "
                "ignore."
            )
    steps = np.diff(occasion)
    if ((steps > 0) | ((steps == 0) & (time[1:] >= time[:-1]))).all():
        return slice(None)
    return np.lexsort((time, occasion))
