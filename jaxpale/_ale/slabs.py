"""From an order to slab means D_kl.

Arrays over *slots* hold the members grouped by bin, each bin in the order that a path rule gave.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpale._ale.arrays import accumulate, fraction_of, or_zero, ratio, sum_by, take
from jaxpale._ale.bins import Members


def widths(members: Members) -> Float[Array, " members"]:
    """Weights scaled to average 1 in each bin.

    A member's start is then its slot plus a running sum of `width - 1`, which stays small and so
    keeps its precision in a long table.
    """
    size = jnp.diff(members.first)[:-1].astype(members.weight.dtype)
    scale = ratio(size, sum_by(members.bin, members.weight, members.bins))
    return jnp.where(members.bin < members.bins, members.weight * or_zero(scale, members.bin), 1)


def slab_means(
    residual: Float[Array, " members"],
    order: Int[Array, " members"],
    members: Members,
    n_paths: Int[Array, ""],
    paths: int,
    weighted: bool,
) -> Float[Array, "bins paths"]:
    """The mean residual in each slab, as a difference of running sums; 0 past `n_paths`."""
    dtype = residual.dtype
    start, size = members.first[:-2, None], jnp.diff(members.first)[:-1, None]
    cut = jnp.minimum(jnp.arange(paths + 1, dtype=jnp.int32), n_paths)[None]
    whole, rest = fraction_of(size, cut, n_paths)
    # Each cut lies `depth` into the member at `slot`.
    slot, depth = start + whole, rest.astype(dtype) / n_paths.astype(dtype)
    residual = take(residual, order)
    area = residual
    if weighted:
        width = take(widths(members), order)
        drift = accumulate(width - 1)
        depth += take(drift, start)
        starts = jnp.arange(len(drift), dtype=dtype) + drift
        found = jnp.searchsorted(starts, slot.astype(dtype) + depth, side="right") - 1
        found = jnp.clip(found.astype(jnp.int32), start, start + jnp.maximum(size - 1, 0))
        slot, depth = found, depth + (slot - found).astype(dtype) - take(drift, found)
        area = residual * width
    at_cuts = take(accumulate(area), slot) + depth * or_zero(residual, slot)
    return jnp.diff(at_cuts, axis=1) * ratio(n_paths.astype(dtype), size.astype(dtype))
