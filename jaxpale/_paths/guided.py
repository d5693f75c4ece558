"""Guided paths: the model itself says how a step in one bin goes with a step in the next.

A few guides travel along the feature, and their local effects give the paths' pattern. The real
rows say how large the steps are: each bin's mean, and the spread around it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxpale._ale import safe_divide, safe_sqrt
from jaxpale._ale.bins import Feature, Members, Shape, windows_of
from jaxpale._ale.local_effects import LocalEffects
from jaxpale._ale.variances import Steps, excess_of_centred_paths, main_variance
from jaxpale._data.prepared import Layout
from jaxpale._engine.ops import Array, namespace, stop_gradient, sum_by
from jaxpale._paths.connected import Connected
from jaxpale._paths.rules import Clues, PathRule
from jaxpale._plans.carrying import Carrying
from jaxpale._plans.guides import Stretch

MOST_PARTS, MEMBERS_A_PART = 8, 25
MOST_SCALE = 4  # of λ². Guides that miss a rare partner would have their other patterns blown up.
NO_SPREAD = 1e-16  # in a part, beside local effects of about 1
ABOVE_NOISE = 6  # with 3, chance overruled the guides in one table of twenty


class Fixed(NamedTuple):
    effects: Float[Array, "guides bins"]  # in the unit of the real local effects
    seed: Int[Array, " guides"]
    per_weight: Float[Array, " guides"]  # 1 / the seed's weight in the table; 0 if it is not used
    part: Bool[Array, "bins parts"]
    freedom: Float[Array, " bins"]  # (n_k - 1) / n_k
    carrying: Carrying | None
    trust: Float[Array, " bins"]  # β, in the real rows' means. See `Guided.curve_steps`.

    def shares(self, members: Members) -> Float[Array, "*replicates guides"]:
        """A bootstrap reweights each guide as it does the guide's seed."""
        share = self.per_weight * (1 if members.weight is None else members.weight[..., self.seed])
        return safe_divide(share, share.sum(-1)[..., None])


class Guided(PathRule):
    name = "guided"
    default_center = "path"
    needs_scores = needs_guides = True

    def fix(self, local: LocalEffects, feature: Feature, clues: Clues) -> Fixed:
        assert clues.guides is not None
        xp, members = namespace(local.means), local.members
        effects, seed, is_used, stretch, carrying = clues.guides
        effects = effects / local.unit
        if xp is np and not is_used.any():
            effects, is_used = _connected_steps(local, feature, clues, len(seed)), ~is_used
        squares = members.size
        if members.weight is not None:
            squares = sum_by(members.bin, members.bins, members.weight**2)
        weight = 1.0 if feature.weight is None else feature.weight[seed]
        fixed = Fixed(
            effects=effects,
            seed=seed,
            per_weight=safe_divide(is_used, xp.asarray(weight)),
            part=_parts(stop_gradient(local), feature, stretch)[:, None]
            == xp.arange(MOST_PARTS + 1),
            freedom=xp.where(members.count > 1, 1 - safe_divide(squares, members.size**2), 0),
            carrying=carrying,
            trust=xp.ones(members.bins),
        )
        if carrying is None:
            return fixed
        trust = _trust(local, fixed, self.steps(local, feature, fixed))
        trust = xp.where(carrying.is_thin, 0, trust)
        return fixed._replace(trust=xp.where(carrying.is_carried, trust, 1))

    def steps(self, local: LocalEffects, feature: Feature, fixed: PyTree) -> Steps:
        """D = m_k + λ c_kl ± r_k, with r_k² = unseen Q_k / (n_k - 1) and one sign along a path.

        c_kl is a guide's local effect less the mean over guides. The two signs cancel in every
        cross term, so r_k is returned as one more path, with a share of 1.
        """
        xp, members = namespace(local.means), local.members
        share = fixed.shares(members)
        pattern = fixed.effects - (share @ fixed.effects)[..., None, :]
        of_guides = xp.einsum("...l,...lk->...k", share, pattern**2)
        of_members, as_a_sample = local.variance, fixed.freedom * of_guides
        if fixed.carrying is not None:  # in a thin bin, guides stand in for the members
            of_members = xp.where(fixed.carrying.is_thin, of_guides, of_members)
            as_a_sample = xp.where(fixed.carrying.is_thin, of_guides, as_a_sample)
        real = members.size * of_members @ fixed.part
        seen = members.size * as_a_sample @ fixed.part
        if feature.shape.is_rough:  # values that occur once show no spread, so guides count too
            typical = safe_divide(members.size.sum(-1, keepdims=True), members.count.sum())
            one_row = typical * of_guides @ safe_divide(fixed.part, fixed.part.sum(0))
            real, seen = real + one_row, seen + one_row
        if fixed.carrying is not None:  # copies can only hide spread
            real = xp.where(fixed.carrying.copies > 1, xp.maximum(real, seen), real)
        scale, unseen = scale_to_the_rows(real, seen)
        scaled = (scale @ fixed.part.T)[..., None, :] * pattern
        rest = safe_sqrt(safe_divide(unseen @ fixed.part.T * of_members, fixed.freedom))
        deviation = xp.concatenate([scaled, rest[..., None, :]], axis=-2)
        share = xp.concatenate([share, xp.ones_like(share[..., :1])], axis=-1)
        return Steps(deviation, share, xp.zeros_like(rest))

    def curve_steps(self, local: LocalEffects, feature: Feature, fixed: Fixed) -> Array:
        """g_k + β (m_k - g_k), for the guides' mean step g_k. β is 1 unless guides carry the curve.

        Each m_k comes from other rows, so their errors add up along the feature. The same guides
        pass through all bins, so theirs cancel. In a thin bin β is 0: a few rows, however extreme,
        never set the step for all others.
        """
        carried = fixed.shares(local.members) @ fixed.effects
        blended = carried + fixed.trust * (local.means - carried)
        return namespace(blended).where(fixed.trust < 1, blended, local.means)

    def drawn(self, gaps: Array, layout: Layout, shape: Shape) -> Array:
        guides, rest = gaps[:, : shape.guides], gaps[:, -1:]
        return namespace(gaps).concatenate([guides + rest, guides - rest], axis=1)


