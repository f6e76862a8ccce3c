"""How a model's coefficients reach a subject: through its few locals.

All effects that are constant for a subject fold into one local for each parameter, and all
treatment effects that are constant from time 0 into another. Each costs the kernel one
sensitivity, however many coefficients share it. Only an effect that varies in time needs its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, run_starts
from hlcore.kernel._core import form_locals
from hlcore.kernel._timeline import Timeline
from hlcore.kernel.equations._codes import KERNEL_DISTRIBUTIONS, KERNEL_TERMS
from hlcore.model._distribution import TERMS
from hlcore.model._model import Model, compiled


class Local(NamedTuple):
    owner: str  # a parameter, or an observable
    role: str  # constant, varying, interpolated, or the kind of error term
    treatment: bool = False
    effect: str | None = None  # that has this local to itself
    covariate_size: float = 1.0  # divides its weight, so that it has no covariate's unit

    @property
    def parameter(self) -> str:
        """The kernel's. An effect whose covariate is interpolated is a parameter of its own."""
        return f"@effect {self.effect}" if self.role == "interpolated" else self.owner


@dataclass(frozen=True, eq=False)
class Layout:
    """The coefficients are the parameters, the effects and the logs of the error terms."""

    locals: tuple[Local, ...]
    n_directions: int
    n_free: int
    parameter_of: Array
    error_locals: Array
    distribution: Array
    adds_errors: Array
    coefficients: tuple[str, ...]
    local_of: Array  # by coefficient
    design: Array  # [subjects, coefficients]: what each is multiplied by

    def locals_at(self, coefficients: Array, subjects: Array | slice = slice(None)) -> Array:
        """[..., coefficients] -> [..., subjects, locals], with no random effect."""
        design, sets = self.design[subjects], coefficients.reshape(-1, coefficients.shape[-1])
        offset = np.zeros((len(design), len(self.locals)))
        no_loading, no_u = np.empty((1, 0, 0)), np.empty((len(sets), len(design), 0))
        locals = form_locals(self.local_of, design, offset, sets, no_loading, no_u)
        return locals.reshape(*coefficients.shape[:-1], *offset.shape)


def coefficient_values(model: Model, layout: Layout) -> Array:
    quantities = [compiled(model).quantities[name] for name in layout.coefficients]
    return np.array([np.log(q.value) if q.kind in TERMS else q.value for q in quantities])


def random_locals(model: Model) -> list[Local]:
    """An occasion's effect varies in time, as that of a covariate that is 1 in it."""
    return [
        Local(effect.owner, "varying", effect=name) if effect.occasion else Local(name, "constant")
        for name, effect in compiled(model).effects.items()
    ]


def build_layout(model: Model, timeline: Timeline, covariates: Mapping[str, Array]) -> Layout:
    """`covariates` holds each effect's covariate by data row."""
    n_subjects = int(timeline.subject[-1]) + 1
    reaches: dict[str, tuple[Local, Array | float]] = {}
    for name, (kind, owner, _, _) in compiled(model).quantities.items():
        if kind == "parameter":
            reaches[name] = Local(owner, "constant"), 1.0
        elif kind in TERMS:
            reaches[name] = Local(owner, kind), 1.0
        elif kind == "effect":
            treatment = model.parameters[owner].effects[name].treatment
            held = _by_subject(timeline, covariates[name], treatment) if name in covariates else 1.0
            is_apart = name in (
                *compiled(model).interpolated_effects,
                *compiled(model).class_effects,
            )
            if held is None or is_apart:
                size = float(np.sqrt(np.mean(np.square(covariates[name])))) or 1.0
                role = "interpolated" if name in compiled(model).interpolated_effects else "varying"
                reaches[name] = Local(owner, role, treatment, name, size), size
            else:
                reaches[name] = Local(owner, "constant", treatment), held

    free = {
        local for name, (local, _) in reaches.items() if not compiled(model).quantities[name].fixed
    }
    free |= {*(random := random_locals(model))}
    ordered = sorted(
        dict.fromkeys([*(local for local, _ in reaches.values()), *random]),
        key=lambda local: (local not in free, local.role in TERMS),
    )
    index = {local: position for position, local in enumerate(ordered)}
    design = np.empty((n_subjects, len(reaches)))
    for column, (_, multiplier) in enumerate(reaches.values()):
        design[:, column] = multiplier
    parameters = compiled(model).kernel_system.parameters
    return Layout(
        locals=tuple(ordered),
        n_directions=sum(local.role not in TERMS for local in free),
        n_free=len(free),
        parameter_of=np.array(
            [-1 if k.role in TERMS else parameters.index(k.parameter) for k in ordered],
            np.int32,
        ),
        error_locals=np.array(
            [[index.get(Local(o, kind), -1) for kind in KERNEL_TERMS] for o in model.observations],
            np.int32,
        ),
        distribution=np.array(
            [
                KERNEL_DISTRIBUTIONS.index(
                    f"repeated_{o.distribution}" if o.repeated else o.distribution
                )
                for o in model.observations.values()
            ],
            np.int32,
        ),
        adds_errors=np.array([o.combine == "sum" for o in model.observations.values()], np.int32),
        coefficients=tuple(reaches),
        local_of=np.array([index[local] for local, _ in reaches.values()], np.int32),
        design=design,
    )


def _by_subject(timeline: Timeline, covariate: Array, treatment: bool) -> Array | None:
    """Each subject's one value of a covariate while its effect is on, or None if it varies."""
    subject, rows = timeline.subject, timeline.row
    if treatment:
        # A subject's first stop only sets the initial state, which treatment does not reach.
        treated = (timeline.time >= 0) & ~run_starts(subject)
        subject, rows = subject[treated], rows[treated]
    values = covariate[rows]
    held = np.zeros(timeline.subject[-1] + 1)
    held[subject] = values
    return held if np.array_equal(held[subject], values) else None
