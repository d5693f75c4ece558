"""A JAX model as a function of packed matrices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxpale._data.packing import Matrices, Packing
from jaxpale._engine.arrays import Array
from jaxpale._engine.placement import AnyMesh, as_on_mesh
from jaxpale._models.adapted import Function
from jaxpale._models.program import Program, trace
from jaxpale._models.readout import Readout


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
