"""A JAX model as a function of packed matrices, and the same compiled on its own for NumPy rows."""

import copy
import dataclasses
import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxpale._data.packing import Matrices, Packing
from jaxpale._data.sources import gathered
from jaxpale._engine import progress
from jaxpale._engine.devices import devices_of, on_device, to_host
from jaxpale._engine.mesh import AnyMesh, as_on_mesh
from jaxpale._engine.ops import Array, cells_of
from jaxpale._models.adapted import Function
from jaxpale._models.program import Program, trace
from jaxpale._models.readout import Readout

BUFFER_CELLS, MOST_CHUNKS = 2**20, 256
ALIGNMENT = 64  # bytes: from such an address, JAX on a CPU reads an array without copying it


@dataclasses.dataclass(frozen=True)
class JaxModel:
    function: Function
    packing: Packing
    readout: Readout
    precision: str | None
    around: Callable[[Function], Function] = lambda predict: predict
    gives_slopes: bool = False  # in place of predictions
    fault: Array | None = None  # 0 or NaN, from a check of the model that was traced
    uploads: dict[Any, list[Any]] = dataclasses.field(default_factory=dict, compare=False)
    traces: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, compare=False)

    def predict(self, x: Matrices) -> Float[Array, "rows outputs"]:
        """Checked predictions, on the scale of the link."""

        def matrix(x: Matrices) -> Array:
            return self.readout.matrix(self.function(self.packing.unpack(x)), len(x[0]))

        predicted = self.readout.finish(as_floats(self.around(matrix)(x)))
        return predicted if self.fault is None else predicted + self.fault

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

    def trace(self, rows: int, mesh: AnyMesh | None = None) -> tuple[Program, list[Array]]:
        if (rows, mesh) not in self.traces:
            function = self.slopes if self.gives_slopes else self.predict
            with as_on_mesh(mesh):
                traced = trace(function, self.packing.batch(rows), self.precision)
            self.traces[rows, mesh] = traced
        return self.traces[rows, mesh]

    def placed(self, weights: list[Any], place: Callable[[Any], Any]) -> list[Array]:
        """NumPy's weights go to the device once, although each trace has copies of its own."""

        def one(weight: Any) -> Array:
            if isinstance(weight, jax.Array):
                return weight
            alike = self.uploads.setdefault((weight.shape, weight.dtype), [])
            for on_host, uploaded in alike:
                if np.array_equal(on_host, weight):
                    return uploaded
            alike.append((weight, place(weight)))
            return alike[-1][1]

        return [one(weight) for weight in weights]

    def for_slopes(self) -> "JaxModel":
        return dataclasses.replace(self, gives_slopes=True)

    def without_link(self) -> "JaxModel":
        return dataclasses.replace(self, readout=dataclasses.replace(self.readout, link=None))


def as_floats(predictions: Array) -> jax.Array:
    wide = predictions.dtype == np.float64
    return jnp.asarray(predictions).astype(jnp.result_type(float) if wide else jnp.float32)


class CompiledModel:
    """One program serves any number of rows of `x`.

    They travel in a buffer of a fixed size, of which the program reads only the chunks in use.
    """

    def __init__(
        self,
        model: JaxModel,
        x: Matrices,
        device: jax.Device,
        chunk: int,
        chunks: int = MOST_CHUNKS,
    ) -> None:
        self.model, self.x, self.device, self.chunk = model, x, device, chunk
        self.program, weights = model.trace(chunk)
        if len(devices_of(weights)) <= 1:
            weights = on_device(model.placed(weights, lambda one: on_device(one, device)), device)
        self.weights = weights
        width = max(len(model.packing.matrix_of_column), self.program.result_type.shape[1])
        self.capacity = chunk * min(max(BUFFER_CELLS // (chunk * width), 1), chunks)
        self._locate, self._of_thread = functools.cache(model.packing.locate), threading.local()

    def __call__(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> np.ndarray:
        """Predictions for `rows`, with each `moved` column taken from rows of its own."""
        buffers, predicted = self._buffers(), []
        for start in range(0, len(rows), self.capacity):
            part = slice(start, start + self.capacity)
            self._fill(
                buffers, rows[part], {column: donors[part] for column, donors in moved.items()}
            )
            predicted.append(self._predict(buffers, len(rows[part])))
        return np.concatenate(predicted)

    def assembled(self, donors: np.ndarray) -> np.ndarray:
        def of_pass(*matrices: np.ndarray) -> np.ndarray:
            buffers, predicted = self._buffers(), []
            for start in range(0, len(matrices[0]), self.capacity):
                rows = min(self.capacity, len(matrices[0]) - start)
                for buffer, matrix in zip(buffers, matrices, strict=True):
                    buffer[:rows] = matrix[start : start + rows]
                predicted.append(self._predict(buffers, rows))
            return np.concatenate(predicted)

        columns: Sequence[Any] = self.model.packing.columns if len(self.x) > 1 else [slice(None)]
        both = zip(self.x, columns, strict=True)
        return np.stack([*map(of_pass, *(gathered(x, donors[..., places]) for x, places in both))])

    def on_rows(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> "CompiledModel":
        other = copy.copy(self)
        other.x = tuple(np.empty((len(rows), matrix.shape[1]), matrix.dtype) for matrix in self.x)
        self._fill(other.x, rows, moved)
        return other

    def _fill(
        self, buffers: Sequence[Any], rows: np.ndarray, moved: Mapping[int, np.ndarray]
    ) -> None:
        for which, (buffer, matrix) in enumerate(zip(buffers, self.x, strict=True)):
            np.take(matrix, rows, axis=0, mode="clip", out=buffer[: len(rows)])
            if here := [column for column in moved if self._locate(column)[0] == which]:
                places = np.array([self._locate(column)[1] for column in here])
                donors = np.array([moved[column] for column in here])
                buffer[: len(rows), places] = cells_of(matrix, donors, places[:, None]).T

    def _buffers(self) -> list[np.ndarray]:
        if not hasattr(self._of_thread, "buffers"):  # fresh memory is slow to touch
            self._of_thread.buffers = [_aligned(self.capacity, matrix) for matrix in self.x]
        return self._of_thread.buffers

    def on(self, x: Matrices) -> np.ndarray:
        """Predictions for a few rows of other matrices."""
        other = copy.copy(self)
        other.x, other._of_thread = x, threading.local()
        return other(np.arange(len(x[0])), {})

    def _predict(self, buffers: list[np.ndarray], rows: int) -> np.ndarray:
        # The same rows fill up the last chunk, so that the model sees no others.
        filler = np.arange(-rows % self.chunk) % rows
        for buffer in buffers:
            buffer[rows : rows + len(filler)] = buffer[filler]
        chunks = tuple(buffer.reshape(-1, self.chunk, buffer.shape[1]) for buffer in buffers)
        with jax.default_device(self.device), jax.transfer_guard_host_to_device("allow"):
            count = np.int32(-(-rows // self.chunk))
            predicted = _predict_chunks(self.program, self.weights, chunks, count)
        progress.say("")
        return to_host(predicted).reshape(self.capacity, -1)[:rows].copy()

    def like(self, model: JaxModel) -> "CompiledModel":
        return CompiledModel(model, self.x, self.device, self.chunk, self.capacity // self.chunk)

    def for_slopes(self) -> "CompiledModel":
        return self.like(self.model.for_slopes())

    def without_link(self) -> "CompiledModel":
        return self.like(self.model.without_link())


@jax.jit(static_argnums=0)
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


def _aligned(rows: int, like: Array) -> np.ndarray:
    size = rows * like.shape[1] * like.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(rows, -1)
