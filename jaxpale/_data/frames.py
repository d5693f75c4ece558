"""A pandas, polars or Arrow table as a source."""

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._checks import check_distinct
from jaxpale._data.columns import Column, nested_error, read_column

MOST_BLANK_LINES = 5


def is_record_batch(value: object) -> bool:
    return "pyarrow" in sys.modules and isinstance(value, sys.modules["pyarrow"].RecordBatch)


def as_table(value: Any) -> Any:
    """A record batch as an Arrow table, and anything else as it is."""
    return sys.modules["pyarrow"].Table.from_batches([value]) if is_record_batch(value) else value


def is_frame(value: object) -> bool:
    return (
        nw.dependencies.is_pandas_like_dataframe(value)
        or nw.dependencies.is_pyarrow_table(value)
        or is_record_batch(value)
        or isinstance(nw.from_native(value, pass_through=True), nw.DataFrame)
    )


class FrameSource:
    arrays = ()
    key_orders: tuple[Any, ...] = ()

    def __init__(self, native: Any, blank_lines: tuple[int, ...] = ()) -> None:
        native = native.to_native() if isinstance(native, nw.DataFrame) else as_table(native)
        self.native, self.blank_lines = native, blank_lines
        self.is_pandas = nw.dependencies.is_pandas_like_dataframe(native)
        names = native.column_names if hasattr(native, "column_names") else native.columns
        self.labels: tuple[Hashable, ...] = tuple(names.tolist() if self.is_pandas else names)
        self.named = True
        check_distinct("X", self.labels)
        if self.is_pandas:
            # Any label and any index are allowed, so neither is used for lookup.
            native = native.reset_index(drop=True).set_axis(range(native.shape[1]), axis=1)
            native.attrs = {}  # which pandas would compare, for every column that it joins
            native.flags.allows_duplicate_labels = True  # a row may be taken twice
            swapped = {i: d for i, d in enumerate(native.dtypes) if _is_swapped(d)}
            if swapped:
                native = native.astype({i: d.newbyteorder() for i, d in swapped.items()})
        self.frame = nw.from_native(native, eager_only=True)
        self.series = list(self.frame.iter_columns())
        self.shape: tuple[int, int] = self.frame.shape
        self.library: str | None = str(self.frame.implementation)

    def column(self, index: int, name: Hashable, categorical: bool) -> Column:
        series, declared = self.series[index], None
        if (arrow := self._arrow(index)) is not None:
            series, is_dictionary, declared = _decoded(arrow)
            categorical |= is_dictionary
        elif series.dtype in (nw.Categorical, nw.Enum):
            categorical = True
            if nw.is_ordered_categorical(series):
                native = series.to_native()
                declared = (native.cat.codes if self.is_pandas else native.to_physical()).to_numpy()
        if series.dtype.is_nested():
            return Column.opaque(len(series), nested_error(name))
        missing = series.is_null().to_numpy().astype(bool)
        series = series.drop_nulls() if missing.any() else series
        too_wide = series.dtype in (nw.Int128, nw.UInt128)  # for NumPy
        present = np.array(series.to_list(), object) if too_wide else series.to_numpy()
        declared = None if declared is None else declared[~missing]
        return read_column(name, present, missing, categorical, declared)

    def values(self, index: int) -> Any:
        return self.series[index].to_native() if self.is_pandas else self.series[index].to_numpy()

    def rebuild(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> Any:
        if self.library == "polars":
            swapped = [self.series[index][donors] for index, donors in moved.items()]
            return self.frame[rows].with_columns(*swapped).to_native()
        parts = [self._taken(index, moved.get(index, rows)) for index in range(self.shape[1])]
        if not self.is_pandas:
            return type(self.native).from_arrays(parts, schema=self.native.schema)
        frame = nw.get_native_namespace(self.frame).concat(parts, axis=1)
        frame = frame.set_axis(self.native.columns, axis=1)
        frame.attrs = self.native.attrs
        return frame

    def with_columns(self, positions: list[int]) -> "FrameSource":
        return FrameSource((self.native.iloc if self.is_pandas else self.frame)[:, positions])

    def assembled(self, donors: np.ndarray) -> Iterable[Any]:
        return (self.rebuild(of_pass[:, 0], dict(enumerate(of_pass.T))) for of_pass in donors)

    def with_own_index(self, rows: np.ndarray) -> Any | None:
        if not self.is_pandas or self.native.index.equals(self.frame.to_native().index):
            return None
        return self.rebuild(rows, {}).set_axis(self.native.index[rows], axis=0)

    def _taken(self, index: int, rows: np.ndarray) -> Any:
        native, arrow = self.series[index].to_native(), self._arrow(index)
        if arrow is not None and _is_view(arrow.type):  # which Arrow cannot take from
            taken = _without_views(arrow).take(rows).cast(arrow.type)
            return type(native)(type(native.array)(taken)) if self.is_pandas else taken
        return native.take(rows).reset_index(drop=True) if self.is_pandas else native.take(rows)

    def _arrow(self, index: int) -> Any:
        """The column's Arrow array, if it has a type that needs decoding."""
        native = self.series[index].to_native()
        if self.is_pandas and hasattr(native.dtype, "pyarrow_dtype"):
            native = native.array.__arrow_array__()
        elif self.library != "pyarrow":
            return None
        is_dictionary = sys.modules["pyarrow"].types.is_dictionary(native.type)
        return native if is_dictionary or _is_view(native.type) else None

    def without_blank_lines(self) -> "FrameSource":
        """Blank lines or bare separators in a file are read as rows that are null throughout.

        They show by being null even in a column that has no other null. A few are dropped.
        """
        least = min(int(series.null_count()) for series in self.series) if self.shape[1] > 1 else 0
        if not least:
            return self
        is_blank = np.all([part.is_null().to_numpy().astype(bool) for part in self.series], axis=0)
        blank, kept = np.flatnonzero(is_blank), np.flatnonzero(~is_blank)
        if len(blank) < least and is_blank[::-1].cumprod().sum() <= MOST_BLANK_LINES:
            return self
        if len(blank) > MOST_BLANK_LINES:
            raise ValueError(
                f"X is null throughout in {len(blank):,} rows, first in row {blank[0]}, as from "
                'blank lines in a file. Drop them, as with X.dropna(how="all"), or pass '
                'missing="level" to keep them.'
            )
        native = self.native.iloc[kept] if self.is_pandas else self.rebuild(kept, {})
        return FrameSource(native, tuple(blank.tolist()))

    def copy(self) -> "FrameSource":
        return FrameSource(nw.from_native(self.native).clone().to_native(), self.blank_lines)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return FrameSource, (self.native, self.blank_lines)


def _is_swapped(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _is_view(kind: object) -> bool:
    return str(kind) in ("string_view", "binary_view")


def _without_views(array: Any) -> Any:
    return array.cast("large_" + str(array.type)[:6]) if _is_view(array.type) else array


def _decoded(array: Any) -> tuple[nw.Series[Any], bool, np.ndarray | None]:
    """Plain values, whether they were a dictionary's, and their places if it is ordered."""
    if _is_view(array.type):
        return nw.from_native(_without_views(array), series_only=True), False, None
    arrow, places = sys.modules["pyarrow"], None
    chunks = [_without_views(chunk.dictionary).take(chunk.indices) for chunk in array.chunks]
    if array.type.ordered:
        whole = array.chunks[0] if array.num_chunks == 1 else array.combine_chunks()
        places = whole.indices.fill_null(0).to_numpy()
    return nw.from_native(arrow.chunked_array(chunks), series_only=True), True, places
