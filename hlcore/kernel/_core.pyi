from collections.abc import Callable
from typing import Any

from hlcore._arrays import Array
from hlcore.kernel._arrow import Eliminated
from hlcore.kernel._batch import Batch
from hlcore.kernel._layout import Layout
from hlcore.kernel._mixture import Mixture
from hlcore.kernel._schedule import Schedule
from hlcore.kernel.equations._tape import Tape
from hlcore.model._observation_model import Measured

ENUMERATIONS: dict[str, bytes]

def lanes(instruction_set: int) -> int: ...

class Crew:
    def __len__(self) -> int: ...
    def enlist(self) -> int: ...
    def serve(self, ticket: int) -> None: ...
    def dismiss(self) -> None: ...

class Engine:
    def __init__(self, tape: Tape, layout: Layout, schedule: Schedule) -> None: ...

class Call:
    def __init__(
        self,
        engine: Engine,
        options: tuple[int, int, float, float, float, int],
        routines: Array,
        measured: Measured | None,
        mixture: Mixture | None,
        poll: Callable[[], None],
        crew: Crew | None,
    ) -> None: ...
    @property
    def cost(self) -> tuple[int, int, int]: ...

def run_jobs(call: Call, batch: Batch) -> None: ...
def form_locals(
    local_of: Array, design: Array, offset: Array, theta: Array, loading: Array, u: Array
) -> Array: ...
def eliminate(
    state: Any,
    local_of: Array,
    design: Array,
    damped: bool,
    begin: int,
    end: int,
    result: Eliminated,
) -> None: ...
def solve_definite(
    matrices: Array, sides: Array, relative_ridge: float, ridge: Array
) -> tuple[Array, Array]: ...
def judge_step(state: Any, trial: Any, small_gain: float, common: bool, gain: Array) -> Array: ...
def raised_damping(damping: Array, chosen: Array) -> Array: ...
def climb(
    call: Call,
    state: Any,
    subjects: Array,
    order: Array,
    settings: tuple[bool, float, int, float, float],
) -> None: ...
def local_normals(
    information: Array,
    loading: Array,
    run: int,
    gradient: Array | None,
    u: Array | None,
    is_exact: bool,
    result: Any,
) -> None: ...
def linearised_width(
    helpers: Crew | None, state: Any, shift: Array
) -> tuple[Array, Array, Array]: ...
def score_peaks(
    helpers: Crew | None,
    state: Any,
    variances: Any,
    mode: Array,
    gradient: Array,
    covariance: Array,
    width: Any,
    integral: Any,
) -> Array: ...
def linearise(
    problem: Any, variances: Any, loading: Array, information: Array, gradient: Array
) -> tuple[Array, Array, float]: ...
def move_chains(
    call: Call,
    chains: Any,
    kind: int,
    draws: Array,
    slack: Array,
    shape: Array | None,
    size: Array | None,
) -> None: ...
def iterate(
    call: Call,
    cohort: Any,
    target: Any,
    axis: int,
    draws: Array,
    slack: Array,
    learning_rate: float,
) -> None: ...

class ResponseView:
    covariance: Array
    gain: Array
    def __init__(
        self, helpers: Crew | None, target: Any, variances: Any, information: Array, gradient: Array
    ) -> None: ...
    def score(self, helpers: Crew | None, u: Array, gradient: Array) -> tuple[Array, Array]: ...
    def carry(self, helpers: Crew | None, to: ResponseView, u: Array) -> Array: ...
    def tally(
        self, helpers: Crew | None, cohort: Any, curvature: Array, centre: Array, regression: Any
    ) -> Array: ...

def place(guide: Any, placed: Any) -> None: ...
def pull_back(
    guide: Any, placed: Any, gradient: Array, by_theta: Array, by_loading: Array, by_z: Array
) -> None: ...
