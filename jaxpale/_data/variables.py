"""Which variables a table has. A variable is a column, or several that stand for one thing."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpale._checks import as_list, check_distinct, is_integer, suggestion
from jaxpale._data.columns import Column, one_hot_column
from jaxpale._data.encodings import Encoding, Leader
from jaxpale._data.sources import NamedArray, Source


class Variables(NamedTuple):
    column_names: Sequence[Hashable]
    names: Sequence[Hashable]
    of_column: Sequence[int]
    groups: tuple[int, ...]  # the variables that are one-hot groups
    arrays: tuple[NamedArray, ...] = ()
    labels: tuple[Hashable, ...] | None = None  # the table's own, if `column_names` differ
    prefixes: tuple[str, ...] | None = None  # for each group, what its levels' labels leave out
    encodings: tuple[tuple[int, Encoding], ...] = ()  # by variable

    @property
    def first_columns(self) -> tuple[int, ...]:
        """Each variable's column, its leader, or the first of its group."""
        first = {variable: column for column, variable in reversed([*enumerate(self.of_column)])}
        for variable, encoding in self.encodings:
            if isinstance(encoding, Leader):
                first[variable] = self.columns(variable)[encoding.place]
        return tuple(first[variable] for variable in range(len(self.names)))

    @property
    def joined(self) -> tuple[int, ...]:
        """The variables that are not just a column."""
        return (*self.groups, *dict(self.encodings))

    @property
    def derived(self) -> tuple[int, ...]:
        """The encoded variables whose quantity is none of their columns."""
        return tuple(
            variable for variable, encoding in self.encodings if not isinstance(encoding, Leader)
        )

    def followers(self, variable: int) -> list[Hashable]:
        """The other columns of a variable that has a leader."""
        has_leader = isinstance(dict(self.encodings).get(variable), Leader)
        names = [self.column_names[column] for column in self.columns(variable) if has_leader]
        return [name for name in names if name != self.names[variable]]

    def columns(self, variable: int) -> list[int]:
        return [column for column, owner in enumerate(self.of_column) if owner == variable]

    def is_consistent(self) -> bool:
        """A stored one may be damaged."""
        columns, owners = len(self.of_column), set(self.of_column)
        return (
            0 < len(set(self.column_names)) <= columns == len(self.column_names)
            and set(self.joined) <= owners == set(range(len(self.names)))
            and len(self.labels or self.of_column) == columns
            and len(self.prefixes or self.groups) == len(self.groups)
            and all(0 <= array.start <= array.columns.stop <= columns for array in self.arrays)
        )

    def locate(self, argument: str, key: Any) -> int:
        """The variable that a name, a column's position or a group's name stands for."""
        for variable in self.joined:
            if key == self.names[variable]:
                return variable
        return self.of_column[locate(argument, key, self.column_names)]

    def locate_all(self, argument: str, keys: Any) -> list[int]:
        """The same for a list, in which an array's name stands for all its columns."""
        located = []
        for key in as_list(keys):
            is_group = any(key == self.names[variable] for variable in self.joined)
            columns = [] if is_group else columns_of_array(key, self.column_names, self.arrays)
            owners = dict.fromkeys(self.of_column[column] for column in columns)
            located += [*owners] or [self.locate(argument, key)]
        return located

    def level_labels(self, group: int) -> list[Hashable]:
        prefix = self.prefixes[self.groups.index(group)] if self.prefixes else ""
        names = [self.column_names[column] for column in self.columns(group)]
        return [str(name).removeprefix(prefix) for name in names] if prefix else names

    def find_column(self, source: Source, column: int) -> int:
        """Where another table has one of these columns: by label, or without labels by place."""
        name, label = self.column_names[column], (self.labels or self.column_names)[column]
        is_as_wide = source.shape[1] == len(self.column_names)
        if is_as_wide and not source.named:
            return column
        for known in (self.labels or ()) * source.named, self.column_names:
            if known and known[column] in source.labels and (source.named or name == label):
                return source.labels.index(known[column])
        # Names that were only made up say nothing, on either side.
        is_numbered = source.labels == tuple(range(source.shape[1]))
        is_unnamed = self.labels is None and not self.arrays and name == f"x{column}"
        shares_no_name = set(source.labels).isdisjoint(self.column_names)
        if is_as_wide and (is_numbered or is_unnamed) and shares_no_name:
            return column
        raise ValueError(
            f"The table of rows has no column {name!r}. {suggestion(name, source.labels)}"
        )

    def read(self, source: Source, variable: int, categorical: bool) -> Column:
        """One variable of another table."""
        places = [
            (self.find_column(source, c), self.column_names[c]) for c in self.columns(variable)
        ]
        parts = [source.column(place, name, categorical) for place, name in places]
        return self.merged(variable, parts, categorical)

    def merged(self, variable: int, parts: Sequence[Column], categorical: bool) -> Column:
        """From its columns."""
        if variable in self.groups:
            return one_hot_column(self.names[variable], parts, self.level_labels(variable))
        encoding = dict(self.encodings).get(variable, Leader(0))
        return encoding.column(self.names[variable], parts, categorical)

    def explained(self, features: Any) -> tuple[int, ...]:
        if features is None:
            return tuple(range(len(self.names)))
        chosen = tuple(self.locate_all("features", features))
        if not chosen:
            raise ValueError("features is empty. Name at least one column, or leave it out.")
        check_distinct("features", [self.names[variable] for variable in chosen])
        return chosen


def locate(argument: str, key: Any, names: Sequence[Hashable]) -> int:
    """The position that a name or a position stands for."""
    if isinstance(key, bool | np.bool_) and not any(name is bool(key) for name in names):
        raise TypeError(f"{argument} holds {key!r}. Pass names or positions, not a mask.")
    named = names.index(key) if isinstance(key, Hashable) and key in names else None
    placed = int(key) % len(names) if is_integer(key) and -len(names) <= key < len(names) else None
    if named is not None and placed is not None and named != placed:
        raise ValueError(
            f"{argument}: {key} is both the label of the column at position {named} and the "
            f"position of column {names[placed]!r}. Pass feature_names that are strings, and use "
            "those."
        )
    if named is not None:
        return named
    if placed is not None:
        return placed
    if is_integer(key):
        raise ValueError(
            f"{argument}: position {key} is out of range. Pass 0 to {len(names) - 1}, or a name."
        )
    raise ValueError(f"{argument}: there is no column {key!r}. {suggestion(key, names)}")


def columns_of_array(
    key: Any, names: Sequence[Hashable], arrays: tuple[NamedArray, ...]
) -> list[int]:
    """The columns of the array of this name, or of all arrays nested under it."""
    if not arrays or not isinstance(key, str) or key in names:
        return []
    return [c for array in arrays if f"{array.name}.".startswith(f"{key}.") for c in array.columns]
