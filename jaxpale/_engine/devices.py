"""Where arrays are, and how much work suits a device."""

import contextlib
import contextvars
import os
import traceback
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

T = TypeVar("T")


class Platform(NamedTuple):
    side_by_side: bool  # whether jobs run together, or in turn with kernels made for one core
    batch_cells: int  # numbers in the widest array of one batch of the model
    most_rows: int  # in one batch
    budget: int  # bytes of scratch memory for one block of jobs
    halvings: int = 0  # how often it has run out of memory

    def batch_size(self, widest: int) -> int:
        least = 1 if self.side_by_side else min(max(32 * self.batch_cells // widest, 1), 128)
        return min(max(self.batch_cells // widest, least), self.most_rows)

    def at_once(self, scratch: int) -> int:
        """How many jobs of this many bytes go side by side."""
        return max(self.budget // scratch, 1) if self.side_by_side else 1

    def halved(self) -> "Platform":
        cells, rows = self.batch_cells // 2, max(self.most_rows // 2, 1)
        return self._replace(batch_cells=cells, most_rows=rows, budget=self.budget // 2)


# A CPU wants batches that stay in its cache.
CPU = Platform(side_by_side=False, batch_cells=2**17, most_rows=2**13, budget=2**28)
# An accelerator wants few, large kernels. These sizes bound its memory; they are not timed. The
# budget is for a trace, and for a device that does not say how much is free.
ACCELERATOR = Platform(side_by_side=True, batch_cells=2**26, most_rows=2**20, budget=2**31)


class _Pretence(NamedTuple):
    compiled: bool = False
    accelerators: Collection[int] = ()
    sizes: Platform = ACCELERATOR


_pretence: contextvars.ContextVar[_Pretence] = contextvars.ContextVar("pretence")
_platform: contextvars.ContextVar[Platform] = contextvars.ContextVar("platform", default=CPU)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def pretending(
    *, compiled: bool = False, accelerators: Collection[int] = (), sizes: Platform = ACCELERATOR
) -> contextlib.AbstractContextManager[None]:
    """The tests' way to reach the JAX engine on a CPU.

    Args:
        compiled: Whether an eager call of a JAX model takes the JAX engine on any device.
        accelerators: The ids of the devices that count as accelerators.
        sizes: What suits those.
    """
    return _setting(_pretence, _Pretence(compiled, accelerators, sizes))


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu" or device.id in _pretence.get(_Pretence()).accelerators


def wants_compiling(device: jax.Device) -> bool:
    return is_accelerator(device) or _pretence.get(_Pretence()).compiled


def platform_of(device: jax.Device) -> Platform:
    return _pretence.get(_Pretence()).sizes if is_accelerator(device) else CPU


def current_platform() -> Platform:
    """That of the program that is being traced."""
    return _platform.get()


@contextlib.contextmanager
def tracing_for(platform: Platform) -> Iterator[None]:
    """The mathematics broadcasts and promotes as NumPy does, and multiplies in full precision."""
    with (
        _setting(_platform, platform),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def for_either_platform(work: Callable[[Platform], T]) -> T:
    """Trace `work` for both, unless it can only run on a CPU. No trace knows its platform."""
    on_cpu = platform_of(host_device())
    if jax.default_backend() == "cpu" and not _is_exporting():
        return work(on_cpu)
    return lax.platform_dependent(cpu=lambda: work(on_cpu), default=lambda: work(ACCELERATOR))


def _is_exporting() -> bool:
    """JAX tells a trace nothing of an export, so look for one among the callers."""
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return jax.export.export.__module__ in callers


def within_free_memory(platform: Platform, statistics: dict[str, int] | None) -> Platform:
    """With a third of the free memory as its budget, and with batches that fit in that."""
    if not statistics or "bytes_limit" not in statistics:
        return platform
    budget = max((statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)) // 3, 2**22)
    while platform.budget > budget:
        platform = platform.halved()
    return platform._replace(budget=budget)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def host_device() -> jax.Device:
    """A CPU. JAX takes most of a GPU's memory at its first array there, so ours stay off it."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        candidates = [default_device(), *jax.local_devices(backend="cpu")]
        return min(candidates, key=is_accelerator)
    return default_device()


def on_device(tree: T, device: jax.Device) -> T:
    """As JAX arrays there. Those that are new are still free to follow others elsewhere."""

    def one(leaf: Any) -> Any:
        return jax.device_put(leaf, None if devices_of(leaf) <= {device} else device)

    with jax.default_device(device):
        return jax.tree.map(one, tree)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, even those on concrete arrays."""
    return is_traced(on_device(np.int32(0), host_device()))


def concrete_arrays(tree: PyTree) -> list[jax.Array]:
    return [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a)]


def devices_of(tree: PyTree) -> set[jax.Device]:
    return {device for array in concrete_arrays(tree) for device in array.sharding.device_set}


def _addressable(array: Any) -> Any:
    """Gathered from other processes, if they hold some of it."""
    if not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated:
        return array
    mesh = array.sharding.mesh  # type: ignore[attr-defined]
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec()))


def all_to_host(tree: T) -> T:
    """The values of concrete arrays, with one wait for all of them."""
    if concrete_arrays(tree):
        tree = jax.device_get(jax.tree.map(_addressable, tree))
    return jax.tree.map(to_host, tree)


def to_host(array: Any) -> np.ndarray:
    """A concrete array's values."""
    if type(array) is np.ndarray:
        return array
    if isinstance(array, jax.Array):
        return np.asarray(jax.device_get(_addressable(array)))
    if hasattr(array, "detach"):  # a PyTorch tensor
        array = array.detach()
        array = array.cpu() if hasattr(array, "cpu") else array
        if str(array.dtype) == "torch.bfloat16":  # which it cannot hand to NumPy
            return np.asarray(array.float()).astype(jax.numpy.bfloat16)
    return np.asarray(array)
