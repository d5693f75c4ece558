"""The predictor for any callable: rows are built with NumPy, and predicted in a few large calls."""

import dataclasses
import functools
import threading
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
from jaxpale._engine.later import Later, now, when_ready
from jaxpale._engine.placement import to_host
from jaxpale._models.adapted import Function
from jaxpale._models.predictor import Mixtures, ModelFailure, Predictions, whole_table
from jaxpale._models.readout import Readout

MOSTLY = 0.8

Rows = np.ndarray | Later[np.ndarray]  # predictions, by row and output


class Callee(Protocol):
    def start(self, table: Any, rows: int, /) -> Rows:
        """Checked predictions, on the scale of the link."""

    def for_slopes(self) -> "Callee": ...

    def without_link(self) -> "Callee": ...


@dataclasses.dataclass(frozen=True)
class HostFunction:
    function: Function
    readout: Readout

    def __call__(self, table: Any, rows: int) -> np.ndarray:
        return self.read(self.function(table), rows)

    start = __call__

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
    _unmoved: list[np.ndarray] = dataclasses.field(default_factory=list, init=False)
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock, init=False)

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
        slopes = now(self.callee.for_slopes().start(self.source.rebuild(rows, {}), len(rows)))
        return slopes.reshape(len(rows), -1, self.outputs).swapaxes(0, 1).copy()

    def without_link(self) -> "HostPredictor":
        return dataclasses.replace(self, callee=self.callee.without_link())

    def count_finished(self, rows: int) -> None:
        """Each batch has been counted."""

    def moved(
        self, variables: Int[Array, "passes moved"], donors: Int[Array, "passes moved rows"]
    ) -> Predictions:
        passes, _, size = donors.shape
        # Rows at their own values recur in every feature of a few values, and are predicted once.
        changed = (donors != np.arange(size)).any(1)
        if changed.size - np.count_nonzero(changed) < MOSTLY * size:
            predicted = self._moved(variables, donors, np.arange(changed.size))
            return when_ready(lambda own: own.reshape(passes, size, -1), predicted)
        unmoved, chosen = self._as_they_stand(), np.flatnonzero(changed)
        new = self._moved(variables, donors, chosen) if len(chosen) else unmoved[:0]
        return when_ready(_laid_over, np.tile(unmoved, (passes, 1, 1)), chosen, new)

    def _as_they_stand(self) -> np.ndarray:
        with self._lock:
            if not self._unmoved:
                rows = self.source.shape[0]
                self._unmoved.append(now(self._moved(*whole_table(rows), np.arange(rows))))
            return self._unmoved[0]

    def _moved(self, variables: Array, donors: Array, chosen: np.ndarray) -> Rows:
        """Predictions for the chosen rows, which are numbered through all passes."""
        passes, _, size = donors.shape
        predicted = []
        for batch in self._batches(len(chosen)):
            pass_of_row, moved = chosen[batch] // size, {}
            rows = chosen[batch] - pass_of_row * size
            bounds = pass_of_row.searchsorted(np.arange(passes + 1))
            for index in np.flatnonzero(bounds[1:] > bounds[:-1]):
                part = slice(bounds[index], bounds[index + 1])
                for variable, donor in zip(variables[index].tolist(), donors[index], strict=True):
                    if variable not in moved:
                        moved[variable] = rows.copy()
                    moved[variable][part] = donor.take(rows[part])
            predicted.append(self._predict(rows, moved))
        return predicted[0] if len(predicted) == 1 else when_ready(np.concatenate, tuple(predicted))

    def mixed(self, mixtures: Mixtures) -> Predictions:
        (passes, size), predicted = mixtures.base.shape, []
        for donors, base, variable, donor, needed in zip(*mixtures, strict=True):
            own, chosen = donors[:, variable], np.flatnonzero(needed)
            others = np.flatnonzero((donors != own[:, None]).any(0)).tolist()
            for batch in self._batches(len(chosen)):
                rows = chosen[batch]
                moved = {other: donors[:, other][base[rows]] for other in others}
                moved[int(variable)] = donor[rows]
                try:
                    predicted.append(self._predict(own[base[rows]], moved))
                except Exception as error:
                    raise ModelFailure from error
        zeros = np.zeros((passes, size, self.outputs))
        if not predicted:
            return zeros
        new = when_ready(np.concatenate, tuple(predicted))
        return when_ready(_laid_over, zeros, np.flatnonzero(mixtures.needed), new)

    def _batches(self, rows: int) -> list[slice]:
        calls = -(-rows // self.batch_size)
        return [slice(call * rows // calls, (call + 1) * rows // calls) for call in range(calls)]

    def _predict(self, rows: np.ndarray, moved: dict[int, np.ndarray]) -> Rows:
        """For `rows`, with each `moved` variable from rows of its own."""
        columns = {
            column: moved[owner] for column, owner in enumerate(self.owners) if owner in moved
        }
        if self.stand_in is not None:
            rows = self.stand_in[rows]
            columns = {column: self.stand_in[donors] for column, donors in columns.items()}
        return when_ready(
            _counted, self.callee.start(self.source.rebuild(rows, columns), len(rows))
        )


def _counted(predicted: np.ndarray) -> np.ndarray:
    progress.advance(len(predicted))
    return predicted


def _laid_over(
    predicted: Float[np.ndarray, "passes rows outputs"], chosen: np.ndarray, new: np.ndarray
) -> Float[np.ndarray, "passes rows outputs"]:
    """Write the predictions of the chosen rows into those of all, an output at a time."""
    by_row = predicted.reshape(-1, new.shape[1])
    for output, own in zip(by_row.T, new.T, strict=True):
        output[chosen] = own
    return by_row.reshape(predicted.shape)
