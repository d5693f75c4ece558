"""The tree on XLA.

One step of a loop cuts every node of a depth; `nodes` has the layout of a depth.

Each candidate column has a *list* of the members. In every list a region fills the same run of
slots, sorted by that list's column. So a node's left side is a prefix of each of its runs, and
scoring all candidates of all nodes is one pass over the lists. After a cut, a stable two-way split
of each run restores the invariant, and nothing is sorted again.

Splitting the lists is the dearest step. Once all regions are small `neighbours` takes over, unless
the table is long or weighted, or on an accelerator.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxpale._ale.bins import Members
from jaxpale._ale.slabs import widths
from jaxpale._engine import sorting, tuning
from jaxpale._engine.arrays import Array, accumulate, put, ratio, search, take
from jaxpale._paths.tree import neighbours
from jaxpale._paths.tree.nodes import Regions, Tree, add_terms
from jaxpale._paths.tree.shortlist import Shortlist

TERMS_AT_ONCE = 2**21  # all terms of the scores would take as much memory as the lists


class Depth(NamedTuple):
    parents: Regions
    regions: Regions
    order: Int[Array, " slots"]
    lists: Array  # after the last step, still in the runs of `parents`


def leaf_order(
    residual: Float[Array, " members"],
    members: Members,
    by_bin: Int[Array, " members"],
    candidates: Shortlist,
    n_paths: Int[Array, ""],
    paths: int,
    weighted: bool,
) -> Int[Array, " members"]:
    """The members, bin by bin, in the order of the tree's leaves."""
    count, rows = candidates.order.shape
    if paths == 1 or count == 0:
        return by_bin

    # From here on members are numbered bin by bin, so that a region's reads stay in cache.
    slot = jnp.arange(len(residual), dtype=jnp.int32)
    bin, residual = take(members.bin, by_bin), take(residual, by_bin)
    lists = take(put(by_bin, slot).reshape(-1, rows).T, candidates.order).reshape(count, -1)
    lists = sorting.group(lists.astype(jnp.uint32), bin, members.first)
    tree = Tree.over(bin, members.first, n_paths, paths, candidates.allowed)
    sequential = tuning.current().sequential
    if weighted:
        choose = functools.partial(_by_width, tree, residual, take(widths(members), by_bin))
    else:
        choose = functools.partial(_by_count if sequential else _by_running_sums, tree, residual)
    if weighted or not sequential or lists.size > neighbours.MOST_KEYS:
        return take(by_bin, _descend(tree, lists, choose, until=0).order)

    parents, regions, order, lists = _descend(tree, lists, choose, until=neighbours.SMALL)

    def with_neighbours() -> Array:
        places = lax.map(lambda members: put(members, slot.astype(jnp.int16)), lists).T
        keys = neighbours.keys_after(parents, regions, order, places)
        return neighbours.descend(tree, regions, order, keys, residual)

    return take(by_bin, lax.cond(regions.is_cut.any(), with_neighbours, lambda: order))


def _descend(
    tree: Tree, lists: Array, choose: Callable[[Regions, Array], tuple[Array, Array]], until: int
) -> Depth:
    """Cut the root, and go on while a region to be cut has more than `until` members."""

    def step(state: tuple[Array, Depth]) -> tuple[Array, Depth]:
        _, (_, regions, order, lists) = state
        best, cut = choose(regions, lists)
        chosen = take(lists.ravel(), best * len(best) + regions.slot).astype(jnp.int32)
        children = regions.children(cut)
        goes_on = children.largest > until

        def split(_: Array, lists: Array) -> Array:
            return sorting.split(lists, chosen, regions.start, children.start)

        if tuning.current().sequential:
            # A loop of one turn or none works in place, where `cond` would copy the lists.
            lists = lax.fori_loop(jnp.int32(0), goes_on.astype(jnp.int32), split, lists)
        else:
            lists = split(goes_on, lists)
        return goes_on, Depth(regions, children, jnp.where(regions.is_cut, chosen, order), lists)

    root = tree.root()
    start: tuple[Array, Depth] = jnp.array(True), Depth(root, root, root.slot, lists)
    return lax.while_loop(lambda state: state[0], step, start)[1]


def _by_count(tree: Tree, residual: Array, regions: Regions, lists: Array) -> tuple[Array, Array]:
    """Each slot's best candidate, and the slot of its cut."""
    cut = tree.cut(regions)
    factor = 1 / jnp.where(regions.slot < cut, *regions.sides(cut, residual))
    stretches = -(-lists.size // TERMS_AT_ONCE)
    size = -(-len(cut) // stretches)

    def add(regions_of_slots: Array, stretch: Array, gaps: Array) -> Array:
        start = jnp.minimum(stretch * size, len(cut) - size)
        slot, region, own_factor, members = (
            lax.dynamic_slice_in_dim(by_slot, start, size, axis=-1)
            for by_slot in (regions.slot, regions_of_slots, factor, lists)
        )
        # The last stretch overlaps the one before it.
        own_factor = jnp.where(slot < stretch * size, 0, own_factor)
        return add_terms(gaps, region, take(residual, members.T) * own_factor[:, None])

    def add_all(gaps: Array, region: Array) -> Array:
        return lax.fori_loop(jnp.int32(0), stretches, functools.partial(add, region), gaps)

    return tree.best_by_sums(regions, residual.dtype, add_all), cut


def _by_running_sums(
    tree: Tree, residual: Array, regions: Regions, lists: Array
) -> tuple[Array, Array]:
    """The same for an accelerator, where adding many terms into few totals is slow."""
    cut = tree.cut(regions)
    factor = 1 / jnp.where(regions.slot < cut, *regions.sides(cut, residual))
    running = accumulate(take(residual, lists) * factor[None], axis=1)
    bounds = search(tree.region(regions), jnp.arange(tree.nodes * tree.bins + 1, dtype=jnp.int32))
    return tree.best(regions, jnp.diff(running[:, bounds], axis=1).T), cut


def _by_width(
    tree: Tree, residual: Array, width: Array, regions: Regions, lists: Array
) -> tuple[Array, Array]:
    """The same with weights, where the cut depends on the candidate."""
    own, value = take(width, lists.T), take(width * residual, lists.T)
    left = _middle_is_left(tree, regions, own)

    def mean_of(side: Array) -> tuple[Array, Array]:
        total = tree.sums(regions, jnp.where(side, own, 0))
        return ratio(tree.sums(regions, jnp.where(side, value, 0)), total), total > 0

    (left_mean, has_left), (right_mean, has_right) = mean_of(left), mean_of(~left)
    best = tree.best(regions, jnp.where(has_left & has_right, left_mean - right_mean, 0))
    goes_left = tree.sums(regions, left[regions.slot, best].astype(jnp.int32))
    return best, regions.start + take(goes_left, tree.region(regions))


def _middle_is_left(tree: Tree, regions: Regions, width: Float[Array, "slots candidates"]) -> Array:
    """Whether the middle of each member's width lies before the cut."""
    whole, rest = tree.exact_cut(regions)
    drift = accumulate(width - 1)
    paths = tree.n_paths.astype(width.dtype)
    past_cut = (regions.slot - whole).astype(width.dtype) - rest.astype(width.dtype) / paths
    before = drift[:-1] - take(drift, take(tree.first, tree.bin))
    # A middle exactly on the cut goes right, whichever way the weights were rounded.
    return past_cut[:, None] + before + width / 2 < -jnp.minimum(1e-4, 0.25 / paths)
