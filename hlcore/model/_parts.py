"""The small immutable parts of a model. Their fields are the keys of the model file."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from hlcore import _checks as check
from hlcore._checks import FrozenMap, settle
from hlcore._errors import ModelError
from hlcore.model._scales import LINKS, TRANSFORMS, quietly


def check_optional_text(owner: object, *names: str) -> None:
    for name in names:
        if getattr(owner, name) is not None:
            check.text(getattr(owner, name), name, ModelError)


def named_parts(kind: type[Any], parts: Any, where: str) -> FrozenMap[Any]:
    return FrozenMap(
        (
            check.text(name, "A name", ModelError),
            check.part(kind, part, f"{where}.{name}", ModelError),
        )
        for name, part in check.table(parts, where, error=ModelError).items()
    )


@dataclass(frozen=True)
class Effect:
    """A coefficient that is added to a parameter on its link scale, times `covariate`.

    `covariate` is a column or an expression of columns, and 1 if left out. A `treatment` effect
    is off before time 0. With a `reference`, the covariate is a column of categories, and each
    other category gets a coefficient of its own, named `<effect>_<category>`.
    """

    covariate: str | None = None
    _: KW_ONLY
    value: float = 0.0
    treatment: bool = False
    fixed: bool = False
    reference: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.reference, int):
            settle(self, reference=str(self.reference))
        check_optional_text(self, "covariate", "reference")
        check.flag(self.treatment, "treatment", ModelError)
        check.flag(self.fixed, "fixed", ModelError)
        settle(self, value=check.number(self.value, "value", ModelError))
        if self.reference is not None and self.covariate is None:
            raise ModelError("reference needs a covariate: the column that holds the categories.")


@dataclass(frozen=True)
class Parameter:
    """A parameter of the system, given by `value` (natural scale) or `link_value`.

    `tau` adds a random effect with that standard deviation on the link scale. `fixed` holds the
    population value, and `fixed_tau` holds tau under the methods that would estimate it.
    """

    value: float | None = None
    _: KW_ONLY
    link_value: float | None = None
    link: str = "log"
    tau: float | None = None
    fixed: bool = False
    fixed_tau: bool = False
    effects: Mapping[str, Effect] = field(default_factory=FrozenMap)
    unit: str | None = None

    def __post_init__(self) -> None:
        check.choice(self.link, "link", LINKS, ModelError)
        check.flag(self.fixed, "fixed", ModelError)
        check.flag(self.fixed_tau, "fixed_tau", ModelError)
        check_optional_text(self, "unit")
        if (self.value is None) == (self.link_value is None):
            raise ModelError("Give exactly one of value and link_value.")
        given = "link_value" if self.value is None else "value"
        settle(self, **{given: check.number(getattr(self, given), given, ModelError)})
        if not math.isfinite(self.on_link_scale):
            raise ModelError(
                f"value must be {LINKS[self.link].domain} under the {self.link} link, not "
                f'{self.value:g}. For a parameter of any sign, use link = "identity".'
            )
        if self.tau is not None:
            if check.number(self.tau, "tau", ModelError) <= 0:
                raise ModelError(
                    f"tau must be positive, not {self.tau:g}. For no random effect, leave it out."
                )
            settle(self, tau=float(self.tau))
        elif self.fixed_tau:
            raise ModelError("fixed_tau needs a tau.")
        settle(self, effects=named_parts(Effect, self.effects, "effects"))

    @property
    def on_link_scale(self) -> float:
        if self.link_value is not None:
            return self.link_value
        return float(quietly(LINKS[self.link].forward, self.value))


@dataclass(frozen=True)
class ErrorTerm:
    """The size of an additive or a proportional residual error."""

    value: float
    _: KW_ONLY
    fixed: bool = False

    def __post_init__(self) -> None:
        settle(self, value=check.positive(self.value, "value", ModelError))
        check.flag(self.fixed, "fixed", ModelError)


@dataclass(frozen=True)
class Observation:
    """An observable: its prediction, its residual error, and where the data keep it.

    On the scale of `transform`, the residual SD is sqrt(sigma² + (proportional × prediction)²).
    The limits are in the data's own units.
    """

    predict: str
    _: KW_ONLY
    transform: str | None = None
    sigma: ErrorTerm | float | None = None
    proportional: ErrorTerm | float | None = None
    lower_limit: float | None = None
    upper_limit: float | None = None
    column: str | None = None
    code: str | int | None = None
    censored_column: str | None = None
    limit_column: str | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        check.text(self.predict, "predict", ModelError)
        if isinstance(self.code, int):
            settle(self, code=str(self.code))
        check_optional_text(self, "column", "code", "censored_column", "limit_column", "unit")
        if self.transform is not None:
            check.choice(self.transform, "transform", filter(None, TRANSFORMS), ModelError)
        for name in ("sigma", "proportional"):
            if (term := getattr(self, name)) is not None:
                term = {"value": term} if isinstance(term, numbers.Real) else term
                settle(self, **{name: check.part(ErrorTerm, term, name, ModelError)})
        if not self.error_terms:
            raise ModelError("Give a residual error: sigma, proportional or both.")
        scale = TRANSFORMS[self.transform]
        for name in ("lower_limit", "upper_limit"):
            if (limit := getattr(self, name)) is not None:
                settle(self, **{name: check.number(limit, name, ModelError)})
                if not math.isfinite(quietly(scale.forward, limit)):
                    raise ModelError(
                        f"{name} must be {scale.domain} under the {self.transform} transform."
                    )
        lower, upper = self.lower_limit, self.upper_limit
        if lower is not None and upper is not None and lower >= upper:
            raise ModelError("lower_limit must be below upper_limit.")

    @property
    def error_terms(self) -> dict[str, ErrorTerm]:
        terms = {"sigma": self.sigma, "proportional": self.proportional}
        return {kind: term for kind, term in terms.items() if isinstance(term, ErrorTerm)}
