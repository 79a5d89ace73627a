"""Acoustic waves in the frequency domain."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from varpro_jax._jax.derivatives import tangent_of
from varpro_jax._jax.inputs import PyTree, as_floats, is_traced, require_callable
from varpro_jax._jax.namespace import frozen
from varpro_jax._jax.program import costly, trace_with
from varpro_jax._jax.settings import with_own_settings
from varpro_jax._jax.sharding import mapped_over_devices, tracing_for
from varpro_jax._jax.trees import Node, as_function
from varpro_jax.seismic._grid import (
    checked_velocity,
    concrete,
    in_nodes,
    positive_number,
    warn_if_coarse,
)
from varpro_jax.seismic._stencil import Discretization


class Helmholtz(eqx.Module):
    """The forward model F(v) = P A(v)⁻¹ Q, where A = −Δ − (2πf / v)², absorbing on all sides.

    Calling it with a velocity (nz, nx) gives complex data (frequencies, sources, receivers) for
    unit point sources, in the sign convention of `jnp.fft`: in a uniform medium they are
    −(i/4) H₀⁽²⁾(2πf r / v). It takes and ignores `args`, so it is a model for `vp.fit`.

    One factorisation per frequency serves all sources and the derivatives. Frequencies are taken
    one at a time, so working memory does not grow with their number. In exchange, with several
    frequencies reverse mode factors each again, unless you use `misfit` or `keep_factors`.

    In float32 the data hold about three digits. Without attenuation, the gradient can then be far
    off inside a patch of the grid that happens to resonate, so give a `quality` of 1000 or less.

    Args:
        reference: a velocity model (nz, nx) such as the start, with row 0 on top. It fixes the
            grid and tunes the absorbing layers. It and the geometry cannot be traced.
        spacing: the distance between nodes, in the velocity's unit of length.
        sources, receivers: rows (x, z), measured from node [0, 0], anywhere on the grid.
        frequencies: in Hz. It warns if one leaves under 5 points per wavelength, for the
            reference and for any velocity given outside `jit`.
        quality: the quality factor Q of attenuation, which multiplies 1 / v² by 1 − i / Q.
        keep_factors: keep every frequency's factors for reverse mode and Gauss–Newton products.
        mesh: a `jax.sharding.Mesh` whose devices share the frequencies.

    >>> from varpro_jax import seismic
    >>> uniform = jnp.full((21, 21), 2000.0)
    >>> waves = seismic.Helmholtz(uniform, 10.0, [[0, 0]], [[200, 0], [200, 200]], [10.0])
    >>> print(abs(waves(uniform)[0, 0]).round(3))
    [0.08  0.067]
    """

    frequencies: Array
    spacing: float = eqx.field(static=True)
    keep_factors: bool = eqx.field(static=True)
    mesh: Any = eqx.field(static=True)
    _loss: float = eqx.field(static=True)
    _edge_velocity: float = eqx.field(static=True)
    _grid: Discretization = eqx.field(static=True, repr=False)

    def __init__(
        self,
        reference: Any,
        spacing: float,
        sources: Any,
        receivers: Any,
        frequencies: Any,
        *,
        quality: float | None = None,
        keep_factors: bool = False,
        mesh: jax.sharding.Mesh | None = None,
    ) -> None:
        velocity = checked_velocity(reference, "reference")
        self.spacing = positive_number(spacing, "spacing")
        self._grid = Discretization(
            velocity.shape,
            in_nodes(sources, velocity.shape, self.spacing, "sources"),
            in_nodes(receivers, velocity.shape, self.spacing, "receivers"),
        )
        edge = np.r_[velocity[[0, -1]].ravel(), velocity[:, [0, -1]].ravel()]
        self._edge_velocity = float(np.exp(np.mean(np.log(edge))))
        if not is_traced(frequencies):
            values = concrete(frequencies, "frequencies")
            if not values.size or not np.all(np.isfinite(values) & (values > 0)):
                raise ValueError(f"frequencies must be positive numbers, got {frequencies!r:.80}.")
            warn_if_coarse(velocity, self.spacing, values.max())
        self.frequencies = jnp.atleast_1d(jnp.asarray(frequencies, float))
        if self.frequencies.ndim != 1:
            raise ValueError(f"frequencies must be a vector, got shape {self.frequencies.shape}.")
        self._loss = 0.0 if quality is None else 1 / positive_number(quality, "quality")
        self.keep_factors, self.mesh = bool(keep_factors), mesh

    def _checked(self, velocity: Any) -> Any:
        velocity = as_floats(velocity)
        if jnp.shape(velocity) != self._grid.shape or jnp.iscomplexobj(velocity):
            raise ValueError(
                f"velocity must be real with the reference's shape {self._grid.shape}, got "
                f"{jnp.result_type(velocity)} of shape {jnp.shape(velocity)}."
            )
        if not is_traced(velocity) and not is_traced(self.frequencies):
            highest = np.asarray(self.frequencies).max()
            warn_if_coarse(checked_velocity(velocity), self.spacing, highest)
        return velocity

    def _at(self, velocity: Array, frequency: Array) -> Array:
        per_node = 2 * math.pi * self.spacing * frequency.astype(velocity.dtype)
        slowness = jnp.where(velocity > 0, 1 / velocity, jnp.nan)
        return self._grid.solve(per_node * slowness, per_node / self._edge_velocity, self._loss)

    @with_own_settings
    def __call__(self, velocity: Any, args: PyTree = None) -> Array:
        return _data(self, self._checked(velocity))

    @with_own_settings
    def misfit(self, loss: Callable[[Array, PyTree], Any], velocity: Any, data: PyTree) -> Array:
        """Σᵢ loss(Fᵢ(v), data[i]) over the frequencies, where Fᵢ is (sources, receivers).

        Its gradient takes one factorisation per frequency, and the memory of one. `data` is any
        pytree with the frequencies along axis 0, and `loss` may hold a `vp.objective`.
        """
        require_callable(loss, "loss", "loss(prediction, data)")
        data = as_floats(data)
        for leaf in jax.tree.leaves(data):
            if jnp.shape(leaf)[:1] != self.frequencies.shape:
                raise ValueError(
                    f"data must have the {len(self.frequencies)} frequencies along axis 0, got "
                    f"shape {jnp.shape(leaf)}."
                )
        velocity = self._checked(velocity)
        kind = jnp.result_type(velocity, 1j)
        shape = self._grid.data_shape
        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
        with tracing_for(self.mesh):
            traced = trace_with(_loss, as_function(loss), jax.ShapeDtypeStruct(shape, kind), row)
        return _misfit(self, traced, velocity, data)


@costly
def _data(waves: Helmholtz, velocity: Array) -> Array:
    if len(waves.frequencies) == 1:
        return waves._at(velocity, waves.frequencies[0])[None]

    def each(velocity: Array, frequencies: Array, _: Array) -> Array:
        def one(frequency: Array) -> Array:
            return waves._at(velocity, frequency)

        forgetful = jax.checkpoint(one, prevent_cse=False)
        return jax.lax.map(one if waves.keep_factors else forgetful, frequencies)

    data = mapped_over_devices(each, waves.mesh, velocity, waves.frequencies)
    return data[: len(waves.frequencies)]


def _loss(loss: Callable[..., Any], prediction: Array, data: PyTree) -> Array:
    value = loss(prediction, data)
    if jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"loss must return a real scalar, got shape {jnp.shape(value)}.")
    return jnp.asarray(value)


class _Term(Node):
    """One frequency's share of the misfit."""

    waves: Helmholtz
    loss: Callable[..., Array]

    def __call__(self, velocity: Array, own: tuple[Array, PyTree]) -> Array:
        return self.loss(self.waves._at(velocity, own[0]), own[1])


