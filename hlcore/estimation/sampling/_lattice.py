"""Random points that are spread evenly: a lattice, shifted at random (Cranley and Patterson, 1976).

Each point is uniform, so a mean over them is unbiased. They are not independent, so its error is
judged from several shifts.
"""

from functools import cache

import numpy as np

from hlcore._arrays import Array

_WEIGHT = 0.3  # of a pair of dimensions beside one alone


@cache
def _lattice(size: int, dimensions: int) -> Array:
    """Each dimension takes the multiplier with the least worst-case error, given those before it
    (Sloan and Reztsov, 2002)."""
    multipliers = [k for k in range(1, size // 2 + 2) if np.gcd(k, size) == 1]
    candidates = np.outer(multipliers, np.arange(size)) % size / size
    kernels = 1 + _WEIGHT * 2 * np.pi**2 * (candidates**2 - candidates + 1 / 6)
    product, chosen = np.ones(size), []
    for _ in range(dimensions):
        errors = kernels @ product
        chosen.append(np.argmax(errors <= errors.min() * (1 + 1e-9)))  # rounding breaks no tie
        product = product * kernels[chosen[-1]]
    return candidates[chosen].T


def even_draws(
    shifts: tuple[int, ...], size: int, r: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Uniforms [*shifts, size], and independent of them standard normals [*shifts, size, r]."""
    dimensions = 1 + r + r % 2
    points = _lattice(size, dimensions) + generator.random((*shifts, 1, dimensions))
    points -= points >= 1
    radius, angle = np.sqrt(-2 * np.log1p(-points[..., 1::2])), 2 * np.pi * points[..., 2::2]
    normals = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
    return points[..., 0], normals[..., :r]
