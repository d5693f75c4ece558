"""Array idioms that serve both engines. Each follows the kind of array that it is given."""

import math
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxpale._engine import tuning
from jaxpale._engine.running_sums import running_sums

if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:  # where JAX gives an array of no axes, NumPy gives a scalar
    Array = jax.Array | np.ndarray | np.generic
Scalar: TypeAlias = Array | int

MOST_INDICATORS = 2_048
NOT_JAX = frozenset({np.ndarray, int, float, *np.sctypeDict.values()})  # quicker than isinstance


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if type(array) not in NOT_JAX and isinstance(array, jax.Array):
            return jnp
    return np


def counting(length: int, like: object) -> Int[Array, " length"]:
    """0, 1, ..., in the integers that the engine of `like` indexes fastest with."""
    return jnp.arange(length, dtype=jnp.int32) if namespace(like) is jnp else np.arange(length)


def as_index(values: Array) -> Array:
    """Whole numbers, or floats cut down to them, in the same integers."""
    return values.astype(jnp.int32) if namespace(values) is jnp else values.astype(int, copy=False)


def widened(values: Array) -> Array:
    """On NumPy, sums are in float64, where running sums need no care. XLA keeps the dtype."""
    return values.astype(float, copy=False) if namespace(values) is np else values


def along(values: Array, other: Array) -> Array:
    """`values` with axes of length 1 at the end, so that they broadcast along those of `other`."""
    return values.reshape(values.shape + (1,) * (other.ndim - values.ndim))


def take(values: Array, index: Scalar) -> Array:
    """`values[index]` for indices known to be in range, which saves their checks."""
    if namespace(values, index) is np:
        return values.take(index, axis=0, mode="clip")
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_at(table: Array, row: Scalar, column: Scalar) -> Array:
    """`table[row, column]`, through one index if that fits: both engines are slow with two."""
    height, length, *rest = table.shape
    if height * length >= 2**31:
        return namespace(table, row, column).asarray(table)[row, column]
    return take(table.reshape(height * length, *rest), row * length + column)


def take_in_columns(table: Array, row: Int[Array, "..."]) -> Array:
    """`table[row[..., c], c]` for each column c, or `table[row]` if it has no columns."""
    if table.ndim == 1:
        return take(table, row)
    column = counting(table.shape[1], table)
    return take_at(table, row, column.reshape((1,) * (row.ndim - 1) + (-1,)))


def put_into(target: Array, index: Any, values: Scalar) -> Array:
    """A copy of `target` with `values` at `index`."""
    if namespace(target, index, values) is jnp:
        return jnp.asarray(target).at[index].set(values, mode="drop", wrap_negative_indices=False)
    target = target.copy()
    target[index] = values
    return target


def put(index: Array, values: Array) -> Array:
    """The inverse of `take`, for a permutation."""
    return put_into(namespace(index, values).zeros_like(values), index, values)


def add_into(totals: Array, index: Scalar, values: Array) -> Array:
    """Add the rows of `values` to those of `totals`. On NumPy, this changes `totals`."""
    if namespace(totals, index, values) is jnp:
        return jnp.asarray(totals).at[index].add(values, mode="drop", wrap_negative_indices=False)
    np.add.at(np.asarray(totals), index, values)
    return totals


def add_at(size: int, index: Int[Array, " items"], values: Real[Array, "items *rest"]) -> Array:
    """The same for `size` rows of zeros."""
    if namespace(index, values) is jnp:
        return add_into(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)
    if values.ndim == 1:
        return np.bincount(index, values, size).astype(values.dtype, copy=False)
    columns = math.prod(values.shape[1:])
    if columns < 8:  # too short a last axis for NumPy's loops
        return np.stack([add_at(size, index, column) for column in values.swapaxes(0, 1)], axis=1)
    cell = index[:, None].astype(int, copy=False) * columns + np.arange(columns)
    return add_at(size * columns, cell.ravel(), values.ravel()).reshape(size, *values.shape[1:])


def count_at(size: int, index: Int[Array, "items *columns"]) -> Int[Array, "size *columns"]:
    """How often each index occurs, in each column."""
    if index.ndim == 2:
        columns = index.shape[1]
        cell = index * columns + counting(columns, index)[None]
        return count_at(size * columns, cell.ravel()).reshape(size, columns)
    if namespace(index) is np:
        return np.bincount(index, minlength=size)
    return add_at(size, index, jnp.ones(len(index), jnp.int32))


