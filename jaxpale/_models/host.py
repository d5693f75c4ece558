"""The host backend: any callable, run in a Python loop of a few large calls."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpale._data.sources import Source
from jaxpale._data.variables import Variables
from jaxpale._models.predictions import apply_link, host_matrix


@dataclasses.dataclass(frozen=True)
class HostModel:
    """The twin of `DeviceModel` and of its runner."""

    function: Callable[[Any], Any]
    source: Source
    stand_in: np.ndarray | None
    variables: Variables
    link: str | None
    batch_size: int
    outputs: int | None = None
    advance: Callable[[int], Any] = int  # told of every batch's rows

    def runner(self, passes: int) -> "HostModel":
        return self

    def table(self, rows: np.ndarray, moved: dict[int, np.ndarray]) -> Any:
        """What the model receives for `rows`, with each `moved` variable from rows of its own."""
        of_column = self.variables.of_column
        columns = {c: moved[v] for c, v in enumerate(of_column) if v in moved}
        if self.stand_in is not None:
            rows = self.stand_in[rows]
            columns = {column: self.stand_in[donors] for column, donors in columns.items()}
        return self.source.rebuild(rows, columns)

    def predict(self, rows: np.ndarray, moved: dict[int, np.ndarray]) -> np.ndarray:
        found = host_matrix(self.function(self.table(rows, moved)), len(rows), self.outputs)
        if not jnp.issubdtype(found.dtype, jnp.floating):
            found = found.astype(float)
        elif found.itemsize < 4:
            found = found.astype(np.float32)
        # A copy, as the model may reuse its buffer; in float64, so differences lose nothing more.
        return np.array(apply_link(found, self.link), float)

    def __call__(self, x: Any, variables: Any, donors: Any) -> np.ndarray:
        variables, donors = np.asarray(variables), np.asarray(donors)
        passes, _, size = donors.shape
        calls = -(-passes * size // self.batch_size)
        found = []
        for call in range(calls):
            start, end = call * passes * size // calls, (call + 1) * passes * size // calls
            rows, moved = np.arange(start, end) % size, dict[int, np.ndarray]()
            for index in range(start // size, -(-end // size)):
                part = slice(max(index * size - start, 0), (index + 1) * size - start)
                for variable, donor in zip(variables[index].tolist(), donors[index], strict=True):
                    if variable not in moved:
                        moved[variable] = rows.copy()
                    moved[variable][part] = donor[rows[part]]
            found.append(self.predict(rows, moved))
            self.advance(end - start)
        return np.concatenate(found).reshape(passes, size, -1)
