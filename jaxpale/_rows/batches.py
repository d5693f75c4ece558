"""An even sample of the rows of many batches, in one pass: Vitter's reservoir, algorithm R."""

import itertools
import operator
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._data.frames import as_table, is_frame
from jaxpale._data.sources import (
    as_array,
    holds_numbers,
    key_orders_of,
    with_key_orders,
    with_plain_dicts,
)
from jaxpale._engine import progress
from jaxpale._engine.devices import to_host
from jaxpale._models.libraries import is_from
from jaxpale._rows.frames import joined_frames

MOST_BATCHES = 100_000  # from an iterable that has no length
MOST_ALIKE = 3  # parts of a batch in one list, beyond which they are more likely to be rows
DATASETS = ("torch.utils.data", "Dataset"), ("datasets", "Dataset"), ("datasets", "IterableDataset")


class ArrayReservoir:
    """For an array, a tensor or a list. It grows in place, and rows overwrite each other."""

    def __init__(self, first: Any) -> None:
        array = self._as_array(first)
        self.rows = np.empty((0, *array.shape[1:]), array.dtype)
        self.kind, self.dtype = type(first), getattr(first, "dtype", None)

    @staticmethod
    def _as_array(part: Any) -> np.ndarray:
        try:
            array = as_array(part, fetch=True)
        except (TypeError, ValueError) as error:
            error.add_note("This is about one of the batches, which are read as X is.")
            raise
        return np.array(part, object) if isinstance(part, list | tuple) else to_host(array)

    def put(self, part: Any, rows: np.ndarray, slots: np.ndarray) -> None:
        array = self._as_array(part)
        if array.shape[1:] != self.rows.shape[1:]:
            raise ValueError(
                f"A batch has rows of shape {array.shape[1:]}, but an earlier one had "
                f"{self.rows.shape[1:]}. Pad or crop all batches to one shape."
            )
        if _family(array.dtype) != _family(self.rows.dtype):
            raise ValueError(
                f"A batch has the dtype {array.dtype}, but an earlier one had {self.rows.dtype}. "
                "Give all batches the same."
            )
        self.rows = self.rows.astype(np.result_type(self.rows, array), copy=False)
        if (size := slots.max() + 1) > len(self.rows):
            self.rows.resize((size, *array.shape[1:]), refcheck=False)
        self.rows[slots] = array[rows]

    def result(self) -> Any:
        if issubclass(self.kind, list | tuple):
            return self.kind(self.rows.tolist())
        if hasattr(self.kind, "new_tensor"):
            torch = sys.modules["torch"]
            if self.rows.dtype.kind == "V":  # bfloat16, which it cannot take from NumPy
                return torch.as_tensor(self.rows.astype(np.float32)).to(self.dtype)
            return torch.as_tensor(self.rows)
        return jax.device_put(self.rows) if issubclass(self.kind, jax.Array) else self.rows


def _family(dtype: np.dtype) -> Any:
    """Within one, NumPy finds a common dtype that keeps what the values mean."""
    return dtype.names or {"M": "times", "m": "durations", "U": "text", "S": "bytes"}.get(
        dtype.kind
    )


class FrameReservoir:
    """For a frame or a series. These cannot be written to, so pieces are joined now and then."""

    def __init__(self, first: Any) -> None:
        self.is_series = not is_frame(first)
        self.name = getattr(first, "name", None) if self.is_series else None
        self.pieces: list[Any] = []
        self.place = np.zeros(0, int)  # of each slot's row among the pieces
        self.held = 0

    def put(self, part: Any, rows: np.ndarray, slots: np.ndarray) -> None:
        frame = nw.from_native(as_table(part), allow_series=True)
        frame = frame.alias("only").to_frame() if isinstance(frame, nw.Series) else frame
        if self.pieces and frame.implementation != self.pieces[0].implementation:
            raise ValueError("The batches are frames of different libraries. Convert all to one.")
        if self.pieces and set(frame.columns) != set(columns := self.pieces[0].columns):
            raise ValueError(
                f"A batch has the columns {frame.columns}, but an earlier one had {columns}. Give "
                "all batches the same."
            )
        order = self.pieces[0].columns if self.pieces else frame.columns
        self.pieces.append(frame[rows, [frame.columns.index(name) for name in order]])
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
    """Whether it holds one entry for each row, and not further parts."""
    if not isinstance(value, list | tuple):
        has_rows = len(getattr(value, "shape", ())) > 0
        return has_rows or nw.dependencies.is_pyarrow_chunked_array(value)
    if len(value) == 0:
        return False
    if value[0] is None or np.isscalar(value[0]):
        return True
    # A loader gives the strings of each field as a tuple.
    are_fields = all(isinstance(item, tuple) and set(map(type, item)) == {str} for item in value)
    return holds_numbers(value) and not are_fields and len(set(map(_depth, value))) == 1


