"""What the errors gain from unknown noise parameters θ that share information with the prediction.

A change of θ then acts like a change of the data, which x and coef follow by some D. If that leaves
the information I for θ, the covariance of x and coef gains D I⁻¹ Dᵀ.
"""

from jax import Array

from varpro_jax._data import Arrays
from varpro_jax._jax.namespace import map_rows, xp
from varpro_jax._linalg.dense import as_real_vector, matmul, positive_or
from varpro_jax._linalg.factorizations import inverse_cholesky
from varpro_jax._uncertainty.solution import Directions, Linearized


def with_noise_directions(at: Linearized, root: Directions) -> Directions:
    """The rows of the covariance of x and coef, with one more for each entry of θ."""
    found = at.likelihood.coupling(at.residual, at.theta.noise)
    if found is None:
        return root
    scores, information = found
    layout = at.coef_layout

    def followed(score: Arrays) -> tuple[Array, Array, Array]:
        shifted = [
            mean if s is None else mean + s / positive_or(xp.square(metric.weights), 1)
            for mean, s, metric in zip(at.prediction, score, at.metrics, strict=True)
        ]
        moved = at.linear.project(at.features, shifted, at.metrics, at.theta.coef)
        rest = as_real_vector(moved.residual) - as_real_vector(at.projection.residual)
        amounts = matmul(root.x, matmul(at.jacobians[0], rest))
        step = matmul(amounts, root.x)
        coef_step = layout.ravel(moved.coef) - layout.ravel(at.theta.coef)
        coef_step = coef_step + matmul(amounts, root.coef)
        pairs = zip(score, at.prediction_change(step, coef_step), strict=True)
        return step, coef_step, as_real_vector([c for s, c in pairs if s is not None])

    steps, coef_steps, changes = map_rows(followed, scores)
    mix = inverse_cholesky(information - matmul(as_real_vector(scores, 1), changes.T))
    mix = xp.where(xp.all(xp.isfinite(mix)), mix, 0)  # θ is on a plateau, and so has no effect
    return Directions(
        xp.concatenate([root.x, matmul(mix, steps)]),
        xp.concatenate([root.coef, matmul(mix, coef_steps)]),
    )
