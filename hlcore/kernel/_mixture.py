"""Where the locals keep the hidden classes. src_c/classes.c sums a likelihood over them."""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array
from hlcore.model._scales import normal_cdf

# A `class_draw` of k times this is class k - 1, whatever the shares are. No normal draw is near.
_CODE = 100.0


def class_code(position: Array | int) -> Array:
    return _CODE * (np.asarray(position) + 1)


class Mixture(NamedTuple):
    shares: Array  # the locals of those of the named classes
    draw: int  # the local of `class_draw`
    summed: range  # the classes that a likelihood takes in

    def classes_of(self, locals: Array) -> Array:
        z, bounds = locals[..., self.draw], np.cumsum(locals[..., self.shares], axis=-1)
        drawn = (normal_cdf(z)[..., None] >= bounds).sum(axis=-1)
        coded = np.minimum(np.rint(z / _CODE) - 1, len(self.shares))
        return np.where(z > _CODE / 2, coded, drawn).astype(np.int32)
