"""From an order to slab means D_kl.

Arrays over *slots* hold the members grouped by bin, each bin in the order that a path rule gave.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxpale._ale.bins import Members
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    add_at,
    as_index,
    counting,
    fraction_of,
    namespace,
    or_zero,
    ratio,
    take,
)


def widths(members: Members) -> Float[Array, " members"]:
    """Weights scaled to average 1 in each bin.

    A member's start is then its slot plus a running sum of `width - 1`, which stays small and so
    keeps its precision in a long table.
    """
    xp = namespace(members.bin)
    size = xp.diff(members.first)[:-1].astype(members.weight.dtype)
    scale = ratio(size, members.total)
    return xp.where(members.bin < members.bins, members.weight * or_zero(scale, members.bin), 1)


class Cuts(NamedTuple):
    """Where each bin's L slabs meet, among members of equal width: `depth` into that at `slot`."""

    slot: Int[Array, "bins cuts"]
    depth: Float[Array, "bins cuts"]
    n_paths: Int[Array, ""]

    @classmethod
    def of(cls, members: Members, n_paths: Int[Array, ""], paths: int) -> "Cuts":
        xp, dtype = namespace(members.bin), members.weight.dtype
        cut = xp.minimum(counting(paths + 1, members.bin), n_paths)[None]
        whole, rest = fraction_of(xp.diff(members.first)[:-1, None], cut, n_paths)
        depth = rest.astype(dtype) / n_paths.astype(dtype)
        return cls(members.first[:-2, None] + whole, depth, n_paths)


def slab_means(
    residual: Float[Array, " members"],
    order: Int[Array, " members"],
    members: Members,
    width: Float[Array, " members"] | None,
    cuts: Cuts,
) -> Float[Array, "bins paths"]:
    """D_kl - m_k: the mean residual in the l-th of L equal slabs of bin k; 0 past `n_paths`.

    It is a difference of running sums, in which a member that straddles a cut counts in part.
    Members are of equal width unless `width` is given.
    """
    xp, dtype = namespace(residual), residual.dtype
    start, size = members.first[:-2, None], xp.diff(members.first)[:-1, None]
    (slot, depth, n_paths), paths = cuts, cuts.slot.shape[1] - 1
    area = residual = take(residual, order)
    if width is not None:
        width = take(width, order)
        drift = accumulate(width - 1)
        depth = depth + take(drift, start)
        holder = _holders(drift, take(members.bin, order), members.first, n_paths, paths)
        holder = xp.clip(holder, start, start + xp.maximum(size - 1, 0))
        slot, depth = holder, depth + (slot - holder).astype(dtype) - take(drift, holder)
        area = residual * width
    at_cuts = take(accumulate(area), slot) + depth * or_zero(residual, slot)
    return xp.diff(at_cuts, axis=1) * ratio(n_paths.astype(dtype), size.astype(dtype))


def _holders(
    drift: Array, bin: Int[Array, " slots"], first: Array, n_paths: Array, paths: int
) -> Int[Array, "bins cuts"]:
    """The last slot that starts at or before each cut.

    Cuts are evenly spaced, so each slot can say which cut comes next, and nothing is searched for.
    """
    xp, dtype, bins = namespace(drift), drift.dtype, len(first) - 2
    cuts_a_slot = ratio(n_paths.astype(dtype), xp.diff(first).astype(dtype))
    place = (counting(len(bin), drift) - take(first, bin)).astype(dtype)
    place += drift[:-1] - take(take(drift, first), bin)
    next_cut = xp.clip(as_index(xp.ceil(place * take(cuts_a_slot, bin))), 0, n_paths)
    started = add_at((bins + 1) * (paths + 1), bin * (paths + 1) + next_cut, xp.ones_like(bin))
    return (accumulate(started)[1:] - 1).reshape(bins + 1, -1)[:-1]
