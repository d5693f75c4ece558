"""Where new values lie among a feature's edges or levels, and what a curve or surface is there."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import safe_divide
from jaxpale._data.columns import Column, read_array_column
from jaxpale._data.text import read_strings
from jaxpale._engine.devices import to_host
from jaxpale._results import result, static


class Places(NamedTuple):
    lower: Int[np.ndarray, " rows"]  # the grid point below, or the level
    part: Float[np.ndarray, " rows"]  # of the way to the next; outside 0 to 1 beyond the ends
    known: Bool[np.ndarray, " rows"]  # False for a missing number and for a new level


@result
class Axis:
    """A feature's edges, or else its levels."""

    edges: Any
    labels: tuple[Any, ...] | None = static()
    strays: tuple[Any, ...] = static(default=())  # strings that counted as missing numbers
    unit: str | None = static(default=None)  # that its strings shared

    def places_of(self, name: Hashable, values: np.ndarray) -> Places:
        if values.size == 0:
            return Places(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
        return self.places(name, read_array_column(name, values.ravel(), self.labels is not None))

    def as_before(self, name: Hashable, column: Column) -> Column:
        """A few rows of a numeric feature may have been read as levels."""
        if self.unit is not None and column.unit not in (None, self.unit):
            raise ValueError(
                f"Column {name!r} is in {column.unit}s, but was in {self.unit}s. Convert it."
            )
        if self.labels is not None or column.labels is None:
            return column
        gaps = np.array([label is None or label in self.strays for label in column.labels])
        is_gap = gaps[column.values]
        if is_gap.all():
            return Column(np.zeros(len(is_gap)), is_gap)
        some_row = np.where(is_gap, is_gap.argmin(), np.arange(len(is_gap)))
        return Column(numbers_in(column.at(some_row), name), is_gap)

    def places(self, name: Hashable, column: Column) -> Places:
        if self.labels is None:
            return _between(name, to_host(self.edges), column)
        if column.labels is None:
            raise column.fault or TypeError(f"Column {name!r} must hold levels, as it did before.")
        check_same_kind(name, column.labels, self.labels)
        place = {_key(label): index for index, label in enumerate(self.labels)}
        if len(place) < len(self.labels):
            raise ValueError(f"display gave levels of {name!r} the same label. Tell them apart.")
        known = [
            place.get(_key(label), place.get(_in_32_bits(label), -1)) for label in column.labels
        ]
        level = np.array(known)[column.values]
        return Places(np.maximum(level, 0), np.zeros(len(level)), level >= 0)


def _key(label: Any) -> Any:
    """Before NumPy 2.2, equal times in different units have different hashes."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.dtype.kind, _nanoseconds(np.array([label]))[0]
    return label


def _in_32_bits(label: Any) -> Any:
    """A level of a float32 column may be typed as 0.1."""
    return float(np.float32(label)) if isinstance(label, float) and abs(label) < 1e38 else label


def _nanoseconds(times: np.ndarray) -> np.ndarray:
    """As Python's integers, since NumPy's wrap around beyond the year 2262."""
    if np.datetime_data(times.dtype)[0] in ("Y", "M"):
        times = times.astype(f"{times.dtype.kind}8[s]")
    unit, count = np.datetime_data(times.dtype)
    step = np.timedelta64(count, unit) // np.timedelta64(1, "ns")  # type: ignore[call-overload]
    return times.astype(np.int64).astype(object) * int(step)


def as_values(values: Any) -> np.ndarray:
    """NumPy would turn the numbers and gaps in a list of strings into text."""
    return np.array(values, object) if isinstance(values, list | tuple | str) else to_host(values)


def _between(name: Hashable, edges: np.ndarray, column: Column) -> Places:
    if edges.ndim > 1:
        raise ValueError("A stacked result cannot be read at values. Pick one entry first.")
    known, at = ~column.absent, np.zeros(len(column.values))
    offsets = _offsets(edges, edges[0])
    if known.any():
        numbers = numbers_in(column, name)
        if _kind(numbers) != _kind(edges):
            raise TypeError(f"Column {name!r} must hold {_kind(edges)}, as it did before.")
        at = np.where(known, np.nan_to_num(_offsets(numbers, edges[0])), 0)
    if offsets[-1] < 0:  # as a display may fall
        offsets, at = -offsets, -at
    last = max(int(offsets.argmax()) - 1, 0)  # any later edges repeat the largest
    lower = np.clip(np.searchsorted(offsets, at) - 1, 0, last)
    with np.errstate(over="ignore"):
        part = safe_divide(at - offsets[lower], np.diff(offsets, append=offsets[-1])[lower])
    return Places(lower, np.nan_to_num(part), known)


def _kind(values: np.ndarray) -> str:
    return {"M": "times", "m": "durations"}.get(values.dtype.kind, "numbers")


def _offsets(values: np.ndarray, origin: Any) -> np.ndarray:
    """Subtracting first keeps large integers and times apart."""
    if values.dtype.kind in "mM":
        return (_nanoseconds(values) - _nanoseconds(np.array([origin]))).astype(float)
    exact = object if values.dtype.kind in "iu" else float
    return (values.astype(exact) - origin.item()).astype(float)


def interpolated(table: np.ndarray, *places: Places) -> Float[np.ndarray, "rows outputs"]:
    """A table with an axis for each of `places` and one of outputs, read linearly; 0 if unknown."""
    if table.ndim != len(places) + 1:
        raise ValueError("A stacked result cannot be read at values. Pick one entry first.")
    values = np.zeros((len(places[0].known), table.shape[-1]))
    for corner in itertools.product((0, 1), repeat=len(places)):
        index, weight = [], np.ones(len(values))
        for place, is_upper, length in zip(places, corner, table.shape, strict=False):
            index.append(np.minimum(place.lower + is_upper, length - 1))
            weight *= place.known * np.clip(place.part if is_upper else 1 - place.part, 0, 1)
        values += weight[:, None] * table[tuple(index)]
    return values


def check_same_kind(name: Hashable, labels: Sequence[Any], listed: Sequence[Any]) -> None:
    now, before = ({isinstance(v, str) for v in side if v is not None} for side in (labels, listed))
    if now and before and not now & before:
        raise TypeError(
            f"Column {name!r} holds {labels[0]!r}, but had levels such as {listed[0]!r}. "
            "A table must be the one that the model gets, and not its display."
        )


def numbers_in(column: Column, name: Hashable) -> np.ndarray:
    if column.labels is None and column.fault is None:
        return column.values
    # A few rows of numbers that are kept as text are read as levels.
    labels = column.labels or ("?",)
    meaning = read_strings([v for v in labels if isinstance(v, str)]).meaning or {}
    try:
        return np.array([meaning.get(v, v) for v in labels], float)[column.values]
    except (TypeError, ValueError):
        raise TypeError(f"Column {name!r} must hold numbers or times, as it did before.") from None


class Under(float):
    """The least value of a display, for a row that lies below it."""


class Over(float):
    """Likewise the greatest."""


class Scale(NamedTuple):
    """A feature's values or levels, and the same in the units and labels of `display`."""

    axis: Axis
    grid: np.ndarray

    @classmethod
    def of(cls, column: Column, shown: Column) -> "Scale":
        """From every value of the table, so that its own rows are shown exactly."""
        if column.labels is not None:
            return cls(Axis(None, column.labels), np.fromiter(shown.labels or (), object))
        rows: Any = np.flatnonzero(~column.missing)
        rows = rows[np.unique(column.sortable[rows], return_index=True)[1]] if len(rows) else [0]
        return cls(Axis(column.values[rows], None), shown.values[rows])

    def shown(self, name: Hashable, column: Column) -> np.ndarray:
        """A display's numbers are interpolated. Only a straight one goes on beyond its ends."""
        (axis, grid), shown = self, column.as_objects()
        lower, part, known = axis.places(name, column)
        if axis.labels is not None:
            shown[known] = grid[lower[known]]
        elif grid.dtype != axis.edges.dtype or not np.array_equal(grid, axis.edges):
            signed = grid if grid.dtype.kind in "mM" else grid.astype(float)
            step = np.diff(signed, append=grid[-1:])
            shown[known] = list(grid[lower[known]] + part[known] * step[lower[known]])
            beyond = np.flatnonzero(known & (abs(part - 0.5) > 0.5001))
            if len(beyond) and grid.dtype.kind not in "mM" and not self._is_straight():
                ends = np.where(part[beyond] < 0, grid[0], grid[-1])
                shown[beyond] = [(Over if end == grid.max() else Under)(end) for end in ends]
        return shown

    def _is_straight(self) -> bool:
        offsets, grid = _offsets(self.axis.edges, self.axis.edges[0]), self.grid.astype(float)
        line = np.interp(offsets, offsets[[0, -1]], grid[[0, -1]])
        return bool(abs(grid - line).max() <= 1e-3 * np.ptp(grid))
