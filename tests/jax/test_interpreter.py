"""Each operation that the interpreter has in NumPy, against XLA, over types, options and edges."""

import contextlib
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters import ad

import varpro_jax as vp
from tests.common import close, noise
from varpro_jax._jax import dependence, interpreter, numpy_operations
from varpro_jax._jax.namespace import anywhere

TYPES = [bool, "int8", "uint8", "int32", "uint32", "int64", "float32", "float64"]
TYPES = list(map(np.dtype, [*TYPES, "complex64", "complex128"]))
EDGES = [0.0, -0.0, 1, -1, 0.5, -0.5, 2.5, -2, 3, 1e-9, 40, -40, 300, 2**31, -(2**31), 1e19, -1e19]
EDGES += [np.inf, -np.inf, np.nan]


def values(dtype, seed=0):
    """Edge values, and then random ones."""
    rng = np.random.default_rng(seed)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        edges = [0, 1, 2, 7, limits.bits, limits.max, limits.min, -1, -2, -7]
        return np.array([*edges, *rng.integers(-100, 100, 4)]).astype(dtype)
    if dtype.kind == "f":
        return np.array([*EDGES, *rng.normal(0, 2, 6)], dtype)
    sides = [0.0, -0.0, 1, -2.5, np.inf, np.nan]
    edges = [complex(*pair) for pair in itertools.product(sides, sides)]
    return np.array([*edges, 1e-9 + 1e-9j, *rng.normal(0, 2, (6, 2)) @ [1, 1j]], dtype)


def combinations(count, types=TYPES):
    """For each type, so many vectors that hold every combination of its values."""
    step = 1 if count < 3 else 2
    grids = [np.meshgrid(*[values(own, i)[::step] for i in range(count)]) for own in types]
    grids += [np.meshgrid(*[values(np.dtype(float))[:4]] * count)]
    return [[axis.ravel() for axis in grid] for grid in grids]


def arrays(*shape):
    """For each type, an array of ordinary values and one with edge values among them."""
    rng = np.random.default_rng(0)
    found = [[rng.choice(values(own)[-4:], shape)] for own in TYPES]
    edges = [values(own) for own in TYPES if own.kind != "c"]
    return found + [
        [rng.choice(v[(v == 0) | ~(abs(v.astype(float)) > 300) | np.isinf(v)], shape)]
        for v in edges
    ]


def each(operands, *functions):
    return [(function, own) for function in functions for own in operands]


UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil conj cos cosh digamma erf erfc exp exp2
expm1 floor imag is_finite lgamma log log1p logistic neg real rsqrt sign sin sinh sqrt square
tan tanh"""
BINARY = """add atan2 complex div eq ge gt le lt max min mul ne nextafter rem shift_left
shift_right_arithmetic sub"""
ELEMENTWISE = {*UNARY.split(), *BINARY.split(), "pow", "integer_pow", "convert_element_type"}
ONE, TWO = combinations(1), combinations(2)
CUBE = arrays(3, 4, 5)[2::3]  # for operations that only move entries, a few types will do
EMPTY = [[np.zeros((0, 4, 5), own)] for own in ("int32", "float64")]
INDEX = np.array([3, 0, 9, -1, -9, 2**31 - 1], np.int32)
STARTS = [[*CUBE[2], *np.int32(own)] for own in ([1, 1, 2], [9, -1, 4], [-(2**31), 2**31 - 1, 0])]
MODES = ("fill", "clip", "wrap")
AXES = [(0,), (2, 1), ()]


def reductions(function):
    over = [partial(function, axes=axes) for axes in AXES]
    return each(arrays(3, 4, 5) + EMPTY, *over)


def dot(numbers, **options):
    return lambda a: lax.dot_general(a, a[::-1], numbers, **options)


CASES = {name: each(ONE, getattr(lax, name)) for name in UNARY.split()}
CASES |= {name: each(TWO, getattr(lax, name)) for name in BINARY.split()}
CASES |= {name: each(TWO, getattr(lax, f"bitwise_{name}")) for name in ("and", "or", "xor")}
CASES |= {
    f"reduce_{name}": reductions(getattr(lax, f"reduce_{name}"))
    for name in ("sum", "prod", "max", "min", "and", "or")
}
CASES |= {
    name: each(
        arrays(3, 4, 5), *[partial(getattr(lax, name), axis=a, index_dtype="int32") for a in (0, 2)]
    )
    for name in ("argmax", "argmin")
}
CASES |= {
    "not": each(ONE, lax.bitwise_not),
    "add_any": each(TWO, ad.add_jaxvals_p.bind),
    "pow": each(TWO, lax.pow) + each(ONE, lambda a: lax.pow(a, lax.iota("int32", len(a)) % 7 - 3)),
    "integer_pow": each(ONE, *[partial(lax.integer_pow, y=y) for y in (-3, -1, 0, 2, 5)]),
    "round": each(ONE, *[partial(lax.round, rounding_method=own) for own in lax.RoundingMethod]),
    "clamp": each(combinations(3, TYPES[3:8]), lax.clamp),
    "convert_element_type": each(ONE, lambda a: [lax.convert_element_type(a, t) for t in TYPES]),
    "bitcast_convert_type": each(
        ONE[3:8], *[partial(lax.bitcast_convert_type, new_dtype=t) for t in ("i4", "f4", "i8")]
    ),
    "select_n": each(
        TWO,
        lambda a, b: lax.select_n(a == b, a, b),
        lambda a, b: lax.select_n(lax.iota("int32", len(a)) % 3, a, b, a),
    ),
    "stop_gradient": each(CUBE, lax.stop_gradient),
    "varpro_jax_anywhere": each(ONE[:1], anywhere),
    "copy": each(CUBE, jnp.copy),
    "iota": [(partial(lax.broadcasted_iota, own, (3, 4), 1), []) for own in TYPES[1:]],
    "broadcast_in_dim": each(
        CUBE, lambda a: lax.broadcast_in_dim(a[:, :1], (3, 2, 6, 5), (0, 2, 3))
    ),
    "reshape": each(CUBE + EMPTY, jnp.ravel, lambda a: lax.reshape(a, (a.size,), (2, 0, 1))),
    "squeeze": each(CUBE, lambda a: lax.squeeze(a[:1, :, :1], (0, 2))),
    "transpose": each(CUBE, lambda a: lax.transpose(a, (1, 2, 0))),
    "rev": each(CUBE, lambda a: lax.rev(a, (0, 2))),
    "slice": each(
        CUBE, *[lambda a, s=s: lax.slice(a, (1, 0, 2), (3, 4, 5), s) for s in (None, (1, 3, 2))]
    ),
    "concatenate": each(CUBE + EMPTY, lambda a: lax.concatenate([a, a[:, :0], a[:, 1:]], 1)),
    "stack": each(CUBE, lambda a: jnp.stack([a, a[::-1]], 2)),
    "unstack": each(CUBE, partial(jnp.unstack, axis=1)),
    "split": each(CUBE, lambda a: lax.split(a, (1, 0, 4), 2)),
    "tile": each(CUBE, lambda a: jnp.tile(a, (2, 1, 3))),
    "pad": each(
        CUBE + EMPTY,
        lambda a: lax.pad(a, a.dtype.type(7), [(1, 2, 1), (-2, 0, 2), (0, -3, 0)]),
        lambda a: lax.pad(a, a.dtype.type(7), [(0, 0, 0), (-5, 3, 0), (3, -6, 0)]),
    ),
    "cumsum": each(
        arrays(3, 4), partial(lax.cumsum, axis=0), partial(lax.cumsum, axis=1, reverse=True)
    ),
    "dynamic_slice": each(STARTS, lambda a, *starts: lax.dynamic_slice(a, starts, (2, 2, 5))),
    "dynamic_update_slice": each(STARTS, lambda a, *s: lax.dynamic_update_slice(a, a[1:, 2:], s)),
    "dot_general": each(
        arrays(3, 4, 4),
        dot((((1,), (2,)), ((0,), (0,)))),
        dot((((2, 0), (1, 0)), ((), ()))),
        dot((((), ()), ((1,), (2,)))),
    )
    + each(CUBE[:1], dot((((1,), (1,)), ((), ())), preferred_element_type=float))
    + each(EMPTY, dot((((0,), (0,)), ((), ())))),
    "gather": each(
        [
            [*own, INDEX.astype(kind)]
            for own, kind in zip(CUBE, itertools.cycle(["i4", "i1", "u4"]))
        ],
        *[lambda a, i, mode=mode: jnp.take(a, i, 1, mode=mode) for mode in MODES],
        lambda a, i: (a[i, :, i], a[:, i[:, None], i]),
        lambda a, i: jax.vmap(lambda row, j: lax.dynamic_slice_in_dim(row, j, 2), (2, 0))(a, i[:5]),
    ),
}
# These are newer than the oldest JAX that is supported.
MAY_BE_ABSENT = {"stack", "unstack", "tile"}


def require_same(found, expected, note):
    found, expected = np.asarray(found), np.asarray(expected)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), note
    if expected.dtype.kind not in "fc":
        return np.testing.assert_array_equal(found, expected, note)
    width = np.finfo(expected.dtype)
    size = np.abs(np.where(np.isfinite(expected), expected, 0))
    if note.startswith(
        ("lgamma", "digamma")
    ):  # near their zeros, only XLA's absolute error is small
        size = size + 1
    # The sign of a sum that is zero depends on the order of its terms.
    has_signed_zero = expected.dtype.kind == "f" and not note.startswith("dot_general")
    for own, wanted in ((found.real, expected.real), (found.imag, expected.imag)):
        # XLA takes subnormal numbers as zero.
        is_near = np.abs(own - wanted) <= 200 * width.eps * size + width.tiny
        is_same = (own == wanted) | (np.isnan(own) & np.isnan(wanted))
        is_same |= is_near
        if has_signed_zero or note.startswith(("complex", "conj", "neg")):
            is_same &= (own != 0) | (wanted != 0) | (np.signbit(own) == np.signbit(wanted))
        assert is_same.all(), (
            note,
            np.flatnonzero(~is_same)[:5],
            found[~is_same][:5],
            expected[~is_same][:5],
        )


class LeftToXla(Exception):
    """The interpreter would compile these values, so there is nothing to compare."""


@pytest.fixture
def numpy_alone(monkeypatch):
    def refuse(*_):
        raise LeftToXla

    monkeypatch.setattr(interpreter, "_compiled_alone", lambda _: refuse)


def test_every_operation_has_cases():
    assert set(CASES) == numpy_operations.NAMES


@pytest.mark.filterwarnings("ignore:Casting complex")
@pytest.mark.parametrize("name", CASES)
def test_an_operation_computes_what_xla_does(name, numpy_alone):
    cases, is_seen = [], name in MAY_BE_ABSENT
    for function, operands in CASES[name]:
        with contextlib.suppress(TypeError, ValueError):  # JAX lacks it for this type
            closed = jax.make_jaxpr(function)(*operands)
            if not interpreter.cost(closed).uncovered:  # or else XLA would be compared with itself
                cases.append((function, operands, closed))
                is_seen |= name in dependence.operation_names(closed)
    assert cases and is_seen

    def all_cases(inputs):
        return [jax.tree.leaves(case[0](*own)) for case, own in zip(cases, inputs, strict=True)]

    def compare(run, operands, expected):
        note = f"{name} of {[own.dtype.name for own in operands]}"
        with contextlib.suppress(LeftToXla):
            for pair in zip(run(*operands), expected, strict=True):
                require_same(
                    *pair, note + (f" at {operands}" if operands and not operands[0].ndim else "")
                )

    results = jax.jit(all_cases)([operands for _, operands, _ in cases])
    with np.errstate(all="ignore"):
        for (function, operands, closed), expected in zip(cases, results, strict=True):
            run, expected = interpreter.interpreted(closed), list(map(np.asarray, expected))
            compare(run, operands, expected)
            if name in ELEMENTWISE and function is CASES[name][0][0]:
                # NumPy's scalars have their own arithmetic. And alone, no entry hides another.
                run = interpreter.interpreted(jax.make_jaxpr(function)(*[v[0] for v in operands]))
                is_complex = operands[0].dtype.kind == "c"
                for i in range(0, len(operands[0]), 1 if is_complex or len(operands) == 1 else 11):
                    compare(run, [v[i] for v in operands], [v[i] for v in expected])


A, PLACES = noise(4, 5), np.array([3, 0, 9, -1])
FUNCTIONS = [
    lambda a: jnp.arctan2(a, a[::-1]) ** 3 + jnp.abs(a) ** a + jnp.clip(a, -0.2, 0.3) % 0.25,
    lambda a: (jax.scipy.special.log_ndtr(a), jax.nn.softplus(a), jax.nn.sigmoid(a), jnp.sinc(a)),
    lambda a: (
        a[PLACES],
        a[:, PLACES],
        a[PLACES[:2], PLACES[:2]],
        jnp.take(a, PLACES, 1),
        jnp.diag(a),
    ),
    lambda a: (jax.vmap(lambda row, i: row[i])(a, PLACES), jnp.interp(a[0], jnp.arange(5.0), a[1])),
    lambda a: (jnp.einsum("ij,ik->ikj", a, a), jnp.einsum("ij,kj", a, 1j * a), a.T @ a[:, 0]),
    lambda a: (jax.lax.pad(a, 7.0, [(1, -1, 1), (-2, 0, 2)]), jnp.pad(a, 1), jnp.tile(a, (2, 1))),
    lambda a: (jax.lax.cumsum(a, 1, True), a.max(0), a.argmin(1), (a > 0).sum(), (a > 0).all(1)),
    lambda a: (
        jax.lax.div((9 * a).astype(int), 2),
        (9 * a).astype(int) // 2,
        (a + 1j).astype(bool),
    ),
    lambda a: (jax.lax.dynamic_slice(a, (3, 9), (2, 2)), a.at[1].set(0), jnp.sort(a), a.ravel("F")),
    lambda a: jax.lax.scan(lambda c, r: (c * 0.5 + r * a[0], c), a[1], a, reverse=True),
    lambda a: jax.vmap(lambda r: jax.lax.while_loop(lambda v: v @ v < 99, lambda v: 2 * v, r))(a),
    lambda a: jax.lax.switch((a[0, 0] > 0) + 1, [jnp.sin, jnp.cos, jnp.square], a),
    lambda a: jax.hessian(lambda v: jnp.sum(jnp.tanh(a @ jnp.roll(v, 1)) / jnp.prod(v)))(a[0]),
]
FUNCTIONS += [
    lambda a: (jax.nn.sigmoid(a + 1j), 1 / (1 / (0j * a) + 1), jnp.exp(a.astype("float16"))),
    lambda a: jnp.sqrt(lax.complex(-jnp.abs(a), -0.0 * jnp.abs(a))),
    lambda a: lax.platform_dependent(a, cpu=jnp.sin, default=jnp.cos),
    lambda a: lax.scan(lambda c, _: (c + 1, c), a, None, length=0),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_whole_function_computes_what_xla_does(function):
    with np.errstate(all="ignore"):
        found = interpreter.interpreted(jax.make_jaxpr(function)(A))(A)
    for own, expected in zip(found, jax.tree.leaves(jax.jit(function)(A)), strict=True):
        assert (own.shape, own.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(own, expected, 1e-12, 1e-14)


@pytest.mark.filterwarnings("ignore:.*encountered in")
def test_a_fit_takes_an_infinite_index_as_the_last():
    t, table = np.linspace(0, 3, 40), jnp.exp(-jnp.linspace(0, 5, 50))

    def model(x, t):
        return x[0] * table[jnp.clip((10 / t).astype(int), 0, 49)] + x[1]

    close(vp.fit(model, [1, 1], jax.jit(model)(np.array([1.5, 0.3]), t), t).x, [1.5, 0.3])
