"""`multistart`."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._fit.many import fit_batch
from varpro_jax._fit.splitting import split_inputs
from varpro_jax._jax.inputs import PyTree, as_seed, is_traced, real_dtype
from varpro_jax._jax.namespace import frozen
from varpro_jax._jax.running import compiled
from varpro_jax._jax.sharding import tracing_for
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector, epsilon
from varpro_jax._models.penalty import Penalty
from varpro_jax._optimize.constraints import Box
from varpro_jax._optimize.solvers.base import Solver
from varpro_jax._optimize.status import report
from varpro_jax._problem.estimate import Inputs, diagnose
from varpro_jax._problem.objective import NanPolicy, objective
from varpro_jax._problem.prior import Prior
from varpro_jax._result.fit import Fit
from varpro_jax._search.candidates import within


class Multistart(eqx.Module):
    """The result of `vp.multistart`.

    Attributes:
        fits: the fits from all the starts: first those that converged, from the lowest objective.
        values: (starts,), the objective of each, as `vp.objective` defines it.
        counts: (starts,), how many starts reached each minimum, at the first fit that did; else 0.
    """

    fits: Fit
    values: Array
    counts: Array

    @property
    def best(self) -> Fit:
        """The lowest minimum found. It has a failed status only if no start converged."""
        return self.fits[0]

    @property
    def minima(self) -> list[Fit]:
        """One fit for each distinct minimum, the best first. This needs a result outside `jit`."""
        return [self.fits[int(i)] for i in np.flatnonzero(self.counts)]


@compiled
def _starts(bounds: Box, dtype: Any, count: int, seed: Array) -> tuple[PyTree, Array]:
    """A Latin hypercube, and the width of the bounds."""
    plain = Coordinates.of(bounds.lower, np.dtype(dtype))
    region = frozen(bounds.region(plain))
    lower, upper = region.lower, region.upper
    first, second = jax.random.split(jax.random.key(seed))
    strata = jnp.broadcast_to(jnp.arange(count, dtype=lower.dtype)[:, None], (count, len(lower)))
    strata = jax.random.permutation(first, strata, independent=True)
    shares = (strata + jax.random.uniform(second, strata.shape, lower.dtype)) / count
    return jax.vmap(plain.unravel)(within(shares, lower, upper)), upper - lower


@compiled
def _ranked(values: Array, x: PyTree, success: Array, widths: Array) -> tuple[Array, Array, Array]:
    order = jnp.lexsort((frozen(values), ~success))
    x, success = frozen(as_real_vector(x, 1))[order], success[order]
    slack = epsilon(x) ** 0.25 * jnp.abs(x) + epsilon(x) ** 0.5 * widths

    def first_like(i: Array) -> Array:
        return jnp.argmax(jnp.all(jnp.abs(x - x[i]) <= slack[i], axis=1))

    leaders = jax.lax.map(first_like, jnp.arange(len(x)))
    counts = jnp.zeros(len(x), jnp.int32).at[leaders].add(success.astype(jnp.int32))
    return order, values[order], counts


def multistart(
    model: Any,
    bounds: Box,
    y: PyTree,
    args: PyTree = None,
    noise: PyTree = None,
    weights: PyTree = None,
    prior: Prior | Penalty | None = None,
    solver: Solver | None = None,
    nan_policy: NanPolicy = "raise",
    *,
    starts: int = 64,
    seed: int = 0,
    mesh: jax.sharding.Mesh | None = None,
) -> Multistart:
    """`vp.fit` from many starts within bounds, for the best fit and the distinct minima.

    The starts form a Latin hypercube, in the logarithm of any entry whose bounds are positive and
    span a factor of 100 or more. Minima are distinct if their x differ, so two decays that swap
    places count twice. An eager call warns only if no start converges.

    Args:
        bounds: a finite `vp.Box` whose lower bound is shaped like x. It constrains the fits too.
        starts: how many to try.
        seed: for drawing the starts.

    The other arguments are those of `vp.fit` and `vp.fit_many`.

    >>> t = jnp.linspace(0, 6, 40)
    >>> wave = vp.Separable(lambda frequency, t: jnp.sin(frequency * t)[:, None])
    >>> found = vp.multistart(wave, vp.Box(0.5, 6.0), 2 * jnp.sin(4 * t), t, starts=16)
    >>> round(float(found.best.x), 4), len(found.minima) > 1
    (4.0, True)
    """
    if not isinstance(bounds, Box) or bounds.lower is None or bounds.upper is None:
        raise TypeError("bounds must be a vp.Box(lower, upper), with lower shaped like x.")
    if not isinstance(starts, numbers.Integral) or int(starts) < 1:
        raise ValueError(f"starts must be a positive integer, got {starts!r}.")
    reduced = objective(model, y, args, noise, weights, prior, nan_policy)
    dtype = real_dtype(bounds.lower, reduced.dtype(bounds.upper).type(0)).name
    x0, widths = _starts(bounds, dtype, int(starts), as_seed(seed))
    if not is_traced(widths) and not np.all(np.isfinite(widths) & (widths >= 0)):
        raise ValueError("bounds must be finite, with lower at most upper, to draw starts from.")
    with tracing_for(mesh):
        split = split_inputs(Inputs(reduced, x0, bounds, solver), ["x0"], args)
    fits = fit_batch(split, None, False, mesh)
    values = -fits.log_likelihood
    if prior is not None or getattr(model, "penalty", None) is not None:
        values = jax.vmap(reduced)(fits.x)
    order, values, counts = _ranked(values, fits.x, fits.success, widths)
    found = Multistart(fits[order], values, counts)
    if not is_traced(order):
        best = found.best
        source, runaway = best._fitted.source, best._solved.runaway
        report(best.status, None, source, lambda t: diagnose(t, best.x, best.status), runaway)
    return found
