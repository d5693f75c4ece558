"""What an engine does: for each job, ask the model and then summarise its answers."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpale._engine.ops import Array, namespace, pytree, static

T = TypeVar("T")


class Cost(NamedTuple):
    """What one job takes."""

    model_rows: tuple[int, ...] = ()  # the most in each of its questions to the model
    scratch: int = 0  # bytes
    alone: bool = False  # whether it fills an accelerator, so that the jobs of a block take turns

    def plus(self, *others: "Cost") -> "Cost":
        rows, scratch, alone = zip(self, *others, strict=True)
        return Cost(sum(rows, ()), sum(scratch), any(alone))


@runtime_checkable
class Jobs(Protocol):
    """A pytree of features, or of pairs. A job's *shape* is a named tuple of its arrays' sizes."""

    @property
    def shapes(self) -> Sequence[Any]:
        """Each job's, as far as it is known without the data. It may be padded to its `family`."""

    def exact_shapes(self) -> Sequence[Any]:
        """The least that hold each job's data."""

    def job(self, index: Any, shape: Any) -> Any: ...


@pytree
class Task:
    """`summarise(ask(predictor, job, options), job, options)` for each job.

    Both functions may be compiled, so they must depend on their arguments alone.
    """

    name: str = static()
    ask: Callable[[Any, Any, Any], PyTree] = static()
    summarise: Callable[[Any, Any, Any], PyTree] = static()
    jobs: Jobs
    options: PyTree


Costs = Callable[[Any], Cost]  # of a job of each shape


def model_rows(costs: Costs, shapes: Sequence[Hashable]) -> int:
    return sum(sum(costs(shape).model_rows) * jobs for shape, jobs in Counter(shapes).items())


class Block(NamedTuple):
    """The stacked summaries of some jobs of one shape."""

    shape: Hashable
    jobs: np.ndarray
    summaries: PyTree


class Engine(Protocol):
    """The keyword arguments of a function that it runs are static."""

    def map(self, task: Task, costs: Costs, model: Any) -> Iterator[Block]:
        """The jobs' summaries as they are finished. Unless they are traced, they are NumPy's."""

    def ask(self, function: Callable[..., T], model: Any, rows: int, *arrays: PyTree) -> T:
        """`function(predictor, *arrays)`, which asks for the predictions of about `rows` rows."""

    def compute(self, function: Callable[..., T], *arrays: PyTree, **static: Any) -> T: ...

    def place(self, tree: T) -> T:
        """Put arrays where the work runs."""

    def fetch(self, tree: T) -> T:
        """Arrays to assemble a result from: NumPy's, unless they are traced."""

    def deliver(self, tree: T) -> T:
        """The same as JAX arrays, for the user."""


class Summaries:
    """The summaries of all jobs, kept in one block for each shape."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        by_shape: dict[Hashable, list[Block]] = {}
        for block in blocks:
            by_shape.setdefault(block.shape, []).append(block)
        self.blocks = [
            Block(shape, *_joined([(block.jobs, block.summaries) for block in blocks]))
            for shape, blocks in by_shape.items()
        ]
        self._places = {
            job: (block, place) for block in self.blocks for place, job in enumerate(block.jobs)
        }

    def of(self, job: int | Sequence[int]) -> Any:
        """One job's summary, or the stacked summaries of several of one shape."""
        found = [self._places[one_job] for one_job in np.ravel(job)]
        place = np.array([place for _, place in found]) if np.ndim(job) else found[0][1]
        return jax.tree.map(lambda leaf: leaf[place], found[0][0].summaries)

    def only(self, jobs: Sequence[int]) -> "Summaries":
        """Those of some jobs, which are numbered anew."""
        shapes = (self._places[job][0].shape for job in jobs)
        summaries = (self.of([job]) for job in jobs)
        return Summaries([*map(Block, shapes, np.arange(len(jobs))[:, None], summaries)])

    def stacked(self, part: Callable[[Any], T]) -> T:
        """A part of every job's summary. Along the last axis, a short one repeats its end."""
        order = np.argsort(np.concatenate([block.jobs for block in self.blocks]))

        def join(*leaves: Array) -> Array:
            last = np.arange(max(leaf.shape[-1] for leaf in leaves))
            if leaves[0].ndim > 1:
                leaves = tuple(a[..., np.minimum(last, a.shape[-1] - 1)] for a in leaves)
            return namespace(*leaves).concatenate(leaves)[order]

        parts = [part(block.summaries) for block in self.blocks]
        return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)


def _joined(trees: Sequence[T]) -> T:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves), *trees)
