"""A move between hidden classes. A well-measured subject has a narrow peak in each, and no random
walk gets from one to another.

The proposal is a mixture of each class's local normal, one Gauss-Newton step from an anchor. The
anchors follow the peaks only while the chains adapt, so afterwards the move is exact.
"""

import copy

import numpy as np

from hlcore._arrays import Array, applied, squared, transposed
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._normals import local_normals

_FIRST_STEPS = 12
_WIDENING, _LEAST_CHANCE = 1.15, 0.05  # so that the proposal covers a peak that it misjudges


class ClassLeaps:
    def __init__(self, target: Target, u: Array) -> None:
        self._anchors = np.zeros((len(target.problem.kernel.class_positions), *u.shape))
        self._heights = np.full(self._anchors.shape[:-1], -np.inf)
        self._reach = np.ones(self._heights.shape)
        for _ in range(_FIRST_STEPS):
            self.shape(target, True)

    def shape(self, target: Target, adapts: bool) -> None:
        """Fits the proposal to these population values."""
        normals, heights, tangents = [], [], []
        for position, anchor in enumerate(self._anchors):
            own = copy.copy(target)
            own.problem = target.problem.of_class(position)
            at = own.score(anchor, order=1)
            normals.append(local_normals(at.information, target.loading, at.gradient, anchor))
            heights.append(at.loglik - 0.5 * squared(anchor))
            tangents.append((target.locals(anchor), at.gradient, at.information))
        root, spread, log_det, step = (np.nan_to_num(k) for k in zip(*normals, strict=True))
        self._centre, self._log_det = self._anchors + step, log_det
        self._root, self._spread = root / _WIDENING, spread * _WIDENING
        gain = 0.5 * squared(applied(transposed(root), step))
        mass = np.maximum(np.array(heights) + gain - log_det, -1e300)
        chance = np.exp(mass - np.logaddexp.reduce(mass, axis=0)) + _LEAST_CHANCE
        self._chance = chance / chance.sum(axis=0)
        if adapts:  # with steps of at most an SD, and shorter ones after a fall
            self.at_anchors = tangents  # by class: the locals, their gradient and information
            has_fallen, self._heights = np.array(heights) < self._heights - 1, np.array(heights)
            self._reach = np.minimum(self._reach * np.where(has_fallen, 0.5, 1.5), 1)
            longest = np.maximum(np.abs(step).max(axis=-1), 1)
            self._anchors = self._anchors + step * (self._reach / longest)[..., None]

    def draw(self, generator: np.random.Generator) -> Array:
        shape = self._chance.shape[1:]
        position = (generator.random(shape) > np.cumsum(self._chance, axis=0)[:-1]).sum(axis=0)
        index, noise = (
            (position, *np.indices(shape)),
            generator.standard_normal(self._centre[0].shape),
        )
        return self._centre[index] + applied(self._spread[index], noise)

    def evenly(self, count: int, generator: np.random.Generator) -> Array:
        """[subjects, count, r], from each class in turn, however unlikely it is."""
        classes, subjects, _, r = self._centre.shape
        position, noise = (
            np.arange(count) * classes // count,
            generator.standard_normal((count, subjects, r)),
        )
        return (
            self._centre[position, :, 0] + applied(self._spread[position, :, 0], noise)
        ).swapaxes(0, 1)

    def log_density(self, u: Array) -> Array:
        """Up to a constant."""
        distance = squared(applied(transposed(self._root), u - self._centre))
        return np.logaddexp.reduce(np.log(self._chance) + self._log_det - 0.5 * distance, axis=0)
