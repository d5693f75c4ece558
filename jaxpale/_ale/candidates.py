"""The columns that a tree may split on, each as an order of the rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt16

from jaxpale._ale import sorting
from jaxpale._ale.arrays import put, ratio, sum_by, take
from jaxpale._ale.bins import Members

SHORTLIST = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Candidates:
    """Every variable's rows in rising order, ties shuffled and missing values last."""

    order: Int[Array, "variables rows"]
    rank: UInt16[Array, "rows variables"] | None  # if the table is wide; see `short_ranks`
    allowed: Bool[Array, " variables"]
    unordered: Int[Array, " unordered"]  # variables whose levels each tree ranks for itself
    level: Int[Array, "unordered rows"]
    levels: int = dataclasses.field(metadata={"static": True})


class Shortlist(NamedTuple):
    """The candidates that one tree scores."""

    order: Int[Array, "candidates rows"]
    allowed: Bool[Array, " candidates"]


def is_wide(variables: int) -> bool:
    """Whether a tree has more candidates than it scores."""
    return variables - 1 > SHORTLIST


def short_ranks(rows: int, xp: Any) -> Any:
    """0, 1, ... in 16 bits. In a longer table, neighbours share a rank."""
    return (xp.arange(rows, dtype=xp.int32) // -(-rows // 2**16)).astype(xp.uint16)


def ranks_of(order: Int[Array, "variables rows"]) -> UInt16[Array, "rows variables"]:
    return jax.vmap(put, in_axes=(0, None), out_axes=1)(order, short_ranks(order.shape[1], jnp))


def shortlist(
    variable: Int[Array, ""],
    residual: Float[Array, " members"],
    members: Members,
    by_bin: Int[Array, " members"],
    candidates: Candidates,
) -> Shortlist:
    """All other variables, or in a wide table the most promising of them."""
    order, rank = candidates.order, candidates.rank
    if len(candidates.unordered):
        ranked = _rank_levels(residual, members, candidates)
        order = order.at[candidates.unordered].set(ranked)
        if rank is not None:
            rank = rank.at[:, candidates.unordered].set(ranks_of(ranked))
    others = jnp.arange(len(order) - 1, dtype=jnp.int32)
    others += (others >= variable).astype(jnp.int32)
    if rank is not None:
        promise = jnp.where(candidates.allowed, _promise(rank, residual, members, by_bin), -1)
        others = jnp.sort(others[lax.top_k(promise[others], SHORTLIST)[1]])
    return Shortlist(take(order, others), take(candidates.allowed, others))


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


def _promise(rank: Array, residual: Array, members: Members, by_bin: Array) -> Array:
    """How much of the residuals, and of their size, a parabola in each column's rank explains.

    Their size finds columns that act only together with another. The fits are made in equal runs
    of the members, bin by bin, so that they are matrix products.
    """
    runs, rows = members.bins, len(rank)
    padding = -len(by_bin) % runs
    member = jnp.pad(by_bin, (0, padding)).reshape(runs, -1)
    weight = jnp.where(members.bin < members.bins, members.weight, 0)
    weight = jnp.pad(take(weight, by_bin), (0, padding)).reshape(runs, 1, -1)
    share = ratio(weight, weight.sum(2, keepdims=True))
    signals = jnp.stack([take(residual, member), jnp.abs(take(residual, member))], axis=1)
    signals -= (share * signals).sum(2, keepdims=True)

    # Ranks count from that of the run's first member, so that their moments lose little precision.
    place = take(rank, member % rows).astype(residual.dtype)
    place -= take(rank, member[:, :1] % rows).astype(residual.dtype)
    factors = jnp.concatenate([share, share * signals], axis=1)
    linear, squared = (jnp.matmul(factors, p, precision="highest") for p in (place, place**2))
    mean, trend = linear[:, :1], linear[:, 1:]
    spread = jnp.maximum(squared[:, :1] - mean**2, 0)
    straight = ratio(trend**2, spread)
    # The square of a centred uniform variable has 0.8 times its variance squared as variance.
    bent = ratio(squared[:, 1:] - 2 * mean * trend, spread) ** 2 / 0.8
    # Cuts are scored by a trend in the residuals themselves, so the other terms count for less.
    explained = straight[:, :1] + (straight[:, 1:] + bent.sum(1, keepdims=True)) / 4
    return (weight.sum(2, keepdims=True) * explained).sum((0, 1))
