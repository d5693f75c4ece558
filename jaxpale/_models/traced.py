"""The predictor for a traced model, which runs over bounded batches inside compiled code."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxpale._data.packing import Matrices
from jaxpale._data.prepared import Prepared, table_of
from jaxpale._engine import progress, tuning
from jaxpale._engine.arrays import Array, counting, even, take, take_at
from jaxpale._engine.executors import Executor, Stage
from jaxpale._engine.placement import AnyMesh, Team, device_count
from jaxpale._models.jax_model import JaxModel
from jaxpale._models.predictor import Mixtures, predict_moved, whole_table
from jaxpale._models.program import Program


class Tiling(NamedTuple):
    """One model call takes `rows` rows for each of `passes` passes."""

    passes: int
    rows: int
    chunks: int


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedModel:
    weights: list[Any]
    x: Matrices
    program: Program = _static()
    tiling: Tiling = _static()
    owners: tuple[tuple[int, ...], ...] = _static()  # by matrix, the variable of each column
    team: Team = _static()

    def moved(
        self, variables: Int[Array, "passes moved"], donors: Int[Array, "passes moved rows"]
    ) -> Float[Array, "passes rows outputs"]:
        if variables.shape[1] > 2:
            return self._in_tiles(self._borrowed, variables, donors)
        values = self._values(variables, donors)

        def batch(start: Array, variables: Array, values: Matrices) -> Matrices:
            return self._overwritten(self._rows_from(start), variables, values)

        return self._in_tiles(batch, variables, values)

    def mixed(self, mixtures: Mixtures) -> Float[Array, "passes rows outputs"]:
        bases = self._gathered(mixtures.donors)
        values = self._values(mixtures.variable[:, None], mixtures.donor[:, None])

        def batch(_: Array, whole: tuple[Array, Matrices], own: tuple[Array, Matrices]) -> Matrices:
            rows = tuple(take(matrix, own[0][0]) for matrix in whole[1])
            return self._overwritten(rows, whole[0][None], own[1])

        return self._in_tiles(batch, (mixtures.variable, bases), (mixtures.base[:, None], values))

    def _rows_from(self, start: Array) -> Matrices:
        return tuple(lax.dynamic_slice_in_dim(matrix, start, self.tiling.rows) for matrix in self.x)

    def _values(self, variables: Array, donors: Array) -> Matrices:
        """By matrix, what `_overwritten` needs: one number a row, unless columns move together."""

        def of_matrix(matrix: Array, owners: tuple[int, ...]) -> Array:
            if len(set(owners)) < len(owners):
                return donors
            column = jnp.argmax(np.array(owners, np.int32)[None, None] == variables[..., None], -1)
            return take_at(lax.stop_gradient(matrix), donors, column.astype(jnp.int32)[..., None])

        return tuple(map(of_matrix, self.x, self.owners))

    def _overwritten(self, rows: Matrices, variables: Array, values: Matrices) -> Matrices:
        def of_matrix(batch: Array, matrix: Array, owners: tuple[int, ...], values: Array) -> Array:
            together = len(set(owners)) < len(owners)
            for variable, value in zip(variables, values, strict=True):
                new = take(lax.stop_gradient(matrix), value) if together else value[:, None]
                batch = jnp.where((np.array(owners, np.int32) == variable)[None], new, batch)
            return batch

        return tuple(map(of_matrix, rows, self.x, self.owners, values))

    def _gathered(self, donors: Int[Array, "*rows variables"]) -> Matrices:
        def of_matrix(matrix: Array, owners: tuple[int, ...]) -> Array:
            own = (
                donors
                if owners == tuple(range(donors.shape[-1]))
                else donors[..., np.array(owners)]
            )
            column = lax.broadcasted_iota(jnp.int32, own.shape, own.ndim - 1)
            return take_at(lax.stop_gradient(matrix), own, column)

        return tuple(map(of_matrix, self.x, self.owners))

    def _borrowed(self, start: Array, variables: Array, donors: Array) -> Matrices:
        own = start + counting(self.tiling.rows, donors)
        count = max(map(max, self.owners)) + 1
        return self._gathered(jnp.tile(own, (count, 1)).at[variables].set(donors).T)

    def _in_tiles(self, batch: Callable[..., Matrices], by_pass: Any, by_row: Any) -> Array:
        """Predict `batch(start, by_pass[p], by_row[p, :, start:start + size])` for every tile."""
        (passes, _, rows), (together, size, chunks) = jax.tree.leaves(by_row)[0].shape, self.tiling
        # The last chunk overlaps the one before it, so the model sees only rows of the table.
        starts = np.minimum(np.arange(chunks) * size, rows - size).astype(np.int32)
        first_passes = np.arange(0, passes, together, dtype=np.int32)
        tiles = np.stack(np.broadcast_arrays(first_passes[None], starts[:, None]), axis=-1)

        @jax.checkpoint  # a backward pass then holds one batch's activations at a time
        def predict(tile: Array) -> Array:
            def of_rows(leaf: Array) -> Array:
                corner = (tile[0], jnp.int32(0), tile[1])
                return lax.dynamic_slice(leaf, corner, (together, leaf.shape[1], size))

            whole = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, tile[0], together), by_pass)
            x = jax.vmap(batch, in_axes=(None, 0, 0))(tile[1], whole, jax.tree.map(of_rows, by_row))
            return self.program(self.weights, [m.reshape(together * size, -1) for m in x])

        by_tile = self.team.one_by_one(predict, jnp.asarray(tiles.reshape(-1, 2)))
        by_chunk = by_tile.reshape(chunks, passes, size, -1).swapaxes(0, 1)
        predicted = by_chunk.reshape(passes, chunks * size, -1)
        if chunks * size == rows:
            return predicted
        row = counting(rows, predicted)
        return predicted[:, row + jnp.maximum(row // size * size - (rows - size), 0)]


@dataclasses.dataclass(frozen=True)
class TracedPredictor:
    model: JaxModel
    data: Prepared
    executor: Executor
    mesh: AnyMesh | None
    widest: int  # numbers that the model's widest array holds for a row
    batch_size: int | None

    def bind(
        self, stage: Stage, passes: int, rows: int, slopes: bool = False
    ) -> Callable[..., Any]:
        sizes = tuning.current()
        batch_size = sizes.batch_size(self.widest)
        if self.batch_size is not None:  # the user's, unless it has run out of memory
            batch_size = max(self.batch_size >> sizes.shrunk, 1)
        tiling = _tile(passes, rows, batch_size, device_count(self.mesh))
        program, weights = self.model.trace(tiling.passes * tiling.rows, slopes, self.mesh)
        of_column = np.array(self.data.layout.variables.of_column)
        owners = tuple(tuple(of_column[columns].tolist()) for columns in self.model.packing.columns)
        assert self.data.x is not None
        model = TracedModel(
            self.executor.place(weights), self.data.x, program, tiling, owners, Team.of(self.mesh)
        )
        return lambda *arrays: self.executor.call(stage, model, table_of(self.data), *arrays)

    def slopes(self) -> Float[Array, "columns rows outputs"]:
        rows, columns = self.data.layout.rows, len(self.data.layout.variables.of_column)
        return self.bind(Stage(_by_column, rows, columns), 1, rows, slopes=True)()

    def without_link(self) -> "TracedPredictor":
        return dataclasses.replace(self, model=self.model.without_link())

    def count_finished(self, rows: int) -> None:
        progress.advance(rows)


def _by_column(rows: int, columns: int, model: TracedModel, table: object) -> Array:
    nothing = map(jnp.asarray, whole_table(rows))
    return predict_moved(model, table, *nothing).reshape(rows, columns, -1).swapaxes(0, 1)


def _tile(passes: int, rows: int, batch_size: int, devices: int) -> Tiling:
    """Equal tiles of at most `batch_size` rows, the same number for each device."""
    chunks = -(-rows // (batch_size * devices)) * devices
    size = min(even(-(-rows // chunks)), rows, batch_size)
    chunks = -(-rows // (size * devices)) * devices
    most = min(passes, batch_size // size)
    return Tiling(max(count for count in range(1, most + 1) if passes % count == 0), size, chunks)
