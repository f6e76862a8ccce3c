import timeit

import pytest

KNOWN_MISS = pytest.mark.xfail(reason="docs/performance.md has the figure and the profile")


def best_of(function, rounds):
    return min(timeit.repeat(function, number=1, repeat=rounds))


def best_in_turns(functions, rounds):
    """Taking turns gives each function the same share of the machine's slow spells."""
    times = [[best_of(function, 1) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]
