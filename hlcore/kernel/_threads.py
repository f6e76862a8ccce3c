"""Work shared among threads that end with the user's call, so that none is left at a fork."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

from hlcore import _checks as check
from hlcore.kernel import _core

Item = TypeVar("Item")
Result = TypeVar("Result")
Poll: TypeAlias = Callable[[], None]  # raises when the work is no longer wanted

_own = threading.local()
if hasattr(os, "register_at_fork"):  # a child inherits no threads
    os.register_at_fork(after_in_child=lambda: setattr(_own, "helpers", None))


def never_stop() -> None:
    pass


def thread_count(requested: int | None) -> int:
    """`requested`, or else the CPUs that the process may use, capped by OMP_NUM_THREADS."""
    if requested is not None:
        return check.whole(requested, "threads", 1)
    import joblib  # which knows of containers' quotas, and is too slow to import up front

    count = joblib.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(count, int(cap)) if cap.isdecimal() and int(cap) > 0 else count


class Helpers:
    """A thread's pool. It serves the kernel's calls as a crew (src_c/crew.h), or else Python."""

    def __init__(self, threads: int) -> None:
        self.pool, self.crew = ThreadPoolExecutor(threads), _core.Crew()

    def crew_of(self, size: int) -> _core.Crew:
        for _ in range(size - len(self.crew)):
            self.pool.submit(self.crew.serve, self.crew.enlist())
        return self.crew


def crew_at_hand() -> _core.Crew | None:
    """For arithmetic between solves, which would not repay waking a thread."""
    return helpers.crew if (helpers := getattr(_own, "helpers", None)) else None


@contextmanager
def helpers_kept(threads: int) -> Iterator[Helpers]:
    """All that this thread shares out meanwhile goes to one pool. To start a thread takes as long
    as dozens of solves, and a fit shares out thousands of small batches."""
    if helpers := getattr(_own, "helpers", None):
        yield helpers
        return
    helpers = Helpers(threads)
    with helpers.pool:
        try:
            _own.helpers = helpers
            yield helpers
        finally:
            _own.helpers = None
            helpers.crew.dismiss()


def map_in_threads(
    work: Callable[[Item, Poll], Result],
    items: Sequence[Item],
    threads: int,
    poll: Poll = never_stop,
) -> list[Result]:
    """`work` on each item, in order. An exception anywhere, Ctrl-C included, stops all threads."""
    helpers = min(threads, len(items)) - 1
    if helpers < 1:
        return [work(item, poll) for item in items]
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    queue, lock = enumerate(items), threading.Lock()

    def check_wanted() -> None:
        poll()
        if errors:
            raise CancelledError

    def drain() -> None:
        try:
            while not errors:
                with lock:
                    entry = next(queue, None)
                if entry is None:
                    return
                results[entry[0]] = work(entry[1], check_wanted)
        except BaseException as error:
            errors.append(error)

    with helpers_kept(threads) as kept:
        try:
            kept.crew.dismiss()
            futures = [kept.pool.submit(drain) for _ in range(helpers)]
            drain()
            for future in futures:
                if not future.cancel():
                    future.result()
        except BaseException as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(items))]


def worker_count(requested: int | None) -> int:
    return thread_count(None) if requested is None else check.whole(requested, "workers", 1)
