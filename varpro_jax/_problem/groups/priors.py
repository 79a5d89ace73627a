"""A prior on one group's x, split between the shared entries and each group's block."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from varpro_jax._forward.base import traced_jacobian
from varpro_jax._jax.checks import Check
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.dense import epsilon, equilibrated, matmul
from varpro_jax._problem.groups.layout import Layout, picked
from varpro_jax._problem.prior import PriorDistance


class BlockPrior(Node):
    """½ (θᵢ − centre)ᵀ precision (θᵢ − centre) for each group."""

    precision: Array
    centre: Array

    @classmethod
    def of(
        cls, layout: Layout, prior: PriorDistance | None, penalty: Array | None
    ) -> "BlockPrior | None":
        """From the effects' own N(0, I), the user's prior, and the penalty on coefficients."""
        local, dtype, width = layout.local, layout.one.unit.dtype, len(layout.is_local)
        first, second = layout.effect_count, layout.effect_count + len(local)
        terms, centre = [], xp.zeros(len(local), dtype)
        if first:
            terms.append(xp.pad(xp.eye(first, dtype=dtype), (0, width - first)))
        if prior is not None and len(local):
            centre = picked(prior.mean / layout.one.unit, local)
            rows = picked(traced_jacobian(prior, layout.one.unit)[1], local, 0)
            terms.append(xp.pad(matmul(rows, rows.T), (first, width - second)))
        if penalty is not None:
            terms.append(xp.pad(penalty, (second, 0)))
        return (
            cls(sum(terms[1:], terms[0]), xp.pad(centre, (first, width - second)))
            if terms
            else None
        )

    def cost(self, blocks: Array) -> Array:
        return 0.5 * xp.sum((blocks - self.centre) * self.gradient(blocks), axis=1)

    def gradient(self, blocks: Array) -> Array:
        return matmul(blocks - self.centre, self.precision)


class SharedPrior(PriorDistance):
    """The prior as a function of z, with the local entries at their mean."""

    layout: Layout

    def __call__(self, z: Array) -> Array:
        layout = self.layout
        local = picked(self.mean / layout.one.unit, layout.local)
        return super().__call__(layout.joined(layout.outer(z).shared, local))

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        is_local = np.isin(np.arange(self.mean.size), self.layout.local)
        if self.sigma is None and is_local.any():
            whole = PriorDistance(self.coordinates, self.mean, None, self.cov, self.whiten)
            _, rows = traced_jacobian(whole, self.mean)
            linked = xp.abs(equilibrated(matmul(rows, rows.T))[0]) > epsilon(rows) ** 0.5
            yield Check(
                xp.any(linked & is_local[:, None] & ~is_local, axis=1),
                "The prior links {}, which is local, to a shared parameter. It must treat the two "
                "kinds apart.",
                lambda index: self.coordinates.name_of(index, "x"),
            )
