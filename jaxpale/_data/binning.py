"""Edges, bins and positions of a concrete column, with NumPy and in the column's own dtype."""

from typing import Any, NamedTuple

import numpy as np

from jaxpale._data.columns import Column
from jaxpale._data.weights import edge_ranks, plain_ranks


class Binned(NamedTuple):
    """One column's part of `Bins`, before padding."""

    donor: np.ndarray
    offset: np.ndarray
    bin: np.ndarray
    position: np.ndarray
    mean_edge: int


def sorted_rows(column: Column, shuffle: np.ndarray) -> np.ndarray:
    """Rows by rising value, with ties in the order of `shuffle` and missing values last."""
    values = column.sortable[shuffle]
    if values.dtype == np.float32:
        bits = (values + np.float32(0)).view(np.int32)
        key = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)
    elif column.categorical:
        key = values.astype(np.int64)
    else:
        key = np.unique(values, return_inverse=True)[1].astype(np.int64)
    if column.missing.any():
        key[column.missing[shuffle]] = 2**31 - 1
    # Sorting value and place as one integer is several times faster than a stable argsort.
    key <<= 32
    key |= np.arange(len(key))
    key.sort()
    return shuffle[key & 0xFFFFFFFF]


def quantile_ranks(rows: int, bins: int, weight: np.ndarray | None, eps: float) -> np.ndarray:
    """Where the edges lie among the sorted values, with repeats. `weight` is sorted likewise."""
    if weight is None:
        return np.r_[0, plain_ranks(rows, bins, np.arange(1, bins + 1))]
    return np.r_[0, edge_ranks(weight, bins, eps)]


def bin_numbers(
    column: Column, order: np.ndarray, bins: int, weight: np.ndarray | None, eps: float
) -> Binned:
    bin, position = np.full(len(order), -1, np.int16), np.zeros(len(order))
    order = order[: len(order) - np.count_nonzero(column.missing)]
    if weight is not None:
        order = order[weight[order] > 0]
    if len(order) == 0:
        return Binned(np.zeros(1, np.int32), np.zeros(1), bin, position, 0)

    values = column.sortable[order]
    ranks = quantile_ranks(len(order), bins, None if weight is None else weight[order], eps)
    ranks = ranks[np.unique(values[ranks], return_index=True)[1]]
    edges, offset = values[ranks], _above(values[ranks], values[0])
    if len(edges) == 1:
        bin[order] = 0
        return Binned(order[ranks], offset, bin, position, 0)

    sizes = np.diff(np.searchsorted(values, edges[1:], side="right"), prepend=0)
    bin[order] = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes)
    inside = _above(values, np.repeat(edges[:-1], sizes))
    position[order] = inside / np.repeat(_above(edges[1:], edges[:-1]), sizes)
    inside += np.repeat(offset[:-1], sizes)
    mean = np.average(inside, weights=None if weight is None else weight[order])
    mean_edge = int(np.searchsorted(offset, mean * (1 - 1e-12)))
    return Binned(order[ranks], offset, bin, position, mean_edge)


def _above(values: np.ndarray, base: Any) -> np.ndarray:
    """`values - base` as floats, with no overflow or early rounding of integers."""
    if values.dtype.kind == "f":
        return np.subtract(values, base, dtype=float)
    return np.subtract(values, base, dtype=np.uint64, casting="unsafe").astype(float)


def bin_levels(column: Column, level_order: np.ndarray, weight: np.ndarray | None) -> Binned:
    rank = np.argsort(level_order)[column.values]
    donor = np.zeros(len(level_order), np.int32)
    donor[rank] = np.arange(len(rank))
    bin = np.maximum(rank - 1, 0).astype(np.int16)
    if weight is not None:
        bin[weight == 0] = -1
    return Binned(donor, np.arange(len(donor), dtype=float), bin, (rank > 0).astype(float), 0)


def padded(values: np.ndarray, length: int) -> np.ndarray:
    return values[np.minimum(np.arange(length), len(values) - 1)]