@costly
def _misfit(waves: Helmholtz, loss: Callable[..., Any], velocity: Array, data: PyTree) -> Array:
    def total(shared: tuple[_Term, Array], rows: PyTree, counts: Array) -> Array:
        return _summed((*shared, rows), counts)[None]

    # The frequencies come with the rows, so that none has a derivative by way of the term.
    shared = _Term(frozen(waves), loss), velocity
    return jnp.sum(mapped_over_devices(total, waves.mesh, shared, (waves.frequencies, data)))


@eqx.filter_custom_jvp
def _summed(inputs: tuple[Any, Array, PyTree], counts: Array) -> Array:
    term, velocity, rows = inputs
    return jnp.sum(jax.lax.map(lambda row: term(velocity, row), rows), where=counts)


@_summed.def_jvp
def _summed_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Each term's gradient is taken while its factors are at hand.
    (term, velocity, rows), counts = primals
    d_term, d_velocity, d_rows = tangents[0]

    def add(gradient: Array, row: PyTree) -> tuple[Array, Array]:
        value, own = jax.value_and_grad(term)(velocity, row[0])
        return gradient + jnp.where(row[1], own, 0), value

    gradient, values = jax.lax.scan(add, jnp.zeros_like(velocity), (rows, counts))
    value = jnp.sum(values, where=counts)
    change = jnp.zeros_like(value) if d_velocity is None else jnp.sum(gradient * d_velocity)
    if jax.tree.leaves((d_term, d_rows)):

        def of_others(others: Any) -> Array:
            one = jax.checkpoint(lambda row: others[0](velocity, row), prevent_cse=False)
            return jnp.sum(jax.lax.map(one, others[1]), where=counts)

        change += tangent_of(of_others, (term, rows), (d_term, d_rows))[1]
    return value, change.astype(value.dtype)
