"""Which variables a table has. A variable is a column, or a one-hot group of columns."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpale._checks import as_list, check_distinct, is_integer, listing, suggestion
from jaxpale._data.columns import Column, one_hot_column
from jaxpale._data.dummies import find_dummies
from jaxpale._data.sources import NamedArray, Source


class Variables(NamedTuple):
    column_names: Sequence[Hashable]
    names: Sequence[Hashable]
    of_column: Sequence[int]
    groups: tuple[int, ...]  # the variables that are one-hot groups
    arrays: tuple[NamedArray, ...] = ()
    labels: tuple[Hashable, ...] | None = None  # the table's own, if `column_names` differ
    prefixes: tuple[str, ...] | None = None  # for each group, what its levels' labels leave out

    @property
    def first_columns(self) -> tuple[int, ...]:
        """Each variable's column, or the first of its group."""
        first = {variable: column for column, variable in reversed([*enumerate(self.of_column)])}
        return tuple(first[variable] for variable in range(len(self.names)))

    def columns(self, variable: int) -> list[int]:
        return [column for column, owner in enumerate(self.of_column) if owner == variable]

    def is_consistent(self) -> bool:
        """A stored one may be damaged."""
        columns, owners = len(self.of_column), set(self.of_column)
        return (
            0 < len(set(self.column_names)) <= columns == len(self.column_names)
            and set(self.groups) <= owners == set(range(len(self.names)))
            and len(self.labels or self.of_column) == columns
            and len(self.prefixes or self.groups) == len(self.groups)
            and all(0 <= own.start <= own.columns.stop <= columns for own in self.arrays)
        )

    def locate(self, argument: str, key: Any) -> int:
        """The variable that a name, a column's position or a group's name stands for."""
        for variable in self.groups:
            if key == self.names[variable]:
                return variable
        return self.of_column[locate(argument, key, self.column_names)]

    def locate_all(self, argument: str, keys: Any) -> list[int]:
        """The same for a list, in which an array's name stands for all its columns."""
        located = []
        for key in as_list(keys):
            is_group = any(key == self.names[variable] for variable in self.groups)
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
        raise ValueError(f"X has no column {name!r}. {suggestion(name, source.labels)}")

    def read(self, source: Source, variable: int, categorical: bool) -> Column:
        """One variable of another table."""
        own = [(self.find_column(source, c), self.column_names[c]) for c in self.columns(variable)]
        parts = [source.column(place, name, categorical) for place, name in own]
        if variable not in self.groups:
            return parts[0]
        return one_hot_column(self.names[variable], parts, self.level_labels(variable))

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


def find_variables(
    source: Source, feature_names: Any, one_hot: Any, naming: Iterable[Any]
) -> Variables:
    """`naming` has the other options that can name columns."""
    names = source.labels if feature_names is None else _given_names(source, feature_names)
    if one_hot is not None and not isinstance(one_hot, Mapping):
        raise TypeError(
            f"one_hot is a {type(one_hot).__name__}. Pass a dict such as {{'colour': [3, 4, 5]}}."
        )

    group_of, prefixes = dict[int, Hashable](), []
    is_on_host = not any(isinstance(a, jax.Array) for a in jax.tree.leaves(source.native))
    if one_hot is None and is_on_host:
        for group, (prefix, columns) in find_dummies(source, names, naming).items():
            group_of.update(dict.fromkeys(columns, group))
            prefixes.append(prefix)
    for group, keys in (one_hot or {}).items():
        is_text = isinstance(keys, str) and keys not in names
        is_prefix = is_text and not columns_of_array(keys, names, source.arrays)
        starting = [own for own in names if str(own).startswith(keys)] if is_prefix else []
        prefixes.append(keys if starting else "")
        keys = starting or keys
        columns = [
            column
            for key in as_list(keys)
            for column in columns_of_array(key, names, source.arrays)
            or [locate(f"one_hot[{group!r}]", key, names)]
        ]
        check_distinct(f"one_hot[{group!r}]", [names[column] for column in columns])
        if not columns:
            raise ValueError(f"one_hot[{group!r}] is empty. List the group's indicator columns.")
        if group in names and names.index(group) not in columns:
            raise ValueError(f"one_hot: {group!r} already names a column. Rename the group.")
        check_distinct("one_hot", [names[column] for column in [*group_of, *columns]])
        group_of.update(dict.fromkeys(columns, group))

    owners = [group_of.get(column, name) for column, name in enumerate(names)]
    index = {owner: variable for variable, owner in enumerate(dict.fromkeys(owners))}
    groups = tuple(index[group] for group in dict.fromkeys(group_of.values()))
    of_column = tuple(index[owner] for owner in owners)
    labels = None if names == source.labels else source.labels
    return Variables(names, tuple(index), of_column, groups, source.arrays, labels, tuple(prefixes))


def _given_names(source: Source, given: Any) -> tuple[Hashable, ...]:
    if isinstance(given, Mapping) and source.arrays:
        names = list(source.labels)
        for array, own in given.items():
            columns = next((a.columns for a in source.arrays if a.name == array), None)
            if columns is None:
                known = [own.name for own in source.arrays]
                raise ValueError(
                    f"feature_names: X has no array {array!r}. {suggestion(array, known)}"
                )
            own = as_list(np.ravel(np.array(own, object)))
            _check_one_each(f"feature_names[{array!r}]", own, len(columns), "that array")
            names[columns.start : columns.stop] = own
    else:
        _check_one_each("feature_names", names := as_list(given), source.shape[1], "X")
        _refuse_another_order(source, names)
    check_distinct("feature_names", names)
    return tuple(names)


def _check_one_each(argument: str, names: list[Hashable], columns: int, whose: str) -> None:
    if len(names) != columns:
        raise ValueError(
            f"{argument} has {len(names)} names, but {whose} has {columns} columns. Give one name "
            "for each column."
        )


def _refuse_another_order(source: Source, names: list[Hashable]) -> None:
    if tuple(names) == source.labels:
        return
    if any(list(keys) != sorted(keys) for keys in source.key_orders):  # type: ignore[type-var]
        raise ValueError(
            "feature_names would go to the arrays of X in the order of their sorted keys, "
            f"{listing([own.name for own in source.arrays])}, not in the order that you wrote. "
            "Give them array by array, as in feature_names={'numbers': ['age', 'income']}."
        )
    if source.named and set(names) == set(source.labels):
        raise ValueError(
            "feature_names has the labels of X in another order. It renames the columns by "
            "position, and does not reorder them. To choose their order, pass features."
        )


def merge_groups(columns: list[Column], variables: Variables) -> list[Column]:
    """One `Column` for each variable."""
    merged = dict(zip(variables.of_column, columns, strict=True))
    for group in variables.groups:
        parts = [columns[column] for column in variables.columns(group)]
        merged[group] = one_hot_column(variables.names[group], parts, variables.level_labels(group))
    return list(merged.values())
