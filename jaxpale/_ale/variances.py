"""Main and total importance, from sums over bins alone.

Row i has u_ik = 1 for the bins that it has crossed, t_i for its own, and 0 for the others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale import running_sum, sum_from_the_top
from jaxpale._ale.bins import Bins
from jaxpale._ale.local_effects import Occupancy
from jaxpale._engine.ops import Array, namespace


class Steps(NamedTuple):
    """A path rule's answer.

    The shares of the paths add up to 1. A part that every path has with either sign counts as one
    more path, with a share of 1.
    """

    deviation: Float[Array, "*replicates paths bins"]  # D_kl - m_k
    share: Float[Array, "... paths"]  # of each path in a mean over paths; 0 for padding
    hidden: Float[Array, "*replicates bins"]  # S_k, the variance of e_ik that the steps leave out


def accumulated(steps: Float[Array, "... bins"], rows: Occupancy) -> Float[Array, "... edges"]:
    """The running sum of the steps at the edges. The spur's step starts from its fork."""
    xp, curve = namespace(steps), running_sum(steps)
    back_to_the_fork = curve[..., rows.fork, None] - curve[..., rows.spur, None]
    return curve + (xp.arange(curve.shape[-1]) > rows.spur) * back_to_the_fork


def centred_curve(steps: Float[Array, "... bins"], rows: Occupancy) -> Float[Array, "... edges"]:
    """The accumulated steps m_k, less mean_i(sum_k u_ik m_k)."""
    return accumulated(steps, rows) - _inner(rows.mean_u, steps)[..., None]


def main_variance(steps: Float[Array, "... bins"], rows: Occupancy) -> Array:
    """Var_i(sum_k u_ik m_k)."""
    return _variance_over_rows(centred_curve(steps, rows), steps, rows)


def _variance_over_rows(curve: Array, steps: Array, rows: Occupancy) -> Array:
    """Between the bins and within them, for a centred curve."""
    at_mean_position = curve[..., 1:] - (1 - rows.position_mean) * steps
    between = _inner(rows.share, at_mean_position**2)
    return between + _inner(rows.share * rows.position_variance, steps**2)


def _inner(left: Array, right: Array) -> Array:
    return namespace(left, right).einsum("...k,...k->...", left, right)


def excess_by_pin(steps: Steps, rows: Occupancy) -> Float[Array, "... edges"]:
    """total(c) - main for every pin c, where a_ik(c) = u_ik - [k <= c] and

        total(c) = Var_il(sum_k a_ik(c) D_kl) + mean_i(sum_k a_ik(c)² S_k)

    Paths average to the main effect, so the cross term vanishes and every term left is
    non-negative: rounding cannot bring a total below its main effect.
    """
    xp, paths = namespace(steps.deviation), centred_curve(steps.deviation, rows.for_paths())
    along_paths = _inner(steps.share, _variance_over_rows(paths, steps.deviation, rows.for_paths()))
    # Pinning a centred path shifts it by its value at the pin.
    from_pinning = xp.einsum("...l,...lc->...c", steps.share, paths**2)
    below_the_pin = running_sum(steps.hidden * _mean_square_from(1, rows))
    above_the_pin = sum_from_the_top(steps.hidden * _mean_square_from(0, rows))
    return along_paths[..., None] + from_pinning + below_the_pin + above_the_pin


def excess_of_centred_paths(steps: Steps, rows: Occupancy) -> Array:
    """total - main with no pin, which for independent columns gives Sobol's total:

    total = mean_l(Var_i(sum_k u_ik D_kl)) + sum_k Var_i(u_ik) S_k
    """
    along_paths = _inner(steps.share, main_variance(steps.deviation, rows.for_paths()))
    return along_paths + _inner(steps.hidden, _mean_square_from(rows.mean_u, rows))


def _mean_square_from(centre: Array | int, rows: Occupancy) -> Float[Array, "... bins"]:
    """mean_i((u_ik - centre)²)."""
    within = (rows.position_mean - centre) ** 2 + rows.position_variance
    return rows.before * centre**2 + rows.share * within + rows.beyond * (1 - centre) ** 2


def choose_pin(excess: Float[Array, "... edges"], bins: Bins, center: str) -> Int[Array, "..."]:
    """The edge of the least total, or for `center="mean"` a numeric feature's first at its mean."""
    xp = namespace(excess)
    least = xp.where(xp.arange(excess.shape[-1]) <= bins.n_bins, excess, np.inf).argmin(-1)
    return least if center == "optimal" else xp.where(bins.categorical, least, bins.mean_edge)


def interaction(steps: Steps, rows: Occupancy, bins: Bins, center: str) -> Array:
    """What the total importance holds beyond the main importance."""
    if center == "path":
        return excess_of_centred_paths(steps, rows)
    excess = excess_by_pin(steps, rows)
    pin = choose_pin(excess, bins, center)
    return namespace(excess).take_along_axis(excess, pin[..., None], -1)[..., 0]


def gaps_from_the_curve(
    steps: Steps, rows: Occupancy, bins: Bins, center: str
) -> Float[Array, "paths edges"]:
    """How far each path lies from the curve, which it meets at the pin if there is one."""
    gaps = centred_curve(steps.deviation, rows.for_paths())
    if center == "path":
        return gaps
    return gaps - gaps[:, choose_pin(excess_by_pin(steps, rows), bins, center), None]
