"""The enumerations of src_c/hlcore.h, as the compiled kernel spells them."""

from hlcore.kernel import _core


def _members(enumeration: str, prefix: str = "HL_") -> tuple[str, ...]:
    """In lower case, and without a closing count such as HL_N_SLOTS."""
    names = map(str.strip, _core.ENUMERATIONS[enumeration].decode().split(","))
    return tuple(k.removeprefix(prefix).lower() for k in names if not k.startswith("HL_N_"))


STATUSES = _members("status")
INSTRUCTION_SETS = _members("instruction_set")
SOLVERS = _members("solver")
LINK_NAMES = _members("link", "HL_LINK_")
ROUTE_SETTINGS = _members("dose_setting")
KERNEL_DISTRIBUTIONS = _members("distribution")
KERNEL_TERMS = _members("term")
OPERATIONS = _members("operation", "HL_OP_")
SLOTS = _members("slot")
PROGRAMS = _members("program")
ON_ANY_ROW = PROGRAMS[PROGRAMS.index("product") :]
ACTIONS = _members("action")
MOVES = _members("move_kind")
WATCH_KINDS = _members("watch_kind")

CAUSES = {
    "no_equilibrium": "there is no infected equilibrium (no steady state with its states positive)",
    "bad_parameter": "a parameter overflowed, or the chance of a miss reached 1",
    "bad_initial_state": "an initial condition is not a finite number",
    "step_underflow": "the solution blows up, or a rate is infinite or undefined there",
    "too_many_steps": "the solver ran out of steps (see Solver's method, atol and max_steps)",
    "undefined_prediction": "a prediction is undefined, such as the log of 0 or less",
    "zero_variance": "the residual SD is 0 (a proportional error needs a sigma at a predicted 0)",
    "overflow": "the log-likelihood or its gradient overflowed",
    "bad_start": "the start time is not a finite number",
    "dose_before_start": (
        "a dose arrives before the system's start (to dose before an infection, start earlier and "
        "write the infection as a switch in t)"
    ),
    "negative_lag": "a dose's lag is negative, or not a finite number",
    "negative_fraction": "a dose's fraction is negative, or not a finite number",
    "bad_infusion": "an infusion's modelled rate or duration is not a positive number",
    "no_steady_state": "the doses have no steady state (some state grows without end, or cycles)",
    "bad_probability": "a probability is not between 0 and 1",
    "bad_mean": "the mean of a count is negative, or not a finite number",
    "bad_cuts": "the cuts of an ordinal outcome are not in rising order",
    "bad_hazard": (
        "a hazard is negative or undefined, or the time at risk begins before the system's start"
    ),
    "impossible_value": "the model gives the recorded value a chance of 0",
    "chatter": (
        "a state chatters at the threshold of a condition, as each side sends it back to the other "
        "(smooth that condition with tanh)"
    ),
}
# These concern the subject as a whole, so no time goes with them.
UNTIMED = ("no_equilibrium", "bad_parameter", "bad_initial_state", "overflow", "bad_start")
