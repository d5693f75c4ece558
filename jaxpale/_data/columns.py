"""One column of any dtype, as numbers that sort the same way."""

import dataclasses
import datetime
import decimal
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpale._data.text import read_strings


@dataclasses.dataclass(frozen=True)
class Column:
    """Numbers or times in their own dtype, or else codes into `labels`.

    A categorical column has no missing rows: missing is its last level, labelled None.
    """

    values: np.ndarray
    missing: np.ndarray
    labels: tuple[Any, ...] | None = None
    ordered: bool = False
    floats: np.ndarray | None = None  # as a JAX model receives it; None for text and times
    fault: Exception | None = None  # why it cannot be explained; the model can still receive it
    doubt: str | None = None  # what its strings seem to be, if they may have an order
    strays: tuple[Any, ...] = ()  # strings among its numbers, which count as missing
    unit: str | None = None  # that its strings share

    @classmethod
    def opaque(cls, rows: int, fault: Exception) -> "Column":
        """A column whose values can be neither ordered nor told apart."""
        return cls(np.zeros(rows), np.zeros(rows, bool), fault=fault)

    @property
    def categorical(self) -> bool:
        return self.labels is not None

    @property
    def sortable(self) -> np.ndarray:
        return self.values.view(np.int64) if self.values.dtype.kind in "mM" else self.values

    @property
    def absent(self) -> np.ndarray:
        """The rows whose value is missing, for either kind of column."""
        if self.labels is not None and self.labels[-1] is None:
            return self.values == len(self.labels) - 1
        return self.missing

    def as_objects(self) -> np.ndarray:
        """Each row's label or value; None if it is missing."""
        if self.labels is not None:
            return np.fromiter(self.labels, object, len(self.labels))[self.values]
        return np.where(self.missing, None, np.fromiter(self.values, object, len(self.values)))  # type: ignore[call-overload]

    def at(self, rows: np.ndarray) -> "Column":
        """Some of the rows, without the levels that then no longer occur."""
        floats = None if self.floats is None else self.floats[rows]
        values, labels = self.values[rows], self.labels
        if labels is not None:
            occurring, values = np.unique(values, return_inverse=True)
            labels = tuple(labels[code] for code in occurring)
        changed: dict[str, Any] = {"values": values, "labels": labels, "floats": floats}
        changed["strays"] = self.strays if self.missing[rows].any() else ()
        return dataclasses.replace(self, missing=self.missing[rows], **changed)


UNREAD = Column(np.zeros(1), np.zeros(1, bool))  # stands for plain numbers that nobody looked at


def read_array_column(name: Hashable, values: np.ndarray, categorical: bool) -> Column:
    if values.dtype.kind == "O":
        missing = np.array([_is_missing(value) for value in values])
        return read_column(name, values[~missing], missing, categorical)
    return read_column(name, values, np.zeros(len(values), bool), categorical)


def read_column(
    name: Hashable,
    present: np.ndarray,
    missing: np.ndarray,
    categorical: bool,
    declared: np.ndarray | None = None,
) -> Column:
    """Read a column from its values that are `present` and a mask of the rows that are not.

    If its levels have a declared order, `declared` is each present value's place in it.
    """
    numeric, doubt = True, None
    if present.dtype.kind in "OUST":
        present = present.astype(object, copy=False)
        try:
            distinct = set(present)
        except TypeError:
            return Column.opaque(len(missing), nested_error(name))
        if not categorical and (text := _as_text(distinct)):
            reading = read_strings(set(text.values()))
            if reading.meaning is not None:
                meaning = {v: reading.meaning.get(text[v]) for v in distinct}
                column = _from_meaning(name, present, missing, meaning, reading.as_levels)
                strays = (*reading.strays, *[None] * bool(reading.strays and missing.any()))
                return dataclasses.replace(column, strays=strays, unit=reading.unit)
            doubt = reading.doubt
        if not categorical and distinct and all(type(v).__name__ == "Interval" for v in distinct):
            ends = {interval: (interval.left, interval.right) for interval in distinct}
            return _from_meaning(name, present, missing, ends, as_levels=True)
        present, numeric = _from_objects(present, categorical)
    elif present.dtype.kind == "c" or present.dtype.names:
        fault = TypeError(
            f"Column {name!r} has dtype {present.dtype}, which has no order. Convert it to real "
            "numbers or strings."
        )
        return Column.opaque(len(missing), fault)
    elif present.dtype.kind == "V" or present.dtype == np.float16:
        present = present.astype(np.float32)  # NumPy sees bfloat16 as raw bytes

    if present.dtype.kind in "fmM" and (absent := np.isnan(present)).any():
        missing = missing.copy()
        missing[np.flatnonzero(~missing)[absent]] = True
        present, declared = present[~absent], None if declared is None else declared[~absent]
    floats = None
    if numeric and present.dtype.kind in "biuf":
        floats = _spread(present.astype(float), missing, np.nan) if missing.any() else present
    if categorical or present.dtype.kind in "bO":
        codes, levels = _levels(present, missing, declared)
        ordered = declared is not None
        return Column(codes, np.zeros_like(missing), levels, ordered, floats, doubt=doubt)
    return Column(_spread(present, missing, 0), missing, floats=floats)


