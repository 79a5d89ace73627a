import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.common import noise
from varpro_jax._jax.unrolling.pieces import ShortAxes
from varpro_jax._jax.unrolling.transform import Unrolling

SMALL, TALL, WIDE = noise(3, 3), noise(11, 3, seed=1), noise(2, 7, 11, seed=2)
UNROLLING = Unrolling(ShortAxes(3))


def unrolled(function, *arguments):
    pieces = UNROLLING.on_pieces(function, *arguments)(UNROLLING.split(arguments))
    return UNROLLING.joined(pieces, jax.eval_shape(function, *arguments))


def loop(small, tall, wide):
    def step(state):
        count, columns = state
        return count + 1, lax.cond(count % 2, lambda: columns @ small, lambda: columns + tall)

    return lax.while_loop(lambda state: state[0] < 3, step, (0, jnp.zeros_like(tall)))


FUNCTIONS = {
    "products": lambda s, t, w: (t @ s, t.T @ t, s @ t.T, w @ t, t @ t.T, t[:, 0] @ t),
    "batched products": lambda s, t, w: (
        jnp.einsum("ni,ni->n", t, t),
        jnp.einsum("abn,ni->aib", w, t),
    ),
    "complex": lambda s, t, w: ((t * (1 + 2j)).conj().T @ (t + 1j), abs(t + 1j).sum()),
    "slices": lambda s, t, w: (
        t[2:9:2],
        t[::-1, 1:],
        s.ravel()[::4],
        t.T,
        t[4],
        w[1, :2],
        t.ravel(),
    ),
    "joins": lambda s, t, w: (
        jnp.concatenate([t, s]),
        jnp.concatenate([t, t, jnp.ones((11, 1))], 1),
        jnp.pad(t, ((0, 0), (1, 0)), constant_values=2),
        jnp.tile(s, 2) * 2,
        jnp.stack(jnp.split(t, 3, 1)),
        w.reshape(2, 11, 7),
        w.reshape(2, 77),
    ),
    "broadcasts": lambda s, t, w: (
        t * s[0],
        w + t[:, 0],
        w[..., :1] * t[:, 1],
        jnp.full((7, 3), s[0]),
    ),
    "reductions": lambda s, t, w: (
        [
            f(a, axis)
            for f in (jnp.sum, jnp.max, jnp.min, jnp.argmax)
            for a in (t, w)
            for axis in (0, 1)
        ],
        [f(t > c, axis) for f in (jnp.any, jnp.all) for c in (-1.5, 1.5) for axis in (0, 1, None)],
        jnp.broadcast_to(s[0], (11, 3)).sum(0),
        lax.reduce((t, t), (0.0, 1.0), lambda a, b: (a[0] + b[0], a[1] * b[1]), (0,)),
    ),
    "constants": lambda s, t, w: (
        t @ jnp.eye(3) - 0,
        1 / t + (0 - t) + jnp.tril(s).sum(),
        jnp.where(np.array([True, False, True]), t, 0),
        (t > 0) & np.array([True, False, True]) | np.array([False, False, True]),
        lax.clamp(t, jnp.zeros_like(t), t + 1),
        jnp.arange(11) // 4,
    ),
    "empty": lambda s, t, w: (
        t[:, :0] @ s[:0],
        t[:, :0] * 2,
        t[:0].sum(0),
        jnp.append(s[0, :0], s[0]),
    ),
    "no rule": lambda s, t, w: (jnp.sort(t, 0), jnp.linalg.inv(s), t[jnp.argmax(s)], t.cumsum(1)),
    "loop": loop,
    "jacobian": lambda s, t, w: jax.jacfwd(lambda k: jnp.exp(-t * k) * jnp.log1p(t**2 * k**2))(
        s[0]
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_unrolled_function_gives_the_same(name):
    arguments = [np.stack([a, -0.5 * a]) for a in (SMALL, TALL, WIDE)]
    found = jax.jit(jax.vmap(lambda *own: unrolled(FUNCTIONS[name], *own)))(*arguments)
    expected = jax.jit(jax.vmap(FUNCTIONS[name]))(*arguments)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, 1e-13, 1e-13, equal_nan=False)


def test_no_short_axis_is_left_and_sums_share_a_pass():
    def function(tall, small):
        columns = jnp.stack([tall[:, 0], jnp.sin(tall[:, 1]), jnp.ones(11)], 1) @ jnp.triu(small)
        return columns.T @ columns, jnp.isfinite(columns).all()

    pieces = UNROLLING.split((TALL, SMALL))
    equations = jax.make_jaxpr(UNROLLING.on_pieces(function, TALL, SMALL))(pieces).eqns
    assert {v.aval.shape for own in equations for v in own.outvars} == {(), (11,)}
    assert [len(own.outvars) for own in equations if "reduce" in own.primitive.name] == [7]


def test_a_scalar_zero_keeps_a_nan_and_a_callback_still_runs():
    assert np.isnan(unrolled(lambda s: 0 * s, jnp.full(3, np.nan))).all()
    seen = []
    unrolled(lambda s: (jax.debug.callback(seen.append, s), s)[1], jnp.asarray(SMALL))
    jax.effects_barrier()
    np.testing.assert_array_equal(seen, [SMALL])
