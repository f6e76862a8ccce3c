import os
import threading

import pytest

from hlcore.kernel._threads import helpers_kept, map_in_threads


def threads_that_met():
    """Neither item ends before the other has begun, so each has a thread of its own."""
    barrier = threading.Barrier(2, timeout=30)

    def meet(item, poll):
        barrier.wait()
        return threading.current_thread()

    return set(map_in_threads(meet, range(2), 2))


def test_kept_helpers_serve_many_calls_and_then_end():
    with helpers_kept(2):
        seen = set().union(*(threads_that_met() for _ in range(20)))
    helpers = seen - {threading.current_thread()}
    assert 1 <= len(helpers) <= 2
    assert not any(helper.is_alive() for helper in helpers)


def test_work_may_share_out_work_while_every_helper_is_busy():
    def row(i, poll):
        return map_in_threads(lambda j, poll: i * j, range(4), 2)

    with helpers_kept(1):
        assert map_in_threads(row, range(4), 2) == [[i * j for j in range(4)] for i in range(4)]


def test_a_call_does_not_wait_for_a_helper_that_never_began():
    released = threading.Event()
    with helpers_kept(1) as helpers:
        busy = helpers.pool.submit(released.wait, 30)
        assert map_in_threads(lambda item, poll: -item, range(4), 2) == [0, -1, -2, -3]
        released.set()
    assert busy.result()  # False if its wait ran out first


def test_kept_helpers_outlive_an_error():
    with helpers_kept(2):
        with pytest.raises(ZeroDivisionError):
            map_in_threads(lambda item, poll: 1 / item, range(-8, 8), 2)
        assert len(threads_that_met()) == 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
@pytest.mark.filterwarnings("ignore:This process:DeprecationWarning")
def test_a_child_that_is_forked_meanwhile_has_helpers_of_its_own():
    with helpers_kept(1):
        threads_that_met()
        if not (child := os.fork()):
            try:
                os._exit(len(threads_that_met()))
            finally:
                os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
