"""New rows as a frame of the table's library and dtypes, with every value as it was given."""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._data.frames import FrameSource
from jaxpale._data.sources import Source

TIME_UNITS = "ms", "us", "ns"


def as_frame(rows: Source, places: Sequence[int], form: FrameSource) -> FrameSource:
    library = nw.get_native_namespace(form.frame)
    columns = [_in_library(rows, place, form) for place in places]
    for name, column, like in zip(form.labels, columns, form.series, strict=True):
        _check_zones(name, column.dtype, like.dtype)
    if form.is_pandas:
        natives = [*map(_pandas_column, (c.to_native() for c in columns), form.native.dtypes)]
        frame = library.concat(natives, axis=1).set_axis(form.native.columns, axis=1)
        frame.attrs = form.native.attrs
        return FrameSource(frame)
    both = zip(columns, form.series, strict=True)
    return FrameSource(nw.from_dict({like.name: _cast(column, like) for column, like in both}))


def _in_library(rows: Source, place: int, form: FrameSource) -> nw.Series[Any]:
    series = rows.series[place] if isinstance(rows, FrameSource) else None
    if series is not None and rows.library == form.library:
        return series
    values = np.asarray(rows.values(place)) if series is None else series.to_numpy()
    if values.dtype.kind not in "mM":
        if series is not None and series.null_count():  # NumPy would make floats of integers
            both = zip(series.to_list(), series.is_null().to_list(), strict=True)
            values = [None if is_null else value for value, is_null in both]
        elif not form.is_pandas:  # in an array, NaN is the only way to say null
            is_array = series is None
            values = [None if is_array and value != value else value for value in values.tolist()]
    elif np.datetime_data(values.dtype)[0] not in TIME_UNITS:
        values = values.astype(f"{values.dtype.kind}8[ms]")
    made = nw.new_series("", values, backend=form.frame.implementation)
    zone = None if series is None else getattr(series.dtype, "time_zone", None)
    return made.dt.replace_time_zone("UTC").dt.convert_time_zone(zone) if zone else made


def _check_zones(name: Any, given: Any, expected: Any) -> None:
    if not (isinstance(given, nw.Datetime) and isinstance(expected, nw.Datetime)):
        return
    if (given.time_zone is None) != (expected.time_zone is None):
        raise ValueError(
            f"Column {name!r} has the time zone {given.time_zone} in rows, but "
            f"{expected.time_zone} in X. Give both a time zone, or neither."
        )


def _cast(series: nw.Series[Any], like: nw.Series[Any]) -> nw.Series[Any]:
    """For polars and Arrow."""
    if isinstance(series.dtype, nw.Datetime) and getattr(like.dtype, "time_zone", None):
        series = series.dt.convert_time_zone(like.dtype.time_zone)  # type: ignore[attr-defined]
    native, dtype = series.to_native(), _native_dtype(like)
    with contextlib.suppress(Exception):  # each library has errors of its own
        if like.dtype == nw.Enum:
            native = native.cast(str)
            dtype = type(dtype)(list(dict.fromkeys([*dtype.categories, *native.drop_nulls()])))
        cast = nw.from_native(native.cast(dtype), series_only=True)
        is_same = cast.to_list() == series.to_list()
        if series.dtype.is_temporal():  # Python's own times have no nanoseconds
            is_same &= cast.to_native().cast(_native_dtype(series)).equals(native)
        if is_same or like.dtype.is_float():
            return cast
    return series


def _native_dtype(series: nw.Series[Any]) -> Any:
    native = series.to_native()
    return native.type if series.implementation.is_pyarrow() else native.dtype


def _pandas_column(values: Any, dtype: Any) -> Any:
    pandas = sys.modules["pandas"]
    if isinstance(dtype, pandas.CategoricalDtype):
        return values.astype(object).astype(_with_levels(dtype, values.dropna().astype(object)))
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        cast, known = values.astype(dtype), values.notna()
        is_parsed = dtype.kind == "f" or (dtype.kind == "M" and values.dtype.kind == "O")
        is_same = cast.notna().equals(known) and cast[known].tolist() == values[known].tolist()
        if is_parsed or is_same:
            return cast
    return values


def _with_levels(dtype: Any, levels: Any) -> Any:
    """New levels come last, so that the others keep their codes."""
    new = [level for level in dict.fromkeys(levels) if level not in dtype.categories]
    return type(dtype)([*dtype.categories, *new], dtype.ordered) if new else dtype


def joined_frames(frames: Sequence[Any]) -> Any:
    """One below another, with the same columns. Their categories and units of time may differ."""
    if nw.dependencies.is_pyarrow_table(frames[0]):
        return sys.modules["pyarrow"].concat_tables(frames, promote_options="permissive")
    is_pandas = nw.dependencies.is_pandas_dataframe(frames[0])
    return _joined_pandas(frames) if is_pandas else _joined_polars(frames)


def _joined_pandas(frames: Sequence[Any]) -> Any:
    pandas, dtypes = sys.modules["pandas"], dict[Any, Any]()
    for name, dtype in (item for frame in frames for item in frame.dtypes.items()):
        if isinstance(dtype, pandas.CategoricalDtype):
            dtypes[name] = _with_levels(dtypes.get(name, dtype), dtype.categories)
    parts = [frame.copy(deep=False) for frame in frames]
    for part in parts:
        part.attrs = {}  # which pandas would compare
    joined = pandas.concat([part.astype(dtypes) for part in parts])
    joined.attrs = frames[0].attrs
    return joined


def _joined_polars(frames: Sequence[Any]) -> Any:
    polars, dtypes = sys.modules["polars"], dict[str, Any]()
    for name, dtype in (item for frame in frames for item in frame.schema.items()):
        earlier = dtypes.get(name, dtype)
        if dtype == polars.Enum:
            levels = dict.fromkeys([*earlier.categories, *dtype.categories])
            dtypes[name] = polars.Enum(list(levels))
        elif hasattr(dtype, "time_unit"):  # polars would take the coarser
            dtypes[name] = max(earlier, dtype, key=lambda kind: TIME_UNITS.index(kind.time_unit))
    return polars.concat([frame.cast(dtypes) for frame in frames], how="vertical_relaxed")
