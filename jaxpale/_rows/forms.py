"""New rows in the form of the explained table: its container, names, order, dtypes and levels.

A value that its column's dtype cannot hold, such as 2.5 among integers, is left as it is.
"""

import contextlib
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._data.frames import FrameSource
from jaxpale._data.sources import ArraySource, Source, as_source
from jaxpale._data.variables import Variables
from jaxpale._engine.devices import to_host

Dtypes = tuple[Any, ...] | None  # see `described`


def open_rows(rows: Any, variables: Variables) -> Source:
    if getattr(rows, "ndim", 2) < 2:
        raise ValueError("rows has one axis. Pass a table even for one row, as in X[:1].")
    is_flat = isinstance(rows, tuple) and all(getattr(own, "ndim", 0) == 1 for own in rows)
    # So short a tuple of columns would pass for a tuple of rows.
    is_columns = is_flat and variables.arrays
    source = ArraySource(tuple(map(to_host, rows))) if is_columns else as_source(rows)
    if source.shape[0] == 0:
        raise ValueError("rows is empty. Pass at least one row, as in X[:1].")
    return source


def index_of(rows: Source) -> Any:
    return rows.native.index if isinstance(rows, FrameSource) and rows.is_pandas else None


def in_form(rows: Source, variables: Variables, form: Source | None) -> Source:
    """`form` is any part of the table. Without it, only the columns' order can be restored."""
    places, names = _places(rows, variables), variables.column_names
    if isinstance(rows, FrameSource):
        rows, places = rows.with_columns(list(places)), range(len(places))
    if form is None and places == range(rows.shape[1]):
        return rows
    if form is None:
        raise ValueError(
            "The rows have other arrays than X had. Pass the same arrays, in the same shapes."
        )
    if isinstance(form, FrameSource):
        return _as_frame(rows, places, names, form)
    assert isinstance(form, ArraySource)
    leaves, structure = jax.tree.flatten(form.native)
    if isinstance(rows, ArraySource) and rows.arrays == form.arrays:
        parts = jax.tree.leaves(rows.native)
    else:
        spans = [own.columns for own in form.arrays] or [range(len(places))]
        parts = [_side_by_side([rows.values(places[c]) for c in span]) for span in spans]
    parts = [
        _cast(part.reshape(len(part), *leaf.shape[1:]), leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return ArraySource(jax.tree.unflatten(structure, parts), form.key_orders, form.kinds)


def _places(rows: Source, variables: Variables) -> Sequence[int]:
    """Where the rows have each of the table's columns."""
    width = len(variables.of_column)
    if rows.named and not (rows.arrays and rows.arrays == variables.arrays):
        return [variables.find_column(rows, column) for column in range(width)]
    shapes = [[own.shape for own in side.arrays] for side in (rows, variables)]
    is_flat = all(shape == () for side in shapes for shape in side)
    if rows.shape[1] != width or (shapes[0] != shapes[1] and not is_flat):
        found, wanted = shapes[0] or [rows.shape[1:]], shapes[1] or [(width,)]
        raise ValueError(
            f"A row has {rows.shape[1]:,} columns in the shapes {found}, but X had {width:,} in "
            f"{wanted}. Pass the same arrays, in the same shapes."
        )
    return range(width)


def _side_by_side(columns: list[Any]) -> np.ndarray:
    arrays = list(map(np.asarray, columns))
    are_numbers = all(own.dtype.kind in "biuf" for own in arrays)
    return np.stack(arrays, axis=1, dtype=None if are_numbers or len(arrays) == 1 else object)


def _cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        cast = values.astype(dtype)
        is_same = (cast.astype(values.dtype) == values) | (cast != cast) & (values != values)
        if (dtype.kind == "f" and values.dtype.kind in "fO") or is_same.all():
            return cast
    return values


def _as_frame(
    rows: Source, places: Sequence[int], names: Sequence[Hashable], form: FrameSource
) -> Source:
    library = nw.get_native_namespace(form.frame)
    if form.is_pandas:
        series = [library.Series(rows.values(place)) for place in places]
        columns = [*map(_pandas_column, series, form.native.dtypes)]
        return FrameSource(library.concat(columns, axis=1).set_axis(form.native.columns, axis=1))
    if rows.library == form.library and rows.native.schema == form.native.schema:
        return rows
    series = []
    for place, like in zip(places, form.series, strict=True):
        values = [None if own != own else own for own in rows.values(place).tolist()]
        own = nw.new_series(like.name, values, backend=library)
        with contextlib.suppress(Exception):  # each library has errors of its own
            cast = own.cast(like.dtype)
            own = cast if like.dtype.is_float() or cast.to_list() == values else own
        series.append(own)
    return FrameSource(nw.from_dict({own.name: own for own in series}))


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
    """One below another. Their categories may differ."""
    if nw.dependencies.is_pandas_dataframe(frames[0]):
        pandas, dtypes = sys.modules["pandas"], dict[Any, Any]()
        for frame in frames:
            for name, dtype in frame.dtypes.items():
                if isinstance(dtype, pandas.CategoricalDtype):
                    dtypes[name] = _with_levels(dtypes.get(name, dtype), dtype.categories)
        return pandas.concat([frame.astype(dtypes) for frame in frames])
    if nw.dependencies.is_pyarrow_table(frames[0]):
        return sys.modules["pyarrow"].concat_tables(frames, promote_options="permissive")
    polars, levels = sys.modules["polars"], dict[str, list[str]]()
    for name, dtype in (item for frame in frames for item in frame.schema.items()):
        if dtype == polars.Enum:
            levels[name] = list(dict.fromkeys([*levels.get(name, ()), *dtype.categories]))
    enums = {name: polars.Enum(own) for name, own in levels.items()}
    return polars.concat([frame.cast(enums) for frame in frames], how="vertical_relaxed")


def joined(table: Source, rows: Source) -> Source:
    """The table with the rows below it. They are in its form."""
    if isinstance(table, FrameSource):
        return FrameSource(joined_frames([table.native, rows.native]))
    assert isinstance(table, ArraySource)
    both = jax.tree.map(lambda *parts: np.concatenate(parts), table.native, rows.native)
    return ArraySource(both, table.key_orders, table.kinds)


def some_rows(table: Source, rows: np.ndarray) -> Source:
    if isinstance(table, ArraySource):
        return ArraySource(table.rebuild(rows, {}), table.key_orders, table.kinds)
    return FrameSource(table.rebuild(rows, {}))


def described(form: Source, variables: Variables, explained: Sequence[int]) -> Dtypes:
    """What a file holds of a plain array's or a pandas frame's form: each column's dtype.

    A category's is its levels and whether they are ordered, unless its column was left out.
    """
    if isinstance(form, ArraySource):
        is_plain = not form.arrays and form.native.dtype.kind in "biuf"
        return (str(form.native.dtype),) if is_plain else None
    if form.library != "pandas":
        return None

    def of(dtype: Any, variable: int) -> Any:
        if dtype.name != "category":
            return str(dtype)
        levels = tuple(dtype.categories.tolist()), bool(dtype.ordered)
        return levels if variable in explained else None

    return tuple(map(of, form.native.dtypes, variables.of_column))


def from_description(dtypes: Dtypes, variables: Variables, library: str | None) -> Source | None:
    if dtypes is None or (library is not None and "pandas" not in sys.modules):
        return None
    if library is None:
        return ArraySource(np.zeros((0, len(variables.of_column)), dtypes[0]))
    pandas = sys.modules["pandas"]
    dtypes = tuple(
        own if isinstance(own, str) else pandas.CategoricalDtype(*own or ((),)) for own in dtypes
    )
    frame = pandas.concat([pandas.Series([], dtype=own) for own in dtypes], axis=1)
    return FrameSource(frame.set_axis(list(variables.labels or variables.column_names), axis=1))
