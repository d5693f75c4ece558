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

    def places_of(self, name: Hashable, values: np.ndarray) -> Places:
        if values.size == 0:
            return Places(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
        return self.places(name, read_array_column(name, values.ravel(), self.labels is not None))

    def as_before(self, name: Hashable, column: Column) -> Column:
        """A few rows of a numeric feature may have been read as levels."""
        if self.labels is not None or column.labels is None:
            return column
        is_gap = np.array([own is None or own in self.strays for own in column.labels])[
            column.values
        ]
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
        place = {label: index for index, label in enumerate(self.labels)}
        if len(place) < len(self.labels):
            raise ValueError(f"display gave levels of {name!r} the same label. Tell them apart.")
        level = np.array([place.get(label, -1) for label in column.labels])[column.values]
        return Places(np.maximum(level, 0), np.zeros(len(level)), level >= 0)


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
        return (values - origin) / np.timedelta64(1, "s")
    exact = object if values.dtype.kind in "iu" else float
    return (values.astype(exact) - origin.item()).astype(float)


def interpolated(table: np.ndarray, *places: Places) -> Float[np.ndarray, "rows outputs"]:
    """A table with an axis for each of `places` and one of outputs, read linearly; 0 if unknown."""
    if table.ndim != len(places) + 1:
        raise ValueError("A stacked result cannot be read at values. Pick one entry first.")
    values = np.zeros((len(places[0].known), table.shape[-1]))
    for corner in itertools.product((0, 1), repeat=len(places)):
        index, weight = [], np.ones(len(values))
        for own, is_upper, length in zip(places, corner, table.shape, strict=False):
            index.append(np.minimum(own.lower + is_upper, length - 1))
            weight *= own.known * np.clip(own.part if is_upper else 1 - own.part, 0, 1)
        values += weight[:, None] * table[tuple(index)]
    return values


def check_same_kind(name: Hashable, labels: Sequence[Any], listed: Sequence[Any]) -> None:
    now, before = ({isinstance(v, str) for v in own if v is not None} for own in (labels, listed))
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
