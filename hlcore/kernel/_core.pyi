from collections.abc import Callable
from typing import Any

from hlcore._arrays import Array
from hlcore.kernel._arrow import Eliminated
from hlcore.kernel._batch import Batch
from hlcore.kernel._layout import Layout
from hlcore.kernel._schedule import Schedule
from hlcore.kernel.equations._tape import Tape

ENUMERATIONS: dict[str, bytes]

def lanes(instruction_set: int) -> int: ...

class Crew:
    def __len__(self) -> int: ...
    def enlist(self) -> int: ...
    def serve(self, ticket: int) -> None: ...
    def dismiss(self) -> None: ...

class Engine:
    def __init__(self, tape: Tape, layout: Layout, schedule: Schedule) -> None: ...
    def run(
        self,
        batch: Batch,
        options: tuple[int, int, float, float, float, int],
        routines: Array,
        poll: Callable[[], None],
        helpers: Crew | None = None,
    ) -> None: ...

def eliminate(
    local_of: Array,
    design: Array,
    loading: Array,
    u: Array,
    gradient: Array,
    curvature: Array,
    damping: Array | None,
    result: Eliminated,
) -> None: ...
def local_normals(
    information: Array, loading: Array, gradient: Array, u: Array, result: Any
) -> None: ...
def solve_definite(matrices: Array, sides: Array, definite: Array) -> None: ...
def judge_step(
    old: Any, new: Any, curvature: Array, damping: Any, small_gain: float, result: Any
) -> None: ...
def place(guide: Any, placed: Any) -> None: ...
def pull_back(
    guide: Any, placed: Any, gradient: Array, by_theta: Array, by_loading: Array, by_z: Array
) -> None: ...
def adapt_damping(poor: Array, good: Array, damping: Array) -> None: ...

class Climb:
    def __init__(
        self,
        state: Any,
        index: tuple[Array, ...],
        has_unit: Array,
        longest_step: float,
        noise: float,
    ) -> None: ...
    def propose(self, target: float) -> tuple[Array, Array, Array]: ...
    def settle(self, batch: Batch) -> None: ...
