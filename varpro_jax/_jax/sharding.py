"""Sharing independent rows of work among the devices of a mesh."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from varpro_jax._jax.inputs import PyTree, is_traced
from varpro_jax._jax.running import is_tracing
from varpro_jax._jax.trees import Packed


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * mesh.devices.ndim)


def left_to_compiler(tree: PyTree) -> PyTree:
    """The same arrays in the same places, with the sharding of what follows left to XLA."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, Array) or not jax.typeof(leaf).sharding.mesh.explicit_axes:
            return leaf
        if is_traced(leaf):
            raise ValueError(
                "Under jit, sharded inputs need a mesh with automatic axes. Make it with "
                "jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Auto,))."
            )
        given: Any = leaf.sharding
        return jax.device_put(leaf, NamedSharding(_automatic(given.mesh), given.spec))

    return tree if jax.device_count() == 1 else jax.tree.map(convert, tree)


def tracing_for(mesh: Mesh | None) -> contextlib.AbstractContextManager[Any]:
    """Around the tracing of work that `mapped_over_devices` is to share out over this mesh.

    What is traced within `jax.set_mesh` is tied to that whole mesh, and cannot run on one device.
    """
    if mesh is None or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    no_mesh = jax.sharding.AbstractMesh((), ())
    return jax.sharding.use_abstract_mesh(no_mesh) if is_tracing() else jax.set_mesh(None)


def require_mesh(mesh: Any) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be None or a jax.sharding.Mesh, got {type(mesh).__name__}.")


def on_every_device(array: Any, mesh: Mesh) -> Array:
    """A copy on each device, so that what is computed from it runs on them all."""
    return jax.device_put(array, NamedSharding(_automatic(mesh), PartitionSpec()))


def split_along_first_axis(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Ask XLA to give each device a part of these arrays, and of the work that follows."""
    if mesh is None:
        return tree
    split = NamedSharding(_automatic(mesh), PartitionSpec(mesh.axis_names))
    return jax.lax.with_sharding_constraint(tree, split)


def mapped_over_devices(
    function: Callable[[Any, Any, Array], PyTree], mesh: Mesh | None, shared: PyTree, rows: PyTree
) -> PyTree:
    """`function(shared, rows, counts)` on each device's rows, with the results joined along axis 0.

    To share the rows evenly, the last one is repeated; `counts` is false for those copies.
    """
    size = len(jax.tree.leaves(rows)[0])
    if mesh is None:
        return function(shared, rows, jnp.ones(size, bool))
    require_mesh(mesh)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # Within `jax.set_mesh`, types would have to say how each array of a fit is sharded.
        def automatic(shared: Packed, rows: PyTree) -> PyTree:
            return mapped_over_devices(function, mesh, shared.unpack(), rows)

        whole = jax.sharding.auto_axes(automatic, out_sharding=PartitionSpec())
        return whole(Packed.of(shared), rows)
    mesh = _automatic(mesh)
    extra, split = -size % mesh.size, PartitionSpec(mesh.axis_names)

    def padded(leaf: Array) -> Array:
        leaf = jnp.pad(leaf, [(0, extra)] + [(0, 0)] * (leaf.ndim - 1), "edge") if extra else leaf
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, split))

    def local(shared: Packed, rows: PyTree, counts: Array) -> PyTree:
        return function(shared.unpack(), rows, counts)

    specs = (PartitionSpec(), split, split)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        Packed.of(shared), jax.tree.map(padded, rows), jnp.arange(size + extra) < size
    )
