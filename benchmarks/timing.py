import runpy
import timeit

import pytest
from support.shared import shared

KNOWN_MISS = pytest.mark.xfail(reason="the steps in the population's values run on one thread")


def best_of(function, rounds):
    return min(timeit.repeat(function, number=1, repeat=rounds))


def best_in_turns(functions, rounds):
    """Taking turns gives each function the same share of the machine's slow spells."""
    times = [[best_of(function, 1) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def in_passes(function, rounds):
    """Seconds, and odeint passes as they were just before and after, at the best of the rounds."""
    one_pass = runpy.run_path(str(shared("yardstick.py")))["odeint_pass"]
    units, seconds = [best_of(one_pass, 5)], []
    for _ in range(rounds):
        seconds.append(best_of(function, 1))
        units.append(best_of(one_pass, 5))
    return min(seconds), min(seconds) / min(units)
