"""Sort every column of a table, for its normal scores. All ways give the same order."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxpale._data.binning import sorted_rows, sorted_rows_of
from jaxpale._data.columns import Column
from jaxpale._data.packing import Matrices
from jaxpale._data.prepared import Layout
from jaxpale._engine.ops import Array, for_each, in_batches, namespace, stop_gradient
from jaxpale._engine.sorting import shuffled
from jaxpale._plans.scores import Scores, rank_stride, shared_scores, short_ranks

T = TypeVar("T")
SHORT = 4_096  # rows, up to which NumPy sorts many columns in one call


def empty_scores(variables: int, rows: int) -> Scores:
    """To write into, with the ranks by variable until `by_rows` turns them."""
    shared = np.empty((variables, -(-rows // rank_stride(rows))), np.float32)
    order = np.empty((variables, rows), np.int32)
    return Scores(order, np.empty(order.shape, np.uint16), shared, np.empty(variables, np.int32))


def write_scores(
    scores: Scores, variable: int, column: Column, order: np.ndarray, weight: np.ndarray | None
) -> None:
    count = np.sum(~column.missing if weight is None else ~column.missing & (weight > 0))
    with np.errstate(all="ignore"):
        parts = order, short_ranks(order), shared_scores(column.sortable[order], count), count
    for stacked, part in zip(scores, parts, strict=True):
        stacked[variable] = part


def by_rows(scores: Scores) -> Scores:
    return scores._replace(rank=scores.rank.T.copy())


def score_columns(columns: list[Column], weight: np.ndarray | None) -> Scores:
    scores = empty_scores(len(columns), len(columns[0].values))
    for variable, column in enumerate(columns):
        write_scores(scores, variable, column, sorted_rows_of(column, weight), weight)
    return by_rows(scores)


def comparable(matrix: Array) -> Array:
    return stop_gradient(matrix.astype(np.uint8) if matrix.dtype == bool else matrix)


def score_matrices(x: Matrices, weight: Array | None, layout: Layout) -> Scores:
    assert layout.packing is not None
    parts = [score_matrix(matrix, weight) for matrix in x]
    return by_rows(joined_in_order(parts, layout.packing.columns))


def score_matrix(matrix: Array, weight: Array | None) -> Scores:
    """Of all its columns, with the ranks by variable."""
    xp, columns, rows = namespace(matrix), comparable(matrix).T, len(matrix)

    def takes_part(values: Array) -> Array:
        return ~xp.isnan(values) & (True if weight is None else weight > 0)

    def one(values: Array) -> Scores:
        order, count = sorted_rows(values, None, weight), takes_part(values).sum(dtype=np.int32)
        shared = shared_scores(values[order], count)
        return Scores(order.astype(np.int32), short_ranks(order), shared, count)

    def many(values: np.ndarray) -> Scores:
        mixed = shuffled(rows).astype(np.int32)
        order = mixed[np.argsort(values[:, mixed], axis=1, stable=True)]
        rank, count = np.empty(order.shape, np.uint16), takes_part(values).sum(1, dtype=np.int32)
        np.put_along_axis(rank, order, np.arange(rows, dtype=np.uint16), axis=1)
        shared = shared_scores(np.take_along_axis(values, order, 1), count)
        return Scores(order, rank, shared, count)

    if xp is np and weight is None and rows <= SHORT:
        return in_batches(many, columns, rows)
    return for_each(one, columns, rows)


def joined_in_order(parts: Sequence[T], indices: Sequence[Sequence[int] | np.ndarray]) -> T:
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(indices))
    return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves)[order], *parts)
