"""Guesses which state each compartment's number means, and says where doses go."""

import numpy as np

from hlcore._errors import listed
from hlcore.data._roles import candidates
from hlcore.drafting._draft import Draft
from hlcore.drafting._survey import Survey
from hlcore.model._data_format import DataFormat
from hlcore.model._model import Model


def dose_codes(survey: Survey) -> tuple[str | None, list[int], list[int]] | None:
    """The column of compartments, its codes on doses, and those on other rows. None: no doses."""
    amounts = candidates("amount", survey.columns, DataFormat())
    if not amounts or not (is_dose := survey.values(amounts[0]) > 0).any():
        return None
    column = next(iter(candidates("compartment", survey.columns, DataFormat())), None)
    if column is None or not survey.is_numeric(column):
        return None, [], []
    code = np.nan_to_num(survey.values(column)).astype(int)
    dosed, sampled = (sorted({*code[rows].tolist()} - {0}) for rows in (is_dose, ~is_dose))
    return column, dosed, sampled


def guess_routes(survey: Survey, draft: Draft, states: tuple[str, ...]) -> None:
    """The compartment that is sampled is the central one, whatever its number."""
    if not states or (found := dose_codes(survey)) is None or draft.get("data.route"):
        return
    column, dosed, sampled = found
    targets = {code: states[code - 1] for code in dosed if 0 < code <= len(states)}
    if "central" in states and len(sampled) == 1 and sampled[0] != states.index("central") + 1:
        targets = {code: "central" if code == sampled[0] else "gut" for code in dosed}
        draft.guess("data.route", column, f"the samples are from {column} {sampled[0]}")
        for code, state in targets.items():
            if state in states:
                draft.tables.setdefault("doses", {})[f"route_{code}"] = {
                    "state": state,
                    "adm": code,
                }
        if len(dosed) == 1 and "doses" not in draft.tables:  # a lone route needs no table
            targets = {dosed[0]: states[0]}
    where = [
        f"those with {column} {code} into {state if state in states else 'no state of this model'}"
        for code, state in targets.items()
    ]
    reasons = draft.doubts if draft.get("data.route") else draft.guesses
    reasons["doses"] = (
        f"Doses go {'as follows: ' + listed(where) if where else 'into ' + states[0]}"
    )


def has_doses(model: Model) -> bool:
    """Whether a library model describes a drug."""
    return "central" in model.states
