"""Edges, bins and positions of one column, in the column's own dtype."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxpale._ale import running_sum, safe_divide
from jaxpale._ale.bins import Bins
from jaxpale._ale.edges import EdgeRule, SortedColumn, is_smooth
from jaxpale._data.columns import Column
from jaxpale._engine.ops import Array, namespace, set_at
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
) -> Bins:
    """A numeric feature's bins, padded to so many `edges`. `eps` is the weights' precision."""
    xp, floats = namespace(values), jax.dtypes.canonicalize_dtype(float)
    weighs = True if weight is None else weight > 0
    count = xp.count_nonzero(~missing & weighs)
    counted = xp.arange(len(order)) < count
    mass = counted if weight is None else xp.where(counted, weight[order], 0)
    column = SortedColumn(values[order], None if weight is None else mass, count, eps)

    # Move the distinct edges to the front, and repeat the last.
    ranks = rule.ranks(column)
    distinct = running_sum((column.values[ranks[1:]] > column.values[ranks[:-1]]).astype(int))
    ranks = ranks[xp.searchsorted(distinct, xp.minimum(xp.arange(edges), distinct[-1]))]
    edge = column.values[ranks]

    x = xp.where(counted, column.values, edge[0])
    bin = xp.searchsorted(edge[1:], x)
    lower, upper = edge[bin], edge[bin + 1]
    # Only the values themselves may put a row on an edge, and never rounding.
    limits, inside = jnp.finfo(floats), safe_divide(_above(x, lower), _above(upper, lower))
    inside = xp.fmin(xp.fmax(inside, limits.tiny), 1 - limits.epsneg)
    position = xp.where(x > lower, xp.where(x < upper, inside, 1), 0)

    offset = xp.nan_to_num(_above(edge, edge[0]))
    mean = (safe_divide(mass, mass.sum()) * _above(x, edge[0])).sum()
    rounding = max(8 * float(jnp.finfo(offset.dtype).eps), 1e-12)
    return Bins(
        donor=order[ranks].astype(np.int32),
        # Only ratios of offsets are taken of times, whose nanoseconds float32 can still hold.
        offset=xp.minimum(offset, limits.max / 4).astype(floats),
        bin=set_at(xp.zeros(len(x), np.int16), order, xp.where(counted, bin, -1)),
        position=set_at(xp.zeros(len(x), floats), order, position),
        n_bins=distinct[-1].astype(np.int32),
        n_paths=xp.int32(1),
        mean_edge=xp.searchsorted(offset, xp.fmax(mean * (1 - rounding), 0)).astype(np.int32),
        missing=xp.asarray(xp.count_nonzero(missing & weighs), np.int32),
        variable=xp.int32(0),
        categorical=xp.asarray(False),
        smooth=is_smooth(column, rule.bins),
        usable=~xp.isinf(edge).any(),
    )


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
        missing=np.array(np.count_nonzero(column.absent & weighs), np.int32),
        variable=np.array(0, np.int32),
        categorical=np.array(True),
        smooth=np.array(False),
        usable=np.array(True),
    )


def bin_column(
    column: Column,
    order: np.ndarray,
    weight: np.ndarray | None,
    eps: float,
    rule: EdgeRule,
    edges: int,
) -> Bins:
    with np.errstate(all="ignore"):
        return bin_numbers(column.sortable, column.missing, order, weight, eps, rule, edges)
