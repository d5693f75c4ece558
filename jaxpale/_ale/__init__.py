"""The mathematics, as pure functions of arrays. Nothing here knows of tables or models.

Outputs, and a bootstrap's replicates, are leading axes. Bins and rows are the last. This file has
the sums, means and roots that all others use. They stay finite, and in the range of float32.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpale._engine.ops import Array, namespace, stop_gradient


def safe_divide(top: Array | float, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is 0."""
    xp, empty = namespace(top, bottom), bottom == 0
    return xp.where(empty, 0, top / xp.where(empty, 1, bottom))


def safe_sqrt(variance: Array) -> Array:
    """The square root, with gradient 0 at 0."""
    xp, zero = namespace(variance), variance == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, variance)))


def running_sum(steps: Array, axis: int = -1) -> Array:
    """Running sums that start from 0, so one more than there are steps."""
    if namespace(steps) is jnp:
        return jnp.cumulative_sum(steps, axis=axis, include_initial=True)
    # NumPy's `cumulative_sum` would copy them all to put the 0 in front.
    steps = steps.swapaxes(axis, -1)
    sums = np.empty((*steps.shape[:-1], steps.shape[-1] + 1), steps.dtype)
    sums[..., 0] = 0
    np.add.accumulate(steps, -1, out=sums[..., 1:])
    return sums.swapaxes(axis, -1)


def sum_from_the_top(steps: Array) -> Array:
    """Running sums that end in 0."""
    return running_sum(steps[..., ::-1])[..., ::-1]


def unit_of(values: Array, axis: int | tuple[int, ...] | None = -1) -> Array:
    """A power of two near the largest magnitude: an exact divisor that keeps squares in range."""
    xp = namespace(values)
    size, limit = xp.abs(stop_gradient(values)).max(axis), int(jnp.finfo(values.dtype).maxexp) - 3
    exponent = xp.clip(xp.frexp(xp.where(xp.isfinite(size), size, 1))[1], -limit, limit)
    return xp.ldexp(xp.ones_like(size), exponent)


def norm(values: Array, axis: int = -1) -> Array:
    """The root of the sum of squares."""
    unit = unit_of(values, axis)
    return unit * safe_sqrt(((values / namespace(values).expand_dims(unit, axis)) ** 2).sum(axis))


def mean_and_deviation(
    values: Float[Array, "*outputs rows"], weight: Float[Array, " rows"] | None
) -> tuple[Float[Array, "*outputs"], Float[Array, "*outputs"]]:
    """The mean and the standard deviation over rows. Those of weight 0 may hold anything."""
    xp = namespace(values, weight)
    share = xp.full(values.shape[-1], 1 / values.shape[-1])
    if weight is not None:
        share = safe_divide(weight, weight.sum())
        values = xp.where(share == 0, 0, values)
    unit = unit_of(values)
    values = values / unit[..., None]
    mean = (share * values).sum(-1)
    mean = mean + (share * (values - mean[..., None])).sum(-1)  # what rounding lost
    return unit * mean, unit * safe_sqrt((share * (values - mean[..., None]) ** 2).sum(-1))
