"""The tree of connected paths, in JAX. One step of a loop cuts every node of a depth.

A node owns a range of paths and, in each bin, the members under them: its *region* there. Each
candidate column has a *list* of the members, and in every list a region fills the same run of
slots, sorted by that list's column. So a region's left side is the start of its run, and its sum is
a difference of running sums. After a cut each list is parted as the chosen one is, and otherwise
keeps its order, so nothing is sorted again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum, safe_divide
from jaxpale._ale.bins import Members
from jaxpale._ale.slabs import fraction_of, widths
from jaxpale._engine.ops import Array, sum_by
from jaxpale._engine.sorting import group_by

TIED_SCORES = 1e-5


class Depth(NamedTuple):
    """There is room for the nodes of the last depth. Those not yet in use are empty."""

    first_path: Int[Array, " nodes"]
    end_path: Int[Array, " nodes"]
    start: Int[Array, "bins nodes"]  # of each region; the last bin has the placeholders
    end: Int[Array, "bins nodes"]
    node: Int[Array, " slots"]
    lists: Int[Array, "candidates slots"]
    order: Int[Array, " slots"]  # each region as its parent's best candidate sorts it


def leaf_order(
    residual: Float[Array, " members"],
    members: Members,
    by_bin: Int[Array, " members"],
    orders: Int[Array, "candidates rows"],
    allowed: Bool[Array, " candidates"],
    n_paths: Int[Array, ""],
    paths: int,
) -> Int[Array, " members"]:
    """A node cuts its paths in half, by the candidate that has the largest

    sum over bins of |mean local effect left of the cut - mean on the right|.
    """
    slot, bin, depths = jnp.arange(len(by_bin)), members.bin[by_bin], (paths - 1).bit_length()
    first = jnp.append(members.first, len(slot))
    width = None if members.weight is None else widths(members)
    area = _in_fixed_point(residual if width is None else width * residual, members)
    whole_width = None if width is None else jnp.maximum(_in_fixed_point(width, members), 1)

    def cut_every_node(_: Array, depth: Depth) -> Depth:
        is_cut = depth.end_path - depth.first_path > 1
        middle = jnp.where(is_cut, (depth.first_path + depth.end_path) // 2, depth.end_path)
        whole, rest = fraction_of(jnp.diff(first)[:, None], middle, n_paths)
        cuts = _cuts(depth, bin, first, first[:-1, None] + whole, rest / n_paths, width, n_paths)
        cuts = jnp.where(is_cut, cuts, depth.end)
        best = best_candidate(_gaps(depth, cuts, area, whole_width), allowed)
        cut = jnp.take_along_axis(cuts, best[None, None] % len(cuts), 0)[0]
        chosen, goes_right = depth.lists[best[depth.node], slot], slot >= cut[bin, depth.node]
        return Depth(
            first_path=_children(depth.first_path, middle),
            end_path=_children(middle, depth.end_path),
            start=_children(depth.start, cut),
            end=_children(cut, depth.end),
            node=2 * depth.node + goes_right,
            lists=_parted(depth, bin, cut, jnp.zeros_like(goes_right).at[chosen].set(goes_right)),
            order=jnp.where(is_cut[depth.node], chosen, depth.order),
        )

    def listed(rows: Array) -> Array:
        return group_by(members.like_rows(rows), members.bin, members.bins)

    is_root = (jnp.arange(2 ** (depths - 1)) == 0).astype(int)
    start, end = first[:-1, None] * is_root, first[1:, None] * is_root
    lists = jax.vmap(listed)(orders)
    root = Depth(0 * is_root, n_paths * is_root, start, end, 0 * slot, lists, by_bin)
    return lax.fori_loop(0, depths, cut_every_node, root).order


def best_candidate(gaps: Float[Array, "candidates bins nodes"], allowed: Array) -> Array:
    """For each node, the first of the candidates that are within a relative 1e-5 of the best."""
    scores = jnp.where(allowed[:, None], jnp.abs(gaps[:, :-1]).sum(1), -1)
    return jnp.argmax(scores >= scores.max(0) * (1 - TIED_SCORES), axis=0)


def _cuts(
    depth: Depth,
    bin: Array,
    first: Array,
    whole: Int[Array, "bins nodes"],
    rest: Float[Array, "bins nodes"],
    width: Array | None,
    n_paths: Array,
) -> Int[Array, "#candidates bins nodes"]:
    """The first slot on the right. A member is on the left if its middle is before `whole + rest`.

    One that is exactly there goes right, whichever way that was rounded.
    """
    target = rest - jnp.minimum(1e-4, 0.25 / n_paths)
    if width is None:
        return (whole + (target > 0.5))[None]
    of_lists = width[depth.lists]
    drift = running_sum(of_lists - 1)
    middle = drift[:, :-1] - drift[:, first[bin]] + of_lists / 2  # from the member's slot
    is_left = jnp.arange(len(bin)) - whole[bin, depth.node] + middle < target[bin, depth.node]
    lefts = running_sum(is_left.astype(int))
    return depth.start + lefts[:, depth.end] - lefts[:, depth.start]


def _gaps(
    depth: Depth, cuts: Array, area: Array, width: Array | None
) -> Float[Array, "candidates bins nodes"]:
    """The left mean less the right mean in each region, or 0 if a side is empty."""
    candidate = jnp.arange(len(depth.lists))[:, None, None]

    def sides(values: Array) -> tuple[Array, Array]:
        running = running_sum(values[depth.lists])
        start, cut, end = (running[candidate, slot] for slot in (depth.start, cuts, depth.end))
        return cut - start, end - cut

    left, right = (cuts - depth.start, depth.end - cuts) if width is None else sides(width)
    left_area, right_area = sides(area)
    return jnp.where((left > 0) & (right > 0), left_area / left - right_area / right, 0)


def _in_fixed_point(values: Float[Array, " members"], members: Members) -> Int[Array, " members"]:
    """Whole numbers, scaled so that any sum within a bin fits.

    Running sums may wrap around, but their differences are exact, so equal scores do tie.
    """
    largest = sum_by(members.bin, members.bins, jnp.abs(values)).max()
    scaled = safe_divide(values, largest) * 2.0 ** (jnp.iinfo(jnp.result_type(int)).bits - 2)
    return jnp.round(scaled).astype(int)


def _parted(depth: Depth, bin: Array, cut: Array, goes_right: Array) -> Array:
    """The lists with each region's left members before its right ones."""
    right = goes_right[depth.lists]
    rights = running_sum(right.astype(int))
    before = rights[:, :-1] - rights[0, depth.start[bin, depth.node]]  # in the slot's own region
    place = jnp.where(right, cut[bin, depth.node] + before, jnp.arange(len(bin)) - before)
    return jnp.zeros_like(depth.lists).at[jnp.arange(len(place))[:, None], place].set(depth.lists)


def _children(left: Array, right: Array) -> Array:
    """Node i's are 2i and 2i + 1."""
    return jnp.stack([left, right], -1).reshape(*left.shape[:-1], -1)[..., : left.shape[-1]]
