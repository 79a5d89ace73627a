"""What a fit asks of a model.

A model is split in two. Its features are all that depends on x, and cost one call of the user's
function. The prediction is linear in the features and in the coefficients, so inner solves,
however many, never call the user's function again.
"""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from varpro_jax._data import Arrays, Dataset, Metric
from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, as_arrays, is_numeric
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._jax.trees import Attributes, Node
from varpro_jax._linalg.dense import abs_squared, as_real_vector, matmul
from varpro_jax._models.penalty import Penalty

Features = list[Any]  # one pytree of arrays for each dataset


class NormalEquations(NamedTuple):
    matrix: Array  # JᵀJ
    gradient: Array  # −Jᵀr
    unprojected: Array | None  # the diagonal of JᵀJ with the coefficients held, if there are any

    @classmethod
    def of(cls, projected: PyTree, raw: PyTree, residual: PyTree) -> "NormalEquations":
        """From the rows of Jᵀ, with and without projection."""
        rows = as_real_vector(projected, 1)
        sizes = xp.sum(abs_squared(as_real_vector(raw, 1)), axis=1)
        return cls(matmul(rows, rows.T), -matmul(rows, as_real_vector(residual)), sizes)


class Spread(NamedTuple):
    """The covariance of a coefficient array at fixed x.

    Two entries in one block have covariance Σₖ probes[k, i] probes[k, j], and others none.
    `nulls` are the directions that the data do not determine, on a like scale, or zeros.
    """

    probes: Array
    blocks: Array
    nulls: Array


class Shares(NamedTuple):
    """Sums over the coefficients' directions of the share, from 0 to 1, that a penalty decides."""

    total: Any = 0
    squares: Any = 0


class Projection(Attributes, abc.ABC):
    """A weighted linear least-squares problem at one x, solved for the coefficients."""

    coef: Arrays
    rank: Arrays  # for each column of each coef
    residual: PyTree  # whitened, with the penalty's rows
    magnitude: Array  # the norm of the whitened terms that the residual is a difference of
    degenerate: Array
    exact = False  # whether the user asked for all of JᵀJ at every step
    free_count: Any  # how many real coefficients the data determine

    @abc.abstractmethod
    def tangent(self, change: Features) -> tuple[PyTree, PyTree]:
        """How the whitened prediction changes: as the coefficients follow, and with them held."""

    def normal_equations(self, jacobian: Features) -> NormalEquations:
        projected, raw = map_rows(self.tangent, jacobian)
        return NormalEquations.of(projected, raw, self.residual)

    def neglected(self, jacobian: Features) -> Any:
        """What `normal_equations` leaves out of JᵀJ to save time."""
        return 0.0

    def coef_change(self, change: Features) -> Arrays:
        """How the coefficients follow, apart from a term in the residual."""
        return []

    def spread(self) -> list[Spread]:
        return []

    # For a penalty on the coefficients. Values are shaped like the residual.

    def penalty_part(self, values: PyTree) -> PyTree:
        """The values in the penalty's rows, with zeros in the data's."""
        return jax.tree.map(xp.zeros_like, values)

    def remove_range(self, values: PyTree) -> PyTree:
        """What the coefficients cannot follow."""
        raise NotImplementedError

    def penalty_shares(self) -> Shares:
        return Shares()

    def penalty_rank(self) -> Any:
        """How many real directions of the free coefficients the penalty acts on."""
        return 0


