"""Where the work runs: uncompiled, in compiled blocks, or inside the caller's trace.

Work comes as *jobs*, features or pairs, and is done a *block* of jobs at a time, so that memory
stays bounded. Each part of a block's work is a `Stage`.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxpale._engine import control, memory, progress, tuning
from jaxpale._engine.arrays import Array
from jaxpale._engine.later import now, when_ready
from jaxpale._engine.placement import AnyMesh, Team, device_count, on_mesh, replicate, to_host
from jaxpale._engine.threads import in_threads
from jaxpale._engine.tuning import Cost, Tuning

T = TypeVar("T")
Step = Callable[[Array], PyTree]  # from a block to its summaries
Check = Callable[[np.ndarray, PyTree], None]  # sees each block's summaries, where they have values
RETRIES = 8


class Stage:
    """A function with its first, static arguments. Equal stages share their compiled code."""

    def __init__(self, function: Callable[..., Any], *static: object) -> None:
        self.function, self.static = function, static

    def __call__(self, *arrays: PyTree) -> Any:
        return self.function(*self.static, *arrays)

    def __hash__(self) -> int:
        return hash((self.function, self.static))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stage) and vars(self) == vars(other)


class Task(NamedTuple):
    """Jobs of one shape."""

    jobs: np.ndarray
    step_for: Callable[[int], Step]  # the step for blocks of a size
    cost: Cost
    check: Check


class Executor(Protocol):
    @property
    def pads_shapes(self) -> bool:
        """Whether jobs should share padded shapes, and so compiled code."""

    @property
    def team(self) -> Team:
        """How a stage shares out the jobs of its block."""

    def place(self, tree: T) -> T:
        """Put arrays where the stages run, once and not for every block."""

    def call(self, stage: Stage, *arrays: PyTree) -> Any:
        """Run one stage."""

    def run(self, tasks: Sequence[Task]) -> list[PyTree]:
        """For each task, the stacked summaries of its jobs."""

    def fitted(self, work: Callable[[], T]) -> T:
        """Do work that calls stages, in sizes that fit the platform and its memory."""

    def fetch(self, tree: T) -> T:
        """Arrays to assemble a result from: NumPy's, unless they are traced."""

    def inspect(self, look: Callable[[Any], None], tree: PyTree) -> None:
        """Show `look` the values of arrays, if they have values."""


class _Eager:
    """A Python loop over blocks, which can show progress and be interrupted."""

    def fetch(self, tree: T) -> T:
        return jax.tree.map(to_host, now(tree))

    def inspect(self, look: Callable[[Any], None], tree: PyTree) -> None:
        look(self.fetch(tree))

    def _each(self, steps: list[Callable[[], T]], threads: int) -> Generator[T, None, None]:
        return in_threads(lambda step: self.fetch(step()), steps, threads)

    def _loop(
        self, tasks: Sequence[Task], blocks_of: Callable[[Task], list[np.ndarray]], threads: int
    ) -> list[PyTree]:
        blocks = [blocks_of(task) for task in tasks]
        steps = [task.step_for(len(own[0])) for task, own in zip(tasks, blocks, strict=True)]
        work = [(index, block) for index, own in enumerate(blocks) for block in own]
        parts: list[list[PyTree]] = [[] for _ in tasks]
        summaries = self._each([functools.partial(steps[i], block) for i, block in work], threads)
        with contextlib.closing(summaries):
            for (index, block), summary in zip(work, summaries, strict=True):
                tasks[index].check(block, summary)
                parts[index].append(summary)
        both = zip(tasks, parts, strict=True)
        return [control.entry(control.joined(own), slice(len(task.jobs))) for task, own in both]


