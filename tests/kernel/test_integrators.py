"""The integrators against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.models import PAPER_TRUTH, written
from support.systems import hiv_by_scipy

import hlcore
from hlcore import Solver

METHODS = ["rosenbrock", "rk45", "verner", "bdf"]
DAYS = [0, 3, 6, 9, 12, 15, 18, 21, 24, 30, 168]
ARM = {"z1": 1, "z2": 0}


def states(solution):
    return np.array([values[0] for values in solution.states.values()])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beta", [-1.1, -5.0])
def test_hiv_agrees_with_scipy_however_far_the_virus_falls(method, beta):
    model = PAPER_TRUTH.with_values({"beta1": beta})
    solution = hlcore.solve(model, DAYS, covariates=ARM, solver=Solver(method, rtol=1e-11))
    np.testing.assert_allclose(states(solution), hiv_by_scipy(model.values, DAYS), rtol=2e-8)


def test_the_default_tolerance_gives_six_digits():
    solution = hlcore.solve(PAPER_TRUTH, DAYS, covariates=ARM)
    np.testing.assert_allclose(states(solution), hiv_by_scipy(PAPER_TRUTH.values, DAYS), rtol=1e-6)


@pytest.mark.parametrize("method", ["bdf", "rosenbrock", "auto"])
def test_a_really_stiff_setting_takes_few_steps(method):
    model = PAPER_TRUTH.with_values({"mu_V": 3.4 + 14, "pi": -0.17 + 14})  # clearance 3.6e7 a day
    solution = hlcore.solve(model, DAYS, covariates=ARM, solver=Solver(method, rtol=1e-9))
    np.testing.assert_allclose(states(solution), hiv_by_scipy(model.values, DAYS), rtol=1e-6)
    assert solution.steps[0] < 2000


def test_rk45_on_a_stiff_problem_fails_by_name():
    model = PAPER_TRUTH.with_values({"mu_V": 3.4 + 14, "pi": -0.17 + 14})
    with pytest.warns(hlcore.HlcoreWarning, match="ran out of steps"):
        solution = hlcore.solve(model, DAYS, covariates=ARM, solver="rk45")
    assert solution.status[0] == "too_many_steps"
    assert np.isnan(solution.states["V"]).all()


@pytest.mark.parametrize("method", ["auto", "bdf"])
def test_robertson(method):
    equations = """
    d/dt(A) = -k1 * A + k3 * B * C
    d/dt(B) = k1 * A - k3 * B * C - k2 * B^2
    d/dt(C) = k2 * B^2
    A(0) = 1
    """
    model, times = (
        written(equations, "A", {"k1": 0.04, "k2": 3e7, "k3": 1e4}),
        0.4 * 10.0 ** np.arange(11),
    )

    def slopes(t, y):
        return [
            -0.04 * y[0] + 1e4 * y[1] * y[2],
            0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
            3e7 * y[1] ** 2,
        ]

    reference = solve_ivp(
        slopes, (0, times[-1]), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-25
    ).y
    solution = hlcore.solve(model, times, solver=method, sensitivities=True)
    np.testing.assert_allclose(states(solution), reference, rtol=1e-5 if method == "auto" else 1e-4)


def test_rosenbrock_is_never_rougher_than_one_percent():
    rough, capped = (
        states(hlcore.solve(PAPER_TRUTH, DAYS, covariates=ARM, solver=Solver(rtol=rtol)))
        for rtol in (0.03, 0.01)
    )
    np.testing.assert_allclose(rough, hiv_by_scipy(PAPER_TRUTH.values, DAYS), rtol=0.03)
    np.testing.assert_allclose(rough, capped, rtol=1e-9)


def test_the_roughest_tolerance_takes_rk45():
    model, times = written("d/dt(X) = k * X * cos(t)\nX(0) = 1", "X", {"k": 1}), np.arange(1.0, 9)
    auto, rk45 = (
        hlcore.solve(model, times, solver=solver).states["X"][0]
        for solver in (Solver(rtol=0.03), Solver("rk45", rtol=0.003))
    )
    np.testing.assert_allclose(auto, np.exp(np.sin(times)), rtol=0.01)
    np.testing.assert_allclose(auto, rk45, rtol=1e-9)


def test_the_order_of_verner_is_seven():
    model = written("d/dt(X) = k * X * cos(t)\nX(0) = 1", "X", {"k": 1})
    times = np.array([10.0, 20, 30, 40])
    runs = [
        hlcore.solve(model, times, solver=Solver("verner", rtol=0.1, longest_step=step))
        for step in (0.25, 0.125)
    ]
    errors = [np.abs(run.states["X"][0] - np.exp(np.sin(times))).max() for run in runs]
    assert 6.5 < np.log2(errors[0] / errors[1]) < 9


@pytest.mark.parametrize("method", ["rosenbrock", "rk45", "bdf"])
def test_the_order_is_five(method):
    """The error falls as the fifth power of the steps, on a nonlinear system in time."""
    model = written("d/dt(X) = -k * X^2 * (2 + cos(t))\nX(0) = 1", "X", {"k": 1})
    times = np.array([10.0, 20, 30, 40])  # several, as the error passes through zero now and then
    runs = [hlcore.solve(model, times, solver=Solver(method, rtol=rtol)) for rtol in (1e-9, 1e-12)]
    errors = [
        np.abs(run.states["X"][0] * (1 + 2 * times + np.sin(times)) - 1).max() for run in runs
    ]
    order = np.log(errors[0] / errors[1]) / np.log(runs[1].steps[0] / runs[0].steps[0])
    assert 4.3 < order < 6.5


@pytest.mark.parametrize("method", METHODS)
def test_sensitivities_agree_with_differences_of_scipy(method):
    solution = hlcore.solve(
        PAPER_TRUTH,
        DAYS[:-1],
        covariates=ARM,
        sensitivities=True,
        solver=Solver(method, rtol=1e-10),
    )
    for name in ("lambda", "mu_Tstar", "pi", "gamma", "beta1"):
        up, down = (
            hiv_by_scipy(PAPER_TRUTH.values | {name: PAPER_TRUTH.values[name] + h}, DAYS[:-1])
            for h in (1e-5, -1e-5)
        )
        found = np.array([solution.sensitivities[state][name][0] for state in PAPER_TRUTH.states])
        np.testing.assert_allclose(found / up, (up - down) / 2e-5 / up, atol=2e-6)


def test_sensitivities_are_right_where_the_states_do_not_move():
    model = PAPER_TRUTH.with_values({"beta1": 0.0})
    found = hlcore.solve(model, [30], covariates=ARM, sensitivities=True).sensitivities["T"][
        "beta1"
    ][0, 0]
    up, down = (hiv_by_scipy(model.values | {"beta1": h}, [30])[0, 0] for h in (1e-5, -1e-5))
    assert found == pytest.approx((up - down) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_a_solution_that_blows_up_is_a_status(method):
    model = written("d/dt(X) = k * X^2\nX(0) = 1", "X", {"k": 1})
    for rtol in (1e-3, 1e-6):
        with pytest.warns(hlcore.HlcoreWarning, match=r"1 of 2 .* at time (1|0\.9)"):
            solution = hlcore.solve(
                model, [0.5, 2], {"k": np.log([1, 0.1])}, solver=Solver(method, rtol=rtol)
            )
        assert list(solution.status) == ["step_underflow", "ok"]
        assert solution.states["X"][1] == pytest.approx([1 / 0.95, 1 / 0.8], rel=1e-2)


def test_no_equilibrium_is_a_status():
    with pytest.warns(hlcore.HlcoreWarning, match="no infected equilibrium"):
        solution = hlcore.solve(PAPER_TRUTH, [1], {"gamma": [-3, -6]}, covariates=ARM)
    assert list(solution.status) == ["ok", "no_equilibrium"]


@pytest.mark.parametrize("method", METHODS)
def test_a_long_chain_that_starts_from_zero(method):
    from scipy.stats import poisson

    lines = [
        "d/dt(X0) = -k * X0",
        "X0(0) = 1",
        *(f"d/dt(X{j}) = k * (X{j - 1} - X{j})" for j in range(1, 12)),
    ]
    solution = hlcore.solve(
        written("\n".join(lines), "X11", {"k": 2}), [1, 5, 10], solver=method, sensitivities=True
    )
    np.testing.assert_allclose(
        solution.predictions["y"][0], poisson.pmf(11, [2, 10, 20]), rtol=1e-4
    )


def test_a_state_that_is_only_rounding_noise():
    equations = "d/dt(A) = -k * A\nd/dt(N) = (A + 0.1) * 3 - 3 * A - 0.3\nA(0) = 1"
    solution = hlcore.solve(written(equations, "A + N", {"k": 0.1}), [10])
    assert solution.predictions["y"][0, 0] == pytest.approx(np.exp(-1), rel=1e-4)


def test_times_come_back_in_the_order_given():
    model = written("d/dt(X) = -k * X\nX(0) = 1", "X", {"k": 1}, transform="log")
    solution = hlcore.solve(model, [2, -1, 1, 2])
    assert solution.predictions["y"][0] == pytest.approx(np.exp([-2, 0, -1, -2]), rel=1e-5)
    assert list(solution.to_frame()["time"]) == [2, -1, 1, 2]
