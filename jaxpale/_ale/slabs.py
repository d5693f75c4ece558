"""From an order of the members to the paths' steps.

Arrays over *slots* hold the members grouped by bin, each bin in the order that a path rule gave.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale import running_sum, safe_divide
from jaxpale._ale.bins import Feature, Members
from jaxpale._ale.local_effects import LocalEffects
from jaxpale._ale.variances import Steps
from jaxpale._engine.ops import Array, namespace, sum_by


def slab_steps(local: LocalEffects, feature: Feature, order: Int[Array, " members"]) -> Steps:
    """D_kl is the mean local effect in the l-th of L equal slabs of bin k.

    The members lie side by side, each as wide as its weight, and one that straddles a cut counts
    in part. So the sums up to the cuts are `interp(cuts, cumsum(width), cumsum(width * e))`. Here a
    cut is a whole slot and a depth into it, because that form is off by up to 1% in float32.
    """
    xp, members, n_paths = namespace(local.residual), local.members, feature.bins.n_paths
    path = xp.arange(feature.shape.paths + 1)
    whole, rest = fraction_of(members.count, xp.minimum(path, n_paths)[:, None], n_paths)
    slot, depth = members.first[:-1] + whole, rest / n_paths
    residual = local.residual[order]
    if members.weight is None:
        up_to_slot = running_sum(residual)[slot]
    else:
        width = widths(members)[..., order]
        slot, depth = _among_unequal(slot, depth, width, members, members.bin[order], n_paths)
        up_to_slot = _at(running_sum(width * residual), slot)
    sums = up_to_slot + depth * residual[xp.minimum(slot, len(order) - 1)]
    slabs = xp.diff(sums, axis=-2) * safe_divide(n_paths, members.count)

    # Under new weights the residuals no longer average 0.
    share = (path[:-1] < n_paths) / n_paths
    deviation = slabs - xp.einsum("l,...lk->...k", share, slabs)[..., None, :]
    hidden = local.variance - xp.einsum("l,...lk->...k", share, deviation**2)
    return Steps(deviation, share, xp.maximum(hidden, 0))


def fraction_of(size: Array, top: Array, bottom: Array | int) -> tuple[Array, Array]:
    """Quotient and remainder of `size * top / bottom`, exact for `top <= bottom <= 65536`."""
    xp = namespace(size, top, bottom)
    size, top, bottom = (xp.asarray(part).astype(np.uint32) for part in (size, top, bottom))
    rest = size % bottom * top
    whole = rest // bottom
    return (size // bottom * top + whole).astype(int), (rest - whole * bottom).astype(int)


def widths(members: Members) -> Float[Array, "... members"]:
    """Weights scaled to average 1 in each bin.

    A member's start is then its slot plus a running sum of `width - 1`, which stays small and so
    keeps its precision in a long table.
    """
    scale = members.from_bins(safe_divide(members.count, members.size))
    return namespace(scale).where(members.bin < members.bins, members.counted_weight * scale, 1)


def _among_unequal(
    slot: Int[Array, "cuts bins"],
    depth: Float[Array, "cuts bins"],
    width: Float[Array, "*replicates slots"],
    members: Members,
    bin: Int[Array, " slots"],
    n_paths: Int[Array, ""],
) -> tuple[Int[Array, "*replicates cuts bins"], Float[Array, "*replicates cuts bins"]]:
    """The same cuts as slots and depths among members of unequal width.

    Cuts are evenly spaced, so each slot can say which cut comes next, and nothing is searched for.
    """
    xp, first, (cuts, bins) = namespace(width), members.first, slot.shape
    drift = running_sum(width - 1)  # of a member's start from its slot
    at_first = drift[..., first]
    start = (xp.arange(len(bin)) - first[bin]) + (drift[..., :-1] - at_first[..., bin])
    cuts_a_slot = xp.append(safe_divide(n_paths, members.count), 0)[bin]
    cell = bin * cuts + xp.clip(xp.ceil(start * cuts_a_slot).astype(int), 0, n_paths)

    # Count the slots that start at or before each cut. The last of them holds it.
    started = xp.cumsum(sum_by(cell, (bins + 1) * cuts), -1)
    holder = started.reshape(*width.shape[:-1], bins + 1, cuts)[..., :-1, :].swapaxes(-1, -2) - 1
    holder = xp.clip(holder, first[:-1], xp.maximum(first[1:] - 1, first[:-1]))
    return holder, depth + (slot - holder) + (at_first[..., None, :-1] - _at(drift, holder))


def _at(by_slot: Array, slot: Int[Array, "*replicates cuts bins"]) -> Array:
    """`by_slot[r, slot[r]]` for each replicate r."""
    flat = slot.reshape(*by_slot.shape[:-1], -1)
    return namespace(by_slot).take_along_axis(by_slot, flat, -1).reshape(slot.shape)
