"""Lanes pass their visits at their own pace (src_c/visits.h), and no answer shows it."""

import numpy as np
import pandas as pd
import pytest
from support.models import written
from support.scores import SOLVERS, assert_hessian_is_the_gradients_slope, scorer

import hlcore
from hlcore import Model, Solver


def ragged_visits(seed):
    """Subjects with from 1 to 100 visits, which is more than are passed in a row."""
    generator = np.random.default_rng(seed)
    counts = [1, 2, 31, 32, 33, 34, 65, 100, 7, 7, 7]
    times = [np.sort(generator.uniform(0, 10, count)) for count in counts]
    ids = np.repeat(np.arange(len(counts)), counts)
    return pd.DataFrame({"id": ids, "time": np.concatenate(times), "value": 0.0})


@pytest.mark.parametrize("instruction_set", hlcore.instruction_sets())
@pytest.mark.parametrize("method", ["auto", *SOLVERS])
def test_each_row_is_that_of_its_own_subject_and_time(method, instruction_set):
    model = written("d/dt(X) = -k * X * (t > lag)\nX(0) = 1", "log(X)", {"k": 1, "lag": 2})
    frame = ragged_visits(0)
    data = hlcore.read_data(frame, model)
    kernel, _ = scorer(model, data, method=method, rtol=1e-10, instruction_set=instruction_set)
    locals = kernel.typical_locals(model)
    locals[:, :2] += np.random.default_rng(1).normal(size=(len(locals), 2))
    rows = kernel.predict(locals, kernel.subjects, with_derivatives=True).arguments[:, 0]
    k, lag = np.exp(locals[frame["id"], :2]).T
    fall = -k * np.maximum(frame["time"] - lag, 0)
    np.testing.assert_allclose(rows, np.column_stack([fall, fall, k * lag * (fall < 0)]), atol=1e-5)


@pytest.mark.parametrize("method", ["auto", *SOLVERS])
def test_replayed_steps_keep_to_their_visits(method):
    model = written("d/dt(X) = -k * X^2 * (t > lag)\nX(0) = 1", "X", {"k": 1, "lag": 2})
    assert_hessian_is_the_gradients_slope(model, hlcore.read_data(ragged_visits(2), model), method)


@pytest.mark.parametrize("visit", [0.3, 0.1 + 0.2, np.nextafter(0.1 + 0.2, 1)])
def test_a_visit_sees_a_dose_that_only_rounding_parts_from_it(visit):
    model = Model(
        equations="d/dt(A) = -k * A",
        parameters={"k": {"value": 1}},
        observations={"y": {"predict": "A", "sigma": 1}},
        doses={"A": {"lag": 0.2}},
    )
    times = [0.2, visit, 1, 2]
    solution = hlcore.solve(model, times, doses=[hlcore.Dose(5, time=0.1)])
    assert solution.states["A"][0] == pytest.approx([0, 5, 5 * np.exp(-0.7), 5 * np.exp(-1.7)])


def test_a_subject_that_fails_keeps_the_visits_that_it_passed():
    model = written("d/dt(X) = k * X^2\nX(0) = 1", "X", {"k": 1})
    frame = pd.DataFrame({"id": 1, "time": [0.25, 0.5, 2, 3], "value": 0.0})
    kernel, _ = scorer(model, hlcore.read_data(frame, model), rtol=1e-9)
    batch = kernel.predict(kernel.typical_locals(model), kernel.subjects, keeps_early_rows=True)
    assert batch.status[0]
    np.testing.assert_allclose(batch.arguments.ravel(), [4 / 3, 2, np.nan, np.nan], rtol=1e-5)


def test_the_limit_on_steps_holds_between_two_visits():
    model = written("d/dt(X) = k\nX(0) = 1", "X", {"k": 1})
    solver = Solver(longest_step=0.25, max_steps=8)
    assert hlcore.solve(model, range(1, 21), solver=solver).states["X"][0, -1] == pytest.approx(21)
    with pytest.warns(hlcore.HlcoreWarning, match="steps"):
        hlcore.solve(model, [1, 2, 6, 7], solver=solver)


def test_the_limit_on_crossings_holds_between_two_visits():
    model = written("d/dt(X) = k * (sin(314.1592653589793 * t) > 0.5)", "X", {"k": 3})
    solution = hlcore.solve(model, range(1, 31), solver=Solver(longest_step=0.002))
    assert solution.states["X"][0] == pytest.approx(range(1, 31))


def test_a_prediction_takes_its_conditions_from_its_own_visit():
    equations = "d/dt(X) = -k * X * (t > 1.5) * (X > 0.2)\nX(0) = 1"
    model = written(equations, "X + 10 * (t > 1.5) + 100 * (X > 0.5)", {"k": 1})
    found = hlcore.solve(model, [1, 2, 3, 4]).predictions["y"][0]
    assert found == pytest.approx([101, 110 + np.exp(-0.5), 10 + np.exp(-1.5), 10.2])
