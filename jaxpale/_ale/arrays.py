"""Array idioms that the estimators share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def take(values: Array, index: Any) -> Array:
    """`values[index]` for indices known to be in range, which saves their checks."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_at(table: Array, row: Array, column: Array) -> Array:
    """`table[row, column]`, through one index if that fits: XLA's CPU code is slow with two."""
    height, length, *rest = table.shape
    if height * length >= 2**31:
        return take(table, (row, column))
    return take(table.reshape(height * length, *rest), row * length + column)


def put_into(target: Array, index: Any, values: Array) -> Array:
    """`target.at[index].set(values)` for indices known to be distinct and in range."""
    return target.at[index].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def put(index: Array, values: Array) -> Array:
    """The inverse of `take`, for a permutation."""
    return put_into(jnp.zeros_like(values), index, values)


def add_into(totals: Array, index: Array, values: Array) -> Array:
    """Add the rows of `values` to those of `totals`, by indices known to be in range."""
    return totals.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(size: int, index: Array, values: Array) -> Array:
    """The same for `size` rows of zeros."""
    return add_into(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)


def sum_by(
    group: Int[Array, " items"], values: Float[Array, "items *rest"], groups: int
) -> Float[Array, "groups *rest"]:
    """Sum `values` by group, leaving out the items of group `groups`.

    Runs of items are summed apart first: a million float32 terms added one by one to the same
    total can be off by 1%.
    """
    run = max(512, 4 * groups)
    runs = -(-len(group) // run)
    index = jnp.arange(len(group), dtype=jnp.int32) // run * (groups + 1) + group
    partial = add_at(runs * (groups + 1), index, values)
    return partial.reshape(runs, groups + 1, *values.shape[1:]).sum(0)[:groups]


def even(length: int) -> int:
    """A length for a hot loop. Halved between two threads, an odd one is not vectorised by XLA."""
    return length + length % 2


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and 0 with a finite gradient where `bottom` is 0."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


def root(variance: Array) -> Array:
    """The square root, with gradient 0 at 0."""
    zero = variance == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, variance)))


def accumulate(steps: Array, axis: int = 0) -> Array:
    """Running sums that start from 0, so one more than there are steps."""
    return jnp.cumulative_sum(steps, axis=axis, dtype=steps.dtype, include_initial=True)


def or_zero(per_group: Array, group: Array) -> Array:
    """Each item's entry of `per_group`, and 0 for the group after the last."""
    return take(jnp.concatenate([per_group, jnp.zeros_like(per_group[:1])]), group)


def fraction_of(size: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
    """Quotient and remainder of `size * top / bottom`, exact for `top <= bottom <= 65536`."""
    size, top, bottom = (a.astype(jnp.uint32) for a in jnp.broadcast_arrays(size, top, bottom))
    rest = size % bottom * top
    whole = size // bottom * top + rest // bottom
    return whole.astype(jnp.int32), (rest % bottom).astype(jnp.int32)


def weighted_moments(
    values: Float[Array, "rows outputs"], weight: Float[Array, " rows"]
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """Mean and variance over rows. Rows of weight 0 may hold anything."""
    share = ratio(weight, weight.sum())[:, None]
    values = jnp.where(share == 0, 0, values)
    mean = (share * values).sum(0)
    mean += (share * (values - mean[None])).sum(0)
    return mean, (share * (values - mean[None]) ** 2).sum(0)
