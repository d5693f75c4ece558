"""Groups of columns: by names, by a mask, or as slices of an array."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpale import _checks
from jaxpale._data.sources import NamedArray
from jaxpale._data.variables import Variables
from jaxpale._engine.devices import to_host


class Cells(Sequence[Hashable]):
    """The names of a block of columns in one array. They are spelled only if they are read."""

    def __init__(self, array: NamedArray, block: tuple[range, ...], labels: Sequence[Any]) -> None:
        self.array, self.block, self._labels = array, block, labels

    @property
    def places(self) -> np.ndarray:
        """Among the columns of its array."""
        return np.ravel_multi_index(np.ix_(*self.block), self.array.shape).ravel()

    def __len__(self) -> int:
        return math.prod(map(len, self.block))

    def __iter__(self) -> Iterator[Hashable]:
        return (self._labels[self.array.start + place] for place in self.places)

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def __repr__(self) -> str:
        return _spelled(self.array, self.block)


class JoinedCells(Sequence[Hashable]):
    """The same for blocks in several arrays."""

    def __init__(self, parts: Sequence[Sequence[Hashable]]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __iter__(self) -> Iterator[Hashable]:
        return itertools.chain(*self.parts)

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Grid(NamedTuple):
    """How slices lie in their array."""

    axes: tuple[int, ...]
    edges: tuple[tuple[int, ...], ...]  # along each axis, where each slice starts and the last ends
    is_named: bool  # by the user

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)


class Slices(Mapping[Hashable, Sequence[Hashable]]):
    """Groups of columns by name, which remember their grid."""

    def __init__(self, groups: Mapping[Hashable, Sequence[Hashable]], grid: Grid) -> None:
        self._groups, self.grid = groups, grid

    def __getitem__(self, name: Hashable) -> Sequence[Hashable]:
        return self._groups[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return f"Slices({_checks.listing(list(self), 4)})"


def cut(variables: Variables, arrays: Any, axis: Any, size: Any, names: Any) -> Slices:
    """Several arrays are cut alike, and each slice holds its part of all."""
    listed = _checks.as_list(arrays) or [None]
    first, *others = (_cut_one(variables, name, axis, size, names) for name in listed)
    if not others:
        return first
    if any(other.grid.edges != first.grid.edges for other in others):
        raise ValueError(
            f"slices: the arrays {_checks.listing(listed)} differ in length along axis={axis!r}. "
            "Cut them one at a time."
        )
    parts = zip(first.values(), *(other.values() for other in others), strict=True)
    return Slices(dict(zip(first, map(JoinedCells, parts), strict=True)), first.grid)


def _cut_one(variables: Variables, name: Any, axis: Any, size: Any, names: Any) -> Slices:
    array = _find_array("slices", variables, name)
    axes = [_checked_axis(array, given) for given in _checks.as_list(axis)]
    _checks.check_distinct("axis", axes)
    sizes = [_checks.check_count("size", given) for given in _checks.as_list(size)]
    if not axes or len(sizes) not in (1, len(axes)):
        raise ValueError(
            f"slices of {array.name!r} got axis={axis!r} and size={size!r}. Pass at least one "
            "axis, and one size or a size for each."
        )
    size_of = dict(zip(axes, itertools.cycle(sizes)))
    edges = [(*range(0, n, size_of.get(along, n)), n) for along, n in enumerate(array.shape)]
    blocks = list(itertools.product(*(map(range, cuts, cuts[1:]) for cuts in edges)))
    labels = (
        [_spelled(array, block) for block in blocks] if names is None else _checks.as_list(names)
    )
    if len(labels) != len(blocks):
        raise ValueError(
            f"names has {len(labels):,} entries, but {array.name!r} is cut into {len(blocks):,} "
            "slices. Give one name for each."
        )
    _checks.check_distinct("names", labels)
    cells = (Cells(array, block, variables.column_names) for block in blocks)
    grid = Grid(
        tuple(sorted(axes)), tuple(edges[along] for along in sorted(axes)), names is not None
    )
    return Slices(dict(zip(labels, cells, strict=True)), grid)


def _checked_axis(array: NamedArray, axis: Any) -> int:
    if not (_checks.is_integer(axis) and -len(array.shape) <= axis < len(array.shape)):
        raise ValueError(
            f"slices of {array.name!r}: axis {axis!r} is out of range, as a row has the shape "
            f"{array.shape}. Count the axes of one row from 0, without the axis of rows."
        )
    return int(axis) % len(array.shape)


def _spelled(array: NamedArray, block: tuple[range, ...]) -> str:
    parts = [
        str(span.start)
        if len(span) == 1
        else ":"
        if len(span) == n
        else f"{span.start}:{span.stop}"
        for span, n in zip(block, array.shape, strict=True)
    ]
    return array.label(parts)


def _find_array(argument: str, variables: Variables, name: Any) -> NamedArray:
    """A plain table is one array, called "x"."""
    whole = NamedArray("x", 0, (len(variables.of_column),))
    arrays = {array.name: array for array in variables.arrays or [whole]}
    if name is None and len(arrays) > 1:
        raise ValueError(
            f"{argument}: X has the arrays {_checks.listing(list(arrays))}. Say which one is "
            "meant, as in slices(X, name, axis=0) or {name: mask}."
        )
    if name is not None and name not in arrays:
        raise ValueError(
            f"{argument}: X has no array {name!r}. {_checks.suggestion(name, list(arrays))}"
        )
    return arrays[next(iter(arrays)) if name is None else name]


def locate_groups(groups: Any, variables: Variables) -> dict[Hashable, np.ndarray]:
    """Each group's variables."""
    if not isinstance(groups, Mapping):
        raise TypeError(
            f"groups is a {type(groups).__name__}. Pass a dict such as {{'size': ['a', 'b']}}, or "
            "the result of jaxpale.slices."
        )
    owner, members = np.asarray(variables.of_column), {}
    for name, given in groups.items():
        argument = f"groups[{name!r}]"
        columns = _columns_in_arrays(argument, given, variables)
        located = variables.locate_all(argument, given) if columns is None else owner[columns]
        if len(located) == 0:
            raise ValueError(f"{argument} is empty. Give it at least one column.")
        if columns is None and _is_mask_of_numbers(given):
            raise ValueError(
                f"{argument} has positions 0 and 1 more than once. If it is a mask, pass booleans."
            )
        members[name] = np.unique(located)
    return members


