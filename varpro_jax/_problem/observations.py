"""The user's y, weights and `nan_policy` as datasets."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from varpro_jax._data import Arrays, Dataset, per_dataset
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, is_numeric, leaf_names
from varpro_jax._jax.namespace import FALSE, xp
from varpro_jax._jax.trees import Node, static


class Observations(Node):
    given: Arrays  # y, with its NaNs
    datasets: list[Dataset]
    structure: Any = static()

    @staticmethod
    def require_numbers(y: PyTree) -> None:
        leaves = jax.tree.leaves(y)
        if not leaves or not all(is_numeric(leaf) for leaf in leaves):
            raise TypeError(
                f"y must be an array of numbers, or a list or dict of them, got {y!r:.80}. "
                "The call is vp.fit(model, x0, y, args)."
            )

    @classmethod
    def of(cls, y: PyTree, weights: PyTree, nan_policy: str, dtype: Any) -> "Observations":
        leaves, structure = jax.tree.flatten(y)
        given = [xp.asarray(leaf, dtype) for leaf in leaves]
        bare = [
            Dataset(values, None, name)
            for values, name in zip(given, leaf_names(y, "y"), strict=True)
        ]
        datasets = []
        for dataset, own in zip(bare, per_dataset(weights, y, bare, "weights"), strict=True):
            values = dataset.y
            if values.size == 0:
                raise ValueError(f"{dataset.name} is empty.")
            if own is not None:
                if np.iscomplexobj(own):
                    raise TypeError("weights must be real.")
                own = own.astype(values.real.dtype)
            if nan_policy == "omit":
                own = xp.where(
                    xp.isnan(values), 0, xp.ones_like(values.real) if own is None else own
                )
            if own is not None:
                values = xp.where(own == 0, 0, values)
            datasets.append(Dataset(values, own, dataset.name))
        return cls(given, datasets, structure)

    def checks(self) -> Iterator[Check]:
        anything = FALSE
        for dataset in self.datasets:
            if dataset.weights is not None:
                bad = ~((dataset.weights >= 0) & xp.isfinite(dataset.weights))
                name = "weights" + dataset.name[1:]
                yield Check(bad, "{} must be finite and not negative.", name)
            message = "{} is NaN or masked. To leave such points out, pass nan_policy='omit'."
            yield Check(xp.isnan(dataset.y), message, dataset.name)
            yield Check(xp.isinf(dataset.y), "{} is infinite.", dataset.name)
            anything = anything | xp.any(dataset.present)
        yield Check(~anything, "{} has no points left: all are NaN, masked or of zero weight.", "y")