def _depth(value: Any) -> int:
    is_listed = isinstance(value, list | tuple) and len(value) > 0
    return 1 + _depth(value[0]) if is_listed else np.ndim(value)


def _length(part: Any) -> int | None:
    if not _is_part(part):
        return None
    return part.shape[0] if hasattr(part, "shape") else len(part)


def _refuse_unstacked_rows(batch: Any) -> None:
    def may_be_rows(node: Any) -> bool:
        if not isinstance(node, list) or len(node) <= MOST_ALIKE:
            return False
        if all(isinstance(item, np.ndarray | jax.Array) for item in node):
            return len({item.shape for item in node}) == 1
        return all(isinstance(item, Mapping | tuple) for item in node) and not _is_part(node)

    for node in jax.tree.leaves(batch, is_leaf=lambda node: may_be_rows(node) or _is_part(node)):
        if may_be_rows(node):
            raise ValueError(
                f"A batch holds a list of {len(node):,} like items. If they are rows, stack them "
                "into arrays, as with np.stack. If they are parts of the batch, make it a tuple."
            )


def check_batches(batches: Any) -> None:
    if is_frame(batches) or hasattr(batches, "shape") or isinstance(batches, Mapping):
        raise TypeError("batches is one table. Pass it to jaxpale as it is, or pass [batches].")
    if any(is_from(batches, *kind) for kind in DATASETS) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches is a {type(batches).__name__}, whose items may be single rows. Pass batches, "
            "as in DataLoader(dataset, batch_size=256). If its items are batches, pass "
            "iter(dataset)."
        )


def _until_the_limit(batches: Iterable[Any]) -> Iterator[Any]:
    """Every row must have its chance, so an endless generator would be read for ever."""
    is_bounded = operator.length_hint(batches) or isinstance(batches, itertools.islice)
    remaining = iter(batches)
    yield from itertools.islice(remaining, None if is_bounded else MOST_BATCHES)
    if not is_bounded and next(remaining, None) is not None:
        raise ValueError(
            f"batches has no length and goes on after {MOST_BATCHES:,} batches, so it may be "
            "endless. Say how many to read, as in itertools.islice(batches, 1_000)."
        )


def _reservoir_for(part: Any) -> ArrayReservoir | FrameReservoir:
    is_array = nw.from_native(as_table(part), pass_through=True, allow_series=True) is part
    return ArrayReservoir(part) if is_array else FrameReservoir(part)


def sample_rows(batches: Iterable[Any], size: int, random: np.random.Generator) -> Any:
    seen, reservoirs, structure = 0, [], None
    for batch in _until_the_limit(batches):
        batch = with_plain_dicts(batch)
        if structure is None:
            _refuse_unstacked_rows(batch)
        parts, form = jax.tree.flatten(batch, is_leaf=_is_part)
        lengths = {_length(part) for part in parts}
        if len(lengths) != 1 or None in lengths or (structure is not None and form != structure):
            raise ValueError(
                "Each batch must be an array or a frame, or the same dict, tuple or list of them, "
                "with equally many rows in each. Put single rows in batches, and drop all else."
            )
        if structure is None:
            reservoirs, structure = list(map(_reservoir_for, parts)), form
            key_orders = key_orders_of(batch)
        number = seen + np.arange(count := lengths.pop() or 0)
        slots = np.where(number < size, number, random.integers(number + 1))
        rows = np.flatnonzero(slots < size)
        for place, reservoir in enumerate(reservoirs if len(rows) else ()):
            reservoir.put(parts[place], rows, slots[rows])  # of two for one slot, the later stays
        seen += count
        progress.advance(count)
        del batch, parts  # before the next one is loaded
    if structure is None or seen == 0:
        raise ValueError("batches has no rows. If it is a generator, it may have been used up.")
    return with_key_orders(structure.unflatten([kept.result() for kept in reservoirs]), key_orders)
