"""Which curves guides must carry, because real rows cannot.

A curve takes each step from other rows, so one bin's error shifts all that lies beyond it. That
matters if there are many levels, if some bins are thin, or if a bin's members are copies.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpale._ale import running_sum, safe_divide, sum_from_the_top
from jaxpale._ale.bins import Feature, Members, distinct_first
from jaxpale._engine.ops import Array, namespace, room_for
from jaxpale._engine.sorting import sort_by
from jaxpale._plans.scores import F32, Sample

THIN_BIN = 4  # times fewer members than the average bin has
NOISIER = 2  # times the noise that bins of equal size would give a curve
IN_THE_MIDST = 0.02  # U (1 - U), so that about a fiftieth of the rows lie on either side
FEW_VALUES = 12
JUMPS = 3  # times what sampling would make
LEAST_FIXED = 0.25  # of a column's variance


class Carrying(NamedTuple):
    is_carried: Bool[Array, ""]
    is_thin: Bool[Array, " bins"]  # none is, unless the curve is carried
    copies: Float[Array, ""]  # the most rows of the table that say no more than one


def plan_carrying(feature: Feature, members: Members, copies: Float[Array, ""]) -> Carrying:
    """With one bin, a curve is the mean over all rows, and so needs no guides."""
    is_thin, has_thin_bins = thin_bins(feature, members)
    is_carried = feature.has_many_levels | has_thin_bins | (copies > 1)
    is_carried &= (members.count > 0).sum() > 1
    return Carrying(is_carried, is_thin & is_carried, copies)


def thin_bins(feature: Feature, members: Members) -> tuple[Bool[Array, " bins"], Bool[Array, ""]]:
    """The bins that are thin, and whether the curve would suffer.

    With U_k the share of rows above bin k, its noise goes with Σ U_k (1 - U_k) / n_k. It suffers if
    that is twice what equal bins would give, or if a thin bin has many rows on both sides.
    """
    xp = namespace(members.count)
    has_values = (xp.arange(members.bins) < feature.bins.spur) & (members.count > 0)
    count, size = members.count * has_values, members.size * has_values
    above = safe_divide(sum_from_the_top(size)[1:], size.sum())
    leverage = above * (1 - above) * has_values
    thinness = safe_divide(count.sum(), count * has_values.sum())
    is_thin = thinness > THIN_BIN
    is_noisy = leverage @ thinness > NOISIER * leverage.sum()
    return is_thin, is_noisy | (is_thin & (leverage > IN_THE_MIDST)).any()


def is_tied(values: Any, rows: Any) -> Any:
    """Whether a column of so many distinct values can have copies."""
    return (values > FEW_VALUES) & (2 * values < rows)


def count_copies(sample: Sample, leader: Array) -> Float[Array, " variables"]:
    """How many rows of the sample say no more than one about how each column goes with the leader.

    The weeks of a store share its area and its income. So the mean income y_v jumps from one area v
    to the next, by more than sampling allows. With n_v rows at each of V values,

        h_v = 1/n_{v-1} + 4/n_v + 1/n_{v+1}
        R   = Σ (y_{v-1} - 2 y_v + y_{v+1})² / h_v / ((V - 2) s²)
        ρ   = R (V - 2) / (6 Σ 1/h_v), the share of the variance s² that jumps

    and there are ρ n / V copies if R > 3 and ρ > 1/4.
    """
    xp, (size, variables) = namespace(sample.shared, leader), sample.shared.shape
    weight = sample.effective_weight(~xp.isnan(sample.shared[:, leader]))
    lead = xp.where(weight > 0, sample.shared[:, leader], np.inf)
    order = sort_by(xp.arange(size), lead)
    first, last_value = distinct_first(lead[order], size // 2 + 1)
    values = last_value + (weight > 0).all()
    can_have_copies = is_tied(values, (weight > 0).sum())
    if xp is np and not can_have_copies:
        return np.ones(variables, F32)

    ends = xp.where(xp.arange(len(first)) <= last_value, first, size)
    ends = ends[: room_for(values + 1, len(first))]
    weight, score = weight[order], xp.nan_to_num(sample.shared[order])
    score -= safe_divide(weight @ score, weight.sum())

    def by_value(by_row: Array) -> Array:
        return xp.diff(running_sum(by_row, axis=0)[ends], axis=0)

    rows = by_value(weight)
    mean = safe_divide(by_value(weight[:, None] * score), rows[:, None])
    noise = safe_divide(by_value(weight**2), rows**2)
    is_value = xp.arange(2, len(rows)) < values
    precision = safe_divide(is_value, noise[:-2] + 4 * noise[1:-1] + noise[2:])
    variance = safe_divide(weight @ score**2, weight.sum())
    jumps = safe_divide(precision @ xp.diff(mean, 2, axis=0) ** 2, variance)
    fixed = safe_divide(jumps, 6 * precision.sum())
    has_copies = can_have_copies & (jumps > JUMPS * (values - 2)) & (fixed > LEAST_FIXED)
    has_copies &= xp.arange(variables) != leader
    copies = xp.maximum(safe_divide(fixed * weight.sum(), values), 1)
    return xp.where(has_copies, copies, 1).astype(F32)
