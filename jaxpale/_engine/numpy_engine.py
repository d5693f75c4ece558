"""The engine for eager calls on a CPU: a loop over the jobs, in float64, uncompiled."""

import contextlib
import contextvars
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpale._engine import blas, devices, progress
from jaxpale._engine.protocol import Block, Costs, Task, model_rows

T = TypeVar("T")
THREADS = min(devices.cores() + 1, 8)  # one is often waiting for the model
BUDGET = 2**27 * devices.cores()  # bytes of scratch memory, for more than two threads


class NumpyEngine(NamedTuple):
    """Its model is its own predictor, and counts its rows for the progress bar."""

    device: jax.Device  # the CPU that has a compiled model and the results
    threads: int = 1

    def map(self, task: Task, costs: Costs, model: Any) -> Iterator[Block]:
        shapes = task.jobs.exact_shapes()
        progress.start(task.name, model_rows(costs, shapes))

        def work(index: int) -> Block:
            job = task.jobs.job(index, shapes[index])
            summary = task.summarise(task.ask(model, job, task.options), job, task.options)
            stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], summary)
            return Block(shapes[index], np.array([index]), stacked)

        threads = min(
            self.threads, max(BUDGET // max(costs(shape).scratch for shape in set(shapes)), 2)
        )
        blocks = in_threads(lambda job: self.compute(work, job), range(len(shapes)), threads)
        with contextlib.closing(blocks):
            yield from blocks

    def ask(self, function: Callable[..., T], model: Any, rows: int, *arrays: PyTree) -> T:
        return self.compute(function, model, *arrays)

    def compute(self, function: Callable[..., T], *arrays: PyTree, **static: Any) -> T:
        # As in XLA, values that are not finite are reported later.
        with np.errstate(all="ignore"), blas.one_thread():
            return function(*arrays, **static)

    def fetch(self, tree: T) -> T:
        return devices.all_to_host(tree)

    def place(self, tree: T) -> T:
        return self.fetch(tree)

    def deliver(self, tree: T) -> T:
        return devices.on_device(tree, self.device)


def in_threads(
    function: Callable[[Any], T], items: Sequence[Any], threads: int = THREADS
) -> Generator[T, None, None]:
    """`map`, in order. Of JAX's settings for this thread, the others get its 64-bit mode alone."""
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    pool, wide = ThreadPoolExecutor(threads), jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def as_the_caller(item: Any) -> T:
        with jax.enable_x64(wide):
            return function(item)

    try:
        with blas.one_thread():
            tasks = [
                pool.submit(contextvars.copy_context().run, as_the_caller, item) for item in items
            ]
            tasks.reverse()
            while tasks:
                yield tasks.pop().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
