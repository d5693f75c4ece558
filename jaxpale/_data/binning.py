"""Edges, bins and positions of one column, in the column's own dtype."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxpale._ale import safe_divide
from jaxpale._ale.bins import Bins, distinct_first
from jaxpale._ale.edges import EdgeRule, SortedColumn, is_smooth
from jaxpale._data.columns import Column
from jaxpale._engine.ops import Array, namespace, set_at, sum_by
from jaxpale._engine.sorting import group_by, shuffled, sort_by


def sorted_rows(values: Array, missing: Array | None, weight: Array | None) -> Int[Array, " rows"]:
    """Rows by rising value, ties shuffled; then missing values; then weights of 0."""
    order = sort_by(namespace(values).asarray(shuffled(len(values))), values)
    for last in missing, None if weight is None else weight <= 0:
        if last is not None:
            order = group_by(order, last.astype(np.int32), 1)
    return order


def sorted_rows_of(column: Column, weight: np.ndarray | None) -> np.ndarray:
    missing = column.missing if column.missing.any() else None
    return np.asarray(sorted_rows(column.sortable, missing, weight))


def bin_numbers(
    values: Array,
    missing: Array,
    order: Array,
    weight: Array | None,
    eps: float,
    rule: EdgeRule,
    edges: int,
    with_spur: bool,
) -> Bins:
    """A numeric feature's bins, padded to so many `edges`. `eps` is the weights' precision."""
    xp, floats = namespace(values), jax.dtypes.canonicalize_dtype(float)
    weighs = True if weight is None else weight > 0
    count = xp.count_nonzero(~missing & weighs)
    counted = xp.arange(len(order)) < count
    mass = None if weight is None else xp.where(counted, weight[order], 0)
    column = SortedColumn(values[order], mass, count, eps)

    ranks = rule.ranks(column)
    distinct, n_bins = distinct_first(column.values[ranks], edges)
    edge, donor = column.values[ranks[distinct]], order[ranks[distinct]]

    x, slot = xp.where(counted, column.values, edge[-1]), xp.arange(len(order))
    bin = xp.cumsum(sum_by(xp.searchsorted(x, edge[1:], "right"), len(x)))
    width = _above(edge[1:], edge[:-1])
    inside, limits = _above(x, edge[bin]), jnp.finfo(floats)
    # Only the values themselves may put a row on an edge, and never rounding.
    position = xp.fmin(
        xp.fmax(inside / xp.where(width, width, 1)[bin], limits.tiny), 1 - limits.epsneg
    )
    position = xp.where(x > edge[0], xp.where(x < edge[1:][bin], position, 1), 0)

    # In `order`, the rows that lack a value come next after those that have one.
    lacking, spur = xp.count_nonzero(missing & weighs), xp.maximum(n_bins, 1)
    spur_ends = count + lacking * (with_spur & (count > 0))
    bin = xp.where(counted, bin, xp.where(slot < spur_ends, spur, -1))
    donor = xp.where((xp.arange(edges) > spur) & (spur_ends > count), order[count % len(x)], donor)

    offset = xp.nan_to_num(_above(edge, edge[0]))
    mean, median = _mean_and_median(x, column, edge[0])
    rounding = max(8 * float(jnp.finfo(offset.dtype).eps), 1e-12)
    return Bins(
        donor=donor.astype(np.int32),
        # Only ratios of offsets are taken of times, whose nanoseconds float32 can still hold.
        offset=xp.minimum(offset, limits.max / 4).astype(floats),
        bin=set_at(xp.zeros(len(x), np.int16), order, bin),
        position=set_at(xp.zeros(len(x), floats), order, xp.where(counted, position, bin >= 0)),
        n_bins=n_bins.astype(np.int32),
        n_paths=xp.int32(1),
        mean_edge=xp.searchsorted(offset, xp.fmax(mean * (1 - rounding), 0)).astype(np.int32),
        fork=xp.searchsorted(edge, median).astype(np.int32),
        missing=xp.asarray(lacking, np.int32),
        variable=xp.int32(0),
        categorical=xp.asarray(False),
        smooth=is_smooth(column, rule.bins),
        usable=~xp.isinf(edge).any(),
    )


def _mean_and_median(x: Array, column: SortedColumn, least: Array) -> tuple[Array, Array]:
    """The mean above the least value, and the upper of two middle values."""
    xp, above = namespace(x), _above(x, least)
    if column.weight is None:
        shares = above / xp.maximum(column.count, 1)
        return shares.sum(where=xp.arange(len(x)) < column.count), x[column.count // 2]
    running = xp.cumsum(column.weight)
    middle = xp.minimum(xp.searchsorted(running, running[-1] / 2, "right"), len(x) - 1)
    return (safe_divide(column.weight, running[-1]) * above).sum(), x[middle]


def _above(values: Array, base: Array) -> Array:
    """`values - base` as floats, with no overflow or early rounding of integers."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        unsigned = f"uint{8 * values.itemsize}"
        return (values.astype(unsigned) - base.astype(unsigned)).astype(float)
    return values.astype(float) - base.astype(float)


def bin_levels(column: Column, order: np.ndarray, weight: np.ndarray | None, edges: int) -> Bins:
    """The same for a categorical feature, whose levels are in this order."""
    floats, last = jax.dtypes.canonicalize_dtype(float), len(order) - 1
    rank, edge = np.argsort(order)[column.values], np.minimum(np.arange(edges), last)
    weighs = np.True_ if weight is None else weight > 0
    return Bins(
        donor=set_at(np.zeros(len(order), np.int32), rank, np.arange(len(rank)))[edge],
        offset=edge.astype(floats),
        bin=np.where(weighs, np.maximum(rank - 1, 0), -1).astype(np.int16),
        position=(rank > 0).astype(floats),
        n_bins=np.array(last, np.int32),
        n_paths=np.array(1, np.int32),
        mean_edge=np.array(0, np.int32),
        fork=np.array(0, np.int32),
        missing=np.array(np.count_nonzero(column.absent & weighs), np.int32),
        variable=np.array(0, np.int32),
        categorical=np.array(True),
        smooth=np.array(False),
        usable=np.array(True),
    )


def bin_column(column: Column, order: np.ndarray, weight: np.ndarray | None, *how: Any) -> Bins:
    """`bin_numbers` for a concrete column."""
    with np.errstate(all="ignore"):
        return bin_numbers(column.sortable, column.missing, order, weight, *how)
