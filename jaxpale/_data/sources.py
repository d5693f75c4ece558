"""The user's table: read into columns, and rebuilt row by row for a model."""

import bisect
import collections
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Int, PyTree

from jaxpale._checks import check_distinct
from jaxpale._data.columns import Column, read_array_column
from jaxpale._data.frames import FrameSource, is_frame
from jaxpale._data.kinds import as_category, kind_of, of_kind, refuse_losses
from jaxpale._engine.devices import is_traced, to_host
from jaxpale._engine.ops import Array, cells_of

# JAX sorts the keys of a dict, but a model may go by `values()`. So their order is kept apart.
KeyOrders = tuple[tuple[Hashable, ...], ...]  # for each dict, parents before their children


class NamedArray(NamedTuple):
    """One array of a structured input. Each number in a row of it is a column."""

    name: str
    start: int  # its first column
    shape: tuple[int, ...]  # of one row

    @property
    def columns(self) -> range:
        return range(self.start, self.start + math.prod(self.shape))

    def label(self, index: Sequence[Any]) -> str:
        return f"{self.name}[{','.join(map(str, index))}]" if index else self.name


class Source(Protocol):
    native: Any
    shape: tuple[int, int]
    named: bool  # whether the labels are the user's own
    library: str | None
    blank_lines: tuple[int, ...]  # the rows that were dropped, by their places among all
    key_orders: KeyOrders

    @property
    def labels(self) -> tuple[Hashable, ...]: ...

    @property
    def arrays(self) -> tuple[NamedArray, ...]:
        """The arrays of a structured input; none for a plain table."""

    def column(self, index: int, name: Hashable, categorical: bool) -> Column: ...

    def values(self, index: int) -> Any:
        """A column as it stands: an array, or a pandas series."""

    def rebuild(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> Any:
        """A new table of `rows`, with each `moved` column taken from rows of its own."""

    def assembled(self, donors: Int[np.ndarray, "passes rows columns"]) -> Iterable[Any]:
        """For each pass, a table with cell (i, j) from row `donors[i, j]`."""

    def with_own_index(self, rows: np.ndarray) -> Any | None:
        """`rows` under the user's row labels, if those say more than a row's number."""

    def copy(self) -> "Source": ...


class ArraySource:
    """An array of rows, or a dict, tuple or list of such arrays."""

    def __init__(
        self, native: PyTree, key_orders: KeyOrders = (), kinds: Sequence[Any] = ()
    ) -> None:
        """`kinds` has, for each array, None or an empty copy of the tensor or frame that it was."""
        self.native, self.key_orders, self.kinds = native, key_orders, kinds
        self.blank_lines: tuple[int, ...] = ()
        self.library: str | None = None
        with_paths, self._structure = jax.tree.flatten_with_path(native)
        self._leaves = [leaf for _, leaf in with_paths]
        self._starts = [0, *np.cumsum([math.prod(a.shape[1:]) for a in self._leaves]).tolist()]
        self.shape = len(self._leaves[0]), self._starts[-1]
        self.named = isinstance(native, Mapping) or hasattr(native, "_fields")
        self.arrays = tuple(
            NamedArray(_array_name(path), start, leaf.shape[1:])
            for (path, leaf), start in zip(with_paths, self._starts, strict=False)
            if path or leaf.ndim > 2
        )

    @functools.cached_property
    def labels(self) -> tuple[Hashable, ...]:
        labels = tuple(
            array.label(index) for array in self.arrays for index in np.ndindex(array.shape)
        ) or tuple(f"x{index}" for index in range(self.shape[1]))
        check_distinct("X", labels)
        return labels

    def _place(self, column: int) -> tuple[int, tuple[Any, ...]]:
        """A column's array, and its index there."""
        leaf = bisect.bisect_right(self._starts, column) - 1
        inner = np.unravel_index(column - self._starts[leaf], self._leaves[leaf].shape[1:])
        return leaf, (slice(None), *inner)

    def column(self, index: int, name: Hashable, categorical: bool) -> Column:
        (leaf, place), values = self._place(index), self.values(index)
        kind = self.kinds[leaf] if self.kinds else None
        if kind is not None and (category := as_category(values, kind, place[1:])) is not None:
            return category.column(0, name, categorical)
        return read_array_column(name, values, categorical)

    def values(self, index: int) -> np.ndarray:
        leaf, place = self._place(index)
        return self._leaves[leaf][place]

    def rebuild(self, rows: np.ndarray, moved: Mapping[int, np.ndarray]) -> PyTree:
        leaves = [leaf.take(rows, axis=0) for leaf in self._leaves]
        for column, donors in moved.items():
            leaf, place = self._place(column)
            leaves[leaf][place] = self._leaves[leaf][place][donors]
        return jax.tree.unflatten(self._structure, leaves)

    def assembled(self, donors: np.ndarray) -> Iterator[PyTree]:
        leaves = (
            gathered(matrix, donors[..., start:end]).reshape(*donors.shape[:2], *leaf.shape[1:])
            for matrix, leaf, (start, end) in zip(
                self._matrices, self._leaves, itertools.pairwise(self._starts), strict=True
            )
        )
        return (
            jax.tree.unflatten(self._structure, of_pass) for of_pass in zip(*leaves, strict=True)
        )

    @functools.cached_property
    def _matrices(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(leaf).reshape(len(leaf), -1) for leaf in self._leaves]

    def as_passed(self, table: PyTree) -> PyTree:
        """A rebuilt table, with the tensors and frames that the user's had."""
        leaves = map(of_kind, jax.tree.leaves(table), self.kinds)
        return jax.tree.unflatten(self._structure, leaves)

    def with_own_index(self, rows: np.ndarray) -> None:
        """Arrays have no row labels."""

    def copy(self) -> "ArraySource":
        arrays = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, self.native)
        return ArraySource(arrays, self.key_orders, self.kinds)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return ArraySource, (self.native, self.key_orders, self.kinds)


