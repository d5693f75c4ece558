"""Name a table's columns, and find those that are one feature: as declared, or by their values."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpale._checks import as_list, check_distinct, is_integer, listing, suggestion
from jaxpale._data import display
from jaxpale._data.circles import find_circles
from jaxpale._data.dummies import find_dummies
from jaxpale._data.encodings import Encoding, Knots, Leader, is_function_of, points_of
from jaxpale._data.sources import Source
from jaxpale._data.variables import Variables, columns_of_array, locate


class Joint(NamedTuple):
    """The columns of one feature."""

    columns: list[int]
    prefix: str = ""
    encoding: Encoding | None = None  # None for dummies


def column_names(source: Source, given: Any) -> tuple[Hashable, ...]:
    return source.labels if given is None else _given_names(source, given)


def named_columns(options: Iterable[Any], names: Sequence[Hashable]) -> frozenset[int]:
    """Those that the options name, which are therefore not joined to others unasked."""
    named: set[Any] = set(_mentioned(options))
    named |= {names[key] for key in named if is_integer(key) and -len(names) <= key < len(names)}
    return frozenset(column for column, name in enumerate(names) if name in named)


def _mentioned(given: Any) -> Iterator[Hashable]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        yield from [given] * isinstance(given, Hashable)
    elif getattr(given, "dtype", None) != np.dtype(bool):
        for item in as_list(given.values() if isinstance(given, Mapping) else given):
            yield from _mentioned(item)


def find_variables(
    source: Source,
    names: tuple[Hashable, ...],
    one_hot: Any,
    encoded: Any,
    apart: frozenset[int],
    counted: np.ndarray,
) -> Variables:
    """Declared encodings are led by their first column, until `with_orders` has seen them."""
    joints, declared = (
        _declared(argument, given, source, names)
        for argument, given in (("one_hot", one_hot), ("encoded", encoded))
    )
    check_distinct("one_hot and encoded", [*joints, *declared])
    joints |= {name: joint._replace(encoding=Leader(0)) for name, joint in declared.items()}
    taken = [column for joint in joints.values() for column in joint.columns]
    check_distinct("encoded" if declared else "one_hot", [names[column] for column in taken])
    is_on_host = not any(isinstance(a, jax.Array) for a in jax.tree.leaves(source.native))
    if one_hot is None and is_on_host:
        for name, (prefix, columns) in find_dummies(source, names).items():
            if name not in joints and {*apart, *taken}.isdisjoint(columns):
                joints[name] = Joint(columns, prefix)
                taken += columns
    if encoded != {} and is_on_host:
        for name, columns, leader, pair, circle in find_circles(source, names, {*taken}, counted):
            if name not in joints and (apart - {leader}).isdisjoint(columns):
                encoding: Encoding = circle._replace(places=tuple(map(columns.index, pair)))  # type: ignore[arg-type]
                encoding = encoding if leader is None else Leader(columns.index(leader))
                joints[name] = Joint(columns, encoding=encoding)
    return _with_joints(source, names, joints)


def _declared(
    argument: str, given: Any, source: Source, names: tuple[Hashable, ...]
) -> dict[Hashable, Joint]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} is a {type(given).__name__}. Pass a dict such as {{'colour': [3, 4, 5]}}."
        )
    joints = {}
    for name, keys in (given or {}).items():
        entry, is_text = f"{argument}[{name!r}]", isinstance(keys, str) and keys not in names
        is_prefix = is_text and not columns_of_array(keys, names, source.arrays)
        starting = [label for label in names if str(label).startswith(keys)] if is_prefix else []
        columns = [
            column
            for key in as_list(starting or keys)
            for column in columns_of_array(key, names, source.arrays) or [locate(entry, key, names)]
        ]
        check_distinct(entry, [names[column] for column in columns])
        if not columns:
            raise ValueError(f"{entry} is empty. List the feature's columns.")
        if name in names and names.index(name) not in columns:
            raise ValueError(
                f"{argument}: {name!r} already names a column. Rename the group, or list that "
                "column in it."
            )
        joints[name] = Joint(columns, keys if starting else "")
    return joints


def _with_joints(
    source: Source, names: Sequence[Hashable], joints: Mapping[Hashable, Joint]
) -> Variables:
    joint_of = {column: name for name, joint in joints.items() for column in joint.columns}
    owners = [joint_of.get(column, name) for column, name in enumerate(names)]
    index = {owner: variable for variable, owner in enumerate(dict.fromkeys(owners))}
    groups = {index[name]: joint.prefix for name, joint in joints.items() if joint.encoding is None}
    return Variables(
        names,
        tuple(index),
        tuple(index[owner] for owner in owners),
        tuple(groups),
        source.arrays,
        None if names == source.labels else source.labels,
        tuple(groups.values()),
        tuple((index[name], joint.encoding) for name, joint in joints.items() if joint.encoding),
    )


def with_followers(
    source: Source, variables: Variables, followers: Mapping[int, Sequence[int]]
) -> Variables:
    """Each of these variables, which is a column or has a leader, takes in those of its list."""
    gone, joints = {follower for some in followers.values() for follower in some}, {}
    prefixes = dict(zip(variables.groups, variables.prefixes or (), strict=True))
    for variable in (
        candidate for candidate in (*variables.joined, *followers) if candidate not in gone
    ):
        members = [variable, *followers.get(variable, ())]
        columns = sorted(column for member in members for column in variables.columns(member))
        encoding = dict(variables.encodings).get(variable)
        if variable in followers:
            encoding = Leader(columns.index(variables.first_columns[variable]))
        joints[variables.names[variable]] = Joint(columns, prefixes.get(variable, ""), encoding)
    return _with_joints(source, variables.column_names, joints)


def with_orders(
    source: Source,
    variables: Variables,
    declared: Iterable[Hashable],
    shown: Mapping[int, display.Reader],
    counted: np.ndarray,
) -> Variables:
    """An encoded feature is ordered by its display, or else by its angle or its first column."""
    encodings, names = dict(variables.encodings), variables.column_names
    for variable, encoding in variables.encodings:
        name, columns = variables.names[variable], variables.columns(variable)
        labels = [names[column] for column in columns]
        if name not in declared and (name in labels or variable not in shown):
            continue
        parts = [source.column(column, names[column], False).at(counted) for column in columns]
        if name in labels:
            encoding = Leader(labels.index(name))
        elif variable in shown:
            encoding = Knots.of(shown[variable](False).at(counted), points_of(name, parts))
        else:
            encoding = _by_its_angle(source, names, columns, counted) or encoding
        if isinstance(encoding, Knots):
            order, basis = shown[variable](False).at(counted), "its display"
        else:
            order = encoding.column(name, parts, False)
            basis = repr(labels[encoding.place]) if isinstance(encoding, Leader) else "their angle"
        if loose := [
            c for c, part in zip(labels, parts, strict=True) if not is_function_of(order, part)
        ]:
            raise ValueError(
                f"The encoded feature {name!r} has columns that are not functions of {basis}: "
                f"{listing(loose)}. Pass the quantity that they encode, as in "
                f"display={{{name!r}: values}}. If there is none, move them together with groups."
            )
        encodings[variable] = encoding
    return variables._replace(encodings=tuple(encodings.items()))


def _by_its_angle(
    source: Source, names: Sequence[Hashable], columns: list[int], counted: np.ndarray
) -> Encoding | None:
    others = set(range(len(names))).difference(columns)
    for found in find_circles(source, names, others, counted):
        return found.circle._replace(places=tuple(map(columns.index, found.pair)))  # type: ignore[arg-type]
    return None


def _given_names(source: Source, given: Any) -> tuple[Hashable, ...]:
    if isinstance(given, Mapping) and source.arrays:
        names = list(source.labels)
        for array, of_array in given.items():
            columns = next((a.columns for a in source.arrays if a.name == array), None)
            if columns is None:
                known = [named.name for named in source.arrays]
                raise ValueError(
                    f"feature_names: X has no array {array!r}. {suggestion(array, known)}"
                )
            of_array = as_list(np.ravel(np.array(of_array, object)))
            _check_one_each(f"feature_names[{array!r}]", of_array, len(columns), "that array")
            names[columns.start : columns.stop] = of_array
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
            f"{listing([named.name for named in source.arrays])}, not in the order that you wrote. "
            "Give them array by array, as in feature_names={'numbers': ['age', 'income']}."
        )
    if source.named and set(names) == set(source.labels):
        raise ValueError(
            "feature_names has the labels of X in another order. It renames the columns by "
            "position, and does not reorder them. To choose their order, pass features."
        )
