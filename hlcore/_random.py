"""Seeds. Each piece of work gets its own stream by key, so no result depends on who runs it."""

import secrets
from typing import TypeAlias

import numpy as np

from hlcore import _checks as check

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def as_seed(seed: Seed) -> int:
    """A whole number that can be recorded, and that repeats the run."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return check.whole(seed, "seed")


def stream(seed: int, purpose: str, *key: int) -> np.random.Generator:
    """The purpose keeps, say, a trial and its bootstrap independent when they share a seed."""
    label = int.from_bytes(purpose.encode()[:4], "big")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(label, *key)))
