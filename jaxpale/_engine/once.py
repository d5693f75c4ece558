"""Work that depends on the table alone is done once, where the table is, and never in a trace.

The compiled program is then some lookups, the model's rows and a few sums.
"""

import contextvars
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxpale._engine import devices
from jaxpale._engine.jax_engine import JaxEngine, padded
from jaxpale._engine.numpy_engine import NumpyEngine, in_threads
from jaxpale._engine.ops import Array, for_each, namespace, pytree, static
from jaxpale._engine.protocol import Jobs

T = TypeVar("T")


@pytree
class Kept:
    """A plan or a fit for each job, stacked by family.

    Short axes are padded with their last entry, or if they hold booleans with False.
    """

    by_family: dict[Hashable, PyTree]
    slot: Int[Array, " jobs"]
    families: tuple[Hashable, ...] = static()  # of each job

    def of(self, job: Any, shape: Any) -> Any:
        # NumPy cuts a job's shape to its data, which can put it in another family.
        family = self.families[job] if namespace(job) is np else shape.family
        return jax.tree.map(lambda leaf: leaf[self.slot[job]], self.by_family[family])


def at_once(
    device: jax.Device | None, function: Callable[..., T], *arrays: Any, **static: Any
) -> T:
    """Compute now, even while the caller traces: on an accelerator, or else with NumPy."""
    if device is None:
        engine = NumpyEngine(devices.host_device())
        return engine.compute(function, *engine.fetch(arrays), **static)
    wide = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def work() -> T:
        with jax.enable_x64(wide):
            return JaxEngine(device).compute(function, *arrays, **static)

    with ThreadPoolExecutor(1) as pool:  # a trace belongs to its thread
        return pool.submit(contextvars.copy_context().run, work).result()


def make_all(
    device: jax.Device | None,
    make: Callable[[Any, Any], PyTree],
    jobs: Jobs,
    shared: Any,
    cells: int,
) -> Kept:
    """`make(shared, job)` for all jobs. Each takes about `cells` numbers of scratch memory."""
    shapes, by_family = padded(jobs.shapes), {}
    slot = np.zeros(len(shapes), np.int32)
    for shape in dict.fromkeys(shapes):
        alike = np.array([job for job, other in enumerate(shapes) if other == shape], np.int32)
        slot[alike] = np.arange(len(alike))
        stack = _in_numpy if device is None else _in_jax
        by_family[shape.family] = at_once(
            device, stack, jobs, alike, shared, make=make, shape=shape, cells=cells
        )
    return Kept(by_family, slot, tuple(shape.family for shape in shapes))


def _in_jax(jobs: Jobs, alike: Array, shared: Any, make: Any, shape: Any, cells: int) -> PyTree:
    return for_each(lambda job: make(shared, jobs.job(job, shape)), alike, cells)


def _in_numpy(jobs: Jobs, alike: Array, shared: Any, make: Any, shape: Any, cells: int) -> PyTree:
    @np.errstate(all="ignore")
    def one(job: int) -> PyTree:
        return make(shared, jobs.job(job, shape))

    return jax.tree.map(_stacked, *in_threads(one, alike.tolist()))


def _stacked(*leaves: Any) -> np.ndarray:
    largest = np.max([np.shape(leaf) for leaf in leaves], axis=0).astype(int)

    def filled(leaf: Any) -> Any:
        gaps = [(0, gap) for gap in np.subtract(largest, np.shape(leaf))]
        if not np.any(gaps):
            return leaf
        return np.pad(leaf, gaps, "constant" if leaf.dtype == bool else "edge")

    stacked = np.stack([filled(leaf) for leaf in leaves])
    # JAX would remember the dtype that it gave a kept array in its 64-bit mode.
    if stacked.dtype == np.float64:
        return stacked.astype(jax.dtypes.canonicalize_dtype(float))
    return stacked.astype(np.int32) if stacked.dtype.kind == "i" else stacked
