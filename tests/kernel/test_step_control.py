"""What sets the steps: states that can still matter, inputs in time, and stiffness."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm
from support.models import written

import hlcore
from hlcore.data._binding import bind
from hlcore.estimation._problem import Problem
from hlcore.kernel._kernel import Kernel

METHODS = ["auto", "rosenbrock", "verner", "rk45"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("observed", ["V", "D"])
def test_a_virus_that_falls_twenty_orders_of_magnitude_and_rebounds(method, observed):
    """log V = -g (t - t²/20) falls to -5 g at day 10, and is 0 again at day 20."""
    equations = "d/dt(V) = -g * (1 - t / 10) * V\nV(0) = 1\nd/dt(D) = V - D"
    solution = hlcore.solve(
        written(equations, observed, {"g": 10}), [10, 20], sensitivities=True, solver=method
    )
    np.testing.assert_allclose(solution.states["V"][0], [math.exp(-50), 1], rtol=5e-5)
    by_log_rate = solution.sensitivities["V"]["g"][0]
    np.testing.assert_allclose(by_log_rate[0], -50 * math.exp(-50), rtol=5e-5)


def test_a_rebound_from_a_reservoir_that_has_all_but_gone():
    equations = """
    d/dt(I) = (2 * (t > 25) * V / (1 + V) - 2 * (t <= 25) - 0.2) * I + 3 * (t > 25) * V
    d/dt(V) = 5 * I - 5 * V
    I(0) = k
    V(0) = 1
    """

    def slopes(treated):
        return lambda t, y: [
            (-2.2 * y[0]) if treated else (2 * y[1] / (1 + y[1]) - 0.2) * y[0] + 3 * y[1],
            5 * (y[0] - y[1]),
        ]

    tight = {"rtol": 1e-12, "atol": 1e-200, "method": "DOP853"}
    nadir = solve_ivp(slopes(True), (0, 25), [1, 1], **tight).y[:, -1]
    end = solve_ivp(slopes(False), (25, 50), nadir, **tight).y[:, -1]
    found = hlcore.solve(written(equations, "V", {"k": 1}), [25, 50]).states["V"][0]
    assert nadir[1] < 1e-20
    np.testing.assert_allclose(found, [nadir[1], end[1]], rtol=5e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [2, 0.1, 0.001])
def test_a_brief_pulse_is_not_stepped_over(method, width):
    model = written("d/dt(X) = exp(-((t - 61.3) / w)^2)\nX(0) = 1", "X", {"w": width})
    found = hlcore.solve(model, [200], solver=method).states["X"][0, 0]
    assert found - 1 == pytest.approx(width * math.sqrt(math.pi), rel=1e-3)


def test_a_smooth_input_costs_few_steps():
    model = written("d/dt(X) = g * exp(-c * t) * X\nX(0) = 1", "X", {"g": 1, "c": 0.5})
    solution = hlcore.solve(model, [20])
    assert solution.states["X"][0, 0] == pytest.approx(math.exp(2 * (1 - math.exp(-10))), 1e-6)
    assert solution.steps[0] < 30


def test_an_inoculum_that_has_washed_out_does_not_set_the_step():
    equations = "d/dt(S) = -c * S - b * S * T\nd/dt(T) = -b * S * T\nS(0) = 1\nT(0) = 1"
    model = written(equations, "T", {"c": 20, "b": 2})
    solution = hlcore.solve(model, [30])
    reference = solve_ivp(
        lambda t, y: [-20 * y[0] - 2 * y[0] * y[1], -2 * y[0] * y[1]],
        (0, 30),
        [1, 1],
        "LSODA",
        rtol=1e-12,
        atol=1e-16,
    )
    assert solution.states["T"][0, 0] == pytest.approx(reference.y[1, -1], 1e-6)
    assert solution.steps[0] < 80  # following S to exp(-600) takes thousands


@pytest.mark.parametrize("rate", [0.5, 30, 1e4, 1e8])
def test_auto_is_near_the_better_of_explicit_and_implicit_steps(rate):
    """Y follows X = exp(-t / 10) at the given rate."""
    model = written("d/dt(X) = -0.1 * X\nd/dt(Y) = k * (X - Y)\nX(0) = 1", "Y", {"k": rate})
    auto, implicit = (hlcore.solve(model, [50], solver=each) for each in ("auto", "rosenbrock"))
    exact = rate / (rate - 0.1) * (math.exp(-5) - math.exp(-50 * rate))
    assert auto.states["Y"][0, 0] == pytest.approx(exact, 2e-6)
    assert auto.steps[0] < (1 if rate < 1 else 2) * implicit.steps[0]


def test_stiff_and_other_lanes_do_not_affect_each_other():
    model = written("d/dt(X) = -0.1 * X\nd/dt(Y) = k * (X - Y)\nX(0) = 1", "Y", {"k": 1})
    rates = np.log([0.5, 1e6, 2, 300, 1e4, 1, 30, 5])
    together = hlcore.solve(model, [5, 50], {"k": rates}).states["Y"]
    alone = [hlcore.solve(model, [5, 50], {"k": [rate]}).states["Y"][0] for rate in rates]
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("method", ["auto", "verner", "rk45"])
def test_hessians_stay_right_where_stability_limits_explicit_steps(method):
    truth = hlcore.library_model("hiv_long_lived")
    trial = hlcore.simulate(truth, hlcore.library_design("hiv_long_lived").with_size(16), seed=2)

    def hessians(solver):
        kernel = Kernel(*bind(truth, trial), solver, 1)
        locals = kernel.typical_locals(kernel.model)
        locals[:, :4] += np.random.default_rng(0).normal(0, 0.2, (16, 4))
        return kernel.score(locals, Problem(kernel).measured, kernel.subjects, order=2).hessian

    exact = hessians(hlcore.Solver("rosenbrock", rtol=1e-10))
    np.testing.assert_allclose(hessians(hlcore.Solver(method)), exact, atol=1e-5 * abs(exact).max())


def likelihood_and_steps(equations, values, times, **observation):
    model = hlcore.Model(
        equations=equations,
        parameters={name: {"value": value} for name, value in values.items()},
        observations={"y": {"predict": "V", "sigma": 1} | observation},
    )
    data = hlcore.read_data(pd.DataFrame({"id": 1, "time": times, "y": 40.0}), model)
    kernel = Kernel(*bind(model, data), hlcore.Solver(), 1)
    batch = kernel.score(kernel.typical_locals(model), Problem(kernel).measured, kernel.subjects)
    return batch.loglik[0], batch.steps[0]


def test_an_additive_error_does_not_follow_a_state_that_has_gone_for_good():
    equations, times = "d/dt(V) = (g * exp(-t) - d) * V\nV(0) = 1", np.array([1.0, 3, 100])
    logs = 9 * (1 - np.exp(-times)) - 3 * times
    additive, few = likelihood_and_steps(equations, {"g": 9, "d": 3}, times)
    on_logs, many = likelihood_and_steps(equations, {"g": 9, "d": 3}, times, transform="log")
    assert additive == pytest.approx(norm.logpdf(40, np.exp(logs)).sum(), 1e-6)
    assert on_logs == pytest.approx(norm.logpdf(np.log(40), logs).sum(), 1e-6)
    assert few < many / 3


def test_an_additive_error_follows_a_state_that_can_come_back():
    equations = "d/dt(V) = -g * (1 - t / 10) * V\nV(0) = 30"
    found, _ = likelihood_and_steps(equations, {"g": 10}, [20.0])
    assert found == pytest.approx(norm.logpdf(40, 30), 1e-3)


def test_a_spent_depot_does_not_keep_explicit_steps_short():
    equations = "d/dt(S) = -c * S\nd/dt(X) = c * S - k * X\nS(0) = 1"
    solution = hlcore.solve(written(equations, "X", {"c": 20, "k": 0.3}), [30], sensitivities=True)
    exact = 20 / 19.7 * math.exp(-9)
    assert solution.states["X"][0, 0] == pytest.approx(exact, 1e-6)
    assert solution.sensitivities["X"]["c"][0, 0] == pytest.approx(-exact * 0.3 / 19.7, 1e-4)
    assert solution.states["S"][0, 0] == 0


def test_a_depot_that_a_faster_state_follows_is_never_spent():
    equations = "d/dt(S) = -c * S\nd/dt(X) = c * S - k * X\nS(0) = 1"
    for rate in (3.0001, 20):
        found = hlcore.solve(written(equations, "X", {"c": 3, "k": rate}), [30]).states["X"][0, 0]
        exact = -3 * math.exp(-90) * math.expm1((3 - rate) * 30) / (rate - 3)
        assert found == pytest.approx(exact, rel=1e-4, abs=0)


def test_implicit_steps_are_not_tried_where_the_solution_is_too_quick_for_them():
    """Stability limits the steps, but an implicit one could not follow the fall much further."""
    model = written("d/dt(I) = -k * I\nd/dt(V) = 9 * I - 15 * V\nI(0) = 1", "V", {"k": 1.5})
    auto, explicit = (hlcore.solve(model, [10, 40], solver=k) for k in ("auto", "verner"))
    assert 40 * 15 / explicit.steps[0] > 2.8
    np.testing.assert_array_equal(auto.states["V"], explicit.states["V"])
