"""Machine code against the plain evaluator, and the promises that compiling could break."""

import gc
import multiprocessing
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.models import written

import hlcore
from hlcore import Solver
from hlcore.kernel.equations import _machine_code, _slots

EVERY_OPERATION = """
d/dt(X) = -a * X * exp(-b * t) + sqrt(Y) / (1 + Y^b) - min(X, 2) * 0.1
d/dt(Y) = X * (2 + sin(t) * cos(Y)) - log(1 + Y) * log10(2 + X) - tanh(Y) * normcdf(X - 1)
d/dt(Z) = (t > 2) * a * Y - 40 * Z + abs(Y - 5)
X(0) = 3 * a
Y(0) = 1
"""


def solved(model, **solver):
    solution = hlcore.solve(
        model,
        [1, 3, 6],
        {"a": np.linspace(-1, 0.5, 11)},
        sensitivities=True,
        solver=Solver(**solver),
    )
    by_state = solution.sensitivities.values()
    return np.array([*solution.states.values(), *(row for by in by_state for row in by.values())])


def decay(number):
    """A new system for each number, which has to be compiled."""
    model = written(f"d/dt(X) = -k * X * {number}\nX(0) = 1", "X", {"k": 0.01})
    return hlcore.solve(model, [1], sensitivities=True).states["X"][0, 0]


@pytest.mark.parametrize("instruction_set", hlcore.instruction_sets())
@pytest.mark.parametrize("method", ["auto", "rosenbrock", "bdf"])
def test_generated_code_agrees_with_the_plain_evaluator(instruction_set, method):
    model = written(EVERY_OPERATION, "Z", {"a": 0.7, "b": 1.3})
    settings = {"method": method, "rtol": 1e-11, "instruction_set": instruction_set}
    generated, plain = (solved(model, generated_code=each, **settings) for each in (True, False))
    np.testing.assert_allclose(generated, plain, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("instruction_set", hlcore.instruction_sets())
def test_the_generated_exponential_is_right_over_the_whole_range(instruction_set):
    model = written("d/dt(X) = 0\nX(0) = x", "exp(X)", {"x": {"value": 0, "link": "identity"}})
    x = np.append(np.linspace(-700, 700, 2001), [-740, -1000])
    solver = Solver(instruction_set=instruction_set)
    found = hlcore.solve(model, [1], {"x": x}, solver=solver).predictions["y"][:, 0]
    np.testing.assert_allclose(found, np.exp(x), rtol=1e-15, atol=1e-323)


def test_a_routine_may_need_more_than_a_page_of_stack():
    """Windows then has it call a function that probes the stack, which must be found."""
    terms = [f"sqrt(X + {k})" for k in range(1, 301)]
    rate = f"({' + '.join(terms)}) / ({' + '.join(f'1 / {k}' for k in terms)})"
    model = written(f"d/dt(X) = -a * X * {rate} / 100\nX(0) = 1", "X", {"a": 0.7})
    generated, plain = (solved(model, generated_code=k, rtol=1e-10) for k in (True, False))
    np.testing.assert_allclose(generated, plain, rtol=1e-7)


def test_a_system_too_large_to_write_out_has_the_same_sensitivities(monkeypatch):
    def found(start):  # another text is another tape
        model = written(f"{EVERY_OPERATION}Z(0) = {start}", "Z", {"a": 0.7, "b": 1.3})
        return solved(model, rtol=1e-10)

    in_one_pass = found(0)
    monkeypatch.setattr(_slots, "_MOST_VARIATION_TERMS", 0)
    np.testing.assert_allclose(found(1e-30), in_one_pass, rtol=1e-7, atol=1e-9)


def test_the_first_call_has_the_same_bits_as_later_ones():
    model = written(EVERY_OPERATION + "Z(0) = 0.125", "Z", {"a": 0.7, "b": 1.3})
    np.testing.assert_array_equal(solved(model), solved(model))


def test_threads_may_compile_at_once():
    numbers = np.arange(101, 117)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(decay, numbers)), np.exp(-0.01 * numbers), 1e-6)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_runs_inherited_code_and_compiles_its_own():
    here = decay(7)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        inherited, new = pool.map_async(decay, [7, 8]).get(60)
    assert inherited == here
    assert new == pytest.approx(np.exp(-0.08))


@pytest.mark.slow
def test_code_is_freed_when_its_model_is_long_gone():
    known = set(_machine_code._compiled)
    decay(200)
    (tape,) = (weakref.ref(each) for each in set(_machine_code._compiled) - known)
    for number in range(201, 340):
        decay(number)
    gc.collect()
    assert tape() is None


@pytest.mark.parametrize("instruction_set", hlcore.instruction_sets())
@pytest.mark.parametrize(("rtol", "digits"), [(1e-6, 2e-10), (1e-8, 2e-13)])
def test_an_exponential_of_time_is_far_more_exact_than_its_step(instruction_set, rtol, digits):
    """Over so short a time the rate stands still, and X is that times the time."""
    level = {"x": {"value": 0, "link": "identity"}}
    model = written("d/dt(X) = exp(x + t)\nX(0) = 0", "X", level)
    x, solver = np.linspace(-600, 600, 4001), Solver(rtol=rtol, instruction_set=instruction_set)
    found = hlcore.solve(model, [1e-20], {"x": np.append(x, -1000)}, solver=solver).states["X"]
    np.testing.assert_allclose(1e20 * found[:, 0], [*np.exp(x), 0], rtol=digits)


def test_an_exponential_of_time_has_no_seams():
    """Its pieces meet at each odd multiple of half of log 2."""
    model = written("d/dt(X) = exp(x + t)", "X", {"x": {"value": 0, "link": "identity"}})
    x = (np.arange(-9, 10, 2)[:, None] * np.log(2) / 2 + [-1e-9, 1e-9]).ravel()
    before, after = hlcore.solve(model, [1e-20], {"x": x}).states["X"].reshape(-1, 2).T
    np.testing.assert_allclose(np.log(after / before), 2e-9, rtol=1e-4)


@pytest.mark.parametrize("instruction_set", hlcore.instruction_sets())
def test_functions_of_time_that_take_turns_keep_their_own_arguments(instruction_set):
    rate = "cos(a * t) + (1 + t)^a * sin(exp(-t)) + log(2 + sin(t)) * (2 + t)^(-a) + exp(-a * t)"
    model, solver = written(f"d/dt(X) = {rate}", "X", {"a": 0.7}), {"rtol": 1e-10}
    generated = solved(model, instruction_set=instruction_set, **solver)
    np.testing.assert_allclose(generated, solved(model, generated_code=False, **solver), rtol=1e-7)
