"""From an order to slab means D_kl.

Arrays over *slots* hold the members grouped by bin, each bin in the order that a path rule gave.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxpale._ale.bins import Members
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    along,
    as_index,
    count_at,
    counting,
    fraction_of,
    namespace,
    or_zero,
    ratio,
    take,
    take_in_columns,
)


def widths(members: Members) -> Float[Array, "members ..."]:
    """Weights scaled to average 1 in each bin.

    A member's start is then its slot plus a running sum of `width - 1`, which stays small and so
    keeps its precision in a long table.
    """
    xp, weight = namespace(members.bin), members.weight
    size = xp.diff(members.first)[:-1].astype(weight.dtype)
    scale = or_zero(ratio(along(size, weight), members.total), members.bin)
    return xp.where(along(members.bin < members.bins, weight), weight * scale, 1)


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


def sums_to_cuts(
    residual: Float[Array, "members *replicates"],
    order: Int[Array, " members"],
    members: Members,
    width: Float[Array, "members *replicates"] | None,
    cuts: Cuts,
) -> Float[Array, "bins cuts *replicates"]:
    """Running sums of the residuals in an order. A member that straddles a cut counts in part.

    Members are of equal width unless `width` is given.
    """
    area = residual = take(residual, order)
    slot, depth = cuts.slot, cuts.depth
    if width is not None:
        width = take(width, order)
        area = residual * width
        slot, depth = _among_unequal(cuts, accumulate(width - 1), members, take(members.bin, order))
    # A cut past the last member has no depth.
    straddler = take_in_columns(residual, namespace(slot).minimum(slot, len(residual) - 1))
    return take_in_columns(accumulate(area), slot) + depth * straddler


def slab_means(
    sums: Float[Array, "bins cuts *replicates"], members: Members, n_paths: Int[Array, ""]
) -> Float[Array, "bins paths *replicates"]:
    """D_kl - m_k: the mean residual in the l-th of L equal slabs of bin k; 0 past `n_paths`."""
    size = namespace(sums).diff(members.first)[:-1].astype(sums.dtype)
    return (sums[:, 1:] - sums[:, :-1]) * along(ratio(n_paths.astype(sums.dtype), size), sums)


def _among_unequal(
    cuts: Cuts,
    drift: Float[Array, "bounds *replicates"],
    members: Members,
    bin: Int[Array, " slots"],
) -> tuple[Int[Array, "bins cuts *replicates"], Float[Array, "bins cuts *replicates"]]:
    """The cuts' slots and depths, where each member starts `drift` after its slot.

    Cuts are evenly spaced, so each slot can say which cut comes next, and nothing is searched for.
    """
    xp, dtype, first = namespace(drift), drift.dtype, members.first
    (bins, count), size, at_start = cuts.slot.shape, xp.diff(first), take(drift, first)
    cuts_a_slot = ratio(cuts.n_paths.astype(dtype), size.astype(dtype))
    place = along(counting(len(bin), drift) - take(first, bin), drift).astype(dtype)
    place = place + (drift[:-1] - take(at_start, bin))
    next_cut = as_index(xp.ceil(place * along(take(cuts_a_slot, bin), drift)))
    cell = along(bin, drift) * count + xp.clip(next_cut, 0, cuts.n_paths)
    started = accumulate(count_at((bins + 1) * count, cell))[1:]

    # The last slot that starts at or before each cut holds it.
    holder = started.reshape(bins + 1, count, *drift.shape[1:])[:-1] - 1
    start, last = first[:-2], first[:-2] + xp.maximum(size[:-1] - 1, 0)
    holder = xp.clip(holder, along(start, holder), along(last, holder))
    depth = along(cuts.depth, holder) + at_start[:-2, None]
    depth = depth + (along(cuts.slot, holder) - holder).astype(dtype)
    return holder, depth - take_in_columns(drift, holder)
