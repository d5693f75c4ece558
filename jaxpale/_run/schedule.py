"""Run stages over all features or pairs, a block at a time, so that memory stays bounded.

Called eagerly this is a Python loop, which can show progress and be interrupted. Traced, it is a
`lax.map` over the same stages.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpale._ale.feature import ORDER
from jaxpale._data.prepared import Prepared
from jaxpale._models.connect import Connection, ModelOptions, connect
from jaxpale._models.device import DeviceRunner
from jaxpale._models.host import HostModel
from jaxpale._placement import device_count, on_mesh, replicate
from jaxpale._run.progress import check_progress, progress_bar
from jaxpale._run.stages import Differences
from jaxpale._tuning import tuning_for


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(stage: Callable[..., Any], mesh: Any, *args: Any) -> Any:
    return on_mesh(stage, mesh)(*args)


class Schedule:
    def __init__(self, connection: Connection, advance: Callable[[int], Any], rows: int) -> None:
        self.connection, self.rows = connection, rows
        self.traced, self.mesh = connection.traced, connection.mesh
        self.tuning = tuning_for(self.mesh)
        self.axes = () if self.mesh is None else tuple(self.mesh.axis_names)
        self.xp: Any = jnp if self.traced else np
        self.model: Any = connection.model
        self.advance = advance
        if isinstance(self.model, HostModel):
            # A host model reports each batch, which is finer than each block.
            self.model, self.advance = dataclasses.replace(self.model, advance=advance), int

    def place(self, tree: Any) -> Any:
        """Put arrays where the stages run, once and not for every block."""
        if self.traced:
            # Or XLA would spend long folding the constants of closed-over data.
            return lax.optimization_barrier(tree)
        return jax.device_put(tree) if self.mesh is None else replicate(tree, self.mesh)

    def call(self, stage: Callable[..., Any], *args: Any) -> Any:
        """Run one stage. With a host model as its first argument, it runs as plain Python."""
        if isinstance(args[0], HostModel):
            return stage(*args)
        mesh = self.model.mesh if isinstance(args[0], DeviceRunner) else self.mesh
        if self.traced:
            # Not through a cache: equal programs may still have different derivative rules.
            return on_mesh(stage, mesh)(*args)
        return _compiled(stage, mesh, *(args if mesh is None else self.place(args)))

    def run(
        self,
        jobs: np.ndarray,
        cells: tuple[int, int],
        measure: Differences,
        measure_args: tuple[Any, ...],
        summarise: Callable[..., Any],
        summarise_args: tuple[Any, ...],
        refuse: Callable[[np.ndarray], Any],
    ) -> Any:
        """The stacked summaries of `jobs`, whose size `cells` gives as for `Tuning.block_size`.

        Eagerly, `refuse` is called with the first job whose summary is not finite.
        """
        size = self.tuning.block_size(len(jobs), *cells, device_count(self.mesh))
        whole = len(jobs) // size * size

        def step(runner: Any, block: Any) -> Any:
            effects = self.call(measure, runner, block, *measure_args)
            return self.call(summarise, effects, block, *summarise_args)

        parts = []
        for blocks in jobs[:whole].reshape(-1, size, jobs.shape[1]), jobs[None, whole:]:
            if blocks.size == 0:
                continue
            one_block = functools.partial(step, self._runner(measure, blocks.shape[1]))
            if self.traced:
                parts.append(_traced_loop(one_block, blocks))
                continue
            with contextlib.closing(_eager_loop(one_block, blocks, self._threads)) as summaries:
                for block, summary in zip(blocks, summaries, strict=True):
                    if not summary.finite.all():
                        refuse(block[summary.finite.argmin()])
                    self.advance(len(block) * measure.passes * self.rows)
                    parts.append(summary)
        return jax.tree.map(lambda *leaves: self.xp.concatenate(leaves), *parts)

    def _runner(self, measure: Differences, jobs: int) -> Any:
        runner = measure.runner(self.model, jobs)
        if self.traced or isinstance(runner, HostModel):
            return runner
        # Weights that are spread over devices stay as they are, unless we need them whole.
        return self.place(runner) if self.model.mesh or self._on_one_device else runner

    @property
    def _on_one_device(self) -> bool:
        return self.mesh is None and self.connection.alone

    @property
    def _threads(self) -> int:
        """A host model may not be thread-safe, and work across devices must start in order."""
        on_device = self.connection.backend == "jax"
        return self.tuning.threads if on_device and self._on_one_device else 1


@contextlib.contextmanager
def scheduled(
    model: Any, data: Prepared, options: ModelOptions, progress: Any, model_rows: int
) -> Iterator[Schedule]:
    """Connect a model to a table, with a progress bar for as long as the work lasts."""
    check_progress(progress)
    connection = connect(model, data, options)
    with progress_bar(progress, model_rows, connection.traced) as bar:
        yield Schedule(connection, bar.update, data.layout.rows)


def _eager_loop(
    step: Callable[[Any], Any], blocks: np.ndarray, threads: int
) -> Generator[Any, None, None]:
    """XLA runs one computation at a time for each calling thread, and a tree uses one core."""
    # JAX keeps these two settings for each thread.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def fetch(block: np.ndarray) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), np.errstate(over="ignore"):
            return jax.device_get(step(block))

    if threads == 1 or len(blocks) == 1:
        yield from map(fetch, blocks)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(fetch, blocks)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _traced_loop(step: Callable[[Any], Any], blocks: np.ndarray) -> Any:
    if len(blocks) == 1:
        return step(jnp.asarray(blocks[0]))
    # A backward pass recomputes each block, except for its orders.
    policy = jax.checkpoint_policies.save_only_these_names(ORDER)
    found = lax.map(jax.checkpoint(step, policy=policy, prevent_cse=False), blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)
