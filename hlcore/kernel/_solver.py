"""How the equations are integrated."""

from dataclasses import KW_ONLY, dataclass

from hlcore import _checks as check
from hlcore._errors import InputError, listed
from hlcore.kernel import _core
from hlcore.kernel.equations._codes import INSTRUCTION_SETS, SOLVERS

TIGHTEST_RTOL = 1e-13
SCALAR = "scalar"  # the baseline, where it has one lane


def instruction_sets() -> list[str]:
    """List the instruction sets that this machine can run.

    Returns
    -------
    list of str
        Their names, with the fastest last. It is `["scalar"]` where the compiler had no vector
        types, as MSVC has none. Such a build is several times slower.
    """
    lanes = {name: _core.lanes(code) for code, name in enumerate(INSTRUCTION_SETS)}
    return [SCALAR if count == 1 else name for name, count in lanes.items() if count]


@dataclass(frozen=True)
class Solver:
    """The settings of the integrator. Wherever one is taken, its `method` alone will do.

    Parameters
    ----------
    method : {"auto", "rosenbrock", "verner", "rk45", "bdf"}, default "auto"
        The integrator. "auto" takes explicit or implicit steps by stiffness.
    rtol : float, default 1e-06
        The relative tolerance of the error in a step.
    atol : float, default 0.0
        An absolute tolerance, which is added to `rtol` times the state.
    longest_step : float, optional
        A bound on the step. Where a rate depends on `t` other than through polynomials and
        exponentials, it is 1/128 of a subject's span if left out.
    max_steps : int, default 50000
        The most steps between two rows of a subject.
    instruction_set : str, optional
        One of `instruction_sets`. If left out, it is the machine's best.
    generated_code : bool, default True
        Whether written equations are compiled, or else interpreted as a check.
    """

    method: str = "auto"
    _: KW_ONLY
    rtol: float = 1e-6
    atol: float = 0.0
    longest_step: float | None = None
    max_steps: int = 50_000
    instruction_set: str | None = None
    generated_code: bool = True

    def __post_init__(self) -> None:
        check.choice(self.method, "solver", SOLVERS)
        if not TIGHTEST_RTOL <= check.number(self.rtol, "rtol") <= 0.1:
            raise InputError(f"rtol must lie between {TIGHTEST_RTOL:g} and 0.1, not {self.rtol:g}.")
        if check.number(self.atol, "atol") < 0:
            raise InputError(f"atol must not be negative, and it is {self.atol:g}.")
        check.settle(self, rtol=float(self.rtol), atol=float(self.atol))
        check.settle(self, max_steps=min(check.whole(self.max_steps, "max_steps", 1), 2**62))
        check.flag(self.generated_code, "generated_code")
        if self.longest_step is not None:
            check.settle(self, longest_step=check.positive(self.longest_step, "longest_step"))
        if self.instruction_set == SCALAR:
            check.settle(self, instruction_set="baseline")
        if self.instruction_set is not None:
            check.choice(self.instruction_set, "instruction set", INSTRUCTION_SETS)


def as_solver(solver: Solver | str) -> Solver:
    return solver if isinstance(solver, Solver) else Solver(solver)


def instruction_set_code(solver: Solver) -> int:
    available = [name for code, name in enumerate(INSTRUCTION_SETS) if _core.lanes(code)]
    if solver.instruction_set not in (None, *available):
        raise InputError(f"This machine has no {solver.instruction_set}, only {listed(available)}.")
    return INSTRUCTION_SETS.index(solver.instruction_set or available[-1])