class LinearPart(Node):
    """A model's coefficients, for particular datasets."""

    @abc.abstractmethod
    def predict(self, features: Features, coef: Arrays) -> Arrays: ...

    @abc.abstractmethod
    def project(
        self,
        features: Features,
        targets: Arrays,
        metrics: list[Metric],
        solved: Arrays | None = None,
        keep: bool = False,
        near: Arrays | None = None,
    ) -> Projection:
        """Solve for the coefficients, differentiably.

        `solved` is a known solution, which tells the active bounds. With `keep`, it is the result.
        `near` is only a guess, and may be NaN.
        """

    def predict_linear(self, features: Features, coef: Arrays) -> Arrays:
        """The part of the prediction that is proportional to the coefficients."""
        return self.predict(features, coef)

    def zero_coef(self, datasets: list[Dataset]) -> Arrays:
        return []

    def needed(self, features: Features, datasets: list[Dataset]) -> Features:
        """Which entries of the features reach a point that counts."""
        return [dataset.present for dataset in datasets]

    def penalty(self, coef: Arrays, metrics: list[Metric], other: Arrays | None = None) -> Any:
        """½ cᴴΛc or, given other coefficients d, the real part of ½ dᴴΛc."""
        return 0.0

    @property
    def has_basis(self) -> bool:
        """Whether the features hold a column for each coefficient."""
        return False

    @property
    def has_penalty(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        return False

    def carried(self, coef: Arrays) -> Arrays:
        """The same coefficients, but moving with any bound that holds them."""
        return coef

    def at_bound(self, coef: Arrays) -> Arrays:
        return [xp.zeros(c.shape, bool) for c in coef]

    def clearance(self, coef: Arrays) -> Arrays:
        """The distance to the nearer bound."""
        return [xp.full(c.shape, xp.inf, c.real.dtype) for c in coef]

    def reported(self, values: Arrays, structure: Any) -> PyTree:
        """A value for each coefficient array, arranged as the user knows them."""
        return structure.unflatten(values) if values else None

    def reported_ranks(
        self, features: Features, metrics: list[Metric], ranks: Arrays, datasets: list[Dataset]
    ) -> Arrays:
        """One rank where the columns of y share their problem."""
        return ranks

    def checks(self) -> Iterator[Check]:
        yield from ()


class Fittable(eqx.Module):
    """Whatever `vp.fit` takes as its model. A bare function is wrapped in `Plain`."""

    @abc.abstractmethod
    def for_data(self, y: PyTree) -> "Model":
        """The form of this model that predicts a y of this shape."""

    def problem(self, setting: Any) -> Any:
        """The `FitProblem` in a `Setting`. Only a model that predicts nothing needs its own."""
        return setting.problem_of(self.for_data(setting.y))

    @property
    def coef_penalty(self) -> Penalty | None:
        """The `vp.Penalty` on the coefficients, whose weight may have to be estimated."""
        return None


class Model(Fittable):
    """A model that predicts y."""

    @property
    def is_traced(self) -> bool:
        """Whether its functions are programs already, and so cannot change."""
        return False

    @property
    def shares_coef(self) -> bool:
        """Whether all datasets or groups have one set of coefficients."""
        return False

    def for_data(self, y: PyTree) -> "Model":
        return self

    def own_forward(self, args: PyTree, coordinates: Any, structure: Any) -> Any:
        """The `Forward` of a model that has been traced or probed already, and otherwise None."""
        return None

    @abc.abstractmethod
    def features(self, x: PyTree, args: PyTree, structure: Any) -> Features:
        """Call the user's function. `structure` is that of y."""

    @abc.abstractmethod
    def linear_part(
        self, features: Features, datasets: list[Dataset], structure: Any
    ) -> LinearPart:
        """Check the features' shapes against the data, and set up the coefficients."""


def one_for_each(output: PyTree, structure: Any, name: str, shared: bool = False) -> Arrays:
    """What the user's function returned, as one array for each dataset."""
    output = as_arrays(output)
    if is_numeric(output) and (shared or structure.num_leaves == 1):
        return [xp.asarray(output)] * structure.num_leaves
    if isinstance(output, list | tuple) and structure.node_data() is not None:
        container = structure.node_data()[0]
        output = container(output) if container in (list, tuple) else output
    leaves, found = jax.tree.flatten(output)
    if found != structure or not all(is_numeric(leaf) for leaf in leaves):
        wanted = "one array" if structure.node_data() is None else f"arrays in y's {structure}"
        raise ValueError(f"{name} must return {wanted}, got {type(output).__name__} {found}.")
    return [xp.asarray(leaf) for leaf in leaves]


def require_shaped_like(features: Arrays, datasets: list[Dataset], name: str) -> None:
    for feature, dataset in zip(features, datasets, strict=True):
        if feature.shape != dataset.y.shape:
            is_basis = feature.ndim == 2 and feature.shape[:1] == dataset.y.shape[:1]
            raise ValueError(
                f"{name} returned shape {feature.shape}, but {dataset.name} has shape "
                f"{dataset.y.shape}. The call is vp.fit(model, x0, y, args)."
                + (" If this is a basis, use vp.Separable(basis)." if is_basis else "")
            )
