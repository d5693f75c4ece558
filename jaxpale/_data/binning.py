"""Edges, bins and positions of a concrete column, with NumPy and in the column's own dtype."""

from typing import NamedTuple

import numpy as np

from jaxpale._ale.bins import Bins
from jaxpale._ale.edges import EdgeRule, SortedColumn, is_smooth
from jaxpale._data.columns import Column
from jaxpale._engine.sorting import stable_order


class Binned(NamedTuple):
    """One column's part of `Bins`, before padding."""

    donor: np.ndarray
    offset: np.ndarray
    bin: np.ndarray
    position: np.ndarray
    mean_edge: int = 0
    smooth: bool = False


def sorted_rows(column: Column, shuffle: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    """Rows by rising value, ties as in `shuffle`; then missing values; then weights of 0."""
    order = shuffle.take(stable_order(column.sortable.take(shuffle)))
    for last in [column.missing] if weight is None else [column.missing, weight == 0]:
        if last.any():
            order = order[last[order].argsort(stable=True)]
    return order


def count_of(rows: np.ndarray, weight: np.ndarray | None) -> int:
    """How many rows of a mask have any weight."""
    return int(np.count_nonzero(rows if weight is None else rows & (weight > 0)))


def bin_numbers(
    column: Column, order: np.ndarray, rule: EdgeRule, weight: np.ndarray | None, eps: float
) -> Binned:
    bin, position = np.full(len(order), -1, np.int16), np.zeros(len(order))
    order = order[: count_of(~column.missing, weight)]
    if len(order) == 0:
        return Binned(np.zeros(1, np.int32), np.zeros(1), bin, position)

    values = column.sortable.take(order)
    in_order = SortedColumn(values, None if weight is None else weight[order], len(order), eps)
    ranks = np.asarray(rule.ranks(in_order))
    ranks = ranks[np.unique(values[ranks], return_index=True)[1]]
    edges, offset = values[ranks], _above(values[ranks], values[0])
    if len(edges) == 1:
        bin[order] = 0
        return Binned(order[ranks], offset, bin, position)

    ends = values.searchsorted(edges[1:], side="right")
    sizes = np.concatenate([ends[:1], ends[1:] - ends[:-1]])
    bin[order] = np.arange(len(sizes), dtype=np.int16).repeat(sizes)
    inside = _above(values, edges[:-1].repeat(sizes))
    position[order] = inside / _above(edges[1:], edges[:-1]).repeat(sizes)
    if in_order.weight is None:
        mean = (inside.sum() + offset[:-1] @ sizes) / len(order)
    else:
        mean = np.average(inside + offset[:-1].repeat(sizes), weights=in_order.weight)
    mean_edge = int(offset.searchsorted(mean * (1 - 1e-12)))
    smooth = bool(is_smooth(in_order, rule.bins))
    return Binned(order[ranks], offset, bin, position, mean_edge, smooth)


def _above(values: np.ndarray, base: np.ndarray) -> np.ndarray:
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
    return Binned(donor, np.arange(len(donor), dtype=float), bin, (rank > 0).astype(float))


def store(bins: Bins, feature: int, binned: Binned) -> None:
    """Write one feature into `Bins` made of NumPy arrays."""
    edge = np.minimum(np.arange(bins.donor.shape[1]), len(binned.donor) - 1)
    bins.donor[feature] = binned.donor[edge]
    # Only ratios of offsets are taken of times, whose nanoseconds float32 can still hold.
    bins.offset[feature] = binned.offset[edge].clip(max=np.finfo(bins.offset.dtype).max / 4)
    bins.bin[feature], bins.position[feature] = binned.bin, binned.position
    # Rounding must not put a row on an edge.
    below_one = np.nextafter(bins.position.dtype.type(1), 0)
    bins.position[feature][(binned.position < 1) & (binned.position > below_one)] = below_one
    bins.n_bins[feature], bins.mean_edge[feature] = len(binned.donor) - 1, binned.mean_edge
    bins.smooth[feature] = binned.smooth
