"""The JAX backend: a traced model, run over bounded batches inside compiled code."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpale._ale.arrays import even, put_into, take, take_at
from jaxpale._data.variables import Variables
from jaxpale._models.predictions import apply_link, as_matrix, not_an_array
from jaxpale._models.program import Program, trace
from jaxpale._placement import as_on_mesh, device_count, map_over_devices


class Tiling(NamedTuple):
    """One model call takes `rows` rows of the table for each of `passes` passes."""

    passes: int
    rows: int
    chunks: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeviceRunner:
    """Makes passes over the table. In each, some variables take their values from donor rows."""

    weights: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})
    tiling: Tiling = dataclasses.field(metadata={"static": True})
    of_column: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    axes: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    def __call__(
        self,
        x: Array,
        variables: Int[Array, "passes moved"],
        donors: Int[Array, "passes moved rows"],
    ) -> Float[Array, "passes rows outputs"]:
        (passes, moved, rows), (together, size, chunks) = donors.shape, self.tiling
        # The last chunk overlaps the one before it, so the model sees only rows of the table.
        starts = np.minimum(np.arange(chunks) * size, rows - size).astype(np.int32)
        first_passes = np.arange(0, passes, together, dtype=np.int32)
        tiles = np.stack(np.broadcast_arrays(first_passes[None], starts[:, None]), axis=-1)

        # The usual case needs one number a row, not a gather of the whole batch.
        simple = moved <= 2 and len(set(self.of_column)) == len(self.of_column)
        if simple:
            donors = take_at(lax.stop_gradient(x), donors, variables[..., None])

        @jax.checkpoint  # a backward pass then holds one batch's activations at a time
        def predict(tile: Array) -> Array:
            corner = (tile[0], jnp.int32(0), tile[1])
            batch = jax.vmap(self._set if simple else self._borrow, in_axes=(None, None, 0, 0))(
                x,
                tile[1],
                lax.dynamic_slice(variables, corner[:2], (together, moved)),
                lax.dynamic_slice(donors, corner, (together, moved, size)),
            )
            return self.program(self.weights, batch.reshape(together * size, -1))

        found = map_over_devices(predict, tiles.reshape(-1, 2), self.axes)
        found = (
            found.reshape(chunks, passes, size, -1)
            .swapaxes(0, 1)
            .reshape(passes, chunks * size, -1)
        )
        if chunks * size == rows:
            return found
        row = jnp.arange(rows, dtype=jnp.int32)
        return found[:, row + jnp.maximum(row // size * size - (rows - size), 0)]

    def _set(self, x: Array, start: Array, columns: Array, values: Array) -> Array:
        batch = lax.dynamic_slice_in_dim(x, start, self.tiling.rows)
        rows = jnp.arange(len(batch), dtype=jnp.int32)
        for column, value in zip(columns, values, strict=True):
            batch = put_into(batch, (rows, column), value)
        return batch

    def _borrow(self, x: Array, start: Array, variables: Array, donors: Array) -> Array:
        size, of_column = self.tiling.rows, np.array(self.of_column, np.int32)
        own = start + jnp.arange(size, dtype=jnp.int32)
        source = jnp.tile(own, (of_column.max() + 1, 1)).at[variables].set(donors)[of_column].T
        moved = take(lax.stop_gradient(x), (source, np.arange(x.shape[1], dtype=np.int32)[None]))
        return jnp.where(source == own[:, None], lax.dynamic_slice_in_dim(x, start, size), moved)


@dataclasses.dataclass(frozen=True)
class DeviceModel:
    function: Callable[[Any], Any]
    table: jax.ShapeDtypeStruct
    variables: Variables
    link: str | None
    precision: str | None
    batch_size: int
    mesh: Any = None
    outputs: int | None = None
    _traces: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, compare=False)

    def predict(self, x: Array) -> Array:
        """Checked predictions, on the scale of the link."""
        context = jax.default_matmul_precision(self.precision)
        with context if self.precision else contextlib.nullcontext():
            found = self.function(x)
        if not hasattr(found, "dtype"):
            raise not_an_array(found)
        found = as_matrix(jnp.asarray(found), len(x), self.outputs)
        floats = jnp.float64 if found.dtype == jnp.float64 else jnp.float32
        return apply_link(found.astype(floats), self.link)

    def slopes(self, x: Array) -> Array:
        """Each row's derivatives, as (rows, columns * outputs); NaN where it predicts no number."""
        found, pull_back = jax.vjp(self.predict, x)
        seeds = jnp.eye(found.shape[1], dtype=found.dtype)
        slopes = lax.map(lambda seed: pull_back(jnp.tile(seed, (len(x), 1)))[0], seeds)
        slopes = jnp.moveaxis(slopes.astype(found.dtype), 0, -1)
        return jnp.where(jnp.isfinite(found)[:, None], slopes, jnp.nan).reshape(len(x), -1)

    def trace(self, rows: int, slopes: bool = False) -> tuple[Program, list[Any]]:
        batch = jax.ShapeDtypeStruct((rows, self.table.shape[1]), self.table.dtype)
        return trace(self.slopes if slopes else self.predict, batch)

    def runner(self, passes: int, slopes: bool = False) -> DeviceRunner:
        tiling = _tile(passes, self.table.shape[0], self.batch_size, device_count(self.mesh))
        kind = tiling.passes * tiling.rows, slopes
        if kind not in self._traces:
            with as_on_mesh(self.mesh):
                self._traces[kind] = self.trace(*kind)
        program, weights = self._traces[kind]
        axes = () if self.mesh is None else self.mesh.axis_names
        return DeviceRunner(weights, program, tiling, self.variables.of_column, axes)


def _tile(passes: int, rows: int, batch_size: int, devices: int) -> Tiling:
    """Equal tiles of at most `batch_size` rows, the same number for each device."""
    chunks = -(-rows // (batch_size * devices)) * devices
    size = min(even(-(-rows // chunks)), rows, batch_size)
    chunks = -(-rows // (size * devices)) * devices
    most = min(passes, batch_size // size)
    return Tiling(max(count for count in range(1, most + 1) if passes % count == 0), size, chunks)
