"""Local effects from the model's gradient."""

import jax
from jaxtyping import Array, Float

from jaxpale._ale.arrays import or_zero, ratio
from jaxpale._ale.bins import Bins, Shape, members_of


def local_effects(
    slope: Float[Array, "rows outputs"], bins: Bins, shape: Shape, weight: Float[Array, " rows"]
) -> Float[Array, "rows outputs"]:
    """Slope times the bin's width, less each bin's least-squares line in the position.

    Curvature makes slopes vary along a bin, which would otherwise pass for interaction.
    """
    members = members_of(bins, shape, weight.astype(slope.dtype))
    width = or_zero(bins.offset[1:] - bins.offset[:-1], members.bin).astype(slope.dtype)
    position = members.centred(bins.position.astype(slope.dtype))
    spread = members.means(position**2)

    def detrend(effect: Array) -> Array:
        trend = ratio(members.means(position * members.centred(effect)), spread)
        return effect - or_zero(trend, members.bin) * position

    return jax.vmap(detrend, in_axes=1, out_axes=1)(slope * width[:, None])
