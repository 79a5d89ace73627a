"""The marks in x0 that give each group its own value of a parameter."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._jax.inputs import PyTree, as_floats, flatten, is_numeric, is_traced
from varpro_jax._jax.trees import Node, static


class _Constant:
    """Numbers that are part of a pytree's structure, so that no solver takes them for x."""

    def __init__(self, tree: PyTree) -> None:
        leaves, structure = flatten(tree)
        leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        self.value = structure.unflatten(leaves)
        self._key = structure, tuple(map(self._identity, leaves))

    @staticmethod
    def _identity(leaf: Any) -> Any:
        if is_traced(leaf):
            return id(leaf)
        array = np.asarray(leaf)
        return array.shape, array.dtype, array.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Constant, (self.value,)


class Local(eqx.Module):
    """Marks an entry of x0 as a parameter θᵢ that each group i has for itself.

    The model is then written for one group, and sees a plain value. The fit minimises
    Σᵢ −log L(yᵢ | x, θᵢ), with each θᵢ solved for at every x. In `fit.x` the entry has the groups
    along a new first axis.

    As a pytree it has no leaves, so a solver that is given `vp.objective` moves only the rest of x.

    Args:
        start: the start for every group: a number, an array or a pytree of them.
        per_group: if true, the first axis of `start` has a start for each group, in the order of
            `fit.groups.names`.

    >>> t = jnp.linspace(0, 2, 20)
    >>> y = jnp.exp(-1.5 * t[:, None]) + jnp.array([0.0, 1.0, 2.0])  # a column for each group
    >>> x0 = {"rate": 1.0, "floor": vp.Local(0.5)}
    >>> fit = vp.fit(lambda x, t: jnp.exp(-x["rate"] * t) + x["floor"], x0, y + 1, t)
    >>> round(float(fit.x["rate"]), 4), fit.x["floor"].round(4).tolist()
    (1.5, [1.0, 2.0, 3.0])
    """

    _start: _Constant = eqx.field(static=True)
    per_group: bool = eqx.field(static=True)

    def __init__(self, start: PyTree, *, per_group: bool = False) -> None:
        start = as_floats(start)
        leaves = jax.tree.leaves(start, is_mark)
        if not leaves or not all(map(is_numeric, leaves)):
            raise TypeError(f"vp.Local needs a start that holds only numbers, got {start!r:.60}.")
        if per_group and not all(np.ndim(leaf) for leaf in leaves):
            raise ValueError("With per_group=True, start needs a first axis for the groups.")
        self._start, self.per_group = _Constant(start), bool(per_group)

    @property
    def start(self) -> PyTree:
        return self._start.value

    def __repr__(self) -> str:
        return f"Local({self.start!r}{', per_group=True' * self.per_group})"


class Random(eqx.Module):
    """Marks an entry of x0 as a random effect: group i has θᵢ = mean + bᵢ, with bᵢ ~ N(0, cov).

    The model is written for one group, in `jax.numpy`, and sees a plain value. The fit maximises
    the marginal likelihood Πᵢ ∫ p(yᵢ | x, θᵢ) p(θᵢ) dθᵢ, by Laplace's method with the exact
    Hessian. `fit.x` then holds the population's mean, and `fit.random` holds this object filled in.

    The entries of an array are correlated, and separate marks are independent.

    Args:
        mean: the start for the population's mean, a real number or array.
        sigma: the standard deviation of the population, which broadcasts against `mean`. If it is
            given it is known, and the entries are uncorrelated. None estimates the covariance.

    Attributes:
        cov: in a result, the covariance of the population, with the shape of `mean` twice over.
        effects: in a result, the most probable bᵢ, with the groups along a new first axis.

    >>> y = jnp.array([[0.0, 4.0, 8.0], [2.0, 6.0, 10.0]])  # three groups of two points
    >>> fit = vp.fit(lambda level, _: jnp.full(2, level), vp.Random(1.0), y)
    >>> print(f"{fit.x:.2f} {fit.random.sigma:.2f} {fit.noise.sigma:.2f}")
    5.00 3.11 1.41
    """

    mean: Array
    cov: Array | None
    effects: Array | None
    _known: _Constant | None = eqx.field(static=True)
    _estimate: Array | None

    def __init__(self, mean: Any, sigma: Any = None) -> None:
        mean, sigma = as_floats((mean, sigma))
        for name, value in (("mean", mean), ("sigma", 1.0 if sigma is None else sigma)):
            if not is_numeric(value) or np.iscomplexobj(value) or not np.size(value):
                raise TypeError(
                    f"The {name} of vp.Random must be a real number or array, got {value!r:.60}."
                )
        self.mean, self._known = mean, None if sigma is None else _Constant(sigma)
        self.cov = self.effects = self._estimate = None

    @property
    def sigma(self) -> Any:
        return self._estimate if self._known is None else self._known.value

    def __repr__(self) -> str:
        return f"Random(mean={self.mean!r}, sigma={self.sigma!r})"


def filled_random(mean: Any, sigma: Any, cov: Any, effects: Any) -> Random:
    """A `Random` as a result holds it, or its errors. The values may be of any type."""
    found = object.__new__(Random)
    fields = {"mean": mean, "cov": cov, "effects": effects, "_known": None, "_estimate": sigma}
    for name, value in fields.items():
        object.__setattr__(found, name, value)
    return found


class LocalStart(Node):
    """A `Local` whose start is among the leaves, so that a new start compiles nothing."""

    start: PyTree
    per_group: bool = static()


class RandomStart(Node):
    """The same for a `Random`. One from a result has its whole covariance known."""

    start: Array
    sigma: Array | None
    cov: Array | None


def is_mark(node: Any) -> bool:
    return isinstance(node, Local | Random | LocalStart | RandomStart)


def has_marks(x: PyTree) -> bool:
    return any(map(is_mark, jax.tree.leaves(x, is_mark)))


def without_local(x0: PyTree, x: PyTree) -> PyTree:
    """Values shaped like a fit's x, with None wherever its start has a local entry."""
    if not has_marks(x0):
        return x
    return jax.tree.map(
        lambda node, own: None if isinstance(node, LocalStart) else own, x0, x, is_leaf=is_mark
    )


def as_start(x0: PyTree) -> PyTree:
    """x0 with floats for its numbers, and with all that its marks hold as leaves."""

    def opened(node: Any) -> Any:
        if isinstance(node, Local):
            return LocalStart(node.start, node.per_group)
        if isinstance(node, Random):
            return RandomStart(node.mean, node.sigma, node.cov)
        return node

    return as_floats(jax.tree.map(opened, x0, is_leaf=is_mark) if has_marks(x0) else x0)