@dataclasses.dataclass(frozen=True)
class Uncompiled(_Eager):
    """NumPy in float64, for a small table, where compiling would take longer than computing."""

    threads: int = 1
    team: Team = dataclasses.field(default_factory=Team)
    pads_shapes = False

    def place(self, tree: T) -> T:
        return self.fetch(tree)

    def call(self, stage: Stage, *arrays: PyTree) -> Any:
        with np.errstate(all="ignore"):  # as in XLA; values that are not finite are reported later
            return when_ready(stage, *arrays)

    def run(self, tasks: Sequence[Task]) -> list[PyTree]:
        def blocks(task: Task) -> list[np.ndarray]:
            size = max(tuning.BLOCK_CELLS // (4 * task.cost.cells), 1)
            return [task.jobs[start : start + size] for start in range(0, len(task.jobs), size)]

        return self._loop(tasks, blocks, self._threads_for(tasks))

    def _threads_for(self, tasks: Sequence[Task]) -> int:
        return self.threads

    def fitted(self, work: Callable[[], T]) -> T:
        memory.reuse_freed()
        return work()


class AskingFirst(Uncompiled):
    """The same for a compiled model that is quicker than the work on its predictions.

    It gets the rows of all blocks before any is summarised, and so runs while Python does.
    """

    def _each(self, steps: list[Callable[[], T]], threads: int) -> Generator[T, None, None]:
        return in_threads(self.fetch, [step() for step in steps], threads)

    def _threads_for(self, tasks: Sequence[Task]) -> int:
        return max(tuning.threads_to_summarise(task.cost) for task in tasks)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(stage: Stage, mesh: AnyMesh | None, sizes: Tuning, *arrays: PyTree) -> Any:
    progress.say("compiling")
    with tuning.using(sizes):
        return on_mesh(stage, mesh)(*arrays)


@dataclasses.dataclass(frozen=True)
class Compiled(_Eager):
    """XLA, one compiled program a stage, on a device or on all those of a mesh."""

    device: jax.Device
    mesh: AnyMesh | None = None
    concurrent: bool = False  # work across devices must start in order
    pads_shapes = True

    @property
    def team(self) -> Team:
        return Team.of(self.mesh)

    def place(self, tree: T) -> T:
        if self.mesh is not None:
            return replicate(tree, self.mesh)
        return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)

    def call(self, stage: Stage, *arrays: PyTree) -> Any:
        arrays = self.place(arrays)
        result = _compiled(stage, self.mesh, tuning.current(), *arrays)
        progress.say("")
        if tuning.is_cpu(self.device) and memory.are_large(arrays):
            memory.release_freed()
        return result

    def run(self, tasks: Sequence[Task]) -> list[PyTree]:
        threads = tuning.current().threads if self.concurrent else 1
        return self._loop(tasks, lambda task: list(_equal_blocks(task, self.mesh)), threads)

    def fitted(self, work: Callable[[], T]) -> T:
        sizes = tuning.of_device(self.device)
        if jax.process_count() > 1:  # all processes must run the same programs
            with tuning.using(sizes):
                return jax.block_until_ready(work())
        sizes = tuning.within_free_memory(sizes, self.device.memory_stats())
        while True:
            try:
                with tuning.using(sizes):
                    return jax.block_until_ready(work())
            except (RuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if sizes.shrunk == RETRIES:
                    error.add_note("Smaller blocks did not fit either. Explain a sample of rows.")
                    raise
            sizes = sizes.halved()._replace(shrunk=sizes.shrunk + 1)


@dataclasses.dataclass(frozen=True)
class Traced:
    """Inside the caller's `jit`, `vmap` or `grad`: a `lax.map` over the same blocks."""

    mesh: AnyMesh | None
    pads_shapes = True

    @property
    def team(self) -> Team:
        return Team.of(self.mesh)

    def place(self, tree: T) -> T:
        # Or XLA would spend long folding the constants of closed-over data.
        return lax.optimization_barrier(jax.tree.map(jnp.asarray, tree))

    def call(self, stage: Stage, *arrays: PyTree) -> Any:
        # Not through a cache: equal programs may still have different derivative rules.
        return on_mesh(stage, self.mesh)(*jax.tree.map(jnp.asarray, arrays))

    def run(self, tasks: Sequence[Task]) -> list[PyTree]:
        return [self._map(task) for task in tasks]

    def _map(self, task: Task) -> PyTree:
        blocks = _equal_blocks(task, self.mesh)
        step = task.step_for(blocks.shape[1])
        if len(blocks) == 1:
            return step(jnp.asarray(blocks[0]))
        # A backward pass recomputes each block, except for its orders.
        policy = jax.checkpoint_policies.save_only_these_names(control.KEPT)
        summaries = lax.map(jax.checkpoint(step, policy=policy, prevent_cse=False), blocks)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(task.jobs)], summaries)

    def fitted(self, work: Callable[[], T]) -> T:
        return tuning.for_either_platform(work)

    def fetch(self, tree: T) -> T:
        return tree

    def inspect(self, look: Callable[[Any], None], tree: PyTree) -> None:
        """Traced arrays have no values yet."""


def _equal_blocks(task: Task, mesh: AnyMesh | None) -> np.ndarray:
    """The jobs in blocks of one size, with the last job repeated to fill the last block."""
    jobs = task.jobs
    size = tuning.current().block_size(len(jobs), task.cost, device_count(mesh))
    index = np.minimum(np.arange(len(jobs) + -len(jobs) % size), len(jobs) - 1)
    return jobs[index].reshape(-1, size, *jobs.shape[1:])
