"""Work on several devices. Each holds all of every array, and takes a share of the work."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxpale._engine.devices import concrete_arrays, is_staging, is_traced

T = TypeVar("T")
AnyMesh: TypeAlias = Mesh | AbstractMesh


def explicit_mesh(tree: PyTree) -> AnyMesh | None:
    """The mesh of the first array whose type names explicit axes, along which sorting raises."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
            if isinstance(sharding, NamedSharding) and sharding.mesh.explicit_axes:
                return sharding.mesh
    return None


def mesh_around(tree: PyTree) -> Mesh | None:
    """The mesh that is set, or else that of the first array that is on several devices."""
    if not jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    spread = (a.sharding for a in concrete_arrays(tree) if len(a.sharding.device_set) > 1)
    return next((getattr(sharding, "mesh", None) for sharding in spread), None)


def _is_split(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def replicate(tree: T, mesh: AnyMesh) -> T:
    """Give every device of the mesh the whole of each array."""
    whole = NamedSharding(mesh, PartitionSpec())

    def one(leaf: Any) -> Any:
        if is_traced(leaf):
            return jax.sharding.reshard(leaf, whole) if _is_split(leaf) else leaf
        if isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1:
            return jax.device_put(leaf, whole)
        if is_staging() or not isinstance(mesh, Mesh):
            return leaf
        if whole.is_fully_addressable:
            return jax.device_put(leaf, whole)
        copies = [jax.device_put(leaf, device) for device in mesh.local_devices]
        return jax.make_array_from_single_device_arrays(copies[0].shape, whole, copies)

    return jax.tree.map(one, tree)


def kept_whole(array: Any) -> jax.Array:
    """Stop XLA from splitting our sums as a model or a table is split. It can miscount padding."""
    mesh = jax.typeof(array).sharding.mesh
    if not mesh.auto_axes or mesh.explicit_axes or mesh.manual_axes:
        return array
    return lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))


def on_mesh(function: Callable[..., T], mesh: AnyMesh | None) -> Callable[..., T]:
    """Run a function on every device of the mesh, from whole arguments to a whole result."""
    if mesh is None:
        return function

    def mapped(*args: PyTree) -> T:
        # An empty argument crashes the compiler of JAX 0.11.2, so those are made inside.
        def inside(*given: PyTree) -> T:
            filled = jax.tree.map(
                lambda kind, passed: (
                    jnp.zeros(kind.shape, kind.dtype) if passed is None else passed
                ),
                args,
                given,
            )
            return function(*filled)

        whole, given = PartitionSpec(), jax.tree.map(lambda a: a if jnp.size(a) else None, args)
        shared = jax.shard_map(inside, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return shared(*replicate(given, mesh))

    return mapped


def as_on_mesh(mesh: AnyMesh | None) -> AbstractContextManager[Any]:
    """Trace as if within `on_mesh`: a jaxpr remembers the kind of mesh it was traced for."""
    if mesh is None:
        return nullcontext()
    manual = (AxisType.Manual,) * len(mesh.axis_names)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update(axis_types=manual))


def shared_out(apply: Callable[[jax.Array], T], count: int, mesh: AnyMesh | None) -> T:
    """`apply(arange(count))`. Within `on_mesh` each device takes a share, and all get the whole."""
    if mesh is None:
        return apply(jnp.arange(count))
    axes, share = tuple(mesh.axis_names), -(-count // mesh.size)
    results = apply(jnp.minimum(lax.axis_index(axes) * share + jnp.arange(share), count - 1))
    return jax.tree.map(lambda part: lax.all_gather(part, axes, tiled=True)[:count], results)


def data_parallel(
    function: Callable[[PyTree], jax.Array], weights: PyTree, mesh: AnyMesh
) -> Callable[[PyTree], jax.Array]:
    """Split a model's batch over the devices by its type, for weights that are typed likewise.

    `on_mesh` cannot run a function that closes over such arrays. If the weights are themselves
    split, the model is left to place its batch.
    """
    axes = None if any(map(_is_split, jax.tree.leaves(weights))) else tuple(mesh.explicit_axes)

    def divide(rows: jax.Array) -> jax.Array:
        padding = [(0, -len(rows) % mesh.size)] + [(0, 0)] * (rows.ndim - 1)
        padded = jnp.pad(rows, padding, mode="edge")
        return jax.sharding.reshard(padded, NamedSharding(mesh, PartitionSpec(axes)))

    def spread(batch: PyTree) -> jax.Array:
        predicted = function(jax.tree.map(divide, batch))
        gathered = jax.sharding.reshard(predicted, NamedSharding(mesh, PartitionSpec()))
        return gathered[: len(jax.tree.leaves(batch)[0])]

    return spread
