"""What an optimizer sees of a model and its data: the vector theta, and the kernel behind it."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from hlcore._arrays import Array
from hlcore.data._binding import as_measured, transformed
from hlcore.data._rows import observed_rows
from hlcore.estimation._jumps import jumping_locals
from hlcore.estimation._prior import NormalPrior
from hlcore.estimation._tuning import Tuning
from hlcore.kernel._core import form_locals
from hlcore.kernel._kernel import Kernel
from hlcore.kernel._layout import coefficient_values
from hlcore.model._distribution import TERMS
from hlcore.model._model import compiled
from hlcore.model._observation_model import Measured
from hlcore.model._parts import Parameter

# Far from the maximum, Rosenbrock steps this loose still give about five digits.
_SEARCH_LOOSENING = 1e3
_LOOSEST_RTOL = 1e-3
_HIV_LOOSENING = 5  # further: the built-in system's log-likelihoods then still have three decimals
# A standard error of 100 on a log scale says nothing. An identity link's size is only a guess from
# its start, so there the floor is left to rounding.
_FLOOR_WITH_UNIT, _FLOOR_WITHOUT = 1e-4, 1e-20


def information_floor(has_unit: Array, size: Array) -> Array:
    return np.where(has_unit, _FLOOR_WITH_UNIT, _FLOOR_WITHOUT) / size**2


class Problem:
    """Theta holds the estimated coefficients: parameters, effects and the logs of error terms.

    A subject's free locals are design × theta + loading × u, where u is standard normal.
    """

    tuning = Tuning()

    def __init__(self, kernel: Kernel) -> None:
        model, data, layout = kernel.model, kernel.data, kernel.layout
        self.kernel, self.model = kernel, model
        rows, observable = observed_rows(data), kernel.schedule.output
        self.measured = Measured(
            as_measured(model, observable, data.value[rows])[None],
            np.ascontiguousarray(data.censored[rows], dtype=np.int8)[None],
            None
            if data.far_end is None
            else transformed(model, observable, data.far_end[rows])[None],
        )

        values = coefficient_values(model, layout)
        free = np.array(
            [not compiled(model).quantities[name].fixed for name in layout.coefficients]
        )
        self.names = [
            name for name, is_free in zip(layout.coefficients, free, strict=True) if is_free
        ]
        self.kinds = np.array(
            [compiled(model).quantities[name].kind for name in self.names], dtype=str
        )
        # Over a list, as NumPy swallows a Ctrl-C that comes while it makes a string scalar.
        self.is_error = np.array([k in TERMS for k in self.kinds.tolist()], dtype=bool)
        self.start = values[free]
        self.prior = NormalPrior.of(compiled(model).penalties, self.names)
        self.local_of = layout.local_of[free]
        self.design = np.ascontiguousarray(layout.design[:, free])
        self.offset = layout.locals_at(values * ~free)
        self.random_locals = kernel.random_locals
        self.n, self.k, self.r = data.n_subjects, layout.n_free, len(self.random_locals)

        # A change of 1 is large on a log or logit scale. An identity link gives no such yardstick.
        owners = [
            None if local.role in TERMS else model.parameters[local.owner]
            for local in layout.locals
        ]
        self.has_unit = np.array(
            [owner is None or owner.link != "identity" for owner in owners[: self.k]], dtype=bool
        )
        self.theta_has_unit = self.has_unit[self.local_of]
        sizes = np.array([1.0 if owner is None else _large_change(owner) for owner in owners])
        self.local_size = sizes[: self.k]
        spread = np.sqrt(np.einsum("nq,nq->q", self.design, self.design) / self.n)
        self.size = sizes[self.local_of] / np.where(spread > 0, spread, 1.0)
        # For each of theta, the information below which the data say nothing of it.
        self.least_information = information_floor(self.theta_has_unit, self.size)

        solver = kernel.solver
        self.rtol = self.search_rtol = solver.rtol
        if solver.method in ("auto", "rosenbrock"):
            loosened = min(solver.rtol * _SEARCH_LOOSENING, _LOOSEST_RTOL)
            self.search_rtol = max(
                solver.rtol, loosened * (_HIV_LOOSENING if kernel.tape.is_hiv else 1)
            )

    @property
    def has_prior(self) -> bool:
        return bool(np.count_nonzero(self.prior.precision))

    @property
    def spread_sizes(self) -> dict[str, float]:
        """A large change in each tau and kappa."""
        spreads = compiled(self.model).spreads.items()
        return {name: self.local_size[self.random_locals[own[0]]] for name, own in spreads}

    @cached_property
    def jumps(self) -> list[int]:
        """The locals in which the likelihood jumps."""
        return jumping_locals(self.kernel, self.measured, self.local_size)

    def on(self, kernel: Kernel, measured: Measured) -> Self:
        """The same problem with other measurements, such as bootstrap replicas."""
        twin = copy.copy(self)
        twin.kernel, twin.measured = kernel, measured
        return twin

    def of_class(self, position: int) -> Self:
        return self.on(self.kernel.of_class(position), self.measured)

    def loading(self, factor: Array) -> Array:
        """[..., r, r] Cholesky factors of the random effects -> [..., k, r]."""
        loading = np.zeros((*factor.shape[:-2], self.k, self.r))
        loading[..., self.random_locals, :] = factor
        return loading

    def locals(self, theta: Array, u: Array, loading: Array, subjects: Array | slice) -> Array:
        """[groups, subjects, locals], with a further axis where u has one before its last."""
        design, offset = self.design[subjects], self.offset[subjects]
        return form_locals(self.local_of, design, offset, theta, loading, u)

    def by_theta(self, by_locals: Array) -> Array:
        """Derivatives by each subject's locals -> by theta."""
        return by_locals[..., self.local_of] * self.design

    def reported(self, theta: Array) -> Array:
        """Theta on the scale of `Fit.estimates`."""
        return np.where(self.is_error, np.exp(np.minimum(np.maximum(theta, -700), 700)), theta)


def _large_change(parameter: Parameter) -> float:
    if parameter.link != "identity":
        return 1.0
    return max(abs(parameter.on_link_scale), parameter.tau or 0.0, parameter.kappa or 0.0) or 1.0
