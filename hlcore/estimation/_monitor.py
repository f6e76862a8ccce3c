"""The optimizer's record, its budget of iterations, and the user's callback."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from hlcore._findings import Finding, finding


@dataclass(frozen=True)
class Progress:
    """What a callback is told.

    Attributes
    ----------
    phase : str
        The phase of the search, or "bootstrap".
    iteration : int
        The iterations so far, or in the bootstrap the finished replicas.
    loglik : float
        The objective at this point.
    estimates : dict
        The values at this point.
    """

    phase: str
    iteration: int
    loglik: float
    estimates: Mapping[str, float]


Callback: TypeAlias = Callable[[Progress], Any]
# Put off until they are wanted, as most starts' histories never are.
Estimates: TypeAlias = Callable[[], Mapping[str, float]]


@dataclass
class Monitor:
    max_iterations: int
    callback: Callback | None = None
    stopped: bool = False
    is_spent: Callable[[], bool] | None = None  # a further limit, on one stage of a search
    _steps: list[tuple[str, float, Estimates]] = field(default_factory=list)

    @property
    def may_continue(self) -> bool:
        if self.is_spent is not None and self.is_spent():
            return False
        # The first entry is the start, and no iteration.
        return not self.stopped and len(self._steps) <= self.max_iterations

    @property
    def history(self) -> list[Progress]:
        with np.errstate(all="ignore"):
            return [self._progress(iteration) for iteration in range(len(self._steps))]

    def _progress(self, iteration: int) -> Progress:
        phase, loglik, estimates = self._steps[iteration]
        return Progress(phase, iteration, loglik, estimates())

    def record(self, phase: str, loglik: float, estimates: Estimates) -> None:
        self._steps.append((phase, loglik, estimates))
        if self.callback is not None and self.callback(self._progress(len(self._steps) - 1)):
            self.stopped = True

    def reason_to_stop(self) -> Finding | None:
        if self.stopped:
            return finding("stopped")
        if not self.may_continue:
            return finding("iteration_limit", limit=self.max_iterations)
        return None
