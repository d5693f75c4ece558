"""The columns that a tree may split on, each as an order of the rows."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpale._ale import sorting
from jaxpale._ale.arrays import add_at, ratio, sum_by, take
from jaxpale._ale.bins import Members

SHORTLIST = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Candidates:
    """Every variable's rows in rising order, ties shuffled and missing values last."""

    order: Int[Array, "variables rows"]
    allowed: Bool[Array, " variables"]
    unordered: Int[Array, " unordered"]  # variables whose levels each tree ranks for itself
    level: Int[Array, "unordered rows"]
    levels: int = dataclasses.field(metadata={"static": True})


def orders_for(
    variable: Int[Array, ""],
    residual: Float[Array, " members"],
    members: Members,
    candidates: Candidates,
) -> tuple[Int[Array, "candidates rows"], Bool[Array, " candidates"]]:
    """The row orders of the columns that this variable's tree scores, and which are allowed."""
    order = candidates.order
    if len(candidates.unordered):
        order = order.at[candidates.unordered].set(_rank_levels(residual, members, candidates))
    others = jnp.arange(len(order) - 1, dtype=jnp.int32)
    others += (others >= variable).astype(jnp.int32)
    if len(others) > SHORTLIST:
        promise = jnp.where(candidates.allowed, _promise(order, residual, members), -1)
        others = jnp.sort(others[lax.top_k(promise[others], SHORTLIST)[1]])
    return take(order, others), take(candidates.allowed, others)


def _rank_levels(residual: Array, members: Members, candidates: Candidates) -> Array:
    """Order each unordered column's rows by the mean residual of their level."""
    rows, levels = candidates.order.shape[1], candidates.levels
    weight = jnp.where(members.bin < members.bins, members.weight, 0)
    per_row = jnp.stack([weight * residual, weight], axis=1).reshape(-1, rows, 2).sum(0)

    def reorder(variable: Array, level: Array) -> Array:
        sums = sum_by(level, per_row, levels)
        rank = jnp.argsort(jnp.argsort(ratio(sums[:, 0], sums[:, 1]))).astype(jnp.int32)
        key = take(rank, level)
        first = sorting.first_slots(key, levels)
        return sorting.group(candidates.order[variable][None], key, first)[0]

    return jax.vmap(reorder)(candidates.unordered, candidates.level)


def _promise(order: Array, residual: Array, members: Members) -> Array:
    """How much each column says of the residuals' mean or size, within bins, by its quartiles.

    The size finds columns that act only together with another one.
    """
    rows = order.shape[1]
    weight = jnp.where(members.bin < members.bins, members.weight, 0)
    signals = jnp.stack([residual, members.centred(jnp.abs(residual)), jnp.ones_like(weight)], 1)
    signals = (signals * weight[:, None]).reshape(-1, rows, 3)
    quartile = jnp.arange(rows, dtype=jnp.int32) // -(-rows // 4)

    def explained(by_column: Array) -> Array:
        cell = 4 * members.bin.reshape(-1, rows)[:, by_column] + quartile[None]
        sums = add_at(4 * (members.bins + 1), cell.ravel(), signals[:, by_column].reshape(-1, 3))
        return ratio(sums[:, 0] ** 2 + sums[:, 1] ** 2, sums[:, 2]).sum()

    return lax.map(explained, order)
