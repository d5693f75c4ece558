"""The user's array or frame: read into columns, and rebuilt row by row for a host model."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._data.columns import Column, read_array_column, read_column
from jaxpale._data.names import as_list, check_distinct
from jaxpale._placement import is_traced, to_host


class ArraySource:
    library = None
    labels = None
    blank_lines = 0

    def __init__(self, array: Any) -> None:
        self.native = array
        self.shape: tuple[int, ...] = array.shape

    def column(self, index: int, name: Hashable, categorical: bool) -> Column:
        return read_array_column(name, self.native[:, index], categorical)

    def rebuild(self, rows: np.ndarray, moved: dict[int, np.ndarray]) -> np.ndarray:
        """A new table of `rows`, with each `moved` column taken from rows of its own."""
        table = self.native.take(rows, axis=0)
        for column, donors in moved.items():
            table[:, column] = self.native[:, column][donors]
        return table

    def copy(self) -> "ArraySource":
        return self if is_traced(self.native) else ArraySource(self.native.copy())


class FrameSource:
    def __init__(self, native: Any) -> None:
        self.blank_lines = _blank_lines(native)
        self.native = native = native[: -self.blank_lines] if self.blank_lines else native
        self.is_pandas = nw.dependencies.is_pandas_like_dataframe(native)
        names = native.column_names if hasattr(native, "column_names") else native.columns
        self.labels = tuple(native.columns.tolist() if self.is_pandas else names)
        check_distinct("X", self.labels)
        if self.is_pandas:
            # Any label and any index are allowed, so neither is used for lookup.
            native = native.reset_index(drop=True).set_axis(range(native.shape[1]), axis=1)
        self.frame = nw.from_native(native, eager_only=True)
        self.series = list(self.frame.iter_columns())
        self.shape: tuple[int, ...] = self.frame.shape
        self.library = str(self.frame.implementation)

    def column(self, index: int, name: Hashable, categorical: bool) -> Column:
        series = self.series[index]
        declared = None
        if series.dtype in (nw.Categorical, nw.Enum):
            categorical = True
            if nw.is_ordered_categorical(series):
                declared = as_list(series.cat.get_categories().to_numpy())
        elif series.dtype.is_nested():
            return read_column(name, _boxed(series.to_list()), np.zeros(len(series), bool), True)
        missing = series.is_null().to_numpy().astype(bool)
        present = (series.drop_nulls() if missing.any() else series).to_numpy()
        return read_column(name, present, missing, categorical, declared)

    def rebuild(self, rows: np.ndarray, moved: dict[int, np.ndarray]) -> Any:
        """A new frame of `rows`, with each `moved` column taken from rows of its own."""
        if self.is_pandas:
            parts = [
                series.to_native().take(moved.get(index, rows)).reset_index(drop=True)
                for index, series in enumerate(self.series)
            ]
            frame = nw.get_native_namespace(self.frame).concat(parts, axis=1)
            return frame.set_axis(self.native.columns, axis=1)
        swapped = [self.series[index][donors] for index, donors in moved.items()]
        return self.frame[rows].with_columns(*swapped).to_native()

    def copy(self) -> "FrameSource":
        duplicate = FrameSource(nw.from_native(self.native).clone().to_native())
        duplicate.blank_lines = self.blank_lines
        return duplicate

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any]]:
        return FrameSource, (self.native,)


Source = ArraySource | FrameSource


def _blank_lines(native: Any) -> int:
    """polars reads blank lines at the end of a file as rows of nulls, which other readers skip.

    Such rows are null throughout, even in a column that has no other null.
    """
    if not nw.dependencies.is_polars_dataframe(native) or native.width < 2:
        return 0
    count = min(native.null_count().row(0))
    return count if count and min(native.tail(count).null_count().row(0)) == count else 0


def per_row(values: Any, source: Source) -> Any:
    """Values given for each row of the user's table, without those of its blank lines."""
    rows = source.shape[0]
    return values[:rows] if values.shape[:1] == (rows + source.blank_lines,) else values


def _boxed(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def open_source(X: Any) -> Source:
    source: Source
    if nw.dependencies.is_pandas_like_dataframe(X) or nw.dependencies.is_pyarrow_table(X):
        source = FrameSource(X)
    elif isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        source = FrameSource(frame.to_native())
    elif isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Collect it first, as with X.collect().")
    else:
        source = ArraySource(_as_array(X))
    if len(source.shape) != 2:
        raise ValueError(
            f"X must be 2-D, rows by columns, but is a {type(X).__name__} of shape "
            f"{source.shape}. Pass an array or a data frame; for one feature, X.reshape(-1, 1)."
        )
    if source.shape[0] < 2 or source.shape[1] < 1:
        raise ValueError(f"X has shape {source.shape}. Pass at least two rows and one column.")
    return source


def _as_array(X: Any) -> Any:
    if isinstance(X, jax.Array) and is_traced(X):
        return X
    if hasattr(X, "toarray"):
        raise TypeError("X is a sparse matrix. Pass X.toarray(), or a sample of its rows.")
    if np.ma.is_masked(X):
        raise TypeError("X is a masked array. Pass X.filled(np.nan) to mark missing values.")
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        return np.array(X, object)  # NumPy would turn the numbers among them into text
    return to_host(X)
