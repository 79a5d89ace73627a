"""Models that are linear in some of their parameters."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Dataset, Metric
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, as_floats, broadcasts, require_callable, spread
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.trees import as_function, static
from varpro_jax._models.base import (
    Features,
    LinearPart,
    Model,
    NormalEquations,
    Projection,
    Shares,
    Spread,
    one_for_each,
)
from varpro_jax._models.coefficients import Restrictions
from varpro_jax._models.golub_pereyra import BasisProjection
from varpro_jax._models.layouts import Terms, is_per_column
from varpro_jax._models.penalty import Penalty, is_penalty
from varpro_jax._models.shared import Stacked, stacked_metric, stacked_terms


class Separable(Model):
    """The model y ≈ basis(x, args) @ coef + offset(x, args), with coef projected out.

    The coefficients need no start: each evaluation solves for them by least squares. If the basis
    is rank-deficient they have minimum norm, and `fit.rank` says so.

    | y      | basis     | coef   |                                   |
    |--------|-----------|--------|-----------------------------------|
    | (n,)   | (n, p)    | (p,)   |                                   |
    | (n, s) | (n, p)    | (p, s) | the columns of y share the basis  |
    | (n, s) | (s, n, p) | (p, s) | each column of y has its own      |

    If y is a list or dict of datasets, `basis` and `offset` return a matching one (or one array
    for all), and each dataset has its own coefficients unless they are `shared`. They are complex
    if y or the basis is.

    Args:
        basis: the function `basis(x, args)`.
        offset: a function `offset(x, args)` whose result broadcasts against y, or is (n,) for
            one value per row. It has no coefficient.
        lower, upper: bounds on real coefficients: a number, (p,) or (p, s). `lower=0` is
            non-negative least squares.
        penalty: Λ in the penalty cᴴΛc on each column of coef: a number (ridge), a diagonal (p,) or
            a positive semi-definite matrix (p, p). With Gaussian noise of one unknown level it is
            added to the RSS, and otherwise to −2 log-likelihood. A `vp.Penalty` can estimate its
            weight, which is then the same for all datasets.
        shared: if true, all datasets have one coef, as if they were stacked. They may differ in
            length, basis and noise, but not in their number of columns.
        jacobian: "kaufman" drops the term of the exact "golub-pereyra" Jacobian that is
            proportional to the residual, until progress is slow without it. Both give the exact
            gradient, so the same minimum.

    >>> t = jnp.linspace(0, 4, 30)
    >>> model = vp.Separable(lambda rates, t: jnp.exp(-t[:, None] * rates))
    >>> fit = vp.fit(model, [0.5, 2.0], 2 * jnp.exp(-t) + 5 * jnp.exp(-3 * t), t)
    >>> fit.x.round(3).tolist(), fit.coef.round(3).tolist()
    ([1.0, 3.0], [2.0, 5.0])
    """

    basis: Callable[[PyTree, PyTree], PyTree]
    offset: Callable[[PyTree, PyTree], PyTree] | None
    lower: PyTree
    upper: PyTree
    penalty: PyTree
    jacobian: str = eqx.field(static=True)
    shared: bool = eqx.field(static=True)

    def __init__(
        self,
        basis: Callable[[PyTree, PyTree], PyTree],
        offset: Callable[[PyTree, PyTree], PyTree] | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        penalty: PyTree = None,
        *,
        jacobian: Literal["kaufman", "golub-pereyra"] = "kaufman",
        shared: bool = False,
    ) -> None:
        require_callable(basis, "basis", "basis(x, args)")
        if offset is not None:
            require_callable(offset, "offset", "offset(x, args)")
        if jacobian not in ("kaufman", "golub-pereyra"):
            raise ValueError(f"jacobian must be 'kaufman' or 'golub-pereyra', got {jacobian!r}.")
        self.basis, self.offset = as_function(basis), as_function(offset)
        self.lower, self.upper, self.penalty = as_floats((lower, upper, penalty))
        self.jacobian, self.shared = jacobian, bool(shared)
        if is_penalty(penalty) and callable(penalty.matrix):
            raise TypeError("A penalty on coefficients needs its matrix, and not a function.")
        if not is_penalty(penalty) and any(map(is_penalty, jax.tree.leaves(penalty, is_penalty))):
            raise TypeError("Give one vp.Penalty for all the datasets, or a matrix for each.")

    @property
    def coef_penalty(self) -> Penalty | None:
        return self.penalty if is_penalty(self.penalty) else None

    @property
    def shares_coef(self) -> bool:
        return self.shared

    def features(self, x: PyTree, args: PyTree, structure: Any) -> Features:
        bases = one_for_each(self.basis(x, args), structure, "basis(x, args)", shared=True)
        if self.offset is None:
            return [Terms(basis, None) for basis in bases]
        offsets = one_for_each(self.offset(x, args), structure, "offset(x, args)", shared=True)
        return [Terms(*pair) for pair in zip(bases, offsets, strict=True)]

    def linear_part(
        self, features: Features, datasets: list[Dataset], structure: Any
    ) -> LinearPart:
        penalty, exact = self.penalty, self.jacobian == "golub-pereyra"
        if is_penalty(penalty):
            penalty = penalty._known_weight() * penalty.matrix
        given = {"lower": self.lower, "upper": self.upper, "penalty": penalty}
        shapes, dtype = [], datasets[0].y.dtype
        for terms, dataset in zip(features, datasets, strict=True):
            _require_shapes(terms, dataset)
            shapes.append((terms.basis.shape[-1], *dataset.y.shape[1:]))
        if self.shared:
            _require_shareable(shapes, datasets, given)
            limits = Restrictions.of(*given.values(), shape=shapes[0], dtype=dtype)
            return _SharedCoefficients([limits], exact)
        outline = structure.unflatten(dataset.y for dataset in datasets)
        options = [spread(value, outline, name, "y") for name, value in given.items()]
        each = zip(shapes, *options, strict=True)
        return Coefficients(
            [Restrictions.of(*own, shape=shape, dtype=dtype) for shape, *own in each], exact
        )


def _require_shareable(
    shapes: list[tuple[int, ...]], datasets: list[Dataset], options: dict[str, Any]
) -> None:
    if len(set(shapes)) > 1:
        found = ", ".join(f"{s} for {d.name}" for s, d in zip(shapes, datasets, strict=True))
        raise ValueError(
            f"With shared=True, every dataset needs a coef of the same shape, but it is {found}."
        )
    for name, value in options.items():
        if isinstance(value, dict) or any(map(np.ndim, value if isinstance(value, list) else [])):
            raise ValueError(f"With shared=True there is one coef, so give one {name}.")


def _require_shapes(terms: Terms, dataset: Dataset) -> None:
    shape, found, name = dataset.y.shape, terms.basis.shape, dataset.name
    if len(shape) not in (1, 2):
        raise ValueError(f"vp.Separable needs {name} of shape (n,) or (n, s), got {shape}.")
    n = shape[0]
    if found[:-1] not in ((n,), shape[::-1]) or found[-1] == 0:
        wanted = f"({n}, p)" + (f" or ({shape[1]}, {n}, p)" if len(shape) == 2 else "")
        hint = " The call is vp.fit(model, x0, y, args)."
        if found == (n,):
            hint = " For one column, add an axis with [:, None]."
        elif found[-1:] == (n,):
            hint = " It looks transposed: stack the columns with axis=-1."
        elif len(shape) == 2 and found[:-1] == shape[1:]:
            hint = f" {name} looks transposed: its first axis must be the basis's."
        raise ValueError(
            f"basis(x, args) returned shape {found}, but {name} of shape {shape} needs "
            f"{wanted}.{hint}"
        )
    if terms.offset is not None and not broadcasts(terms.offset_like(len(shape)).shape, shape):
        raise ValueError(
            f"offset(x, args) returned shape {terms.offset.shape}, which does not fit {name} "
            f"of shape {shape}."
        )


class Coefficients(LinearPart):
    restrictions: list[Restrictions]
    exact: bool = static()

    def predict(self, features: Features, coef: Arrays) -> Arrays:
        return [terms.predict(c) for terms, c in zip(features, coef, strict=True)]

    def predict_linear(self, features: Features, coef: Arrays) -> Arrays:
        return self.predict([Terms(terms.basis, None) for terms in features], coef)

    def project(
        self,
        features: Features,
        targets: Arrays,
        metrics: list[Metric],
        solved: Arrays | None = None,
        keep: bool = False,
        near: Arrays | None = None,
    ) -> Projection:
        nothing: list[Any] = [None] * len(targets)
        solved, near = solved or nothing, near or nothing
        each = zip(features, targets, metrics, self.restrictions, solved, near, strict=True)
        parts = [
            BasisProjection(terms, target, metric, limits, known, guess, keep, self.exact)
            for terms, target, metric, limits, known, guess in each
        ]
        return _EachDataset(parts)

    def zero_coef(self, datasets: list[Dataset]) -> Arrays:
        pairs = zip(self.restrictions, datasets, strict=True)
        return [xp.zeros(limits.shape, dataset.y.dtype) for limits, dataset in pairs]

    def needed(self, features: Features, datasets: list[Dataset]) -> Features:
        def masks(terms: Terms, dataset: Dataset) -> Terms:
            rows = dataset.needed((0,) + (1,) * (dataset.y.ndim - 1)).reshape(-1, 1)
            basis = dataset.present.T[..., None] if terms.basis.ndim == 3 else rows
            if terms.offset is None:
                return Terms(basis, None)
            shape = terms.offset_like(dataset.y.ndim).shape
            return Terms(
                basis, xp.broadcast_to(dataset.needed(shape), shape).reshape(terms.offset.shape)
            )

        return [masks(*pair) for pair in zip(features, datasets, strict=True)]

    def penalty(self, coef: Arrays, metrics: list[Metric], other: Arrays | None = None) -> Any:
        each = zip(self.restrictions, coef, other or coef, metrics, strict=False)
        return sum(limits.cost(c, d, metric.level) for limits, c, d, metric in each)

    @property
    def has_basis(self) -> bool:
        return True

    @property
    def has_penalty(self) -> bool:
        return any(limits.penalty is not None for limits in self.restrictions)

    @property
    def is_bounded(self) -> bool:
        return any(limits.lower is not None for limits in self.restrictions)

    def with_penalty_times(self, weight: Array) -> "Coefficients":
        each: list[Any] = self.restrictions
        scaled = [dataclasses.replace(own, penalty=weight * own.penalty) for own in each]
        return type(self)(scaled, self.exact)

    def carried(self, coef: Arrays) -> Arrays:
        return [limits.carried(c) for limits, c in zip(self.restrictions, coef, strict=True)]

    def clearance(self, coef: Arrays) -> Arrays:
        return [limits.clearance(c) for limits, c in zip(self.restrictions, coef, strict=True)]

    def at_bound(self, coef: Arrays) -> Arrays:
        return [limits.at_bound(c) for limits, c in zip(self.restrictions, coef, strict=True)]

    def reported_ranks(
        self, features: Features, metrics: list[Metric], ranks: Arrays, datasets: list[Dataset]
    ) -> Arrays:
        each = zip(ranks, features, datasets, metrics, self.restrictions, strict=True)
        return [
            rank if is_per_column(terms.basis, dataset.y, metric, limits) else rank.ravel()[0]
            for rank, terms, dataset, metric, limits in each
        ]

    def checks(self) -> Iterator[Check]:
        for limits in self.restrictions:
            yield from limits.checks()


class _SharedCoefficients(Coefficients):
    def predict(self, features: Features, coef: Arrays) -> Arrays:
        return [terms.predict(coef[0]) for terms in features]

    def project(
        self,
        features: Features,
        targets: Arrays,
        metrics: list[Metric],
        solved: Arrays | None = None,
        keep: bool = False,
        near: Arrays | None = None,
    ) -> Projection:
        known = solved[0] if solved else None, near[0] if near else None
        shapes = [target.shape for target in targets]
        as_terms = functools.partial(stacked_terms, shapes=shapes)
        problem = as_terms(features), xp.concatenate(targets), stacked_metric(metrics, shapes)
        inner = BasisProjection(*problem, self.restrictions[0], *known, keep, self.exact)
        return Stacked(inner, as_terms)

    def zero_coef(self, datasets: list[Dataset]) -> Arrays:
        return super().zero_coef(datasets[:1])

    def reported(self, values: Arrays, structure: Any) -> Array:
        return values[0]

    def reported_ranks(
        self, features: Features, metrics: list[Metric], ranks: Arrays, datasets: list[Dataset]
    ) -> Arrays:
        shapes = [dataset.y.shape for dataset in datasets]
        whole = Dataset(xp.concatenate([dataset.y for dataset in datasets]), None, "y")
        terms, metric = stacked_terms(features, shapes), stacked_metric(metrics, shapes)
        return super().reported_ranks([terms], [metric], ranks, [whole])


class _EachDataset(Projection):
    def __init__(self, parts: list[BasisProjection]) -> None:
        self.parts, self.exact = parts, parts[0].exact
        self.coef = [part.coef for part in parts]
        self.rank = [part.rank for part in parts]
        self.residual = [part.residual for part in parts]
        self.magnitude = xp.asarray(sum(part.magnitude for part in parts))
        self.degenerate = xp.any(xp.stack([part.degenerate for part in parts]))
        self.free_count = sum(part.free_count for part in parts)

    def tangent(self, change: Features) -> tuple[Arrays, Arrays]:
        pairs = [part.tangent(terms) for part, terms in zip(self.parts, change, strict=True)]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def normal_equations(self, jacobian: Features) -> NormalEquations:
        each = [
            part.normal_equations(terms) for part, terms in zip(self.parts, jacobian, strict=True)
        ]
        return jax.tree.map(lambda *terms: sum(terms), *each)

    def neglected(self, jacobian: Features) -> Any:
        return sum(map(BasisProjection.neglected, self.parts, jacobian))

    def coef_change(self, change: Features) -> Arrays:
        return [part.coef_change(terms) for part, terms in zip(self.parts, change, strict=True)]

    def spread(self) -> list[Spread]:
        return [part.spread() for part in self.parts]

    def penalty_part(self, values: Arrays) -> Arrays:
        return [part.penalty_part(v) for part, v in zip(self.parts, values, strict=True)]

    def remove_range(self, values: Arrays) -> Arrays:
        return [part.factors.remove_range(v) for part, v in zip(self.parts, values, strict=True)]

    def penalty_shares(self) -> Shares:
        return Shares(*map(sum, zip(*(part.penalty_shares() for part in self.parts), strict=True)))

    def penalty_rank(self) -> Any:
        return sum(part.penalty_rank() for part in self.parts)
