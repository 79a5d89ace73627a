"""`objective`: what a fit minimises, as a reduced objective of x."""

import dataclasses
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._forward.traced import forward_of, probe_point
from varpro_jax._jax.inputs import (
    PyTree,
    as_args,
    as_floats,
    real_dtype,
    require_callable,
    warn_if_truncated,
    with_arrays,
)
from varpro_jax._jax.sharding import left_to_compiler
from varpro_jax._jax.trees import as_function
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._models.base import Fittable, Model
from varpro_jax._models.penalty import Penalty, is_penalty, with_weight
from varpro_jax._models.plain import Plain
from varpro_jax._noise.gaussian import Gaussian
from varpro_jax._noise.likelihood import Likelihood
from varpro_jax._optimize.constraints import Region, place
from varpro_jax._optimize.problem import Problem
from varpro_jax._problem.groups.build import GroupInputs, of_shared_x, placed_with_groups
from varpro_jax._problem.groups.grouping import Grouping, as_grouping
from varpro_jax._problem.groups.marks import has_marks
from varpro_jax._problem.nuisance import NuisanceSolver
from varpro_jax._problem.observations import Observations
from varpro_jax._problem.penalty_prior import PenaltyPrior
from varpro_jax._problem.prior import PriorDistance
from varpro_jax._problem.problem import FitProblem
from varpro_jax._reduce import Reduced

NanPolicy = Literal["raise", "omit"]


class Setting(NamedTuple):
    """All that a problem is made of, apart from its model."""

    coordinates: Coordinates
    start: Array | None
    y: PyTree
    args: PyTree
    noise: PyTree
    weights: PyTree
    prior: Any
    nan_policy: str

    def observations(self, features: PyTree = None) -> Observations:
        """The data in the fit's type, which is complex if they or the features are."""
        dtype = self.coordinates.unit.dtype
        if any(map(np.iscomplexobj, jax.tree.leaves((features, self.y)))):
            dtype = jnp.promote_types(dtype, jnp.complex64)
        return Observations.of(self.y, self.weights, self.nan_policy, dtype)

    def problem_of(self, model: Model) -> FitProblem:
        structure = jax.tree.structure(self.y)
        forward = forward_of(model, self.args, self.coordinates, structure, self.start)
        observations = self.observations(forward.shapes)
        linear = model.linear_part(forward.shapes, observations.datasets, structure)
        likelihood = Likelihood.of(self.noise, observations.datasets, structure)
        nuisance = NuisanceSolver(linear, likelihood)
        return FitProblem(self.coordinates, forward, observations, nuisance, self.prior)


