"""The predictor of the NumPy engine: rows are built with NumPy, and predicted in large batches."""

import dataclasses
import re
import threading
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale.local_effects import Mixtures, ModelFailure
from jaxpale._data.prepared import Layout
from jaxpale._data.sources import Source
from jaxpale._engine import progress
from jaxpale._engine.ops import Array
from jaxpale._models.adapted import Function
from jaxpale._models.readout import Readout

MOSTLY = 0.8
ASSEMBLED_CELLS = 2**19


class Callee(Protocol):
    @property
    def chunk(self) -> int:
        """It takes as long for fewer rows as for this many."""

    def __call__(
        self, rows: np.ndarray, moved: Mapping[int, np.ndarray]
    ) -> Float[np.ndarray, "rows outputs"]:
        """Checked predictions for `rows`, with each `moved` column taken from rows of its own."""

    def assembled(self, donors: Int[np.ndarray, "passes rows columns"]) -> np.ndarray:
        """The same, pass by pass, with each cell from a row of its own."""

    def on_rows(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> "Callee":
        """The same model, on the table that such a call would predict."""

    def for_slopes(self) -> "Callee": ...

    def without_link(self) -> "Callee": ...


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """Any function of the user's own kind of table."""

    function: Function
    readout: Readout
    source: Source
    stand_in: np.ndarray | None  # for each row itself, or a counted row if its weight is 0
    chunk: int = 1

    def __call__(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> np.ndarray:
        return read_on_host(self.readout, self.function(self._table(rows, moved)), len(rows))

    def _table(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> Any:
        if self.stand_in is not None:
            rows, moved = (
                self.stand_in[rows],
                {c: self.stand_in[donors] for c, donors in moved.items()},
            )
        return self.source.rebuild(rows, moved)

    def assembled(self, donors: np.ndarray) -> np.ndarray:
        donors = donors if self.stand_in is None else self.stand_in[donors]
        returned = map(self.function, self.source.assembled(donors))
        return np.stack(
            [read_on_host(self.readout, of_pass, donors.shape[1]) for of_pass in returned]
        )

    def on_rows(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> "HostFunction":
        source = type(self.source)(self._table(rows, moved))  # type: ignore[call-arg]
        return dataclasses.replace(self, source=source, stand_in=None)

    def for_slopes(self) -> Callee:
        raise ValueError(
            "local_effects='gradient' needs a model that JAX can differentiate, but this one runs "
            "on the host. Use local_effects='difference'."
        )

    def without_link(self) -> "HostFunction":
        return dataclasses.replace(self, readout=dataclasses.replace(self.readout, link=None))


def read_on_host(readout: Readout, returned: Any, rows: int) -> np.ndarray:
    matrix = readout.matrix(returned, rows)
    if not jnp.issubdtype(matrix.dtype, jnp.floating):
        matrix = matrix.astype(float)
    elif matrix.itemsize < 4:
        matrix = matrix.astype(np.float32)
    with np.errstate(all="ignore"):  # a copy, as the model may reuse its buffer
        return np.array(readout.finish(matrix), float)


@dataclasses.dataclass
class HostPredictor:
    callee: Callee
    layout: Layout
    outputs: int
    batch_size: int  # halved whenever the model runs out of memory
    _unmoved: np.ndarray | None = dataclasses.field(default=None, init=False)
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock, init=False)

    @property
    def variables(self) -> int:
        return len(self.layout.variables.names)

    def for_slopes(self) -> "HostPredictor":
        return dataclasses.replace(self, callee=self.callee.for_slopes())

    def without_link(self) -> "HostPredictor":
        return dataclasses.replace(self, callee=self.callee.without_link())

    def moved(
        self,
        variables: Int[Array, "passes moved"],
        donors: Int[Array, "passes moved rows"],
        needed: Bool[Array, " rows"] | None = None,
    ) -> Float[Array, "outputs passes rows"]:
        passes, _, rows = donors.shape
        if needed is not None and not needed.all():
            predicted = np.zeros((self.outputs, passes * rows))
            chosen = np.flatnonzero(np.tile(needed, passes))
            if len(chosen):
                predicted[:, chosen] = self._moved(variables, donors, chosen)
            return predicted.reshape(-1, passes, rows)
        # Rows at their own values recur in every feature of a few values, and are predicted once.
        changed = np.flatnonzero((donors != np.arange(rows)).any(1))
        if passes * rows - len(changed) < MOSTLY * rows:
            predicted = self._moved(variables, donors, np.arange(passes * rows))
            return predicted.reshape(-1, passes, rows)
        predicted = np.tile(self._as_they_stand(), passes)
        if len(changed):
            predicted[:, changed] = self._moved(variables, donors, changed)
        progress.advance(passes * rows - len(changed))
        return predicted.reshape(-1, passes, rows)

    def mixed(self, mixtures: Mixtures) -> Float[Array, "outputs rows"]:
        seed, moved, donors, base, variable, donor, needed = map(np.asarray, mixtures)
        predicted, chosen = np.zeros((self.outputs, len(base))), np.flatnonzero(needed)
        if len(chosen) == 0:
            return predicted
        # The bases are assembled once, into a small table that also has the moved values.
        edges, edge = np.unique(donor[chosen], return_inverse=True)
        every = np.hstack([donors, np.tile(edges, (len(moved), 1))], dtype=donors.dtype)
        columns = self._by_column(dict(zip(moved.tolist(), every, strict=True)))
        small = dataclasses.replace(self, callee=self.callee.on_rows(np.r_[seed, edges], columns))
        try:
            for batch in self._batches(len(chosen)):
                at_edges = {int(variable): len(seed) + edge[batch]}
                predicted[:, chosen[batch]] = small._predict(base[chosen[batch]], at_edges)
        except Exception as error:
            raise ModelFailure(self.layout.variables.names[int(variable)]) from error
        return predicted

    def assembled(
        self, donors_at: Callable[[Array], Array], needed: Bool[Array, " rows"]
    ) -> Float[Array, "outputs passes rows"]:
        variables, chosen, chunk = self.layout.variables, np.flatnonzero(needed), self.callee.chunk
        owners: Any = np.array(variables.of_column) if variables.joined else slice(None)

        def predict(batch: slice) -> np.ndarray:
            passes = np.asarray(donors_at(chosen[batch]))
            progress.advance(passes.shape[0] * passes.shape[1])
            return self.callee.assembled(passes[..., owners]).swapaxes(0, 1)

        most = chunk * max(ASSEMBLED_CELLS // (chunk * len(variables.of_column)), 1)
        found = self._in_batches_that_fit(predict, len(chosen), most).T
        predicted = np.zeros((*found.shape[:2], len(needed)))
        predicted[..., chosen] = found
        progress.advance(found.shape[1] * (len(needed) - len(chosen)))
        return predicted

    def _by_column(self, moved: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        owners = enumerate(self.layout.variables.of_column)
        return {column: moved[owner] for column, owner in owners if owner in moved}

    def _as_they_stand(self) -> np.ndarray:
        with self._lock:
            if self._unmoved is None:
                rows = np.arange(self.layout.rows)
                parts = [self._predict(rows[batch], {}) for batch in self._batches(len(rows))]
                self._unmoved = np.concatenate(parts, axis=1)
            return self._unmoved

    def _moved(self, variables: Array, donors: Array, chosen: np.ndarray) -> np.ndarray:
        """Predictions for the chosen rows, which are numbered through all passes."""
        (passes, _, size), predicted = donors.shape, []
        for batch in self._batches(len(chosen)):
            bounds = chosen[batch].searchsorted(size * np.arange(passes + 1))
            rows, moved = chosen[batch] - (size * np.arange(passes)).repeat(np.diff(bounds)), {}
            for index in np.flatnonzero(np.diff(bounds)):
                part = slice(bounds[index], bounds[index + 1])
                for variable, donor in zip(variables[index].tolist(), donors[index], strict=True):
                    if variable not in moved:
                        moved[variable] = rows.copy()
                    moved[variable][part] = donor[rows[part]]
            predicted.append(self._predict(rows, moved))
        return np.concatenate(predicted, axis=1)

    def _batches(self, rows: int) -> list[slice]:
        calls = -(-rows // self.batch_size)
        return [slice(call * rows // calls, (call + 1) * rows // calls) for call in range(calls)]

    def _predict(self, rows: np.ndarray, moved: dict[int, np.ndarray]) -> np.ndarray:
        """For `rows`, with each `moved` variable from rows of its own."""
        columns = self._by_column(moved)

        def predict(batch: slice) -> np.ndarray:
            return self.callee(rows[batch], {c: donors[batch] for c, donors in columns.items()})

        predicted = self._in_batches_that_fit(predict, len(rows), len(rows))
        progress.advance(len(rows))
        return predicted.T

    def _in_batches_that_fit(
        self, predict: Callable[[slice], np.ndarray], rows: int, most: int
    ) -> np.ndarray:
        parts, done = [], 0
        while done < rows:
            size = min(self.batch_size, most, rows - done)
            try:
                parts.append(predict(slice(done, done + size)))
                done += size
            except Exception as error:
                if not _is_out_of_memory(error) or size == 1:
                    raise
                self.batch_size = size // 2
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _is_out_of_memory(error: Exception) -> bool:
    signs = "memoryerror|out of memory|resource_?exhausted|allocate memory"
    return bool(re.search(signs, f"{type(error).__name__} {error}", re.IGNORECASE))
