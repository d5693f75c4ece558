"""The two stages of a block of features or pairs.

Each stage is a hashable description that can be called, so `jit` compiles it once. They compile
apart, so a new model does not recompile the tree.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxpale._ale import slopes
from jaxpale._ale.arrays import take, take_at
from jaxpale._ale.bins import Bins, Shape, select, visited_edges
from jaxpale._ale.feature import Plan, Shared, Summary, summarise
from jaxpale._ale.pairs import PairSummary, summarise_pair
from jaxpale._placement import map_over_devices


def weight_or_ones(weight: Array | None, rows: int) -> Array:
    return jnp.ones(rows, jnp.float32) if weight is None else weight


@functools.partial(jax.jit, static_argnums=2)
def passes_for(bins: Bins, jobs: Array, shapes: tuple[Shape, ...]) -> tuple[Array, Array]:
    """The variables and donors of every pass. A job is one feature, or two."""

    def first_edges(job: Array) -> Array:
        features = zip(job, shapes, strict=True)
        return jnp.stack([visited_edges(select(bins, i, shape), shape)[0] for i, shape in features])

    # By job, pass, moved variable and row.
    corners = np.array(list(np.ndindex(*(shape.visits for shape in shapes))), np.int32)
    feature = jobs[:, None, :, None]
    edge = jax.vmap(first_edges)(jobs)[:, None] + corners[None, :, :, None]
    donors = take_at(bins.donor, feature, jnp.clip(edge, 0, take(bins.n_bins, feature)))
    variables = jnp.repeat(take(bins.variable, jobs), len(corners), axis=0)
    return variables, donors.reshape(-1, *donors.shape[2:])


@dataclasses.dataclass(frozen=True)
class Differences:
    """Local effects, or a pair's second differences, on either backend."""

    shapes: tuple[Shape, ...]

    @property
    def passes(self) -> int:
        return math.prod(shape.visits for shape in self.shapes)

    def runner(self, model: Any, jobs: int) -> Any:
        return model.runner(jobs * self.passes)

    def __call__(self, runner: Any, jobs: Any, x: Any, bins: Bins) -> Any:
        found = runner(x, *passes_for(bins, jobs, self.shapes))
        found = found.reshape(len(jobs), *(shape.visits for shape in self.shapes), *found.shape[1:])
        with np.errstate(invalid="ignore"):  # predictions that are not finite are reported later
            for axis in range(len(self.shapes)):
                found = found.__array_namespace__().diff(found, axis=1 + axis)
        return found


@dataclasses.dataclass(frozen=True)
class Gradients(Differences):
    """Local effects from slopes, but from differences for categorical and discrete features."""

    bins: int
    first_column: tuple[int, ...]

    def runner(self, model: Any, jobs: int) -> Any:
        return model.runner(self.passes)

    def __call__(self, runner: Any, jobs: Any, x: Any, bins: Bins, *extra: Any) -> Any:
        (slope, weight), (shape,) = extra, self.shapes

        def one(job: Array) -> Array:
            feature = select(bins, job[0], shape)
            own = slope[jnp.array(self.first_column, jnp.int32)[feature.variable]]
            return lax.cond(
                feature.categorical | (feature.n_bins < self.bins),
                lambda: Differences(self.shapes)(runner, job[None], x, bins)[0],
                lambda: slopes.local_effects(own, feature, shape, weight_or_ones(weight, len(x)))[
                    None
                ],
            )

        return lax.map(one, jobs)


@dataclasses.dataclass(frozen=True)
class Passes:
    def __call__(self, runner: Any, x: Any, variables: Any, donors: Any) -> Any:
        return runner(x, variables, donors)


def whole_table(runner: Any, x: Any, rows: int) -> Any:
    """The runner's result for the rows as they stand."""
    return runner(x, np.zeros((1, 0), np.int32), np.zeros((1, 0, rows), np.int32))[0]


@dataclasses.dataclass(frozen=True)
class WholeTable:
    rows: int

    def __call__(self, runner: Any, x: Any) -> Any:
        return whole_table(runner, x, self.rows)


@dataclasses.dataclass(frozen=True)
class Slopes:
    """Every derivative, as (columns, rows, outputs)."""

    def __call__(self, runner: Any, x: Array) -> Array:
        return whole_table(runner, x, len(x)).reshape(*x.shape, -1).swapaxes(0, 1)


@dataclasses.dataclass(frozen=True)
class Paths:
    shape: Shape
    plan: Plan
    axes: tuple[Any, ...]
    vectorise: bool

    def __call__(
        self, effects: Array, jobs: Array, bins: Bins, shared: Shared, scores: Array | None
    ) -> Summary:
        def one(item: tuple[Array, Array]) -> Summary:
            local, index = item
            own = None if scores is None else scores[index]
            feature = select(bins, index, self.shape)
            return summarise(local, feature, own, shared, self.shape, self.plan)

        return map_over_devices(one, (effects, jobs[:, 0]), self.axes, self.vectorise)


@dataclasses.dataclass(frozen=True)
class Surfaces:
    shapes: tuple[Shape, Shape]
    within_bin: str
    axes: tuple[Any, ...]
    vectorise: bool

    def __call__(
        self, effects: Array, jobs: Array, bins: Bins, weight: Array | None
    ) -> PairSummary:
        weight = weight_or_ones(weight, bins.bin.shape[1])

        def one(item: tuple[Array, Array]) -> PairSummary:
            local, job = item
            pair = select(bins, job[0], self.shapes[0]), select(bins, job[1], self.shapes[1])
            return summarise_pair(local, pair, self.shapes, weight, self.within_bin)

        return map_over_devices(one, (effects, jobs), self.axes, self.vectorise)
