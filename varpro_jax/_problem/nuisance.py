"""The inner problem of a fit: coefficients and noise parameters, at fixed features."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from varpro_jax._data import Arrays, Metric
from varpro_jax._jax.checks import Check
from varpro_jax._jax.derivatives import Operator, implicit_root
from varpro_jax._jax.inputs import PyTree
from varpro_jax._jax.namespace import FALSE, TRUE, integer, select, when, while_loop, xp
from varpro_jax._jax.trees import Node
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import epsilon, sum_of_squares
from varpro_jax._models.base import Features, LinearPart, Projection
from varpro_jax._noise.likelihood import Likelihood
from varpro_jax._problem.safeguard import inside_edges, step_length

_MOST_SWEEPS = 2000
_MOST_GUARDED_SWEEPS = 300
_MOST_TERMS = 5000


class Nuisance(NamedTuple):
    coef: Arrays
    noise: list[PyTree]
    ranks: Arrays  # of the basis, for each column of each coef
    known: Array  # false for the placeholder before the first solve


class _Sweep(NamedTuple):
    theta: Nuisance
    ok: Array
    change: Array
    settled: Array
    steps: Array


class NuisanceSolver(Node):
    """Alternates between the noise parameters and a reweighted solve for the coefficients.

    For a gain per group, each sweep is the Newton step of equation 34. Only a model with
    coefficients under noise whose metric is unknown needs more than one sweep.
    """

    linear: LinearPart
    likelihood: Likelihood

    def first(self) -> Nuisance:
        coef = self.linear.zero_coef(self.likelihood.datasets)
        ranks: list[Any] = [np.zeros(c.shape[1:], np.int32) for c in coef]
        return Nuisance(coef, self.likelihood.first_theta(), ranks, FALSE)

    def residual(self, features: Features, coef: Arrays) -> Arrays:
        pairs = zip(self.likelihood.datasets, self.linear.predict(features, coef), strict=True)
        return [dataset.y - prediction for dataset, prediction in pairs]

    def misfit(self, features: Features, theta: Nuisance) -> Array:
        coef = self.linear.carried(theta.coef)
        value = self.likelihood.value(self.residual(features, coef), theta.noise)
        return value + self.linear.penalty(coef, self.likelihood.first_metrics())

    def _unweighted(self, features: Features, solved: Arrays | None = None) -> Projection:
        targets = [dataset.y for dataset in self.likelihood.datasets]
        return self.linear.project(features, targets, self.likelihood.first_metrics(), solved)

    def linearized(self, features: Features, theta: Nuisance, solved: bool = True) -> Projection:
        """The least-squares problem that has the misfit's gradient at θ."""
        known = theta.coef if solved else None
        if self.likelihood.is_constant:
            return self._unweighted(features, known)
        metrics, targets = self.likelihood.working(self.residual(features, theta.coef), theta.noise)
        return self.linear.project(features, targets, metrics, known)

    def solve(self, features: Features, warm: Nuisance) -> tuple[Nuisance, Array, Projection]:
        """θ̄, whether it was found, and the projection there."""
        yes = TRUE
        if self.likelihood.is_constant:
            projection = self._unweighted(features)
            return Nuisance(projection.coef, warm.noise, projection.rank, yes), yes, projection
        if warm.coef:
            theta, ok = self._alternate(features, warm)
        else:
            noise, ok = self.likelihood.estimate(self.residual(features, []), warm.noise)
            theta = Nuisance([], noise, [], yes)
        # A model that is not finite is the outer solve's to report.
        finite = functools.reduce(
            xp.logical_and, [xp.isfinite(f).all() for f in jax.tree.leaves(features)]
        )
        return theta, ok | ~finite, self.linearized(features, theta)

    def _alternate(self, features: Features, warm: Nuisance) -> tuple[Nuisance, Array]:
        eps = epsilon(warm.coef[0])
        coef = when(~warm.known, lambda _: self._unweighted(features).coef, warm.coef)
        if any(density.has_edge for density in self.likelihood.densities):
            coef = inside_edges(self, features, coef, warm.noise)
        is_guarded = self.likelihood.depends_on_prediction
        typical = xp.sqrt(self.likelihood.count())  # the norm of a white residual

        def sweep(state: _Sweep) -> _Sweep:
            residual = self.residual(features, state.theta.coef)
            noise, ok = self.likelihood.estimate(residual, state.theta.noise)
            metrics, targets = self.likelihood.working(residual, noise)
            projection = self.linear.project(features, targets, metrics)
            pairs = zip(residual, self.residual(features, projection.coef), strict=True)
            moves = [old - new for old, new in pairs]
            change = xp.sqrt(sum_of_squares(list(map(Metric.whiten, metrics, moves))))
            blur = 4 * eps * (projection.magnitude + typical)
            settled = (change <= eps**0.8 * typical + blur) | (
                (change >= state.change) & (change <= 100 * blur)
            )
            coef = projection.coef
            if is_guarded:
                old = state.theta.coef
                step = list(map(xp.subtract, coef, old))
                length = step_length(self, residual, moves, old, step, noise, (metrics, targets))
                is_whole = settled | (length == 1)
                coef = select(
                    is_whole, coef, [c + length * s for c, s in zip(old, step, strict=True)]
                )
                # These are Newton's steps, so the next would shrink by as much again, or more.
                is_last = (change**2 <= eps**0.8 * typical * state.change) & (change < eps**0.4)
                settled = settled | (is_whole & is_last & (state.steps > 0))
                change = xp.where(is_whole | (length > eps), change, np.nan)  # stuck on an edge
            theta = Nuisance(coef, noise, projection.rank, TRUE)
            return _Sweep(theta, ok, change, settled, state.steps + 1)

        most = _MOST_GUARDED_SWEEPS if is_guarded else _MOST_SWEEPS
        no, endless = FALSE, xp.full_like(typical, np.inf)
        end = while_loop(
            lambda state: ~state.settled & ~xp.isnan(state.change) & (state.steps < most),
            sweep,
            _Sweep(warm._replace(coef=coef), no, endless, no, integer(0)),
        )
        return end.theta, end.ok & end.settled

    def reported_ranks(self, features: Features, theta: Nuisance) -> Arrays:
        if not theta.coef:
            return []
        metrics = self.likelihood.first_metrics()
        if not self.likelihood.is_constant:
            metrics, _ = self.likelihood.working(self.residual(features, theta.coef), theta.noise)
        return self.linear.reported_ranks(features, metrics, theta.ranks, self.likelihood.datasets)

    def residual_checks(self, features: Features) -> Iterator[Check]:
        residual = self.residual(features, self._unweighted(features).coef)
        for checks in self.likelihood.each(
            lambda d, r, _: d.residual_checks(r), residual, self.first().noise
        ):
            yield from checks

    def follow(self, features: Features, found: Nuisance) -> Nuisance:
        """θ̄ as a differentiable function of the features and the leaves."""
        if xp.on_host:
            return found
        coef = found.coef
        if coef and self.likelihood.is_constant:
            coef = self._unweighted(features, found.coef).coef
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
