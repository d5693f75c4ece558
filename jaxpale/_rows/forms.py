"""New rows in the form of the explained table: its container, names, order, dtypes and levels.

A value that its column's dtype cannot hold, such as 2.5 among integers, is left as it is.
"""

import contextlib
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxpale._data.frames import FrameSource
from jaxpale._data.sources import ArraySource, Source, as_source
from jaxpale._data.variables import Variables
from jaxpale._engine.devices import to_host
from jaxpale._rows.frames import as_frame, joined_frames

Dtypes = tuple[Any, ...] | None  # see `described`


def open_rows(rows: Any, variables: Variables) -> Source:
    values = list(rows.values()) if isinstance(rows, Mapping) else rows
    is_one_row = isinstance(values, list | tuple) and any(map(np.isscalar, values))
    if is_one_row or getattr(rows, "ndim", 2) < 2:
        raise ValueError(
            "rows is one row, and not a table. Pass a table of one row, as in X[:1] or "
            "X.iloc[[7]], or put each value of a dict in a list."
        )
    if isinstance(rows, list) and rows and isinstance(rows[0], Mapping) and not variables.arrays:
        raise TypeError("rows is a list of dicts. Pass a table, as in pandas.DataFrame(rows).")
    is_flat = isinstance(rows, tuple) and all(getattr(part, "ndim", 0) == 1 for part in rows)
    # So short a tuple of columns would pass for a tuple of rows.
    is_columns = is_flat and variables.arrays
    try:
        source = ArraySource(tuple(map(to_host, rows))) if is_columns else as_source(rows)
    except (TypeError, ValueError) as error:
        error.add_note("This is about the argument rows, which is read as X is.")
        raise
    if source.shape[0] == 0:
        raise ValueError("rows is empty. Pass at least one row, as in X[:1].")
    return source


def index_of(rows: Source) -> Any:
    return rows.native.index if isinstance(rows, FrameSource) and rows.is_pandas else None


def in_form(rows: Source, variables: Variables, form: Source | None) -> Source:
    """`form` is any part of the table. Without it, only the columns' order can be restored."""
    places = _places(rows, variables)
    if isinstance(rows, FrameSource):
        rows, places = rows.with_columns(list(places)), range(len(places))
    if form is None and places == range(rows.shape[1]):
        return rows
    if form is None:
        raise ValueError(
            "The rows have other arrays than X had. Pass the same arrays, in the same shapes."
        )
    if isinstance(form, FrameSource):
        return as_frame(rows, places, form)
    assert isinstance(form, ArraySource)
    leaves, structure = jax.tree.flatten(form.native)
    if isinstance(rows, ArraySource) and rows.arrays == form.arrays:
        parts = jax.tree.leaves(rows.native)
    else:
        spans = [array.columns for array in form.arrays] or [range(len(places))]
        parts = [_side_by_side([rows.values(places[c]) for c in span]) for span in spans]
    parts = [
        _cast(part.reshape(len(part), *leaf.shape[1:]), leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return ArraySource(jax.tree.unflatten(structure, parts), form.key_orders, form.kinds)


def _places(rows: Source, variables: Variables) -> Sequence[int]:
    """Where the rows have each of the table's columns."""
    width = len(variables.of_column)
    shape_of = {array.name: array.shape for array in variables.arrays}
    for array in rows.arrays:
        if array.shape != (wanted := shape_of.get(array.name, array.shape)) and wanted:
            raise ValueError(
                f"In rows, a row of {array.name!r} has the shape {array.shape}, but in X it had "
                f"{wanted}. Pad or crop it, to pass the same arrays in the same shapes."
            )
    if rows.named and not (rows.arrays and rows.arrays == variables.arrays):
        return [variables.find_column(rows, column) for column in range(width)]
    shapes = [[array.shape for array in side.arrays] for side in (rows, variables)]
    is_flat = all(shape == () for side in shapes for shape in side)
    if rows.shape[1] != width or (shapes[0] != shapes[1] and not is_flat):
        found, expected = shapes[0] or [rows.shape[1:]], shapes[1] or [(width,)]
        raise ValueError(
            f"A row has {rows.shape[1]:,} columns in the shapes {found}, but X had {width:,} in "
            f"{expected}. Pass the same arrays in the same shapes, padded or cropped if need be."
        )
    return range(width)


def _side_by_side(columns: list[Any]) -> np.ndarray:
    arrays = list(map(np.asarray, columns))
    if len({array.dtype for array in arrays}) == 1 or all(a.dtype.kind in "biuf" for a in arrays):
        return np.stack(arrays, axis=1)
    # As objects, NumPy would make integers of nanoseconds.
    objects = [np.fromiter(a, object) if a.dtype.kind in "mM" else a for a in arrays]
    return np.stack(objects, axis=1, dtype=object)


def _cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        cast = values.astype(dtype)
        is_same = (cast.astype(values.dtype) == values) | (cast != cast) & (values != values)
        if (dtype.kind == "f" and values.dtype.kind in "fO") or is_same.all():
            return cast
    return values


def joined(table: Source, rows: Source) -> Source:
    """The table with the rows below it. They are in its form."""
    if isinstance(table, FrameSource):
        return FrameSource(joined_frames([table.native, rows.native]))
    assert isinstance(table, ArraySource)
    both = jax.tree.map(lambda *parts: np.concatenate(parts), table.native, rows.native)
    return ArraySource(both, table.key_orders, table.kinds)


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
        dtype if isinstance(dtype, str) else pandas.CategoricalDtype(*dtype or ((),))
        for dtype in dtypes
    )
    frame = pandas.concat([pandas.Series([], dtype=dtype) for dtype in dtypes], axis=1)
    return FrameSource(frame.set_axis(list(variables.labels or variables.column_names), axis=1))
