"""Local effects from the model's gradient."""

from jaxtyping import Float

from jaxpale._ale.bins import Bins, Shape, members_of
from jaxpale._engine import control
from jaxpale._engine.arrays import Array, counting, namespace, or_zero, ratio, take

FEW_MEMBERS = 8


def local_effects(
    slope: Float[Array, "rows outputs"], bins: Bins, shape: Shape, weight: Array | None
) -> Float[Array, "rows outputs"]:
    """e_ik = (df/dx at row i) (z_k - z_{k-1}), less the bin's least-squares line in t_i.

    Curvature makes slopes vary along a bin, which would otherwise pass for interaction.
    """
    xp, members = namespace(slope), members_of(bins, shape, weight, slope.dtype)
    width = xp.diff(bins.offset).astype(slope.dtype)
    position = members.centred(bins.position.astype(slope.dtype))
    spread, size = members.means(position**2), xp.diff(members.first)[:-1]

    def detrend(slope: Array) -> Array:
        effect = slope * or_zero(width, members.bin)
        trend = ratio(members.means(position * members.centred(effect)), spread)
        return (
            effect - or_zero(_with_borrowed_curvature(trend, width, size), members.bin) * position
        )

    return control.for_each(detrend, slope.T).T


def _with_borrowed_curvature(
    trend: Float[Array, " bins"], width: Float[Array, " bins"], size: Array
) -> Float[Array, " bins"]:
    """A line through a few members would erase their spread, so they take a neighbour's curvature.

    It may explain part of the bin's own trend, but never more than all of it.
    """
    xp, bin = namespace(trend), counting(len(trend), trend)
    width = ratio(width, width.max())
    curvature, large = ratio(trend, width**2), size >= FEW_MEMBERS
    distance = xp.where(large[None], xp.abs(bin[:, None] - bin[None]), len(bin))
    share = size.astype(trend.dtype) * width**2
    pooled = ratio((share * curvature).sum(), share.sum())
    borrowed = xp.where(large.any(), take(curvature, distance.argmin(1)), pooled) * width**2
    return xp.where(large, trend, xp.clip(borrowed, xp.minimum(trend, 0), xp.maximum(trend, 0)))
