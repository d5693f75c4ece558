"""The engine for accelerators, meshes and traces.

Jobs are padded to a few shapes, so that they share compiled code, and taken a *block* at a time,
so that memory stays bounded. A block's two stages compile apart, so a new model does not compile
the statistics again.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh
from jaxtyping import Bool, Float, PyTree

from jaxpale._engine import devices, progress
from jaxpale._engine.devices import Platform, devices_of
from jaxpale._engine.mesh import AnyMesh, kept_whole, on_mesh, replicate, shared_out
from jaxpale._engine.ops import REMEMBERED, Array, for_each
from jaxpale._engine.protocol import Block, Cost, Costs, Task, model_rows

T = TypeVar("T")
RETRIES = 8
KEPT_BATCHES = 4  # whose activations a backward pass may hold together


class Batches(NamedTuple):
    """How a traced model takes its rows."""

    sizes: tuple[int, ...]  # of a batch, in rising order: one for each question that it expects
    mesh: AnyMesh | None  # whose devices share the batches
    side_by_side: bool  # whether the jobs that ask are under `vmap`
    recomputes: bool  # whether a backward pass predicts again, to save memory

    def size_for(self, rows: int) -> int:
        """The size that takes the least time, if a batch costs a fifth of the smallest more."""
        return min(self.sizes, key=lambda size: -(-rows // size) * (size + self.sizes[0] // 5))

    def predict(
        self, at: Callable[[Array], Array], rows: int, needed: Bool[Array, " rows"] | None
    ) -> Float[Array, "rows outputs"]:
        """`at(arange(rows))`, but for the batches in which no row is needed."""
        size = self.size_for(rows)

        def of_batch(batch: Array) -> Array:
            index = (batch * size + jnp.arange(size)) % rows  # the last is filled with real rows
            if needed is None or (rows <= size and not self.side_by_side):
                return at(index)
            zeros = jnp.zeros_like(jax.eval_shape(at, index))
            return lax.cond(needed[index].any(), lambda: at(index), lambda: zeros)

        batches = -(-rows // size)
        if self.recomputes:  # a backward pass then holds one batch's activations at a time
            of_batch = jax.checkpoint(of_batch)
        predicted = shared_out(functools.partial(for_each, of_batch), batches, self.mesh)
        return kept_whole(predicted).reshape(batches * size, -1)[:rows]

    def together(self, many: Callable[..., Array], predictor: PyTree, *question: PyTree) -> Array:
        """One job's question, put to `many`, which takes a stack of them.

        Jobs that run side by side then share their batches, and the model is never under `vmap`.
        """

        def one(predictor: PyTree, *question: PyTree) -> Array:
            return many(predictor, *jax.tree.map(lambda leaf: leaf[None], question))[0]

        def stack(jobs: int, batched: Any, predictor: PyTree, *question: PyTree) -> Any:
            def spread(leaf: Array, has_axis: bool) -> Array:
                return leaf if has_axis else jnp.broadcast_to(leaf, (jobs, *leaf.shape))

            return many(predictor, *jax.tree.map(spread, question, tuple(batched[1:]))), True

        if not self.side_by_side:
            return one(predictor, *question)
        merged = custom_vmap(one)
        merged.def_vmap(stack)
        return merged(predictor, *question)


@runtime_checkable
class Traceable(Protocol):
    """A model that can be traced into a predictor."""

    @property
    def shares_itself(self) -> bool:
        """Whether it divides a batch among the devices by its own means."""

    def most_rows(self, platform: Platform) -> int:
        """In one batch."""

    def predictor(self, batches: Batches, place: Callable[[PyTree], PyTree]) -> PyTree:
        """`place` puts its weights where the work runs."""


class JaxEngine(NamedTuple):
    home: jax.Device | AnyMesh | None  # where all arrays go; None inside the caller's trace
    mesh: AnyMesh | None = None  # whose devices share the work

    def map(self, task: Task, costs: Costs, model: Any) -> Iterator[Block]:
        shapes = padded(task.jobs.shapes)
        progress.start(task.name, model_rows(costs, shapes))
        for shape in dict.fromkeys(shapes):
            jobs = np.array([job for job, other in enumerate(shapes) if other == shape], np.int32)
            work = functools.partial(self._in_blocks, task, model, shape, costs(shape), jobs)
            yield Block(shape, jobs, self._fitted(work))

    def ask(self, function: Callable[..., T], model: Traceable, rows: int, *arrays: PyTree) -> T:
        def work(platform: Platform) -> T:
            batches = self._batches(model, [rows], platform, side_by_side=False)
            return self._call(
                function, platform, batches.mesh, self._predictor(model, batches), *arrays
            )

        result = self._fitted(work)
        progress.advance(rows)
        return result

    def compute(self, function: Callable[..., T], *arrays: PyTree, **static: Any) -> T:
        arrays = self.place(arrays)
        return self._fitted(lambda sizes: self._call(function, sizes, self.mesh, *arrays, **static))

    def place(self, tree: T) -> T:
        """Arrays that are on several devices stay as they are, unless the mesh needs them whole."""
        if (home := self.home) is None:
            whole = jax.tree.map(lambda leaf: kept_whole(jnp.asarray(leaf)), tree)
            return lax.optimization_barrier(whole)  # or XLA would spend long folding constants
        if isinstance(home, jax.Device):
            return devices.on_device(tree, home)
        return jax.tree.map(lambda a: a if len(devices_of(a)) > 1 else replicate(a, home), tree)

    def fetch(self, tree: T) -> T:
        return tree if self.home is None else devices.all_to_host(tree)

    def deliver(self, tree: T) -> T:
        return tree if self.home is None else devices.on_device(tree, self.device)

    @property
    def device(self) -> jax.Device:
        if isinstance(self.home, Mesh):
            return self.home.local_devices[0]
        return self.home if isinstance(self.home, jax.Device) else devices.default_device()

    @property
    def budget(self) -> int:
        """Bytes of scratch memory for an eager call."""
        return self._platform().budget

    def _platform(self) -> Platform:
        platform = devices.platform_of(self.device)
        if jax.process_count() > 1:  # all processes must run the same programs
            return platform
        return devices.within_free_memory(platform, self.device.memory_stats())

    def _in_blocks(
        self, task: Task, model: Traceable, shape: Any, cost: Cost, jobs: Array, platform: Platform
    ) -> PyTree:
        """The stacked summaries of jobs of one shape."""
        # In a trace nothing is waited for, so jobs that take turns gain nothing from a block.
        at_once = 1 if cost.alone and self.home is None else platform.at_once(cost.scratch)
        blocks = _equal_blocks(jobs, at_once, _size(self.mesh))
        platform = platform._replace(side_by_side=platform.side_by_side and not cost.alone)
        together = blocks.shape[1] if platform.side_by_side else 1
        questions = [together * rows for rows in cost.model_rows]
        is_lone = self.home is None and len(jobs) == 1  # as a penalty is, whose gradient is taken
        if is_lone and sum(questions) <= KEPT_BATCHES * model.most_rows(platform):
            platform = platform._replace(batch_cells=KEPT_BATCHES * platform.batch_cells)
        batches = self._batches(model, questions, platform, platform.side_by_side)
        predictor, mesh = self._predictor(model, batches), self.mesh

        def step(block: Array) -> PyTree:
            answers = self._call(_ask, platform, batches.mesh, predictor, task, block, shape=shape)
            return self._call(
                _summarise, platform, mesh, answers, task, block, shape=shape, on=mesh
            )

        if self.home is None and blocks.size == 1:
            return step(blocks[0])
        if self.home is None:
            # A backward pass computes each block again, except for what was to be remembered.
            policy = jax.checkpoint_policies.save_only_these_names(REMEMBERED)
            by_block = lax.map(jax.checkpoint(step, policy=policy, prevent_cse=False), blocks)
            return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: len(jobs)], by_block)
        parts = []
        for block in blocks:
            parts.append(self.fetch(step(block)))
            progress.advance(len(block) * sum(cost.model_rows))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(jobs)], *parts)

    def _predictor(self, model: Traceable, batches: Batches) -> PyTree:
        return model.predictor(batches, self.place if self.home is not None else lambda tree: tree)

    def _batches(
        self, model: Traceable, questions: Sequence[int], platform: Platform, side_by_side: bool
    ) -> Batches:
        """Equal batches for questions of these many rows, the same number for each device."""
        mesh, most = None if model.shares_itself else self.mesh, model.most_rows(platform)
        # A model may split its batch over the devices of its weights.
        multiple = _size(self.home) if mesh is None and most >= _size(self.home) else 1

        def size(rows: int) -> int:
            batches = -(-rows // (most // multiple * multiple * _size(mesh))) * _size(mesh)
            return -(-rows // (batches * multiple)) * multiple

        recomputes = sum(questions) > KEPT_BATCHES * most
        return Batches(tuple(sorted(set(map(size, questions)))), mesh, side_by_side, recomputes)

    def _call(
        self,
        function: Callable[..., T],
        platform: Platform,
        mesh: AnyMesh | None,
        *arrays: PyTree,
        **static: Any,
    ) -> T:
        # The budget follows the free memory, and no program depends on it.
        stage = Stage(function, tuple(static.items()), platform._replace(budget=0), mesh)
        if self.home is None:  # not by the cache: equal programs may differ in their derivatives
            return stage.run(*jax.tree.map(jnp.asarray, arrays))
        arrays = self.place(arrays) if mesh is None else replicate(arrays, mesh)
        with jax.default_device(self.device):
            result = compiled(stage, *arrays)
        progress.say("")
        return result

    def _fitted(self, work: Callable[[Platform], T]) -> T:
        """Do work in sizes that fit the platform and its memory."""
        if self.home is None:
            return devices.for_either_platform(work)
        platform = self._platform()
        if jax.process_count() > 1:
            return jax.block_until_ready(work(platform))
        while True:
            try:
                return jax.block_until_ready(work(platform))
            except (RuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if platform.halvings == RETRIES:
                    error.add_note("Smaller blocks did not fit either. Explain a sample of rows.")
                    raise
            platform = platform.halved()._replace(halvings=platform.halvings + 1)


class Stage(NamedTuple):
    """All that is static about a call. Equal stages share their compiled code."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]
    platform: Platform
    mesh: AnyMesh | None

    def run(self, *arrays: PyTree) -> Any:
        function = functools.partial(self.function, **dict(self.static))
        with devices.tracing_for(self.platform):
            return on_mesh(function, self.mesh)(*arrays)


