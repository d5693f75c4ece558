"""Connected paths: one tree that orders the members of all bins.

Layout. Bins of any size lie end to end in *slots*, so ties and unequal bins cost no padding, and a
region is a run of slots. One step of the loop cuts every node of a depth.

Each candidate column has a *list* of the members. In every list a region fills the same run,
sorted by that list's column. So a node's left side is a prefix of each of its runs, and scoring
all candidates of all nodes is one pass over the lists. After a cut, a stable two-way split of each
run restores the invariant, and nothing is sorted again.

Splitting the lists is the dearest step. Once no region has more than `SMALL` members we drop them,
and rank each member by comparing it with its few neighbours.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpale._ale import sorting
from jaxpale._ale.arrays import accumulate, add_at, fraction_of, put, ratio, take
from jaxpale._ale.bins import Members
from jaxpale._ale.candidates import EXACT_RANKS, Shortlist
from jaxpale._ale.slabs import widths

TIED_SCORES = 1e-5
SMALL = 8


class Regions(NamedTuple):
    """For each slot: its node at this depth, that node's paths, and its region's run of slots."""

    node: Int[Array, " slots"]
    first_path: Int[Array, " slots"]
    end_path: Int[Array, " slots"]
    start: Int[Array, " slots"]
    end: Int[Array, " slots"]
    is_cut: Bool[Array, " slots"]


class Judge(NamedTuple):
    """Scores the candidates at one depth. Its methods take arrays by slot and candidate."""

    node: Int[Array, " slots"]
    bin: Int[Array, " slots"]
    allowed: Bool[Array, " candidates"]
    nodes: int
    bins: int

    @property
    def region(self) -> Array:
        return self.node * self.bins + self.bin

    def sums(self, values: Array) -> Array:
        return add_at(self.nodes * self.bins, self.region, values)

    def best(self, gaps: Array) -> Array:
        """Each slot's candidate, from left mean less right mean by region and candidate."""
        scores = jnp.abs(gaps).reshape(self.nodes, self.bins, -1).sum(1)
        scores = jnp.where(self.allowed[None], scores, -1)
        near_best = scores >= scores.max(1, keepdims=True) * (1 - TIED_SCORES)
        return take(jnp.argmax(near_best, axis=1).astype(jnp.int32), self.node)


