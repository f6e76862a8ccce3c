"""The jobs of one call of the kernel, with their answers."""

from dataclasses import dataclass

from hlcore._arrays import Array
from hlcore.kernel.equations._codes import CAUSES, STATUSES, UNTIMED


@dataclass(eq=False, slots=True)
class Batch:
    """The inputs and outputs of one call: hl_jobs in src_c/hlcore.h."""

    locals: Array
    subject: Array
    replica: Array
    with_derivatives: bool
    status: Array
    failure_time: Array
    steps: Array
    class_of: Array | None = None
    loglik: Array = None  # type: ignore[assignment]
    misfit: Array = None  # type: ignore[assignment]
    gradient: Array = None  # type: ignore[assignment]
    information: Array = None  # type: ignore[assignment]
    hessian: Array = None  # type: ignore[assignment]
    information_slope: Array = None  # type: ignore[assignment]
    probes: Array | None = None
    probe_gradient: Array = None  # type: ignore[assignment]
    first_row: Array = None  # type: ignore[assignment]
    arguments: Array = None  # type: ignore[assignment]
    states: Array = None  # type: ignore[assignment]
    rows_per_state: int = 1
    records: Array = None  # type: ignore[assignment]
    class_weights: Array = None  # type: ignore[assignment]
    effort: float = 0.0

    @property
    def predictions(self) -> Array:
        """Each row's first argument, and then its derivatives."""
        return self.arguments[:, 0]

    def cause(self, job: int) -> str:
        """Why a job failed, as a clause."""
        status = STATUSES[self.status[job]]
        when = "" if status in UNTIMED else f"at time {self.failure_time[job]:.6g} "
        return when + CAUSES[status]
