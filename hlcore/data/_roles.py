"""Which column plays which role."""

import re
from collections.abc import Iterable, Sequence

from hlcore._errors import DataError, listed, suggestion
from hlcore.model._data_format import DataFormat
from hlcore.model._model import Model

# Each role's names, in tiers: a later tier counts only where no earlier one is present.
USUAL_NAMES = {
    "id": (
        "id",
        "subject subjectid subj subjid usubjid patient patientid patid patientnumber "
        "participant participantid pid animal individual ind",
    ),
    "time": ("time", "day days studyday week weeks hour hours", "t", "date visitdate sampledate"),
    "observable": ("observable", "dvid ytype", "output marker biomarker analyte obsid"),
    "value": ("value dv", "y observation result"),
    "censored": ("censored cens", "censor censoring blq bloq bql"),
    "limit": ("limit",),
    "evid": ("evid",),
    "mdv": ("mdv",),
    "amount": ("amt amount",),
    "compartment": ("cmt compartment",),
    "rate": ("rate",),
    "duration": ("dur tinf infusionduration", "duration"),
    "additional": ("addl",),
    "interval": ("ii",),
    "steady_state": ("ss",),
    "route": ("adm admid",),
    "occasion": ("occ occasion",),
}
DOSE_DETAILS = ("rate", "duration", "additional", "interval", "steady_state", "route", "occasion")


def folded(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """The columns called `wanted`: exactly if any is, else in any letter case."""
    names = list(names)
    return [wanted] if wanted in names else [k for k in names if k.casefold() == wanted.casefold()]


def named_column(wanted: str, names: Sequence[str], setting: str) -> str:
    found = matching(wanted, names)
    if len(found) != 1:
        advice = suggestion(wanted, filter(None, names))
        raise DataError(f"The data have no column {wanted!r}, which {setting} names. {advice}")
    return found[0]


def candidates(role: str, names: Iterable[str], settings: DataFormat) -> list[str]:
    if (stated := getattr(settings, role, None)) is not None:
        return matching(stated, names)
    ignored = {name.casefold() for name in settings.ignore}
    usable = {name: folded(name) for name in names if name.casefold() not in ignored}
    for tier in USUAL_NAMES[role]:
        if found := [name for name, plain in usable.items() if plain in tier.split()]:
            return found
    return []


def header_score(names: Sequence[str], settings: DataFormat) -> int:
    """How much a row looks like the header: 2 or more where it has both an id and a time."""
    essentials = sum(bool(candidates(role, names, settings)) for role in ("id", "time"))
    return essentials + (essentials == 2) * sum(map(bool, names))


def find_roles(names: Sequence[str], model: Model) -> dict[str, str]:
    settings = model.data
    roles = {
        role: named_column(stated, names, f"[data] {role}")
        for role in USUAL_NAMES
        if (stated := getattr(settings, role, None)) is not None
    }
    claimed = set(roles.values())
    for observable, observation in model.observations.items():
        for key in ("column", "censored_column", "limit_column"):
            if (stated := getattr(observation, key)) is not None:
                claimed.add(named_column(stated, names, f"the {key} of {observable!r}"))
    used = {use.column for use in model._columns}
    for role in USUAL_NAMES:
        if role in roles or (role in DOSE_DETAILS and "amount" not in roles):
            continue
        found = candidates(role, [name for name in names if name not in claimed], settings)
        if role not in ("id", "time", "amount", "evid", "mdv", *DOSE_DETAILS) or role == "duration":
            found = [name for name in found if name not in used]
        if len(found) > 1:
            raise DataError(
                f"Each of the columns {listed(map(repr, found))} could be the {role}. Choose with "
                f'{role} = "{found[0]}" under [data], or list the others in [data] ignore.'
            )
        if found:
            roles[role] = found[0]
        elif role in ("id", "time"):
            raise DataError(
                f'The data have no {role} column. Name it with {role} = "..." under [data]. '
                f"The columns are: {listed(filter(None, names), 30)}."
            )
    return _without_doubtful_value(roles, names, model)


def _without_doubtful_value(
    roles: dict[str, str], names: Sequence[str], model: Model
) -> dict[str, str]:
    """Settles a file with both a general value column and columns named like the observables."""
    unplaced = [
        name for name, observation in model.observations.items() if observation.column is None
    ]
    own = [
        column
        for name in unplaced
        for column in matching(name, names)
        if column not in model.data.ignore
    ]
    if (
        "value" not in roles
        or model.data.value
        or "observable" in roles
        or set(own) <= {roles["value"]}
    ):
        return roles
    if len(own) == len(unplaced) > 1:
        return {role: column for role, column in roles.items() if role != "value"}
    raise DataError(
        f"Either {roles['value']!r} or {own[0]!r} could hold the values. Choose with value = "
        f'"{own[0]}" under [data].'
    )
