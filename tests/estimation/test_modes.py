"""The steps to each subject's mode."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support.lines import LINE, LINE_DATA, TIMES
from support.models import written

import hlcore
from hlcore.data._binding import bind
from hlcore.estimation._modes import find_modes
from hlcore.estimation._problem import Problem
from hlcore.estimation._state import ANSWERS, State
from hlcore.kernel._core import raised_damping
from hlcore.kernel._kernel import Kernel


def problem_of(model, data):
    return Problem(Kernel(*bind(model, data), hlcore.Solver(), 1))


@pytest.mark.parametrize("exact", [False, True])
def test_one_step_reaches_the_modes_of_a_linear_model_in_every_group(exact):
    problem = problem_of(LINE, LINE_DATA)
    theta = problem.start + np.array([[0, 0, 0], [0.5, -0.2, 0.3]])
    factor = np.array([[[1, 0], [0.2, 0.3]], [[2, 0], [-0.1, 0.5]]])
    start = State.at(problem, theta, factor)
    state = start.evaluated(exact=exact, with_slope=exact)
    find_modes(state, 0.0, 1)

    basis = np.column_stack([np.ones(5), TIMES])
    for (*line, log_sigma), own, u in zip(theta, factor, state.u, strict=True):
        by_u, residuals = basis @ own, LINE_DATA.value.reshape(-1, 5) - basis @ line
        precision = by_u.T @ by_u + np.exp(2 * log_sigma) * np.eye(2)
        np.testing.assert_allclose(u, residuals @ by_u @ np.linalg.inv(precision), atol=1e-7)
    assert not start.u.any()
    again = state.evaluated()
    for name in ("locals", *ANSWERS[: 6 if exact else 4]):
        np.testing.assert_allclose(getattr(state, name), getattr(again, name), 1e-4, 1e-4)


def one_value(value, tau):
    model = written("d/dt(X) = 0\nX(0) = k", "X", {"k": {"value": 1.0, "tau": tau}})
    frame = pd.DataFrame({"id": [1], "time": [1.0], "value": [value]})
    problem = problem_of(model, hlcore.read_data(frame, model))
    return State.at(problem, problem.start[None], np.array([[tau]]))


def test_a_start_where_the_curvature_has_the_wrong_sign_still_reaches_the_mode():
    state = one_value(40.0, 1.0).evaluated(exact=True)
    assert state.hessian[0, 0, 0, 0] < -1
    find_modes(state, 1e-12, 100)
    variance = np.exp(2 * state.theta[0, 1])
    right = optimize.brentq(lambda u: (40 - np.exp(u)) * np.exp(u) / variance - u, 1, 5)
    assert state.u.item() == pytest.approx(right, abs=1e-6)


def test_a_step_on_a_log_scale_is_cut_to_three():
    state = one_value(1e4, 2.0).evaluated()
    find_modes(state, 0.0, 1)
    assert (state.locals[0, 0, 0], state.u.item()) == pytest.approx((3, 1.5))


def test_a_step_that_loses_is_refused_and_raises_the_damping():
    state = one_value(4.0, 5.0).evaluated()  # Gauss-Newton goes to exp(3)
    find_modes(state, 0.0, 1)
    assert state.u.item() == 0
    assert state.damping.item() > 0


def test_a_retry_is_short_enough_to_differ_from_the_step_that_failed():
    state = one_value(4.0, 5.0).evaluated()
    find_modes(state, 0.0, 2)
    assert 0 < state.locals[0, 0, 0] < 1.5


def test_steps_that_overshoot_within_the_integrators_noise_do_not_cycle():
    """At this mode the Hessian is over twice the information, so Gauss-Newton alone diverges."""
    state = one_value(-60.0, 1.0).evaluated(rtol=0.03)
    find_modes(state, 1e-10, 100)
    variance = np.exp(2 * state.theta[0, 1])
    right = optimize.brentq(lambda u: (-60 - np.exp(u)) * np.exp(u) / variance - u, -9, 0)
    assert state.u.item() == pytest.approx(right, abs=1e-3)
    assert state.climbed.item() < 50


@pytest.mark.parametrize(("overshoot", "is_adequate"), [(1.7, True), (1.8, False)])
def test_a_faint_step_must_gain_a_quarter_of_its_promise(overshoot, is_adequate):
    """Where the curvature is `overshoot` times Gauss-Newton's, a step gains 2 - overshoot of it."""
    variance = np.exp(2 * one_value(1.0, 1.0).theta[0, 1])
    mode = optimize.brentq(lambda u: 1 - u / (1 + np.exp(2 * u) / variance) - overshoot, -9, 0)
    start = one_value(np.exp(mode) + mode * variance / np.exp(mode), 1.0)
    state = start.evaluated(u=np.full((1, 1, 1), mode + 1e-4))
    find_modes(state, 0.0, 1)
    assert state.u.item() - mode == pytest.approx((1 - overshoot) * 1e-4, rel=0.01)
    assert (state.damping.item() == 0) == is_adequate


def test_damping_rises_from_nothing_and_no_further_than_its_limit():
    raised = raised_damping(np.array([[0, 0.006, 1e12, 5]]), np.array([[True, True, True, False]]))
    np.testing.assert_allclose(raised, [[0.008, 0.048, 1e12, 5]])
