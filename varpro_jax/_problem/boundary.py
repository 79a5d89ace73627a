"""The information in predictions that lie near the edge of the possible ones.

Fisher's information in a mean count μ is 1 / μ. If the model can shift the emptiest bins, as a
background can, that gives an error which vanishes with μ, although m empty bins cannot tell a mean
of 0 from one of 1 / m. The noise model then has a limit for it. If the model can only scale those
bins, as with the tail of a peak, Fisher's information is right and is kept.
"""

from jax import Array

from varpro_jax._data import Metric
from varpro_jax._jax.namespace import frozen, map_rows, select, xp
from varpro_jax._linalg.dense import as_real_vector, matmul, positive_or, sum_of_squares
from varpro_jax._models.base import Features
from varpro_jax._problem.nuisance import Nuisance, NuisanceSolver

# For a background, the share below is that of its information which comes from the emptiest bins.
# Under this share, the limit would change its error by less than an eighth.
_LEAST_SHARE = 0.2


def information(
    solver: NuisanceSolver,
    features: Features,
    theta: Nuisance,
    jacobian: Features | None,
    for_interval: bool,
) -> list[Metric]:
    """The metrics for standard errors or intervals. Without a Jacobian, any limit applies."""
    residual = solver.residual(features, theta.coef)
    expected = solver.likelihood.information(residual, theta.noise)
    limited = solver.likelihood.limited_information(residual, theta.noise, for_interval)
    if limited is None or jacobian is None:
        return limited or expected
    share = _shiftable_share(*frozen((solver, features, theta, jacobian, expected, limited)))
    pairs = zip(limited, expected, strict=True)
    return [
        e._replace(weights=select(share > _LEAST_SHARE, m.weights, e.weights)) for m, e in pairs
    ]


def _shiftable_share(
    solver: NuisanceSolver,
    features: Features,
    theta: Nuisance,
    jacobian: Features,
    expected: list[Metric],
    limited: list[Metric],
) -> Array:
    """How much of a shift of the limited points the coefficients, or one entry of x, can follow."""
    linear, datasets = solver.linear, solver.likelihood.datasets
    shifts = [
        xp.zeros_like(d.y)
        if m.weights is None or e.weights is None
        else d.masked(m.weights < e.weights).astype(d.y.dtype)
        for d, m, e in zip(datasets, limited, expected, strict=True)
    ]

    def whitened(changes: list[Array]) -> Array:
        return as_real_vector(list(map(Metric.whiten, expected, changes)))

    shift = whitened(shifts)
    rows = map_rows(lambda change: whitened(linear.predict(change, theta.coef)), jacobian)
    by_x = matmul(rows, shift) ** 2 / positive_or(xp.sum(rows**2, axis=1), 1)
    followed = xp.max(by_x, initial=0)
    if theta.coef:
        targets = list(map(xp.add, linear.predict(features, theta.coef), shifts))
        coef = linear.project(features, targets, expected, theta.coef).coef
        moves = linear.predict_linear(features, list(map(xp.subtract, coef, theta.coef)))
        followed = xp.maximum(followed, matmul(whitened(moves), shift))
    return followed / positive_or(sum_of_squares(shift), 1)
