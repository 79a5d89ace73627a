"""What the Gauss–Newton matrix G lacks of the Hessian, learnt from the changes of the gradient.

With a large residual, G can be wrong by a factor of ten in some directions, and its steps zigzag.
The missing term S holds second derivatives of the model, and costs as much as ten steps or more.
But each step δ, even a rejected one, shows (G + S) δ for nothing, and S changes slowly. This is
the idea of Dennis, Gay and Welsch's NL2SOL. Sizes are measured by G, so no unit matters.
"""

from jax import Array

from varpro_jax._jax.namespace import xp
from varpro_jax._linalg.dense import diagonal, epsilon, equilibrated, matmul, norm
from varpro_jax._linalg.factorizations import eigh
from varpro_jax._optimize.problem import Point
from varpro_jax._optimize.quadratic import restricted

# Robust weights can overstate the curvature tenfold and more, so G + S may be this share of G.
_LEAST_SHARE = 0.02
_SAFE_SHARE = 0.2  # takes the place of any less


def learnt(missing: Array, old: Point, trial: Point, decrease: Array) -> Array:
    """The nearest S that explains a trial point's gradient. G foresees this further decrease."""
    step, matrix = trial.x - old.x, 0.5 * (old.curvature + trial.curvature)
    pushed = matmul(matrix, step)
    miss = trial.gradient - old.gradient - pushed - matmul(missing, step)
    length, overlap = matmul(pushed, step), matmul(miss, step)
    error = norm(matmul(_roots(matrix)[1], miss))

    # The symmetric update of rank one keeps what earlier steps showed, but can divide by zero.
    rank_one = xp.outer(miss, miss / overlap)
    half = xp.outer(miss - 0.5 * overlap / length * pushed, pushed / length)
    is_safe = xp.abs(overlap) > 0.1 * error * xp.sqrt(length)
    updated = missing + xp.where(is_safe, rank_one, half + half.T)

    is_near = xp.abs(old.value - trial.value) < 0.1 * old.size
    is_resolved = length > 100 * old.rounding * (old.rounding / old.size)
    is_sound = trial.usable & is_near & is_resolved & xp.all(xp.isfinite(updated))
    # S is in proportion to the residual, so it is worth keeping only if most of that will remain.
    gained = xp.where(trial.usable, xp.maximum(old.value - trial.value, 0), 0)
    will_remain = xp.maximum(gained, decrease) < 0.1 * old.size
    # A concave stretch says nothing of the minimum, and would make the next steps overshoot it.
    is_concave = trial.usable & is_resolved & (matmul(trial.gradient - old.gradient, step) < 0)
    return xp.where(will_remain & ~is_concave, xp.where(is_sound, updated, missing), 0)


def corrected(matrix: Array, missing: Array, free: Array) -> Array:
    """G + S for the free entries, raised in the directions where it is not clearly positive."""
    free = free & (diagonal(matrix) > 0)
    root, whitening = _roots(restricted(matrix, free) + xp.diag(~free))
    shares, vectors = eigh(matmul(whitening, matmul(restricted(missing, free), whitening.T)))
    shares = xp.where(1 + shares > _LEAST_SHARE, 1 + shares, _SAFE_SHARE)
    directions = matmul(root, vectors)
    model = matmul(directions * shares, directions.T)
    is_sound = xp.all(xp.isfinite(model)) & xp.any(missing != 0)
    return xp.where(is_sound & free & free[:, None], model, matrix)


def _roots(matrix: Array) -> tuple[Array, Array]:
    """R and R⁻¹, where R Rᵀ is the matrix with any null direction raised to rounding."""
    scaled, scale = equilibrated(matrix)
    values, vectors = eigh(scaled)
    roots = xp.sqrt(xp.maximum(values, len(matrix) * epsilon(matrix)))
    return scale[:, None] * vectors * roots, (vectors / roots).T / scale