def sum_by(
    group: Int[Array, " items"], values: Real[Array, "items *rest"], groups: int
) -> Real[Array, "groups *rest"]:
    """Sum `values` by group, leaving out the items of group `groups`."""
    if namespace(group, values) is np:
        return add_at(groups + 1, group, values)[:groups]
    if not tuning.current().sequential and groups <= MOST_INDICATORS:
        # Many threads that add into few totals would wait for each other, in no fixed order.
        # XLA fuses the indicators into the sum, and never stores them.
        belongs = group[:, None] == counting(groups, jnp.asarray(group))[None]
        terms = values[:, None]
        return jnp.where(along(belongs, terms), terms, 0).sum(0, dtype=values.dtype)
    # Runs are summed apart first: a million float32 terms added to one total can be off by 1%.
    run = max(512, 4 * groups)
    runs = -(-len(group) // run)
    index = jnp.arange(len(group), dtype=jnp.int32) // run * (groups + 1) + group
    partial = add_at(runs * (groups + 1), index, values)
    return partial.reshape(runs, groups + 1, *values.shape[1:]).sum(0, dtype=values.dtype)[:groups]


def where_true(mask: Bool[Array, " items"], filler: Scalar) -> Int[Array, " chosen"]:
    """The positions at which `mask` holds. XLA's shapes are fixed, so there `filler` pads them."""
    if namespace(mask) is np:
        return np.flatnonzero(mask)
    slot = jnp.where(mask, accumulate(mask.astype(jnp.int32))[:-1], len(mask))
    return put_into(jnp.full(len(mask), filler, jnp.int32), slot, counting(len(mask), mask))


def search(ordered: Array, values: Scalar, side: str = "left") -> Array:
    """`searchsorted`, in the engine's own integers."""
    if namespace(ordered, values) is np:
        return np.searchsorted(ordered, values, "left" if side == "left" else "right")
    return jnp.searchsorted(ordered, values, side).astype(jnp.int32)


def interval_of(
    starts: Float[Array, "*lists intervals"], values: Float[Array, "*lists items"]
) -> Int[Array, "*lists items"]:
    """The last start at or below each value, in short rising lists whose length is a power of 2."""
    length = starts.shape[-1]
    if namespace(starts, values) is jnp:  # XLA vectorises comparisons, but not gathers
        passed = (as_index(starts[..., start, None] <= values) for start in range(1, length))
        return sum(passed, jnp.zeros(values.shape, jnp.int32))
    first = np.arange(0, starts.size, length).reshape(*starts.shape[:-1], 1)
    reached, flat = np.broadcast_to(first, values.shape), starts.ravel()
    for power in range(1, length.bit_length()):  # a binary search
        step = length >> power
        reached = reached + step * (take(flat, reached + step) <= values)
    return reached - first


def product(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which accelerators do not use by default."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def weighted_sums(
    weight: Float[Array, "items *rest"], values: Float[Array, "items columns *rest"]
) -> Float[Array, "columns *rest"]:
    """Each column's weighted sum. On a CPU, a product takes half the time of a plain sum."""
    if namespace(weight, values) is np:
        return np.einsum("i...,ij...->j...", weight, values)  # BLAS would start threads of its own
    if not tuning.current().sequential:
        return (weight[:, None] * values).sum(0)
    if weight.ndim == 1:
        return product(weight, values)
    terms = (weight[:, None] * values).reshape(len(weight), -1)
    return product(jnp.ones(len(weight), terms.dtype), terms).reshape(values.shape[1:])


def sums_of_squares(values: Float[Array, "rows columns *rest"]) -> Float[Array, "rows *rest"]:
    if namespace(values) is np:
        return np.einsum("ij...,ij...->i...", values, values)
    if tuning.current().sequential:
        ones = jnp.ones(values.shape[1], values.dtype)
        return jnp.einsum("ij...,j->i...", values**2, ones, precision="highest")
    return (values**2).sum(1)


def even(length: int) -> int:
    """A length for a hot loop. Halved between two threads, an odd one is not vectorised by XLA."""
    return length + length % 2


def ratio(top: Scalar, bottom: Scalar) -> Array:
    """`top / bottom`, and 0 with a finite gradient where `bottom` is 0."""
    xp, empty = namespace(top, bottom), bottom == 0
    return xp.where(empty, 0, top / xp.where(empty, 1, bottom))


def root(variance: Scalar) -> Array:
    """The square root, with gradient 0 at 0."""
    if namespace(variance) is np:
        return np.sqrt(variance)
    zero = variance == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, variance)))


def unit_of(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """A power of two near the largest magnitude: an exact divisor that keeps squares in range."""
    xp = namespace(values)
    size = xp.abs(values if xp is np else jax.lax.stop_gradient(values)).max(axis)
    limit = int(jnp.finfo(values.dtype).maxexp) - 3
    exponent = xp.clip(xp.frexp(xp.where(xp.isfinite(size), size, 1))[1], -limit, limit)
    return xp.asarray(xp.ldexp(xp.ones_like(size), exponent))


def norm(values: Array, axis: int = -1) -> Array:
    """The root of the sum of squares, which neither overflows nor underflows on the way."""
    unit = unit_of(values, axis)
    return unit * root(((values / namespace(values).expand_dims(unit, axis)) ** 2).sum(axis))


def accumulate(steps: Array, axis: int = 0) -> Array:
    """Running sums that start from 0, so one more than there are steps."""
    if namespace(steps) is jnp:
        if tuning.current().sequential:
            return running_sums(jnp.asarray(steps).swapaxes(0, axis)).swapaxes(0, axis)
        return jnp.cumulative_sum(steps, axis=axis, dtype=steps.dtype, include_initial=True)
    shape = list(steps.shape)
    shape[axis] += 1
    sums = np.empty(shape, steps.dtype)
    along = sums.swapaxes(0, axis)
    along[0] = 0
    np.add.accumulate(steps.swapaxes(0, axis), 0, steps.dtype, out=along[1:])
    return sums


def or_zero(per_group: Array, group: Array) -> Array:
    """Each item's entry of `per_group`, and 0 for the group after the last."""
    xp = namespace(per_group, group)
    return take(xp.concatenate([per_group, xp.zeros_like(per_group[:1])]), group)


def fraction_of(size: Scalar, top: Scalar, bottom: Scalar) -> tuple[Array, Array]:
    """Quotient and remainder of `size * top / bottom`, exact for `top <= bottom <= 65536`."""
    if namespace(size, top, bottom) is np:
        product = np.asarray(size, np.int64) * top
        whole = product // bottom
        return np.asarray(whole), np.asarray(product - whole * bottom)
    count, up, down = (a.astype(jnp.uint32) for a in jnp.broadcast_arrays(size, top, bottom))
    rest = count % down * up
    return as_index(count // down * up + rest // down), as_index(rest % down)
