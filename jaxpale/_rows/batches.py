"""An even sample of the rows of many batches, in one pass: Vitter's reservoir, algorithm R."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._data.frames import is_frame
from jaxpale._data.sources import key_orders_of, with_key_orders
from jaxpale._engine import progress
from jaxpale._engine.devices import to_host
from jaxpale._rows.forms import joined_frames


class ArrayReservoir:
    """For an array, a tensor or a list. It grows in place, and rows overwrite each other."""

    def __init__(self, first: Any) -> None:
        array = self._as_array(first)
        self.rows = np.empty((0, *array.shape[1:]), array.dtype)
        self.kind, self.dtype = type(first), getattr(first, "dtype", None)

    @staticmethod
    def _as_array(part: Any) -> np.ndarray:
        return np.array(part, object) if isinstance(part, list | tuple) else to_host(part)

    def put(self, part: Any, rows: np.ndarray, slots: np.ndarray) -> None:
        array = self._as_array(part)
        if array.shape[1:] != self.rows.shape[1:]:
            raise ValueError(
                f"A batch has rows of shape {array.shape[1:]}, but an earlier one had "
                f"{self.rows.shape[1:]}. Pad or crop all batches to one shape."
            )
        self.rows = self.rows.astype(np.result_type(self.rows, array), copy=False)
        if (size := slots.max() + 1) > len(self.rows):
            self.rows.resize((size, *array.shape[1:]), refcheck=False)
        self.rows[slots] = array[rows]

    def result(self) -> Any:
        if issubclass(self.kind, list | tuple):
            return self.kind(self.rows.tolist())
        if hasattr(self.kind, "new_tensor"):
            rows = self.rows.astype(np.float32) if self.rows.dtype.kind == "V" else self.rows
            return sys.modules["torch"].as_tensor(rows).to(self.dtype)
        return jax.device_put(self.rows) if issubclass(self.kind, jax.Array) else self.rows


class FrameReservoir:
    """For a frame or a series. These cannot be written to, so pieces are joined now and then."""

    def __init__(self, first: Any) -> None:
        self.is_series = not is_frame(first)
        self.name = getattr(first, "name", None) if self.is_series else None
        self.pieces: list[Any] = []
        self.place = np.zeros(0, int)  # of each slot's row among the pieces
        self.held = 0

    def put(self, part: Any, rows: np.ndarray, slots: np.ndarray) -> None:
        frame = nw.from_native(part, allow_series=True)
        frame = frame.alias("only").to_frame() if isinstance(frame, nw.Series) else frame
        if self.pieces and set(frame.columns) != set(columns := self.pieces[0].columns):
            raise ValueError(
                f"A batch has the columns {frame.columns}, but an earlier one had {columns}. Give "
                "all batches the same."
            )
        self.pieces.append(frame[rows])
        self.place = np.pad(self.place, (0, max(slots.max() + 1 - len(self.place), 0)))
        self.place[slots], self.held = self.held + np.arange(len(rows)), self.held + len(rows)
        if self.held > 1.1 * len(self.place):
            self._join()

    def _join(self) -> None:
        whole = nw.from_native(joined_frames([piece.to_native() for piece in self.pieces]))
        self.pieces, self.held = [whole[self.place]], len(self.place)
        self.place = np.arange(self.held)

    def result(self) -> Any:
        self._join()
        (frame,) = self.pieces
        return (frame.get_column("only").alias(self.name) if self.is_series else frame).to_native()


def _is_part(value: Any) -> bool:
    """A loader gives the strings of a batch as a list or a tuple."""
    is_listed = isinstance(value, list | tuple) and len(value) > 0 and np.isscalar(value[0])
    has_rows = len(getattr(value, "shape", ())) > 0
    return is_listed or has_rows or nw.dependencies.is_pyarrow_chunked_array(value)


def _reservoir_for(part: Any) -> ArrayReservoir | FrameReservoir:
    is_array = nw.from_native(part, pass_through=True, allow_series=True) is part
    return ArrayReservoir(part) if is_array else FrameReservoir(part)


def sample_rows(batches: Iterable[Any], size: int, random: np.random.Generator) -> Any:
    seen, reservoirs, structure = 0, [], None
    for batch in batches:
        batch = dict(batch) if isinstance(batch, Mapping) else batch
        parts, own = jax.tree.flatten(batch, is_leaf=_is_part)
        lengths = {len(own) if _is_part(own) else None for own in parts}
        if len(lengths) != 1 or None in lengths or (structure is not None and own != structure):
            raise ValueError(
                "Each batch must be an array or a frame, or the same dict, tuple or list of them, "
                "with equally many rows in each. Drop anything else from the batches."
            )
        if structure is None:
            reservoirs, structure = list(map(_reservoir_for, parts)), own
            key_orders = key_orders_of(batch)
        number = seen + np.arange(count := len(parts[0]))
        slots = np.where(number < size, number, random.integers(number + 1))
        rows = np.flatnonzero(slots < size)
        for place, reservoir in enumerate(reservoirs if len(rows) else ()):
            reservoir.put(parts[place], rows, slots[rows])  # of two for one slot, the later stays
        seen += count
        progress.advance(count)
        del batch, parts  # before the next one is loaded
    if structure is None or seen == 0:
        raise ValueError("batches has no rows. If it is a generator, it may have been used up.")
    return with_key_orders(structure.unflatten([own.result() for own in reservoirs]), key_orders)
