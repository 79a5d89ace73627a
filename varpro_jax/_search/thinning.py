"""A sample of long data, on which a search explores."""

from typing import Any, NamedTuple

import jax
import numpy as np

from varpro_jax._jax.inputs import is_array
from varpro_jax._jax.running import is_tracing

_KEPT = 2048


class Sample(NamedTuple):
    """Which of so many points are kept. They are irregular, so that no frequency gets an alias."""

    kept: np.ndarray
    length: int

    @classmethod
    def of(cls, y: Any) -> "Sample | None":
        if is_tracing() or not is_array(y) or not y.ndim or len(y) <= 2 * _KEPT:
            return None
        shares = (np.arange(_KEPT) + np.random.default_rng(0).random(_KEPT)) / _KEPT
        return cls((shares * len(y)).astype(np.int32), len(y))

    def take(self, tree: Any) -> Any:
        """From every axis that is as long as the data."""

        def thin(leaf: Any) -> Any:
            for axis, size in enumerate(leaf.shape if is_array(leaf) else ()):
                leaf = np.asarray(leaf).take(self.kept, axis) if size == self.length else leaf
            return leaf

        return jax.tree.map(thin, tree)


class Thinned(NamedTuple):
    source: Any
    sample: Sample

    def agrees(self, problem: Any, x: Any) -> bool:
        """Whether the model at x acts point by point, which a convolution does not."""
        whole, part = (
            jax.tree.leaves(own.forward(x / own.coordinates.unit))
            for own in (problem, self.source().problem)
        )
        return all(
            a.shape == b.shape and np.allclose(a, b, 1e-4, 1e-6 * np.abs(a).max(), equal_nan=True)
            for a, b in zip(self.sample.take(whole), part, strict=True)
        )