def connected_order(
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
    width = take(widths(members), by_bin)
    # Whole vectors of ranks compare faster than a ragged few.
    rank = take(jnp.pad(candidates.rank, ((0, -count % 16), (0, 0))).T, by_bin % rows)
    lists = take(put(by_bin, slot).reshape(-1, rows).T, candidates.order).reshape(count, -1)
    lists = sorting.group(lists.astype(jnp.uint32), bin, members.first)
    bin_start, bins = take(members.first, bin), members.bins + 1
    depths, nodes = 32 - lax.clz(n_paths - 1), 2 ** ((paths - 1).bit_length() - 1)

    # By path and bin: the path starts `rest / n_paths` into the member at slot `whole`.
    path = jnp.minimum(jnp.arange(paths + 1, dtype=jnp.int32), n_paths)[:, None]
    whole, rest = fraction_of(jnp.diff(members.first)[None], path, n_paths)
    whole, rest = (whole + members.first[None, :-1]).ravel(), rest.ravel()
    first_slot = whole + (2 * rest > n_paths).astype(jnp.int32)

    has_shortcut = not weighted and rows <= EXACT_RANKS

    def descend(depth: Array, state: tuple[Array, Array, Regions]) -> tuple[Array, Array, Regions]:
        order, lists, regions = state
        judge = Judge(regions.node, bin, candidates.allowed, nodes, bins)
        cut_path = (regions.first_path + regions.end_path) >> 1
        at_cut = cut_path * bins + bin
        if weighted:
            cuts = take(whole, at_cut), take(rest, at_cut)
            left = _left_by_width(lists, width, bin_start, cuts, n_paths)
            chosen, cut = _choose_by_width(lists, residual, width, left, regions, judge)
        else:
            cut = take(first_slot, at_cut)
            by_lists = functools.partial(_choose_by_lists, lists, residual, cut, regions, judge)
            by_neighbours = functools.partial(
                _choose_by_neighbours, order, rank, residual, cut, regions, judge
            )
            chosen = (
                lax.cond(_are_small(regions), by_neighbours, by_lists)
                if has_shortcut
                else by_lists()
            )
        children = _children(regions, cut, cut_path)
        done = _are_small(children) if has_shortcut else depth + 1 == depths

        def split(_: Array, lists: Array) -> Array:
            return sorting.split(lists, regions.start, put(chosen, children.start))

        # A loop of one turn or none works in place, where `cond` would copy the lists.
        lists = lax.fori_loop(done.astype(jnp.int32), jnp.int32(1), split, lists)
        return jnp.where(regions.is_cut, chosen, order), lists, children

    zero = jnp.zeros_like(slot)
    root = Regions(
        zero, zero, zero + n_paths, bin_start, take(members.first, bin + 1), bin < members.bins
    )
    return take(by_bin, lax.fori_loop(jnp.int32(0), depths, descend, (slot, lists, root))[0])


def _are_small(regions: Regions) -> Array:
    return jnp.where(regions.is_cut, regions.end - regions.start, 0).max() <= SMALL


def _children(regions: Regions, cut: Array, cut_path: Array) -> Regions:
    beyond = jnp.arange(len(cut), dtype=jnp.int32) >= cut
    left, right = regions.is_cut & ~beyond, regions.is_cut & beyond
    first_path = jnp.where(right, cut_path, regions.first_path)
    end_path = jnp.where(left, cut_path, regions.end_path)
    return Regions(
        node=2 * regions.node + right.astype(jnp.int32),
        first_path=first_path,
        end_path=end_path,
        start=jnp.where(right, cut, regions.start),
        end=jnp.where(left, cut, regions.end),
        is_cut=regions.is_cut & (end_path - first_path > 1),
    )


def _side_factors(cut: Array, regions: Regions, like: Array) -> tuple[Array, Array]:
    """What turns sums over the left and right sides into the gap between their means."""
    left, right = cut - regions.start, regions.end - cut
    counts = regions.is_cut & (left > 0) & (right > 0)
    return jnp.where(counts, 1 / left.astype(like.dtype), 0), jnp.where(
        counts, -1 / right.astype(like.dtype), 0
    )


def _from_lists(lists: Array, best: Array) -> Array:
    slot = jnp.arange(len(best), dtype=jnp.int32)
    return take(lists.ravel(), best * len(best) + slot).astype(jnp.int32)


def _choose_by_lists(
    lists: Array, residual: Array, cut: Array, regions: Regions, judge: Judge
) -> Array:
    """The members in the order of each node's best candidate."""
    is_left = jnp.arange(len(cut), dtype=jnp.int32) < cut
    factor = jnp.where(is_left, *_side_factors(cut, regions, residual))
    return _from_lists(lists, judge.best(judge.sums(take(residual, lists.T) * factor[:, None])))


def _choose_by_neighbours(
    order: Array, rank: Array, residual: Array, cut: Array, regions: Regions, judge: Judge
) -> Array:
    """The same for small regions, from the members' present order and their ranks."""
    slot = jnp.arange(len(cut), dtype=jnp.int32)
    around = take(rank, jnp.pad(order, SMALL))
    own = around[SMALL:-SMALL]
    below = jnp.zeros(own.shape, jnp.uint16)
    for shift in (*range(1 - SMALL, 0), *range(1, SMALL)):
        inside = slot + shift >= regions.start if shift < 0 else slot + shift < regions.end
        neighbour = around[SMALL + shift : SMALL + shift + len(slot)]
        below += (inside[:, None] & (neighbour < own)).astype(jnp.uint16)

    left, right = (take(residual, order) * side for side in _side_factors(cut, regions, residual))
    is_left = below[:, : len(judge.allowed)].astype(jnp.int32) < (cut - regions.start)[:, None]
    best = judge.best(judge.sums(jnp.where(is_left, left[:, None], right[:, None])))
    moved = regions.start + take(below, (slot, best)).astype(jnp.int32)
    return put(jnp.where(regions.is_cut, moved, slot), order)


def _left_by_width(
    lists: Array, width: Array, bin_start: Array, cuts: tuple[Array, Array], n_paths: Array
) -> Array:
    """Whether the middle of each member's width lies before the cut, by slot and candidate."""
    (whole, rest), own = cuts, take(width, lists.T)
    drift = accumulate(own - 1)
    paths = n_paths.astype(width.dtype)
    past_cut = (jnp.arange(len(width), dtype=jnp.int32) - whole).astype(width.dtype)
    past_cut -= rest.astype(width.dtype) / paths
    middle = past_cut[:, None] + (drift[:-1] - take(drift, bin_start)) + own / 2
    # A middle exactly on the cut goes right, whichever way the weights were rounded.
    return middle < -jnp.minimum(1e-4, 0.25 / paths)


def _choose_by_width(
    lists: Array, residual: Array, width: Array, left: Array, regions: Regions, judge: Judge
) -> tuple[Array, Array]:
    """The same with weights, and the slot of the cut, which now depends on the candidate."""
    own, value = take(width, lists.T), take(width * residual, lists.T)

    def mean_of(side: Array) -> tuple[Array, Array]:
        total = judge.sums(jnp.where(side, own, 0))
        return ratio(judge.sums(jnp.where(side, value, 0)), total), total > 0

    (left_mean, has_left), (right_mean, has_right) = mean_of(left), mean_of(~left)
    best = judge.best(jnp.where(has_left & has_right, left_mean - right_mean, 0))
    goes_left = take(left, (jnp.arange(len(best), dtype=jnp.int32), best)).astype(jnp.int32)
    return _from_lists(lists, best), regions.start + take(judge.sums(goes_left), judge.region)
