"""Predictions on the edge of those that the noise allows, such as a mean count of zero.

The edge bounds the parameters, but through the model, so no entry need have a bound of its own. To
learn what it holds, give those predictions far more weight and see whose error shrinks with it.
"""

from typing import NamedTuple

from jax import Array

from varpro_jax._jax.namespace import FALSE, frozen, when, xp
from varpro_jax._linalg.dense import epsilon
from varpro_jax._uncertainty.population import posterior_of
from varpro_jax._uncertainty.solution import AtSolution, Fitted


class Held(NamedTuple):
    """What cannot move, by a constraint, a bound on a coefficient, or the edge."""

    x: Array
    coef: Array
    is_on_edge: Array  # whether the edge restricts the fit, even if it holds no single entry


def held_entries(fitted: Fitted) -> Held:
    at = AtSolution(frozen(fitted))
    held = Held(at.held(), at.coef_held(), FALSE)
    if not (at.likelihood.depends_on_prediction and at.problem.suits_dense):
        return held
    marks = [m for m in at.likelihood.at_edge(at.residual, at.theta.noise) if m is not None]
    if not marks:
        return held
    # Large beside 1, and yet far from making the other directions look undetermined.
    weight = epsilon(at.x) ** -0.25

    def errors(edge_weight: float | None) -> Array:
        posterior = posterior_of(frozen(fitted), edge_weight)
        return xp.concatenate([posterior.x_errors(), posterior.coef_errors()])

    def with_edge(held: Held) -> Held:
        usual, tight = errors(None), errors(weight)
        x, coef = xp.split(tight < usual / weight**0.5, [at.x.size])
        return Held(held.x | x, held.coef | coef, xp.any(tight < 0.99 * usual))

    return when(xp.any(xp.stack([xp.any(own) for own in marks])), with_edge, held)