def _connected_steps(local: LocalEffects, feature: Feature, clues: Clues, guides: int) -> Array:
    """Connected paths stand in for guides that the model refuses. They need real rows only."""
    rule = Connected()
    steps = rule.steps(local, feature, rule.fix(local, feature, clues))
    path = (2 * np.arange(guides) + 1) * feature.bins.n_paths // (2 * guides)
    return local.means + steps.deviation[path]


def _parts(local: LocalEffects, feature: Feature, stretch: Stretch) -> Int[Array, " bins"]:
    """The stretches of the feature that are scaled apart. The spur is one more.

    With q the squares of the members' residuals over their bins' widths, there are (Σq)² / Σq² / 25
    of them, from 1 to 8. So slopes that are large in few rows are pooled.
    """
    xp, members = namespace(local.means), local.members
    is_spur = xp.arange(members.bins) == feature.bins.spur
    q = members.counted_weight * (local.residual * members.from_bins(stretch.per_width)) ** 2
    total, squares = xp.stack([q, q * q]).sum(1)
    parts = xp.clip(xp.floor(safe_divide(total**2 / MEMBERS_A_PART, squares)), 1, MOST_PARTS)
    return xp.where(is_spur, MOST_PARTS, windows_of(stretch.middle, parts.astype(int)))


def scale_to_the_rows(real: Array, seen: Array) -> tuple[Array, Array]:
    """λ = sqrt(min(real / seen, 4)), and the share `1 - λ² seen / real` that is left unseen.

    In each part, `real` is the sum of Q_k, the members' squared distances from m_k, and `seen` the
    sum of n_k - 1 times the guides' variance. Both results are 0 where `real` is.
    """
    xp, spreads = namespace(real), real > NO_SPREAD
    real = xp.where(spreads, real, 1)
    scale = xp.sqrt(real / xp.maximum(seen, real / MOST_SCALE))
    return scale * spreads, xp.maximum(1 - MOST_SCALE * seen / real, 0) * spreads


def _trust(local: LocalEffects, fixed: Fixed, steps: Steps) -> Float[Array, ""]:
    """β = max(1 - 6 noise / gap, N / (N + noise)).

    `gap` is the variance of the running sum of m_k - g_k. `noise` is what the sampling of members
    alone would make it: Σ U_k (1 - U_k) v_k min(copies / n_k, 1), with U_k the share of rows above
    bin k. N is the guides' own noise. So real rows count as far as they are the more precise, and
    overrule the guides where they clearly differ. Beside thin bins, which take no part, they never
    do: a step up by real rows and the step down by guides would not cancel.
    """
    local, fixed, steps = stop_gradient((local, fixed, steps))
    assert fixed.carrying is not None
    xp, share, is_thin = namespace(local.means), fixed.shares(local.members), fixed.carrying.is_thin
    above, variance = local.rows.mean_u, steps.share @ steps.deviation**2
    per_member = xp.where(is_thin, 0, xp.minimum(fixed.carrying.copies * (1 - fixed.freedom), 1))
    noise = (above * (1 - above) * variance) @ per_member
    of_guides = excess_of_centred_paths(steps, local.rows) * (share @ share)
    gap = main_variance(xp.where(is_thin, 0, local.means - share @ fixed.effects), local.rows)
    by_precision = safe_divide(of_guides, of_guides + noise)
    by_gap = xp.where(is_thin.any(), 0, 1 - ABOVE_NOISE * safe_divide(noise, gap))
    return xp.where(gap > 0, xp.maximum(by_gap, by_precision), 1)
