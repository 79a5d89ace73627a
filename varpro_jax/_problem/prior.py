"""What a fit asks of a quadratic cost on x, and the Gaussian prior, which is one."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from varpro_jax._jax.checks import Check
from varpro_jax._jax.inputs import PyTree, as_floats, require_callable
from varpro_jax._jax.namespace import xp
from varpro_jax._jax.program import Bound, trace_with
from varpro_jax._jax.trees import Node, as_function
from varpro_jax._linalg.coordinates import Coordinates
from varpro_jax._linalg.dense import as_real_vector, matmul, sum_of_squares
from varpro_jax._linalg.factorizations import inverse_cholesky
from varpro_jax._noise.correlated import covariance_check


class Prior(eqx.Module):
    """A Gaussian prior, which adds ½‖W (x − mean)‖² to the negative log-likelihood.

    Give W in one of three ways. The noise level sets the balance between the data and the prior,
    so if the model can fit the data exactly, give the noise its `sigma`.

    Args:
        mean: a number, or a pytree that broadcasts against x.
        sigma: standard deviations that broadcast against x. None or infinity leaves an entry free.
        cov: a covariance matrix of x, flattened.
        whiten: a linear function from a pytree like x to any array or pytree, such as a scaled
            roughness operator.

    >>> prior, noise = vp.Prior(0.0, sigma=1.0), vp.Gaussian(sigma=1.0)
    >>> round(float(vp.fit(lambda x, _: x[None], 0.0, [4.0], noise=noise, prior=prior).x), 4)
    2.0
    """

    mean: PyTree = eqx.field(converter=as_floats)
    sigma: PyTree = eqx.field(default=None, converter=as_floats)
    cov: PyTree = eqx.field(default=None, converter=as_floats)
    whiten: Callable[[PyTree], PyTree] | None = eqx.field(default=None, converter=as_function)

    def __check_init__(self) -> None:
        if sum(option is not None for option in (self.sigma, self.cov, self.whiten)) != 1:
            raise ValueError("vp.Prior needs exactly one of sigma, cov and whiten.")
        if self.whiten is not None:
            require_callable(self.whiten, "whiten", "whiten(x)")


class Quadratic(Node):
    """A cost ½‖ρ(z)‖² on the solver's coordinates, for an affine ρ."""

    @abc.abstractmethod
    def __call__(self, z: Array) -> Array:
        """ρ(z), if it `has_rows`."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of ρ."""

    @abc.abstractmethod
    def checks(self) -> Iterator[Check]: ...

    def cost(self, z: Array) -> Array:
        return 0.5 * sum_of_squares(self(z))

    def rounding(self, z: Array) -> Any:
        """The error in the cost, beyond that of any sum of squares."""
        return 0.0

    @property
    def has_rows(self) -> bool:
        """False if only products with its Hessian are known."""
        return True

    @property
    def is_penalty(self) -> bool:
        """Whether it is the fit's `vp.Penalty`, which otherwise can only be on the coefficients."""
        return False


class PriorDistance(Quadratic):
    """The map from solver coordinates to the real vector W (x − mean)."""

    coordinates: Coordinates
    mean: Array
    sigma: Array | None
    cov: Array | None
    whiten: Bound | None

    is_relative = False

    @classmethod
    def of(cls, prior: Prior, coordinates: Coordinates) -> "PriorDistance":
        if not isinstance(prior, Prior):
            found = type(prior).__name__
            raise TypeError(f"prior must be None or a vp.Prior or vp.Penalty, got {found}.")
        mean = coordinates.broadcast(prior.mean, "Prior.mean", 0)
        sigma = cov = whiten = None
        if prior.sigma is not None:
            sigma = coordinates.broadcast(prior.sigma, "Prior.sigma", np.inf)
        elif prior.cov is not None:
            cov = xp.atleast_2d(xp.asarray(prior.cov, mean.dtype))
            if cov.shape != 2 * mean.shape:
                raise ValueError(f"Prior.cov must have shape {2 * mean.shape}, got {cov.shape}.")
        elif (given := prior.whiten) is not None:

            def whitened(given: Any, v: Array) -> Array:
                return as_real_vector(given(coordinates.unravel(v))).astype(v.dtype)

            whiten = trace_with(whitened, given, mean)
        return cls(coordinates, mean, sigma, cov, whiten)

    def __call__(self, z: Array) -> Array:
        offset = z * self.coordinates.unit - self.mean
        if self.whiten is not None:
            return self.whiten(offset)
        if self.sigma is not None:
            return offset / self.sigma
        assert self.cov is not None
        return matmul(inverse_cholesky(self.cov), offset)

    @property
    def size(self) -> int:
        return self.mean.size if self.whiten is None else self.whiten.code.shapes.size

    def checks(self) -> Iterator[Check]:
        def name(index: int) -> str:
            return self.coordinates.name_of(index, "x")

        yield Check(~xp.isfinite(self.mean), "The prior's mean for {} must be finite.", name)
        if self.sigma is not None:
            yield Check(~(self.sigma > 0), "The prior's sigma for {} must be positive.", name)
        if self.cov is not None:
            yield covariance_check(self.cov, "Prior.cov")
