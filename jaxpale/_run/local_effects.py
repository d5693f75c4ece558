"""The two ways to local effects. Each is set up for a run, and then serves blocks of jobs."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpale._ale import slopes
from jaxpale._ale.bins import Bins, Shape, select
from jaxpale._ale.differences import central_differences, moves_to_edges, passes_of
from jaxpale._ale.feature import Table
from jaxpale._engine import control
from jaxpale._engine.arrays import Array, namespace, take, widened
from jaxpale._engine.executors import Stage
from jaxpale._engine.later import Later, now, when_ready
from jaxpale._models.predictor import Model, Run

Effects: TypeAlias = Float[Array, "jobs *steps rows outputs"] | Later[Array]
Measure = Callable[[Array], Effects]


class ByDifferences:
    def __init__(self, run: Run) -> None:
        self.run = run

    def for_blocks(self, shapes: tuple[Shape, ...], size: int) -> Measure:
        stage, rows = Stage(_differences, shapes), self.run.data.layout.rows
        return self.run.predictor.bind(stage, size * passes_of(shapes), rows)


class ByGradient(ByDifferences):
    """One backward pass serves all features. Categorical and discrete ones keep differences."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.slopes = run.predictor.slopes()

    def for_blocks(self, shapes: tuple[Shape, ...], size: int) -> Measure:
        (shape,), layout = shapes, self.run.data.layout
        if shape.visits == 3:
            return super().for_blocks(shapes, size)
        assert layout.packing is not None
        real = [jnp.issubdtype(dtype, jnp.floating) for dtype in layout.packing.kinds]
        has_slope = np.take(real, layout.packing.matrix_of_column)
        columns = tuple(
            column if has_slope[column] else -1 for column in layout.variables.first_columns
        )
        bound = self.run.predictor.bind(Stage(_gradients, shape, columns), 2, layout.rows)
        return lambda block: bound(block, self.slopes)


def differences(shapes: tuple[Shape, ...], model: Model, bins: Bins, block: Array) -> Effects:
    predicted = model.moved(*moves_to_edges(bins, block, shapes))
    return when_ready(lambda own: central_differences(own, shapes), predicted)


def _differences(shapes: tuple[Shape, ...], model: Model, table: Table, block: Array) -> Effects:
    return differences(shapes, model, table.bins, block)


def _gradients(
    shape: Shape, columns: tuple[int, ...], model: Model, table: Table, block: Array, slope: Array
) -> Array:
    """`columns` has each variable's column, or -1 for integers, which have no slope."""
    xp = namespace(slope)

    def one(job: Array) -> Array:
        bins = select(table.bins, job[0], shape)
        column = take(xp.asarray(columns, np.int32), bins.variable)

        def from_slopes() -> Array:
            own = widened(take(slope, column))
            return slopes.local_effects(own, bins, shape, table.weight)[None]

        return control.either(
            bins.smooth & (column >= 0),
            from_slopes,
            lambda: now(differences((shape,), model, table.bins, job[None]))[0],
        )

    return control.for_each(one, block)
