"""A JAX model compiled on its own, for NumPy rows. One program serves any number of them.

Rows travel in *buffers* of a fixed size, of which the program reads only the chunks in use.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpale._data.packing import Matrices
from jaxpale._data.sources import ArraySource
from jaxpale._engine import progress
from jaxpale._engine.arrays import Array
from jaxpale._engine.later import Later, now
from jaxpale._engine.memory import shareable
from jaxpale._engine.placement import to_host
from jaxpale._models.jax_model import JaxModel
from jaxpale._models.program import Program

BUFFER_CELLS, MOST_CHUNKS = 2**20, 256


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
    def __init__(self, model: JaxModel, chunk: int, looped: bool, slopes: bool = False) -> None:
        self.model, self.chunk, self.looped = model, chunk, looped
        self.program, self.weights = model.trace(chunk, slopes)
        width = max(len(model.packing.matrix_of_column), self.program.result_type.shape[1])
        depth = min(max(BUFFER_CELLS // (chunk * width), 1), MOST_CHUNKS) if looped else 1
        self.capacity = depth * chunk

    def __call__(self, x: Matrices, rows: int) -> np.ndarray:
        """Predictions for the first `rows` rows, of plain matrices or of `buffers`."""
        return now(self.start(x, rows))

    def start(self, x: Matrices, rows: int) -> Later[np.ndarray]:
        """The same, without waiting for them."""
        if len(x[0]) % self.capacity:
            x = tuple(self.buffers(np.asarray(matrix), np.arange(rows)) for matrix in x)
        results = []
        with jax.transfer_guard_host_to_device("allow"):  # several times as fast as device_put
            for start in range(0, rows, self.capacity):
                own = (matrix[start : start + self.capacity] for matrix in x)
                chunks = tuple(matrix.reshape(-1, self.chunk, matrix.shape[1]) for matrix in own)
                count = np.int32(-(-min(rows - start, self.capacity) // self.chunk))
                results.append(_predict_chunks(self.program, self.weights, chunks, count))
        progress.say("")
        return Later(self._joined, results, rows)

    def _joined(self, results: list[Array], rows: int) -> np.ndarray:
        parts = [to_host(part).reshape(self.capacity, -1) for part in results]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts))[:rows]

    def buffers(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """These rows in whole buffers. They also fill up the last chunk, so no others are seen."""
        buffers = shareable((len(rows) + -len(rows) % self.capacity, matrix.shape[1]), matrix.dtype)
        rows = np.concatenate([rows, rows.take(np.arange(-len(rows) % self.chunk), mode="wrap")])
        matrix.take(rows, axis=0, mode="clip", out=buffers[: len(rows)])
        return buffers

    def for_slopes(self) -> "CompiledAlone":
        return CompiledAlone(self.model, self.chunk, self.looped, slopes=True)

    def without_link(self) -> "CompiledAlone":
        return CompiledAlone(self.model.without_link(), self.chunk, self.looped)


class BufferedSource(ArraySource):
    """Matrices whose rows are rebuilt straight into a model's buffers, which saves a copy."""

    def __init__(self, x: Matrices, model: CompiledAlone) -> None:
        super().__init__(tuple(map(np.ascontiguousarray, x)))
        self.model = model

    def _rows_of(self, leaf: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.model.buffers(leaf, rows)
