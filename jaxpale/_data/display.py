"""`display`: the table in the units and labels that people know. It never changes an importance."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._checks import listing, suggestion
from jaxpale._data.columns import Column
from jaxpale._data.frames import FrameSource, is_frame
from jaxpale._data.sources import ArraySource, Source, as_source, refuse_a_mask, some_rows
from jaxpale._data.variables import Variables, columns_of_array
from jaxpale._engine.devices import is_traced, to_host

Reader = Callable[[bool], Column]  # reads one column of it, as levels or not
Opened = Source | dict[Hashable, Source] | None


def open_display(display: Any, source: Source) -> Opened:
    if display is None:
        return None
    if is_traced(list(display.values()) if isinstance(display, Mapping) else display):
        raise TypeError("display is traced. Call jaxpale.prepare(X, display=...) outside jit.")
    if isinstance(display, Mapping):
        return {key: _open_entry(f"display[{key!r}]", v, source) for key, v in display.items()}
    if not is_frame(display) and np.ndim(display) < 2:
        raise TypeError(
            f"display is a {type(display).__name__} with no columns. Pass a frame, or a dict such "
            "as {'age': age_in_years}."
        )
    return _with_the_same_rows("display", as_source(display), source)


def _open_entry(name: str, values: Any, source: Source) -> Source:
    if isinstance(
        series := nw.from_native(values, pass_through=True, allow_series=True), nw.Series
    ):
        return _with_the_same_rows(name, FrameSource(series.alias("shown").to_frame()), source)
    refuse_a_mask(name, values)
    array = np.array(values, object) if isinstance(values, list) else to_host(values)
    if array.ndim == 0:
        raise TypeError(f"{name} is a {type(values).__name__}. Pass one value for each row of X.")
    return _with_the_same_rows(name, ArraySource(array.reshape(len(array), -1)), source)


def _with_the_same_rows(name: str, shown: Source, source: Source) -> Source:
    if source.blank_lines and shown.shape[0] == source.shape[0] + len(source.blank_lines):
        return some_rows(shown, np.delete(np.arange(shown.shape[0]), source.blank_lines))
    if shown.shape[0] != source.shape[0]:
        raise ValueError(
            f"{name} has {shown.shape[0]:,} rows, but X has {source.shape[0]:,}. Pass the same "
            "rows, in the same order."
        )
    return shown


def names_by_position(shown: Opened, source: Source) -> tuple[Hashable, ...] | None:
    """If X has no names of its own, a display of as many columns names them."""
    if shown is None or source.named:
        return None
    if isinstance(shown, dict):
        labels = tuple(shown)
        if any(entry.shape[1] > 1 for entry in shown.values()):
            return None
    elif not shown.named:
        return None
    else:
        labels = shown.labels
    by_name = set(labels) <= {*source.labels, *range(source.shape[1])}
    return labels if len(labels) == source.shape[1] and not by_name else None


def match(shown: Opened, source: Source, variables: Variables) -> dict[int, Reader]:
    """For each variable that the display covers, how to read its column."""
    if shown is None:
        return {}
    places: dict[Hashable, tuple[Source, int]] = {}
    if isinstance(shown, dict):
        for key, entry in shown.items():
            columns = columns_of_array(key, variables.column_names, variables.arrays)
            names = [variables.column_names[column] for column in columns]
            names = names or [variables.names[variables.locate("display", key)]]
            if len(names) != entry.shape[1]:
                raise ValueError(
                    f"display[{key!r}] has {entry.shape[1]} values a row, but X has {len(names)} "
                    "there. Pass an array of the same shape."
                )
            places |= {name: (entry, index) for index, name in enumerate(names)}
    else:
        by_name = shown.named and set(shown.labels) & {*variables.names, *variables.column_names}
        by_position = shown.shape[1] == source.shape[1] and not (shown.named and source.named)
        if not by_name and not by_position:
            raise ValueError(
                f"display has the columns {listing(shown.labels)}, and X has none of them. Name "
                f"them as in X. {suggestion(shown.labels[0], variables.names)}"
            )
        labels = shown.labels if by_name else variables.column_names
        places = {label: (shown, index) for index, label in enumerate(labels)}
    return {
        variable: functools.partial(places[name][0].column, places[name][1], name)
        for variable, name in enumerate(variables.names)
        if name in places
    }


def shown_column(name: Hashable, column: Column, read: Reader, rows: np.ndarray) -> Column:
    """The column with the display's values or labels. `rows` are the display's rows that count."""
    shown = read(column.categorical).at(rows)
    if shown.fault is not None:
        raise TypeError(f"display: {shown.fault}")
    if column.labels is not None:
        assert shown.labels is not None
        label_of = np.zeros(len(column.labels), int)
        label_of[column.values] = shown.values
        if (differs := label_of[column.values] != shown.values).any():
            level = column.labels[column.values[differs.argmax()]]
            raise ValueError(
                f"display has several labels for the level {level!r} of {name!r}. Pass one label "
                "to a level, with the rows in the order of X."
            )
        return dataclasses.replace(column, labels=tuple(shown.labels[code] for code in label_of))
    if shown.categorical:
        raise ValueError(
            f"display has labels for {name!r}, which is numeric in X. List it in categorical, or "
            "pass numbers."
        )
    _check_monotone(name, column, shown)
    return shown


def _check_monotone(name: Hashable, column: Column, shown: Column) -> None:
    if (lacking := shown.missing & ~column.missing).any():
        raise ValueError(
            f"display lacks {name!r} in {np.count_nonzero(lacking):,} rows where X has it, first "
            f"in row {lacking.argmax()}. Fill those as X was filled."
        )
    in_table, other = column.sortable[~column.missing], shown.sortable[~column.missing]
    if len(in_table) == 0 or in_table.min() == in_table.max():
        return
    # Rounding may have merged values in X, so ties there may go either way.
    order = np.argsort(in_table)
    in_table, other = in_table[order], other[order]
    starts = np.flatnonzero(np.r_[True, in_table[1:] != in_table[:-1]])
    low, high = np.minimum.reduceat(other, starts), np.maximum.reduceat(other, starts)
    if (high[:-1] <= low[1:]).all() == (low[:-1] >= high[1:]).all():
        raise ValueError(
            f"display must rise or fall with {name!r}, but does neither. Pass the same rows in the "
            "same order as X, or list the feature in categorical."
        )
