"""Where arrays are: traced or concrete, on one device or on a mesh."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, even those on concrete arrays."""
    return is_traced(jax.device_put(np.int32(0)))


def to_host(array: Any) -> np.ndarray:
    """A concrete array's values, gathered from other processes if they hold some."""
    if isinstance(array, jax.Array):
        if not (array.is_fully_addressable or array.is_fully_replicated):
            array = replicate(array, array.sharding.mesh)  # type: ignore[attr-defined]
        return np.asarray(jax.device_get(array))
    return np.asarray(array)


def explicit_mesh(tree: Any) -> Any:
    """The mesh of the first array whose type names explicit axes, along which sorting raises."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            sharding: Any = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
            if isinstance(sharding, NamedSharding) and sharding.mesh.explicit_axes:
                return sharding.mesh
    return None


def _is_split(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def replicate(tree: Any, mesh: Any) -> Any:
    """Give every device of the mesh the whole of each array."""
    whole = NamedSharding(mesh, PartitionSpec())

    def one(leaf: Any) -> Any:
        if is_traced(leaf):
            return jax.sharding.reshard(leaf, whole) if _is_split(leaf) else leaf
        if isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1:
            return jax.device_put(leaf, whole)
        if is_staging() or not isinstance(mesh, jax.sharding.Mesh):
            return leaf
        values = to_host(leaf)
        return jax.make_array_from_callback(values.shape, whole, lambda index: values[index])

    return jax.tree.map(one, tree)


def on_mesh(function: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
    """Run a function on every device of the mesh, from whole arguments to a whole result."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    mapped = jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return lambda *args: mapped(*replicate(args, mesh))


def as_on_mesh(mesh: Any) -> AbstractContextManager[Any]:
    """Trace as if within `on_mesh`: a jaxpr remembers the kind of mesh it was traced for."""
    if mesh is None:
        return nullcontext()
    manual = (AxisType.Manual,) * len(mesh.axis_names)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update(axis_types=manual))


def data_parallel(function: Callable[[Any], Any], weights: Any, mesh: Any) -> Callable[[Any], Any]:
    """Split a model's batch over the devices by its type, for weights that are typed likewise.

    `on_mesh` cannot run a function that closes over such arrays. If the weights are themselves
    split, the model is left to place its batch.
    """
    axes = None if any(map(_is_split, jax.tree.leaves(weights))) else tuple(mesh.explicit_axes)

    def spread(x: Any) -> Any:
        padded = jnp.pad(x, ((0, -len(x) % mesh.size), (0, 0)), mode="edge")
        found = function(jax.sharding.reshard(padded, NamedSharding(mesh, PartitionSpec(axes))))
        return jax.sharding.reshard(found, NamedSharding(mesh, PartitionSpec()))[: len(x)]

    return spread


def device_count(mesh: Any) -> int:
    return 1 if mesh is None else mesh.size


def map_over_devices(
    function: Callable[[Any], Any], items: Any, axes: tuple[Any, ...], vectorise: bool = False
) -> Any:
    """`lax.map`. Within `on_mesh`, each device takes a share of the items; all get the result."""
    apply = jax.vmap(function) if vectorise else lambda items: lax.map(function, items)
    if not axes:
        return apply(items)
    count = len(jax.tree.leaves(items)[0])
    share = -(-count // lax.axis_size(axes))
    mine = jnp.minimum(lax.axis_index(axes) * share + jnp.arange(share, dtype=jnp.int32), count - 1)
    found = apply(jax.tree.map(lambda leaf: jnp.asarray(leaf)[mine], items))
    return jax.tree.map(lambda leaf: lax.all_gather(leaf, axes, tiled=True)[:count], found)
