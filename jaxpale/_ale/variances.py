"""Main and total importance, from sums over bins alone.

Row i has u_ik = 1 for the bins below its own, t_i for its own, and 0 for those above.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale import running_sum, sum_from_the_top
from jaxpale._ale.bins import Bins
from jaxpale._ale.local_effects import Occupancy
from jaxpale._engine.ops import Array, namespace


class Steps(NamedTuple):
    """A path rule's answer."""

    deviation: Float[Array, "*replicates paths bins"]  # D_kl - m_k, which averages 0 over paths
    share: Float[Array, "... paths"]  # of each path in that average; 0 for padding
    hidden: Float[Array, "*replicates bins"]  # S_k, the variance of e_ik that the steps leave out


def centred_curve(steps: Float[Array, "... bins"], rows: Occupancy) -> Float[Array, "... edges"]:
    """The running sum of the steps m_k at the edges, less mean_i(sum_k u_ik m_k)."""
    mean_u = sum_from_the_top(rows.share)[..., 1:] + rows.share * rows.position_mean
    return running_sum(steps) - (mean_u * steps).sum(-1, keepdims=True)


def main_importance(steps: Float[Array, "... bins"], rows: Occupancy) -> Array:
    """Var_i(sum_k u_ik m_k)."""
    return _variance_over_rows(centred_curve(steps, rows), steps, rows)


def _variance_over_rows(curve: Array, steps: Array, rows: Occupancy) -> Array:
    """Between the bins and within them, for a centred curve."""
    at_mean_position = curve[..., :-1] + rows.position_mean * steps
    return (rows.share * (at_mean_position**2 + rows.position_variance * steps**2)).sum(-1)


def excess_by_pin(steps: Steps, rows: Occupancy) -> Float[Array, "... edges"]:
    """total(c) - main for every pin c, where a_ik(c) = u_ik - [k <= c] and

        total(c) = Var_il(sum_k a_ik(c) D_kl) + mean_i(sum_k a_ik(c)² S_k)

    Paths average to the main effect, so the cross term vanishes and every term left is
    non-negative: rounding cannot bring a total below its main effect.
    """
    xp, for_paths = namespace(steps.deviation), Occupancy(*(own[..., None, :] for own in rows))
    paths = centred_curve(steps.deviation, for_paths)
    along_paths = (steps.share * _variance_over_rows(paths, steps.deviation, for_paths)).sum(-1)
    # Pinning a centred path shifts it by its value at the pin.
    from_pinning = xp.einsum("...l,...lc->...c", steps.share, paths**2)

    # mean_i(a_ik(c)²) has one form for the bins below the pin, and one for those above.
    share, position, spread = rows
    if_below = running_sum(share)[..., :-1] + share * ((1 - position) ** 2 + spread)
    if_above = sum_from_the_top(share)[..., 1:] + share * (position**2 + spread)
    hidden = running_sum(steps.hidden * if_below) + sum_from_the_top(steps.hidden * if_above)
    return along_paths[..., None] + from_pinning + hidden


def choose_pin(excess: Float[Array, "... edges"], bins: Bins, center: str) -> Int[Array, "..."]:
    """The edge of the least total, or for `center="mean"` a numeric feature's first at its mean."""
    xp = namespace(excess)
    least = xp.where(xp.arange(excess.shape[-1]) <= bins.n_bins, excess, np.inf).argmin(-1)
    return least if center == "optimal" else xp.where(bins.categorical, least, bins.mean_edge)


def interaction(steps: Steps, rows: Occupancy, bins: Bins, center: str) -> Array:
    """What the total importance holds beyond the main importance."""
    excess = excess_by_pin(steps, rows)
    pin = choose_pin(excess, bins, center)
    return namespace(excess).take_along_axis(excess, pin[..., None], -1)[..., 0]


def gaps_from_the_curve(
    steps: Steps, rows: Occupancy, bins: Bins, center: str
) -> Float[Array, "paths edges"]:
    """How far each path lies from the curve, which it meets at the pin."""
    gaps = running_sum(steps.deviation)
    return gaps - gaps[:, choose_pin(excess_by_pin(steps, rows), bins, center), None]
