"""The inner problem of a fit: coefficients and noise parameters, at fixed features."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays
from varpro_jax._jax.checks import Check
from varpro_jax._jax.derivatives import Operator, implicit_root
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import FALSE, TRUE, integer, when, while_loop, xp
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon
from varpro_jax._models.base import Features, LinearPart, Projection
from varpro_jax._noise.likelihood import Likelihood
from varpro_jax._problem.safeguard import inside_edges
from varpro_jax._problem.sweeps import alternate

_MOST_TERMS = 5000


class Nuisance(NamedTuple):
    coef: Arrays
    noise: list[PyTree]
    ranks: Arrays  # of the basis, for each column of each coef
    known: Array  # false for the placeholder before the first solve

    @property
    def has_effects(self) -> bool:
        """Whether any of θ was integrated out, as only a fit with groups does."""
        return False

    def guess(self) -> Arrays:
        """The coefficients, or NaN if they are not known."""
        return [xp.where(self.known, coef, np.nan) for coef in self.coef]


# A `Nuisance`, or the θ of a problem with groups, which has the same `coef`, `noise` and `known`.
AnyTheta = Any


class Inner(NamedTuple):
    """The end of an inner solve."""

    theta: Nuisance
    ok: Array
    projection: Projection  # the least-squares problem that has the misfit's gradient at θ
    is_rough: Array  # it stopped early, as its caller allowed


class NuisanceSolver(Node):
    """Only a model with coefficients, under noise whose metric is unknown, needs several solves."""

    linear: LinearPart
    likelihood: Likelihood

    def first(self) -> Nuisance:
        coef = self.linear.zero_coef(self.likelihood.datasets)
        ranks: list[Any] = [np.zeros(c.shape[1:], np.int32) for c in coef]
        return Nuisance(coef, self.likelihood.first_theta(), ranks, FALSE)

    def residual(self, features: Features, coef: Arrays) -> Arrays:
        return self.likelihood.residual(self.linear.predict(features, coef))

    def misfit(self, features: Features, theta: Nuisance) -> Array:
        coef = self.linear.carried(theta.coef)
        value = self.likelihood.value(self.residual(features, coef), theta.noise)
        return value + self.linear.penalty(coef, self.likelihood.first_metrics())

    def unweighted(
        self, features: Features, solved: Arrays | None = None, near: Arrays | None = None
    ) -> Projection:
        targets = [dataset.y for dataset in self.likelihood.datasets]
        metrics = self.likelihood.first_metrics()
        return self.linear.project(features, targets, metrics, solved, near=near)

    def linearized(self, features: Features, theta: Nuisance) -> Projection:
        """The least-squares problem that has the misfit's gradient at θ."""
        if self.likelihood.is_constant:
            return self.unweighted(features, theta.coef)
        metrics, targets = self.likelihood.working(self.residual(features, theta.coef), theta.noise)
        return self.linear.project(features, targets, metrics, theta.coef)

    def solve(
        self, features: Features, warm_start: Nuisance, outer_step: Array | None = None
    ) -> Inner:
        """θ̄ at these features.

        `outer_step` is the whitened length of the step in x that led here. The sweeps may then
        stop once their error is small beside it, because the next step would undo any more work.
        """
        if self.likelihood.is_constant:
            projection = self.unweighted(features, near=warm_start.guess())
            theta = Nuisance(projection.coef, warm_start.noise, projection.rank, TRUE)
            return Inner(theta, TRUE, projection, FALSE)
        if warm_start.coef:
            inner = self._by_sweeps(features, warm_start, outer_step)
        else:
            noise, ok = self.likelihood.estimate(self.residual(features, []), warm_start.noise)
            theta = Nuisance([], noise, [], TRUE)
            inner = Inner(theta, ok, self.linearized(features, theta), FALSE)
        # A model that is not finite is the outer solve's to report.
        finite = functools.reduce(
            xp.logical_and, [xp.isfinite(f).all() for f in jax.tree.leaves(features)]
        )
        return inner._replace(ok=inner.ok | ~finite)

    def _by_sweeps(
        self, features: Features, warm_start: Nuisance, outer_step: Array | None
    ) -> Inner:
        linear, likelihood = self.linear, self.likelihood
        coef, known = warm_start.coef, warm_start.known
        if not likelihood.has_newton_steps:  # the first metrics may then differ in shape
            coef, known = when(~known, lambda _: self.unweighted(features).coef, coef), TRUE
            if likelihood.depends_on_prediction:
                coef = inside_edges(linear, likelihood, features, coef, warm_start.noise)
        end, projection = alternate(
            linear, likelihood, features, (coef, warm_start.noise, known), outer_step
        )
        theta = Nuisance(end.coef, end.noise, projection.rank, TRUE)
        if not likelihood.has_newton_steps:  # then the last sweep's slope may lag its move by far
            projection = self.linearized(features, theta)
        return Inner(theta, end.ok & end.settled, projection, end.is_rough)

    def reported_ranks(self, features: Features, theta: Nuisance) -> Arrays:
        if not theta.coef:
            return []
        metrics = self.likelihood.first_metrics()
        if not self.likelihood.is_constant:
            metrics, _ = self.likelihood.working(self.residual(features, theta.coef), theta.noise)
        return self.linear.reported_ranks(features, metrics, theta.ranks, self.likelihood.datasets)

    def residual_checks(self, features: Features) -> Iterator[Check]:
        residual = self.residual(features, self.unweighted(features).coef)
        return self.likelihood.residual_checks(residual)

    def follow(self, features: Features, found: Nuisance) -> Nuisance:
        """θ̄ as a differentiable function of the features and the leaves."""
        if xp.on_host:
            return found
        coef = found.coef
        if coef and self.likelihood.is_constant:
            coef = self.unweighted(features, found.coef).coef
        elif coef:
            layout = Coordinates.of(coef, coef[0].real.dtype)
            inputs = self, features, found, layout
            coef = layout.unravel(implicit_root(_change, _neumann, inputs, layout.ravel(coef)))
        noise = self.likelihood.follow(self.residual(features, coef), found.noise)
        return found._replace(coef=coef, noise=noise)


def _change(inputs: Any, vector: Array) -> Array:
    """What one more sweep would take from the coefficients, which is zero at the solution."""
    solver, features, found, layout = inputs
    residual = solver.residual(features, layout.unravel(vector))
    metrics, targets = solver.likelihood.working(
        residual, solver.likelihood.follow(residual, found.noise)
    )
    return vector - layout.ravel(solver.linear.project(features, targets, metrics, found.coef).coef)


def _neumann(operator: Operator, rhs: Array) -> Array:
    """Solve (I − T) u = b by the series in T, which converges as fast as the sweeps did."""

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, term, largest, count = carry
        return xp.any(xp.abs(term) > epsilon(rhs) * largest) & (count < _MOST_TERMS)

    def add(carry: tuple[Array, ...]) -> Any:
        total, term, largest, count = carry
        term = term - operator(term)
        return total + term, term, xp.maximum(largest, xp.abs(term)), count + 1

    total, _, _, count = while_loop(unfinished, add, (rhs, rhs, xp.abs(rhs), integer(0)))
    return xp.where(count < _MOST_TERMS, total, np.nan)