@jax.jit(static_argnums=0)
def compiled(stage: Stage, *arrays: PyTree) -> Any:
    progress.say("compiling")
    return stage.run(*arrays)


def _each(function: Callable[[Array], T], items: Array) -> T:
    side_by_side = devices.current_platform().side_by_side
    return jax.vmap(function)(items) if side_by_side else for_each(function, items)


def _ask(predictor: PyTree, task: Task, block: Array, shape: Any) -> PyTree:
    """On a mesh the devices share the model's rows, so that they gain even with few jobs."""
    return _each(lambda job: task.ask(predictor, task.jobs.job(job, shape), task.options), block)


def _summarise(answers: PyTree, task: Task, block: Array, shape: Any, on: AnyMesh | None) -> PyTree:
    def one(place: Array) -> PyTree:
        of_job = jax.tree.map(lambda leaf: leaf[place], answers)
        return task.summarise(of_job, task.jobs.job(block[place], shape), task.options)

    return shared_out(functools.partial(_each, one), len(block), on)


def padded(shapes: Sequence[Any]) -> list[Any]:
    """For each shape, the least that holds all of its family."""
    largest: dict[Hashable, Any] = {}
    for shape in set(shapes):
        largest[shape.family] = jax.tree.map(max, shape, largest.get(shape.family, shape))
    return [largest[shape.family] for shape in shapes]


def _equal_blocks(jobs: Array, at_once: int, devices: int) -> np.ndarray:
    """Blocks of one size, so that one program serves them. The last job fills up the last."""
    blocks = -(-len(jobs) // (at_once * devices))
    size = min(-(-len(jobs) // (blocks * devices)) * devices, len(jobs))
    return np.pad(jobs, (0, -len(jobs) % size), mode="edge").reshape(-1, size)


def _size(mesh: object) -> int:
    return getattr(mesh, "size", 1)