class FitObjective(Reduced):
    model: Any
    y: PyTree
    args: PyTree
    noise: PyTree
    weights: PyTree
    prior: Any
    nan_policy: str = eqx.field(static=True)
    groups: Grouping | None = None
    mesh: Any = eqx.field(default=None, static=True)

    def dtype(self, x: PyTree) -> Any:
        return real_dtype(x, self.y)

    @property
    def _fittable(self) -> Fittable:
        return self.model if isinstance(self.model, Fittable) else Plain(self.model)

    def as_model(self) -> Model:
        return self._fittable.for_data(self.y)

    @property
    def penalty(self) -> Penalty | None:
        """The `vp.Penalty`, whether it is on x or on the coefficients."""
        of_model = self._fittable.coef_penalty
        if is_penalty(self.prior) and of_model is not None:
            raise ValueError(
                "A fit takes one vp.Penalty. Give the coefficients a bare matrix, or x a vp.Prior."
            )
        return self.prior if is_penalty(self.prior) else of_model

    def with_weight(self, weight: Any) -> "FitObjective":
        assert self.penalty is not None
        penalty = with_weight(self.penalty, weight)
        if is_penalty(self.prior):
            return eqx.tree_at(lambda own: own.prior, self, penalty)
        return eqx.tree_at(lambda own: own.model.penalty, self, penalty)

    def has_groups(self, x: PyTree) -> bool:
        return self.groups is not None or has_marks(x)

    def _group_inputs(self, args: PyTree) -> GroupInputs:
        if self.penalty is not None:
            raise ValueError("A fit with groups takes no vp.Penalty. Use a vp.Prior or vp.Random.")
        Observations.require_numbers(self.y)
        noise = Gaussian() if self.noise is None else self.noise
        data = self.y, self.args if args is None else args, noise, self.weights
        return GroupInputs(
            self.as_model(), *data, self.prior, self.nan_policy, self.groups, self.mesh
        )

    def placed(self, x0: PyTree, constraint: Any) -> tuple[FitProblem, Region, Array]:
        """The problem of a fit, with the region and the start of its solver."""
        if self.has_groups(x0):
            return placed_with_groups(self._group_inputs(None), x0, constraint, self.dtype(x0))
        coordinates, region, start = place(x0, constraint, self.dtype(x0))
        return self._ungrouped(coordinates, None, probe_point(start, region)), region, start

    def problem(self, coordinates: Coordinates, args: PyTree) -> Problem:
        if self.has_groups(coordinates.unravel(coordinates.unit)):
            return of_shared_x(self._group_inputs(args), coordinates)
        return self._ungrouped(coordinates, args, None)

    def _ungrouped(self, coordinates: Coordinates, args: PyTree, start: Array | None) -> FitProblem:
        """With a `start` at which to call it, the model may be a black box."""
        if not is_penalty(self.prior):
            prior = None if self.prior is None else PriorDistance.of(self.prior, coordinates)
            return self._problem(coordinates, args, start, prior)
        problem = self._problem(coordinates, args, start, None)
        assert self.penalty is not None
        penalty = PenaltyPrior.of(self.penalty, coordinates, problem.nuisance.likelihood)
        return dataclasses.replace(problem, prior=penalty)

    def _problem(
        self, coordinates: Coordinates, args: PyTree, start: Array | None, prior: Any
    ) -> FitProblem:
        args = self.args if args is None else args
        Observations.require_numbers(self.y)
        noise = Gaussian() if self.noise is None else self.noise
        return self._fittable.problem(
            Setting(coordinates, start, self.y, args, noise, self.weights, prior, self.nan_policy)
        )


def objective(
    model: Any,
    y: PyTree,
    args: PyTree = None,
    noise: PyTree = None,
    weights: PyTree = None,
    prior: Any = None,
    nan_policy: NanPolicy = "raise",
    *,
    groups: Any = None,
) -> FitObjective:
    """What `vp.fit` minimises, as a function of x alone.

    Its value is −log L(x, θ̄(x)), plus any prior and penalty, where θ̄ holds the best coefficients
    and noise parameters at x. `.theta(x)` returns them as `.coef` and `.noise`. If it is called
    with `args`, they replace those given here. The arguments are those of `vp.fit`.

    With groups, call it on an x that has its marks. A `vp.Local` has no leaves, and a `vp.Random`
    only its mean, so a solver sees just the shared parameters. `.theta(x)` then also has `.x`, with
    the local values filled in, and `.random`.

    >>> t = jnp.linspace(0, 1, 5)
    >>> line = vp.Separable(lambda power, t: t[:, None] ** power)
    >>> reduced = vp.objective(line, [0.0, 0.2, 0.5, 1.1, 2.0], t)
    >>> bool(reduced(2.0) < reduced(1.0)), round(float(reduced.theta(2.0).coef[0]), 2)
    (True, 1.99)
    """
    if not isinstance(model, Fittable):
        require_callable(model, "model", "model(x, args), or a model such as vp.Separable")
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', got {nan_policy!r}.")
    if isinstance(y, tuple) and all(isinstance(value, int | float | complex) for value in y):
        y = list(y)
    y, args, weights = left_to_compiler((as_floats(y), as_args(args), as_floats(weights)))
    warn_if_truncated(y, args)
    model, noise = with_arrays((as_function(model), noise))
    return FitObjective(model, y, args, noise, weights, prior, nan_policy, as_grouping(groups, y))