def gathered(matrix: Array, donors: Int[np.ndarray, "passes rows columns"]) -> np.ndarray:
    """Passes differ in few columns, so the others are taken once."""
    taken, columns = np.empty(donors.shape, matrix.dtype), np.arange(matrix.shape[1])
    for start in range(0, donors.shape[1], at_once := max(2**16 // len(columns), 1)):  # in cache
        some = slice(start, start + at_once)
        taken[:, some] = cells_of(matrix, donors[0, some], columns)
    differ = np.flatnonzero((donors[1:] != donors[0]).any((0, 1)))
    taken[1:, :, differ] = cells_of(matrix, donors[1:, :, differ], differ)
    return taken


def some_rows(table: Source, rows: np.ndarray) -> Source:
    if isinstance(table, ArraySource):
        return ArraySource(table.rebuild(rows, {}), table.key_orders, table.kinds)
    return FrameSource(table.rebuild(rows, {}))


def _array_name(path: tuple[Any, ...]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return f"x{name}" if not path or isinstance(path[0], jax.tree_util.SequenceKey) else name


def open_source(X: Any, fetch: bool = True, missing: str | None = None) -> Source:
    """A table to explain. `fetch` brings arrays to the host from the devices that they are on."""
    if isinstance(X, ArraySource | FrameSource):
        return X
    source = as_source(X, fetch)
    if isinstance(source, FrameSource) and missing != "level":
        source = source.without_blank_lines()
    if source.shape[0] < 2 or source.shape[1] < 1:
        raise ValueError(f"X has shape {source.shape}. Pass at least two rows and one column.")
    return source


def as_source(X: Any, fetch: bool = True) -> Source:
    """A table of any size."""
    return next(source for read in READERS if (source := read(X, fetch)) is not None)


def _frame_source(X: Any, fetch: bool) -> Source | None:
    if isinstance(X, np.ndarray | jax.Array):
        return None
    if is_frame(X):
        return FrameSource(X)
    if isinstance(nw.from_native(X, pass_through=True), nw.LazyFrame):
        raise TypeError("X is a lazy frame. Collect it first, as with X.collect().")
    return None


def _array_source(X: Any, fetch: bool) -> ArraySource:
    if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        X = {name: X[name] for name in X.dtype.names}
    is_table = isinstance(X, Sequence | Mapping) or hasattr(X, "shape")
    if isinstance(X, Iterable) and not is_table:
        raise TypeError(
            f"X is a {type(X).__name__}, and not a table. If it gives batches, draw rows from "
            "them with jaxpale.sample(X)."
        )
    if not _is_structure(X):
        array = as_array(X, fetch)
        if array.ndim < 2:
            raise ValueError(
                f"X must be 2-D, rows by columns, but is a {type(X).__name__} of shape "
                f"{array.shape}. Pass an array or a data frame; for one feature, X.reshape(-1, 1)."
            )
        return ArraySource(array, kinds=[kind_of(X) if hasattr(X, "new_tensor") else None])
    X = with_plain_dicts(X)
    parts, structure = jax.tree.flatten(X, is_leaf=lambda v: v is not X and holds_numbers(v))
    arrays = jax.tree.unflatten(structure, [as_array(part, fetch) for part in parts])
    for part in parts:
        refuse_losses(part)
    shapes = {_array_name(path): a.shape for path, a in jax.tree.leaves_with_path(arrays)}
    if len({shape[:1] for shape in shapes.values()}) != 1 or () in shapes.values():
        listed = ", ".join(f"{name!r} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The arrays of X must have the same number of rows, but {listed or 'it has none'}. "
            "Put the rows on each array's first axis, and pass anything else in kwargs."
        )
    return ArraySource(arrays, key_orders_of(X), list(map(kind_of, parts)))


# Each returns None for a table that is not of its kind. The last takes anything.
READERS: list[Callable[[Any, bool], Source | None]] = [_frame_source, _array_source]


def holds_numbers(value: object) -> bool:
    """Whether a list holds plain values, perhaps in further lists, and not arrays."""
    while isinstance(value, list) and value and isinstance(value[0], list | tuple):
        value = list(value[0])
    return isinstance(value, list) and bool(value) and not _is_array(value[0])


def _is_array(value: object) -> bool:
    return isinstance(value, Mapping) or getattr(value, "ndim", 0) > 0


def _is_structure(X: Any) -> bool:
    if isinstance(X, list | tuple) and any(map(_is_array, X)):
        shapes = {getattr(item, "shape", None) if _is_array(item) else np.shape(item) for item in X}
        if len(shapes) > 1 or any(shape is None or len(shape) > 1 for shape in shapes):
            return True
        # Flat arrays of one length are a table's rows, unless they are a tuple of a few long ones.
        return isinstance(X, tuple) and len(X[0]) >= 10 * len(X)
    return isinstance(X, Mapping)


def as_array(X: Any, fetch: bool) -> Array:
    if isinstance(X, jax.Array) and (is_traced(X) or not fetch):
        return X
    if isinstance(X, list | tuple) and is_traced(X):
        raise TypeError(
            "X is a sequence of traced 1-D arrays, which would be read as rows. Pass them in a "
            "dict, or give each the shape (rows, 1)."
        )
    if hasattr(X, "toarray"):
        raise TypeError(
            "X is a sparse matrix. Pass X.toarray(), or a sample of its rows. Some models read "
            "absent entries as missing and not as 0, so give yours sparse rows again: "
            "lambda X: model.predict(scipy.sparse.csr_matrix(X))."
        )
    refuse_a_mask("X", X)
    if isinstance(X, list | tuple) and _array_of_rows(X).dtype.kind in "US":
        return np.array(X, object)  # NumPy would turn the numbers among them into text
    array = to_host(X)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def refuse_a_mask(name: str, array: Any) -> None:
    if np.ma.is_masked(array):
        raise TypeError(
            f"{name} is a masked array. Pass {name}.filled(np.nan) to mark missing values."
        )


def _array_of_rows(rows: Sequence[Any]) -> np.ndarray:
    try:
        return np.asarray(rows)
    except ValueError:
        raise ValueError("The rows differ in length. Pad or crop all to one shape.") from None


def with_plain_dicts(table: Any) -> Any:
    """JAX takes other mappings, such as a tokenizer's output, for leaves."""
    if isinstance(table, Mapping) and jax.tree_util.all_leaves([table]):
        table = dict(table)
    if type(table) is dict:
        return {key: with_plain_dicts(part) for key, part in table.items()}
    if type(table) in (list, tuple) and not holds_numbers(table):
        return type(table)(map(with_plain_dicts, table))
    return table


def _gets_sorted(node: object) -> bool:
    return type(node) in (dict, collections.defaultdict)


def key_orders_of(table: PyTree) -> KeyOrders:
    orders: list[tuple[Hashable, ...]] = []
    for node in filter(_gets_sorted, jax.tree.leaves(table, is_leaf=_gets_sorted)):
        orders += [tuple(node), *key_orders_of(list(node.values()))]
    return tuple(orders)


def with_key_orders(table: PyTree, orders: KeyOrders) -> PyTree:
    return _reordered(table, iter(orders)) if orders else table


def sorted_for_good(table: PyTree) -> PyTree:
    """The table as `jit` would hand it on, in dicts that `with_key_orders` leaves alone."""

    def of_node(node: PyTree) -> PyTree:
        if not _gets_sorted(node):
            return node
        return collections.OrderedDict((key, sorted_for_good(node[key])) for key in sorted(node))

    return jax.tree.map(of_node, table, is_leaf=_gets_sorted)


def _reordered(table: PyTree, orders: Iterator[tuple[Hashable, ...]]) -> PyTree:
    def of_node(node: PyTree) -> PyTree:
        if not _gets_sorted(node):
            return node
        return {key: _reordered(node[key], orders) for key in next(orders)}

    return jax.tree.map(of_node, table, is_leaf=_gets_sorted)