def _columns_in_arrays(argument: str, given: Any, variables: Variables) -> np.ndarray | None:
    """None for a list of names or positions."""
    if isinstance(given, JoinedCells):
        return np.hstack([_columns_in_arrays(argument, part, variables) for part in given.parts])  # type: ignore[misc]
    if isinstance(given, Cells):
        array = _find_array(argument, variables, given.array.name)
        _check_shape(argument, "was cut from rows", given.array.shape, array)
        if not variables.arrays:
            _check_order(argument, "was cut from a table that has", given._labels, variables)
        return array.start + given.places
    if not isinstance(given, Mapping) and not _is_mask(given, variables):
        return None
    columns = [np.zeros(0, int)]
    for name, mask in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if hasattr(mask, "index") and hasattr(mask, "iloc"):
            _check_order(argument, "is a mask whose index has", mask.index.tolist(), variables)
        array, mask = _find_array(argument, variables, name), to_host(mask)
        if mask.dtype != bool:
            raise TypeError(f"{argument} has a mask of {mask.dtype}. Pass booleans.")
        _check_shape(argument, "has a mask", mask.shape, array)
        columns.append(array.start + np.flatnonzero(mask))
    return np.concatenate(columns)


def _is_mask(given: Any, variables: Variables) -> bool:
    axes = getattr(given, "ndim", int(isinstance(given, list)))
    if axes != 1:
        return axes > 1
    items = np.ravel(np.array(_checks.as_list(given), object))
    is_boolean = len(items) > 0 and all(isinstance(item, bool | np.bool_) for item in items)
    # The dummies of a boolean column are labelled False and True.
    return is_boolean and not any(isinstance(name, bool) for name in variables.column_names)


def _is_mask_of_numbers(given: Any) -> bool:
    items = _checks.as_list(given)
    are_bits = all(map(_checks.is_integer, items)) and set(items) <= {0, 1}
    return are_bits and len(set(items)) < len(items)


def _check_order(argument: str, what: str, labels: Sequence[Any], variables: Variables) -> None:
    in_table = tuple(variables.labels or variables.column_names)
    if tuple(labels) != in_table and set(labels) == set(in_table):
        raise ValueError(
            f"{argument} {what} the columns of X in another order. Make it from this X, or list "
            "the columns by name."
        )


def _check_shape(argument: str, what: str, shape: tuple[int, ...], array: NamedArray) -> None:
    if shape != array.shape:
        raise ValueError(
            f"{argument} {what} of shape {shape}, but a row of {array.name!r} has the shape "
            f"{array.shape}. Make it for one row of this X."
        )


def joined_sets(links: Iterable[tuple[int, int]]) -> list[np.ndarray]:
    """The sets of variables that these links join, directly or through others."""
    if not (links := list(links)):
        return []
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    sets = DisjointSet(itertools.chain(*links))
    for first, second in links:
        sets.merge(first, second)
    return [np.array(members) for members in sorted(map(sorted, sets.subsets()))]
