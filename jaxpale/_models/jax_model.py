"""A JAX model as a function of packed matrices, and that function compiled on its own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxpale._data.packing import Matrices, Packing
from jaxpale._engine import progress
from jaxpale._engine.arrays import Array
from jaxpale._engine.memory import shareable
from jaxpale._engine.placement import AnyMesh, as_on_mesh, to_host
from jaxpale._models.adapted import Function
from jaxpale._models.program import Program, trace
from jaxpale._models.readout import Readout

BUFFER_CELLS, MOST_CHUNKS = 2**20, 256


@dataclasses.dataclass(frozen=True)
class JaxModel:
    function: Function
    packing: Packing
    readout: Readout
    precision: str | None
    around: Callable[[Function], Function] = lambda predict: predict
    traces: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, compare=False)

    def predict(self, x: Matrices) -> Float[Array, "rows outputs"]:
        """Checked predictions, on the scale of the link."""

        def matrix(x: Matrices) -> Array:
            return self.readout.matrix(self.function(self.packing.unpack(x)), len(x[0]))

        return self.readout.finish(as_floats(self.around(matrix)(x)))

    def slopes(self, x: Matrices) -> Float[Array, "rows derivatives"]:
        """Each row's derivatives, by column and output; NaN where it predicts no number."""
        real = [jnp.issubdtype(matrix.dtype, jnp.floating) for matrix in x]
        predicted, pull_back = jax.vjp(self.predict, x)
        rows, dtype = len(predicted), predicted.dtype

        def of_output(seed: Array) -> Array:
            (slopes,) = pull_back(jnp.tile(seed, (rows, 1)))
            both = zip(slopes, real, strict=True)
            parts = [
                s.astype(dtype) if is_real else jnp.zeros(s.shape, dtype) for s, is_real in both
            ]
            if len(parts) == 1:
                return parts[0]
            return jnp.concatenate(parts, 1)[:, np.argsort(np.concatenate(self.packing.columns))]

        slopes = jnp.moveaxis(lax.map(of_output, jnp.eye(predicted.shape[1], dtype=dtype)), 0, -1)
        return jnp.where(jnp.isfinite(predicted)[:, None], slopes, jnp.nan).reshape(rows, -1)

    def trace(
        self, rows: int, slopes: bool = False, mesh: AnyMesh | None = None
    ) -> tuple[Program, list[Array]]:
        if (rows, slopes, mesh) not in self.traces:
            function = self.slopes if slopes else self.predict
            with as_on_mesh(mesh):
                traced = trace(function, self.packing.batch(rows), self.precision)
            self.traces[rows, slopes, mesh] = traced
        return self.traces[rows, slopes, mesh]

    def without_link(self) -> "JaxModel":
        return dataclasses.replace(self, readout=dataclasses.replace(self.readout, link=None))


def as_floats(predictions: Array) -> jax.Array:
    wide = predictions.dtype == np.float64
    return jnp.asarray(predictions).astype(jnp.result_type(float) if wide else jnp.float32)


@functools.partial(jax.jit, static_argnums=0)
def _predict_chunks(
    program: Program, weights: list[Array], chunks: Matrices, count: Array
) -> Array:
    """The program on the first `count` chunks of a buffer."""
    progress.say("compiling the model")
    if len(chunks[0]) == 1:
        return program(weights, [matrix[0] for matrix in chunks])[None]

    def step(index: Array, results: jax.Array) -> jax.Array:
        return results.at[index].set(program(weights, [matrix[index] for matrix in chunks]))

    kind = program.result_type
    return lax.fori_loop(0, count, step, jnp.zeros((len(chunks[0]), *kind.shape), kind.dtype))


class CompiledAlone:
    """Predicts NumPy matrices. Its one program serves any number of rows, `chunk` at a time."""

    def __init__(self, model: JaxModel, chunk: int, looped: bool, slopes: bool = False) -> None:
        self.model, self.chunk, self.looped = model, chunk, looped
        self.program, self.weights = model.trace(chunk, slopes)
        width = max(len(model.packing.matrix_of_column), self.program.result_type.shape[1])
        self.depth = min(max(BUFFER_CELLS // (chunk * width), 1), MOST_CHUNKS) if looped else 1

    def __call__(self, x: Matrices, rows: int) -> np.ndarray:
        size, results = self.depth * self.chunk, []
        with jax.transfer_guard("allow"):  # several times as fast as device_put and device_get
            for start in range(0, rows, size):
                chunks = tuple(self._buffer(np.asarray(m[start : start + size])) for m in x)
                count = np.int32(-(-min(rows - start, size) // self.chunk))
                results.append(_predict_chunks(self.program, self.weights, chunks, count))
            progress.say("")
            parts = [to_host(part).reshape(size, -1) for part in results]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts))[:rows]

    def _buffer(self, rows: np.ndarray) -> np.ndarray:
        """The last chunk is filled up with the rows again, so the model sees no others."""
        buffer = shareable((self.depth * self.chunk, rows.shape[1]), rows.dtype)
        filler = rows.take(np.arange(-len(rows) % self.chunk), axis=0, mode="wrap")
        buffer[: len(rows)], buffer[len(rows) : len(rows) + len(filler)] = rows, filler
        return buffer.reshape(self.depth, self.chunk, -1)

    def for_slopes(self) -> "CompiledAlone":
        return CompiledAlone(self.model, self.chunk, self.looped, slopes=True)

    def without_link(self) -> "CompiledAlone":
        return CompiledAlone(self.model.without_link(), self.chunk, self.looped)
