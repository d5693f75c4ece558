"""Connected paths: one tree that orders the members of all bins.

Layout. Each candidate column has a *list* of the members. In every list a region fills the same
run of slots, sorted by that list's column. So a node's left side is a prefix of each of its runs,
and scoring every candidate of every node is one pass over the lists. After a cut, a stable
two-way split of each run restores the invariant, and nothing is sorted again.

Bins of any size lie end to end, so ties and unequal bins cost no padding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpale._ale import sorting
from jaxpale._ale.arrays import accumulate, add_at, fraction_of, ratio, take
from jaxpale._ale.bins import Members
from jaxpale._ale.slabs import widths

TIED_SCORES = 1e-5


class Regions(NamedTuple):
    """For each slot: its node at this depth, that node's paths, and its region's run of slots."""

    node: Int[Array, " slots"]
    first_path: Int[Array, " slots"]
    end_path: Int[Array, " slots"]
    start: Int[Array, " slots"]
    end: Int[Array, " slots"]


def connected_order(
    residual: Float[Array, " members"],
    members: Members,
    row_orders: Int[Array, "candidates rows"],
    allowed: Bool[Array, " candidates"],
    n_paths: Int[Array, ""],
    paths: int,
    weighted: bool,
) -> Int[Array, " members"]:
    """The members, bin by bin, in the order of the tree's leaves."""
    slot = jnp.arange(len(residual), dtype=jnp.int32)
    by_bin = members.grouped(slot)
    if paths == 1 or len(row_orders) == 0:
        return by_bin

    # From here on members are numbered bin by bin, so that a region's reads stay in cache.
    number = slot.at[by_bin].set(slot).reshape(-1, row_orders.shape[1]).T
    bin, residual = take(members.bin, by_bin), take(residual, by_bin)
    width = take(widths(members), by_bin) if weighted else None
    lists = sorting.group(take(number, row_orders).reshape(len(allowed), -1), bin, members.first)
    bin_start, bin_end = take(members.first, bin), take(members.first, bin + 1)
    bounds = len(members.first) - 1
    nodes = 2 ** ((paths - 1).bit_length() - 1)
    depths = 32 - lax.clz(n_paths - 1)

    def descend(depth: Array, state: tuple[Array, Array, Regions]) -> tuple[Array, Array, Regions]:
        order, lists, regions = state
        node, first_path, end_path, start, end = regions
        is_cut = (end_path - first_path > 1) & (bin < members.bins)
        cut_path = (first_path + end_path) // 2
        region = node * bounds + bin

        # The cut lies `rest / n_paths` into the member at slot `whole`.
        whole, rest = fraction_of(bin_end - bin_start, cut_path, n_paths)
        whole += bin_start
        if width is None:
            cut = whole + (2 * rest > n_paths).astype(jnp.int32)
            gaps = _gaps(lists, residual, regions, cut, region, nodes * bounds)
        else:
            left = _left_by_width(lists, width, bin_start, whole, rest, n_paths)
            gaps = _weighted_gaps(lists, residual, width, left, region, nodes * bounds)

        best = take(_first_best(jnp.abs(gaps).reshape(nodes, bounds, -1).sum(1), allowed), node)
        chosen = take(lists, (best, slot))
        if width is not None:
            lefts = add_at(nodes * bounds, region, take(left, (slot, best)).astype(jnp.int32))
            cut = start + take(lefts, region)

        right, stays = is_cut & (slot >= cut), is_cut & (slot < cut)
        children = Regions(
            node=2 * node + right.astype(jnp.int32),
            first_path=jnp.where(right, cut_path, first_path),
            end_path=jnp.where(stays, cut_path, end_path),
            start=jnp.where(right, cut, start),
            end=jnp.where(stays, cut, end),
        )
        new_start = slot.at[chosen].set(children.start, unique_indices=True)
        lists = lax.cond(
            depth + 1 < depths, lambda: sorting.split(lists, start, new_start), lambda: lists
        )
        return jnp.where(is_cut, chosen, order), lists, children

    zero = jnp.zeros_like(slot)
    root = Regions(zero, zero, zero + n_paths, bin_start, bin_end)
    return take(by_bin, lax.fori_loop(jnp.int32(0), depths, descend, (slot, lists, root))[0])


def _first_best(scores: Array, allowed: Array) -> Array:
    scores = jnp.where(allowed[None], scores, -1)
    near_best = scores >= scores.max(1, keepdims=True) * (1 - TIED_SCORES)
    return jnp.argmax(near_best, axis=1).astype(jnp.int32)


def _gaps(
    lists: Array, residual: Array, regions: Regions, cut: Array, region: Array, size: int
) -> Array:
    """Left mean less right mean, by region and candidate. The sides' sizes are the same for all."""
    left, right = cut - regions.start, regions.end - cut
    side = jnp.where(jnp.arange(len(cut), dtype=jnp.int32) < cut, left, -right)
    factor = jnp.where((left > 0) & (right > 0), 1 / side.astype(residual.dtype), 0)
    return add_at(size, region, take(residual, lists.T) * factor[:, None])


def _left_by_width(
    lists: Array, width: Array, bin_start: Array, whole: Array, rest: Array, n_paths: Array
) -> Array:
    """Whether the middle of each member's width lies before the cut, by slot and candidate."""
    own = take(width, lists.T)
    drift = accumulate(own - 1)
    paths = n_paths.astype(width.dtype)
    past_cut = (jnp.arange(len(width), dtype=jnp.int32) - whole).astype(width.dtype)
    past_cut -= rest.astype(width.dtype) / paths
    middle = past_cut[:, None] + (drift[:-1] - take(drift, bin_start)) + own / 2
    # A middle exactly on the cut goes right, whichever way the weights were rounded.
    return middle < -jnp.minimum(1e-4, 0.25 / paths)


def _weighted_gaps(
    lists: Array, residual: Array, width: Array, left: Array, region: Array, size: int
) -> Array:
    own, value = take(width, lists.T), take(width * residual, lists.T)

    def mean_of(side: Array) -> tuple[Array, Array]:
        total = add_at(size, region, jnp.where(side, own, 0))
        return ratio(add_at(size, region, jnp.where(side, value, 0)), total), total > 0

    (left_mean, has_left), (right_mean, has_right) = mean_of(left), mean_of(~left)
    return jnp.where(has_left & has_right, left_mean - right_mean, 0)
