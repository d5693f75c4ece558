"""The predictor for any callable: rows are built with NumPy, and predicted in a few large calls."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale.feature import Table
from jaxpale._data.sources import Source
from jaxpale._engine import progress
from jaxpale._engine.arrays import Array
from jaxpale._engine.executors import Stage
from jaxpale._engine.placement import to_host
from jaxpale._models.adapted import Function
from jaxpale._models.predictor import Mixtures, ModelFailure
from jaxpale._models.readout import Readout


class Callee(Protocol):
    def __call__(self, table: Any, rows: int, /) -> np.ndarray:
        """Checked predictions of shape (rows, outputs), on the scale of the link."""

    def for_slopes(self) -> "Callee": ...

    def without_link(self) -> "Callee": ...


@dataclasses.dataclass(frozen=True)
class HostFunction:
    function: Function
    readout: Readout

    def __call__(self, table: Any, rows: int) -> np.ndarray:
        return self.read(self.function(table), rows)

    def read(self, returned: Any, rows: int) -> np.ndarray:
        matrix = self.readout.matrix(returned, rows)
        if not jnp.issubdtype(matrix.dtype, jnp.floating):
            matrix = matrix.astype(float)
        elif matrix.itemsize < 4:
            matrix = matrix.astype(np.float32)
        with np.errstate(all="ignore"):  # a copy, as the model may reuse its buffer
            return np.array(self.readout.finish(matrix), float)

    def for_slopes(self) -> Callee:
        raise ValueError(
            "local_effects='gradient' needs a model that JAX can differentiate, but this one runs "
            "on the host. Use local_effects='difference'."
        )

    def without_link(self) -> "HostFunction":
        return HostFunction(self.function, dataclasses.replace(self.readout, link=None))


@dataclasses.dataclass(frozen=True)
class HostPredictor:
    """It is its own bound model."""

    callee: Callee
    source: Source
    stand_in: np.ndarray | None
    owners: tuple[int, ...]  # the variable of each of the source's columns
    table: Table
    outputs: int
    batch_size: int

    def bind(self, stage: Stage, passes: int, rows: int) -> Callable[..., Any]:
        def run(*arrays: Any) -> Any:
            with np.errstate(all="ignore"):  # predictions that are not finite are reported later
                return stage(self, self._host_table, *jax.tree.map(to_host, arrays))

        return run

    @functools.cached_property
    def _host_table(self) -> Table:
        return jax.tree.map(to_host, self.table._replace(partners=None))

    def slopes(self) -> Float[Array, "columns rows outputs"]:
        rows = np.arange(self.source.shape[0])
        slopes = self.callee.for_slopes()(self.source.rebuild(rows, {}), len(rows))
        return slopes.reshape(len(rows), -1, self.outputs).swapaxes(0, 1).astype(float, order="C")

    def without_link(self) -> "HostPredictor":
        return dataclasses.replace(self, callee=self.callee.without_link())

    def count_finished(self, rows: int) -> None:
        """Each batch has been counted."""

    def moved(
        self, variables: Int[Array, "passes moved"], donors: Int[Array, "passes moved rows"]
    ) -> Float[Array, "passes rows outputs"]:
        passes, _, size = donors.shape
        rows = np.tile(np.arange(size), passes)
        predicted = []
        for batch in self._batches(len(rows)):
            moved: dict[int, np.ndarray] = {}
            for index in range(batch.start // size, -(-batch.stop // size)):
                start, stop = max(index * size, batch.start), min((index + 1) * size, batch.stop)
                for variable, donor in zip(variables[index].tolist(), donors[index], strict=True):
                    if variable not in moved:
                        moved[variable] = rows[batch].copy()
                    part = donor[start - index * size : stop - index * size]
                    moved[variable][start - batch.start : stop - batch.start] = part
            predicted.append(self._predict(rows[batch], moved))
        return np.concatenate(predicted, dtype=float).reshape(passes, size, -1)

    def mixed(self, mixtures: Mixtures) -> Float[Array, "passes rows outputs"]:
        predicted = np.zeros((*mixtures.base.shape, self.outputs))
        for index, (donors, base, variable, donor, needed) in enumerate(
            zip(*mixtures, strict=True)
        ):
            own, chosen = donors[:, variable], np.flatnonzero(needed)
            others = np.flatnonzero((donors != own[:, None]).any(0)).tolist()
            for batch in self._batches(len(chosen)):
                rows = chosen[batch]
                moved = {other: donors[:, other][base[rows]] for other in others}
                moved[int(variable)] = donor[rows]
                try:
                    predicted[index, rows] = self._predict(own[base[rows]], moved)
                except Exception as error:
                    raise ModelFailure from error
        return predicted

    def _batches(self, rows: int) -> list[slice]:
        calls = -(-rows // self.batch_size)
        return [slice(call * rows // calls, (call + 1) * rows // calls) for call in range(calls)]

    def _predict(self, rows: np.ndarray, moved: dict[int, np.ndarray]) -> np.ndarray:
        """For `rows`, with each `moved` variable from rows of its own."""
        columns = {
            column: moved[owner] for column, owner in enumerate(self.owners) if owner in moved
        }
        if self.stand_in is not None:
            rows = self.stand_in[rows]
            columns = {column: self.stand_in[donors] for column, donors in columns.items()}
        predicted = self.callee(self.source.rebuild(rows, columns), len(rows))
        progress.advance(len(rows))
        return predicted
