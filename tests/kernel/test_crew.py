"""The threads that share out one call of the kernel."""

import threading
import time

import numpy as np
import pytest
from support.models import PAPER_TRUTH
from support.scores import scorer
from support.trials import paper_trial

import hlcore
from hlcore.data._binding import bind
from hlcore.estimation._modes import find_modes
from hlcore.estimation._problem import Problem
from hlcore.estimation._state import State
from hlcore.kernel import _kernel
from hlcore.kernel._kernel import Kernel
from hlcore.kernel._threads import helpers_kept


@pytest.fixture
def paper(monkeypatch):
    """A kernel that wakes its helpers for any call, and its answers for the first so many jobs."""
    monkeypatch.setattr(_kernel, "_SECONDS_PER_THREAD", 1e-12)
    kernel, score = scorer(*bind(PAPER_TRUTH, paper_trial(subjects=30)))
    subjects = np.arange(40_000) % 30
    locals = kernel.typical_locals(PAPER_TRUTH)[subjects]
    locals += 0.05 * np.random.default_rng(1).standard_normal(locals.shape)

    def answers(count):
        batch = score(locals[:count], subjects[:count], order=2)
        return np.concatenate([batch.loglik, batch.hessian.ravel()])

    return kernel, answers


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def test_every_count_of_jobs_gives_the_same_bits_with_helpers(paper):
    kernel, answers = paper
    counts = [*range(70), 257, 1000] * 3
    alone = [answers(count) for count in counts]
    kernel.threads = 4
    with helpers_kept(4):
        for count, right in zip(counts, alone, strict=True):
            np.testing.assert_array_equal(answers(count), right)


def state_for_modes(groups, threads):
    problem = Problem(
        Kernel(*bind(PAPER_TRUTH, paper_trial(subjects=30)), hlcore.Solver(), threads)
    )
    shifts = 0.1 * np.random.default_rng(1).standard_normal((groups, len(problem.start)))
    return State.at(problem, problem.start + shifts, 0.3 * np.eye(problem.r)).evaluated()


@pytest.mark.usefixtures("paper")
@pytest.mark.parametrize("groups", [1, 40])
def test_modes_and_their_effort_are_the_same_whichever_thread_climbs(groups):
    alone, shared = state_for_modes(groups, 1), state_for_modes(groups, 3)
    for state in (alone, shared):
        find_modes(state, 1e-3, 4)
    for name in ("u", "damping", "loglik", "information"):
        np.testing.assert_array_equal(getattr(shared, name), getattr(alone, name))
    assert shared.problem.kernel.effort == alone.problem.kernel.effort
    assert alone.u.any(axis=2).all()


@pytest.mark.usefixtures("paper")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_climb_of_many_short_rounds_can_be_interrupted(threads):
    state, divisors = state_for_modes(500, threads), iter([1, 0])
    state.problem.kernel.poll = lambda: 1 / next(divisors)
    with pytest.raises(ZeroDivisionError):
        find_modes(state, -1.0, 10**9)


def test_a_helper_takes_jobs_while_the_leader_is_held_up(paper, monkeypatch):
    kernel, answers = paper
    batches, blank = [], kernel._batch

    def marked(*inputs):
        batches.append(batch := blank(*inputs))
        batch.status[:] = -1
        return batch

    def wait_for_the_last_job():
        if batches[0].status.max() == 0:  # the call has begun
            until(lambda: batches[0].status[-1] == 0)
            waits.append(threading.current_thread())

    monkeypatch.setattr(kernel, "_batch", marked)
    kernel.threads, kernel.poll, waits = 2, wait_for_the_last_job, []
    answers(40_000)
    assert set(waits) == {threading.current_thread()}


def test_a_call_may_be_made_in_the_middle_of_another(paper):
    """As the handler of a signal might."""
    kernel, answers = paper
    right, inner = (answers(20_000), answers(50)), []

    def call_again():
        kernel.poll = lambda: None
        inner.append(answers(50))
        kernel.poll = call_again

    kernel.threads, kernel.poll = 2, call_again
    np.testing.assert_array_equal(answers(20_000), right[0])
    assert len(inner) > 1
    np.testing.assert_array_equal(inner, [right[1]] * len(inner))


def test_an_error_in_one_call_leaves_the_crew_fit_for_the_next(paper):
    kernel, answers = paper
    right, divisors = answers(100), iter([1, 0])
    kernel.threads, kernel.poll = 2, lambda: 1 / next(divisors, 1)
    with helpers_kept(2):
        with pytest.raises(ZeroDivisionError):
            answers(40_000)
        np.testing.assert_array_equal(answers(100), right)


def test_idle_helpers_go_back_to_sleep(paper):
    kernel, answers = paper
    kernel.threads = 3
    with helpers_kept(3) as helpers:
        answers(1000)
        until(lambda: len(helpers.crew) == 0)


def test_one_pool_serves_a_whole_fit(monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(_kernel, "_SECONDS_PER_THREAD", 1e-12)
    monkeypatch.setattr(threading.Thread, "start", lambda own: started.append(own) or start(own))
    hlcore.fit(PAPER_TRUTH, paper_trial(subjects=30), "laplace", threads=2)
    assert 1 <= len(started) <= 4
