"""The enumerations of src_c/hlcore.h, in its order. A test keeps the two in step."""

STATUSES = (
    "ok", "no_equilibrium", "bad_parameter", "bad_initial_state", "step_underflow",
    "too_many_steps", "undefined_prediction", "zero_variance", "overflow",
)  # fmt: skip
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
SOLVERS = ("auto", "rosenbrock", "rk45", "bdf")
OPERATIONS = (
    "copy", "add", "subtract", "multiply", "divide", "negate",
    "multiply_add", "multiply_subtract", "subtract_product",
    "power", "exp", "log", "log10", "sqrt", "sin", "cos", "tanh",
    "less", "less_equal", "equal", "select", "finite",
)  # fmt: skip
SLOTS = (
    "time", "state", "phase", "parameter", "column",
    "base_time", "base_state", "time_shift", "state_shift",
    "slope", "slope_by_time", "jacobian", "slope_by_parameter",
    "jacobian_change", "slope_by_parameter_change", "initial", "initial_by_parameter",
    "prediction", "prediction_by_state", "prediction_by_parameter",
    "switch", "switch_by_parameter", "constant",
)  # fmt: skip
PROGRAMS = ("setup", "slopes", "tangents", "drift", "curvature", "observe")

CAUSES = {
    "no_equilibrium": "there is no infected equilibrium (no steady state with its states positive)",
    "bad_parameter": "a parameter overflowed",
    "bad_initial_state": "an initial condition is not a finite number",
    "step_underflow": "the solution blows up, or a rate is infinite or undefined there",
    "too_many_steps": "the solver ran out of steps (see Solver's method, atol and max_steps)",
    "undefined_prediction": "a prediction is undefined, such as the log of 0 or less",
    "zero_variance": "the residual SD is 0 (a proportional error needs a sigma at a predicted 0)",
    "overflow": "the log-likelihood or its gradient overflowed",
}
