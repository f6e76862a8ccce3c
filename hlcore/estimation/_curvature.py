"""Inverts the curvature at a maximum, and finds the directions in which there is none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, finite

_COLLINEAR = 1e-9  # information relative to a coefficient's own, below which it is rounding
_LEAST_CURVATURE = 1e-3  # observed over expected, below which it is the error of differencing
_INVOLVED = 0.02  # of a direction's largest coordinate; smaller ones are only correlated with it
_PLATEAU = 1e4  # times the floor, so that a coordinate with no information leads its direction


class Basis(NamedTuple):
    """`directions` are each one standard error long, by the expected information."""

    directions: Array  # [p, determined]
    flat: Array  # [p, p - determined]
    scale: Array  # what makes the coordinates of a direction comparable


class Curvature(NamedTuple):
    inverse: Array  # over the determined directions alone
    flat: Array  # the data say nothing along these
    singular: Array  # along these the observed curvature is about zero, or has the wrong sign
    scale: Array

    def involved(self, directions: Array) -> Array:
        """Which coordinates take part in any of the directions."""
        weights = np.abs(directions * self.scale[:, None])
        return (weights > _INVOLVED * weights.max(axis=0, initial=0)).any(axis=1)


def _on_threshold_scale(expected: Array, least: Array) -> tuple[Array, Array]:
    """Scaled so that an eigenvalue below 1 is no information. `least` is a floor for each."""
    scale = np.sqrt(_COLLINEAR * np.abs(expected.diagonal(0, -2, -1)) + least)
    return finite(expected / (scale[..., :, None] * scale[..., None, :])), scale


def is_determined(expected: Array, least: Array) -> Array:
    """For a stack of matrices, whether each has no flat direction."""
    return np.all(np.linalg.eigvalsh(_on_threshold_scale(expected, least)[0]) > 1, axis=-1)


def whiten(expected: Array, least: Array) -> Basis:
    scaled, scale = _on_threshold_scale(expected, least)
    values, vectors = np.linalg.eigh(scaled)
    vectors, determined = vectors / scale[:, None], values > 1
    directions = vectors[:, determined] / np.sqrt(values[determined])
    return Basis(
        directions,
        vectors[:, ~determined],
        np.sqrt(np.abs(expected.diagonal()) + _PLATEAU * least),
    )


def invert(basis: Basis, observed: Array) -> Curvature:
    """`observed` is minus the Hessian along the directions of the basis."""
    values, vectors = np.linalg.eigh(finite(0.5 * (observed + observed.T)))
    vectors, curved = basis.directions @ vectors, values > _LEAST_CURVATURE
    inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
    return Curvature(inverse, basis.flat, vectors[:, ~curved], basis.scale)


def names_where(names: Sequence[str], marked: Array) -> list[str]:
    return [name for name, is_marked in zip(names, marked, strict=True) if is_marked]
