"""The inner problem of a fit: coefficients and noise parameters, at fixed features."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from varpro_jax._linalg.checks import Check
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.data import Arrays
from varpro_jax._linalg.dense import epsilon, sum_of_squares
from varpro_jax._linalg.fixed_point import fixed_point
from varpro_jax._linalg.inputs import PyTree
from varpro_jax._linalg.staging import when
from varpro_jax._models.base import Features, LinearPart, Projection
from varpro_jax._noise.likelihood import Likelihood

_MOST_SWEEPS = 2000


class Nuisance(NamedTuple):
    coef: Arrays
    noise: list[PyTree]
    known: Array  # false for the placeholder before the first solve


class _Sweep(NamedTuple):
    theta: Nuisance
    ok: Array
    change: Array
    settled: Array
    steps: Array


class NuisanceSolver(eqx.Module):
    """Alternates between the noise parameters and a reweighted solve for the coefficients.

    For a gain per group, each sweep is the Newton step of equation 34. Only a model with
    coefficients under noise whose metric is unknown needs more than one sweep.
    """

    linear: LinearPart
    likelihood: Likelihood

    def first(self) -> Nuisance:
        coef = self.linear.zero_coef(self.likelihood.datasets)
        return Nuisance(coef, self.likelihood.first_theta(), jnp.bool_(False))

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
        yes = jnp.bool_(True)
        if self.likelihood.is_constant:
            projection = self._unweighted(features)
            return Nuisance(projection.coef, warm.noise, yes), yes, projection
        if warm.coef:
            theta, ok = self._alternate(features, warm)
        else:
            noise, ok = self.likelihood.estimate(self.residual(features, []), warm.noise)
            theta = Nuisance([], noise, yes)
        # A model that is not finite is the outer solve's to report.
        finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(f)) for f in jax.tree.leaves(features)]))
        return theta, ok | ~finite, self.linearized(features, theta)

    def _alternate(self, features: Features, warm: Nuisance) -> tuple[Nuisance, Array]:
        eps = epsilon(warm.coef[0])
        coef = when(~warm.known, lambda _: self._unweighted(features).coef, warm.coef)
        typical = jnp.sqrt(self.likelihood.count())  # the norm of a white residual

        def sweep(state: _Sweep) -> _Sweep:
            residual = self.residual(features, state.theta.coef)
            noise, ok = self.likelihood.estimate(residual, state.theta.noise)
            metrics, targets = self.likelihood.working(residual, noise)
            projection = self.linear.project(features, targets, metrics)
            moves = zip(metrics, self.residual(features, projection.coef), residual, strict=True)
            change = jnp.sqrt(sum_of_squares([m.whiten(new - old) for m, new, old in moves]))
            blur = 4 * eps * (projection.magnitude + typical)
            settled = (change <= eps**0.8 * typical + blur) | (
                (change >= state.change) & (change <= 100 * blur)
            )
            theta = Nuisance(projection.coef, noise, jnp.bool_(True))
            return _Sweep(theta, ok, change, settled, state.steps + 1)

        no, endless = jnp.bool_(False), jnp.full_like(typical, jnp.inf)
        end = jax.lax.while_loop(
            lambda state: ~state.settled & ~jnp.isnan(state.change) & (state.steps < _MOST_SWEEPS),
            sweep,
            _Sweep(warm._replace(coef=coef), no, endless, no, jnp.int32(0)),
        )
        return end.theta, end.ok & end.settled

    def residual_checks(self, features: Features) -> Iterator[Check]:
        residual = self.residual(features, self._unweighted(features).coef)
        for checks in self.likelihood.each(
            lambda d, r, _: d.residual_checks(r), residual, self.first().noise
        ):
            yield from checks

    def follow(self, features: Features, found: Nuisance) -> tuple[Nuisance, Projection]:
        """θ̄ as a differentiable function of the features and the leaves, and its projection."""
        if self.likelihood.is_constant:
            projection = self._unweighted(features, found.coef)
            return found._replace(coef=projection.coef), projection
        coef = found.coef
        if coef:
            layout = Coordinates.of(coef, coef[0].real.dtype)
            limit = fixed_point(
                (self, features, found, layout), layout.ravel(coef), step=_next_coef
            )
            coef = layout.unravel(limit)
        noise = self.likelihood.follow(self.residual(features, coef), found.noise)
        theta = found._replace(coef=coef, noise=noise)
        return theta, self.linearized(features, theta)


def _next_coef(inputs: Any, vector: Array) -> Array:
    solver, features, found, layout = inputs
    residual = solver.residual(features, layout.unravel(vector))
    metrics, targets = solver.likelihood.working(
        residual, solver.likelihood.follow(residual, found.noise)
    )
    return layout.ravel(solver.linear.project(features, targets, metrics, found.coef).coef)