def _as_text(distinct: set[Any]) -> dict[Any, str] | None:
    """Each value as a string, if all are strings or some are and the rest are numbers."""
    words = {
        v: v if isinstance(v, str) else v.decode(errors="replace")
        for v in distinct
        if isinstance(v, str | bytes)
    }
    rest = distinct - words.keys()
    if not words or not all(
        isinstance(v, numbers.Real | decimal.Decimal) and not isinstance(v, bool) for v in rest
    ):
        return None
    return words | {v: str(v) for v in rest}


def nested_error(name: Hashable) -> TypeError:
    return TypeError(
        f"Column {name!r} holds lists or other nested values. Spread them over columns of their "
        "own, or convert them to strings."
    )


def _from_meaning(
    name: Hashable,
    present: np.ndarray,
    missing: np.ndarray,
    meaning: dict[Any, Any],
    as_levels: bool,
) -> Column:
    """A column that is ordered by what its values mean. The model still gets them as they are.

    Those that mean None count as missing.
    """
    if None in meaning.values():
        is_known = np.array([meaning[value] is not None for value in present])
        missing = ~_spread(is_known, missing, False)
        present, meaning = present[is_known], {k: v for k, v in meaning.items() if v is not None}
    keys = sorted(meaning, key=lambda key: (meaning[key], str(key)) if as_levels else 0)
    place = {key: index for index, key in enumerate(keys)}
    places = np.fromiter(map(place.__getitem__, present), np.intp, len(present))
    if as_levels:
        return read_column(name, present, missing, True, places)
    values = _from_objects(np.array([meaning[key] for key in keys], object), False)[0]
    return dataclasses.replace(read_column(name, values[places], missing, False), floats=None)


def _is_missing(value: Any) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, numbers.Number) and value != value


def _spread(present: np.ndarray, missing: np.ndarray, filler: float) -> np.ndarray:
    if not missing.any():
        return present
    values = np.full(len(missing), filler, present.dtype)
    values[~missing] = present
    return values


def _from_objects(objects: np.ndarray, categorical: bool) -> tuple[np.ndarray, bool]:
    """Python objects in a NumPy dtype if they have one, and whether a JAX model could take them."""
    kinds = set(map(type, objects))

    def all_are(*bases: type) -> bool:
        return all(issubclass(kind, bases) for kind in kinds)

    if not kinds:
        return objects.astype(float), True
    if all_are(bool, np.bool_):
        return objects.astype(bool), True
    if all_are(numbers.Integral) and max(map(abs, objects)) < 2**63:
        return objects.astype(np.int64), True
    if all_are(numbers.Real, decimal.Decimal):
        return objects.astype(float), True
    if categorical:
        return objects, False
    if all_are(datetime.date):
        return np.array([_naive(value) for value in objects], "datetime64[us]"), False
    if all_are(datetime.time):
        midnight = datetime.datetime.min
        since = [midnight.combine(midnight, value, None) - midnight for value in objects]
        return np.array(since, "timedelta64[us]"), False
    if all_are(datetime.timedelta):
        return np.array(list(objects), "timedelta64[us]"), False
    if all(kind.__name__ == "Period" for kind in kinds):
        return np.array([period.start_time for period in objects], "datetime64[us]"), False
    return objects, False


def _naive(value: datetime.date) -> datetime.date | np.datetime64:
    if isinstance(value, datetime.datetime) and (offset := value.utcoffset()) is not None:
        # In NumPy, since the year 1, a common stand-in for "never", is Python's first.
        return np.datetime64(value.replace(tzinfo=None), "us") - np.timedelta64(offset, "us")
    return value


def _levels(
    present: np.ndarray, missing: np.ndarray, declared: np.ndarray | None
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Codes and labels of the levels that occur: in the declared order, or else sorted."""
    if declared is not None:
        _, first, codes = np.unique(declared, return_index=True, return_inverse=True)
        labels = _as_labels(present[first])
    elif present.dtype.kind == "O":
        distinct = set(present)
        try:
            labels = sorted(distinct)
        except TypeError:
            labels = sorted(distinct, key=lambda label: (type(label).__name__, str(label)))
        code = {label: index for index, label in enumerate(labels)}
        codes = np.fromiter(map(code.__getitem__, present), np.intp, len(present))
    else:
        unique = np.unique(present)
        codes = np.searchsorted(unique, present)
        labels = _as_labels(unique)
    codes = _spread(codes, missing, len(labels))
    return codes, (*labels, None) if missing.any() else tuple(labels)


def _as_labels(values: np.ndarray) -> list[Any]:
    return list(values) if values.dtype.kind in "mM" else values.tolist()


def one_hot_column(name: Hashable, parts: Sequence[Column], labels: Sequence[Any]) -> Column:
    """The categorical column that a group of indicator columns stands for."""
    for part, label in zip(parts, labels, strict=True):
        if part.floats is None or not np.isin(part.floats, (0, 1)).all():
            raise ValueError(
                f"Column {label!r} of the one_hot group {name!r} holds values other than 0 and 1. "
                "Pass the indicators unscaled, and scale them inside the model."
            )
    hot = np.stack([part.floats == 1 for part in parts], axis=1)
    if (crowded := np.count_nonzero(hot.sum(1) > 1)) > 0:
        raise ValueError(
            f"The one_hot group {name!r} has more than one 1 in {crowded:,} rows. List only the "
            "indicators of a single category."
        )
    codes = np.where(hot.any(1), hot.argmax(1) + 1, 0)
    return Column(codes, np.zeros(len(hot), bool), ("(none)", *labels)).at(np.arange(len(hot)))
