"""Where arrays are: traced or concrete, on one device or on a mesh."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxpale._engine import control, tuning

T = TypeVar("T")
AnyMesh: TypeAlias = Mesh | AbstractMesh


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, even those on concrete arrays."""
    return is_traced(jax.device_put(np.int32(0)))


def devices_of(tree: PyTree) -> set[jax.Device]:
    """The devices that hold any of the concrete arrays."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a))
    return {device for array in arrays for device in array.sharding.device_set}


def to_host(array: Any) -> np.ndarray:
    """A concrete array's values, gathered from other processes if they hold some."""
    if type(array) is np.ndarray:
        return array
    if isinstance(array, jax.Array):
        if not (array.is_fully_addressable or array.is_fully_replicated):
            array = replicate(array, array.sharding.mesh)  # type: ignore[attr-defined]
        return np.asarray(jax.device_get(array))
    if hasattr(array, "detach"):  # a PyTorch tensor
        array = array.detach()
        array = array.cpu() if hasattr(array, "cpu") else array
    return np.asarray(array)


def explicit_mesh(tree: PyTree) -> AnyMesh | None:
    """The mesh of the first array whose type names explicit axes, along which sorting raises."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
            if isinstance(sharding, NamedSharding) and sharding.mesh.explicit_axes:
                return sharding.mesh
    return None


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


def on_mesh(function: Callable[..., T], mesh: AnyMesh | None) -> Callable[..., T]:
    """Run a function on every device of the mesh, from whole arguments to a whole result."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    mapped = jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return lambda *args: mapped(*replicate(args, mesh))


def as_on_mesh(mesh: AnyMesh | None) -> AbstractContextManager[Any]:
    """Trace as if within `on_mesh`: a jaxpr remembers the kind of mesh it was traced for."""
    if mesh is None:
        return nullcontext()
    manual = (AxisType.Manual,) * len(mesh.axis_names)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update(axis_types=manual))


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


def device_count(mesh: AnyMesh | None) -> int:
    return 1 if mesh is None else mesh.size


class Team(NamedTuple):
    """The devices that share a stage's work, by the names of their mesh axes. None is one."""

    axes: tuple[Any, ...] = ()

    @classmethod
    def of(cls, mesh: AnyMesh | None) -> "Team":
        return cls(() if mesh is None else tuple(mesh.axis_names))

    def one_by_one(self, function: Callable[[Any], T], items: PyTree) -> T:
        return self._share(lambda own: control.for_each(function, own), items)

    def each(self, function: Callable[[Any], T], items: PyTree) -> T:
        """The same, but side by side where the platform wants that."""
        if control.engine_of(items) is np or tuning.current().sequential:
            return self.one_by_one(function, items)
        return self._share(jax.vmap(function), items)

    def _share(self, apply: Callable[[Any], T], items: PyTree) -> T:
        """Within `on_mesh`, each device takes a share of the items, and all get the result."""
        if not self.axes:
            return apply(items)
        count = len(jax.tree.leaves(items)[0])
        share = -(-count // lax.axis_size(self.axes))
        own = lax.axis_index(self.axes) * share + jnp.arange(share, dtype=jnp.int32)
        own = jnp.minimum(own, count - 1)
        results = apply(jax.tree.map(lambda leaf: jnp.asarray(leaf)[own], items))
        return jax.tree.map(lambda a: lax.all_gather(a, self.axes, tiled=True)[:count], results)
