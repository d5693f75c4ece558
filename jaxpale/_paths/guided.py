"""Guided paths: the model itself says how a step in one bin goes with a step in the next.

A few guides travel along the feature, and their local effects give the paths' pattern. The real
rows say how large the steps are: each bin's mean, and the spread around it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxpale import _checks
from jaxpale._ale import running_sum, safe_divide, safe_sqrt
from jaxpale._ale.bins import Feature, Shape, windows_of
from jaxpale._ale.local_effects import LocalEffects, Mixtures, ModelFailure, Predictor
from jaxpale._ale.variances import Steps
from jaxpale._data.prepared import Layout
from jaxpale._engine.ops import Array, namespace, room_for, sum_by
from jaxpale._engine.protocol import Cost
from jaxpale._paths.guides import SAMPLE, Guides, guide_count, place_guides
from jaxpale._paths.rules import PathRule

PARTS = 8
MOST_SCALE = 4  # of λ². Guides that miss a rare partner would have their other patterns blown up.
NO_SPREAD = 1e-16  # in a part, beside local effects of about 1


class Fixed(NamedTuple):
    effects: Float[Array, "guides bins"]  # in the unit of the real local effects
    seed: Int[Array, " guides"]
    per_weight: Float[Array, " guides"]  # 1 / the seed's weight in the table; 0 for padding
    part: Bool[Array, "bins parts"]
    freedom: Float[Array, " bins"]  # (n_k - 1) / n_k


class Guided(PathRule):
    name = "guided"
    follows_partners = True

    def cost(self, layout: Layout, shape: Shape, outputs: int) -> Cost:
        rows = 2 * int(guide_count(layout.rows, shape, shape.paths)) * shape.bins
        by_column = 12 * min(2 * layout.rows, SAMPLE) + 12 * rows
        return Cost((rows,), by_column * len(layout.variables.names) + 48 * outputs * rows)

    def ask(self, predictor: Predictor, feature: Feature) -> PyTree:
        """Each guide's local effect in each bin, and its seed."""
        xp, guides = namespace(feature.bins.bin), place_guides(feature)
        journeys, lower = _journeys(guides, feature)
        predicted = _predict(predictor, journeys).astype(float)
        # A guide's row may be new to the model, so it is no error if that predicts no number.
        at_stops = xp.where(journeys.needed, predicted, np.nan).reshape(
            len(predicted), -1, len(guides.seed)
        )
        effects = xp.diff(at_stops, axis=1)[:, lower].swapaxes(1, 2)
        return xp.where(xp.isfinite(effects), effects, 0), xp.tile(guides.seed, (len(effects), 1))

    def fix(self, local: LocalEffects, feature: Feature, asked: PyTree) -> Fixed:
        (effects, seed), members, xp = asked, local.members, namespace(local.means)
        count = guide_count(len(feature.bins.bin), feature.shape, feature.bins.n_paths)
        is_spur = xp.arange(members.bins) == feature.bins.spur
        part = xp.where(is_spur, PARTS, windows_of(xp.where(is_spur, 0, members.size), PARTS))
        weight = 1.0 if feature.weight is None else feature.weight[seed]
        squares = (
            members.size
            if members.weight is None
            else sum_by(members.bin, members.bins, members.weight**2)
        )
        return Fixed(
            effects=effects / local.unit,
            seed=seed,
            per_weight=safe_divide(xp.arange(len(seed)) < count, xp.asarray(weight)),
            part=part[:, None] == xp.arange(PARTS + 1),
            freedom=xp.where(members.count > 1, 1 - safe_divide(squares, members.size**2), 0),
        )

    def steps(self, local: LocalEffects, feature: Feature, fixed: PyTree) -> Steps:
        """D = m_k + λ c_kl ± sqrt(unseen Q_k / (n_k - 1)), with one sign all along a path.

        c_kl is a guide's local effect less the mean over guides. A bootstrap reweights each guide
        as it does the guide's seed.
        """
        xp, members = namespace(local.means), local.members
        share = fixed.per_weight * (
            1 if members.weight is None else members.weight[..., fixed.seed]
        )
        share = safe_divide(share, share.sum(-1, keepdims=True))
        pattern = fixed.effects - (share @ fixed.effects)[..., None, :]
        of_guides = xp.einsum("...l,...lk->...k", share, pattern**2)
        scale, unseen = scale_to_the_rows(
            real=members.size * local.variance @ fixed.part,
            seen=members.size * fixed.freedom * of_guides @ fixed.part,
        )
        seen = (scale @ fixed.part.T)[..., None, :] * pattern
        rest = safe_sqrt(safe_divide(unseen @ fixed.part.T * local.variance, fixed.freedom))
        # The two signs cancel in every cross term, so the rest counts as one more path on its own.
        deviation = xp.concatenate([seen, rest[..., None, :]], axis=-2)
        share = xp.concatenate([share, xp.ones_like(share[..., :1])], axis=-1)
        return Steps(deviation, share, xp.zeros_like(rest))

    def drawn(self, gaps: Array, layout: Layout, shape: Shape) -> Array:
        guides, rest = gaps[:, : int(guide_count(layout.rows, shape, shape.paths))], gaps[:, -1:]
        return namespace(gaps).concatenate([guides + rest, guides - rest], axis=1)


def scale_to_the_rows(real: Array, seen: Array) -> tuple[Array, Array]:
    """λ = sqrt(min(real / seen, 4)), and the share `1 - λ² seen / real` that is left unseen.

    In each part, `real` is the sum of Q_k, the members' squared distances from m_k, and `seen` the
    sum of n_k - 1 times the guides' variance. Both results are 0 where `real` is.
    """
    xp, spreads = namespace(real), real > NO_SPREAD
    real = xp.where(spreads, real, 1)
    scale = xp.sqrt(real / xp.maximum(seen, real / MOST_SCALE))
    return scale * spreads, xp.maximum(1 - MOST_SCALE * seen / real, 0) * spreads


def _journeys(guides: Guides, feature: Feature) -> tuple[Mixtures, Int[Array, " bins"]]:
    """The guides at all their *stops*, and the stop at each bin's lower edge.

    Neighbouring bins of one stand share the stop between them.
    """
    xp, bins, count = namespace(guides.stand), feature.bins, len(guides.seed)
    bin, used = xp.arange(feature.shape.bins), bins.spur + feature.in_spur.any()
    anew = (guides.stand[1:] != guides.stand[:-1]) | (bin[1:] == bins.spur)
    lower, last = bin + running_sum(anew.astype(int)), xp.minimum(used, len(bin)) - 1
    stop = xp.arange(room_for(lower[-1] + 2, 2 * len(bin)))
    own = xp.minimum(xp.searchsorted(lower, stop, "right") - 1, last)
    edge = xp.where(stop > lower[own], own + 1, xp.where(own == bins.spur, bins.fork, own))
    # With one bin the total does not depend on the guides.
    needed = (stop <= lower[last] + 1) & (last > 0)
    is_guide = xp.arange(count) < guide_count(len(bins.bin), feature.shape, bins.n_paths)
    journeys = Mixtures(
        donors=guides.donors.reshape(len(guides.donors), -1),
        base=(guides.stand[own, None] * count + xp.arange(count)).ravel(),
        variable=bins.variable,
        donor=xp.repeat(bins.donor[edge], count),
        needed=(needed[:, None] & is_guide).ravel(),
    )
    return journeys, lower


def _predict(predictor: Predictor, journeys: Mixtures) -> Array:
    """A host model may raise on some guides, as a lookup by city and postcode would."""
    try:
        return predictor.mixed(journeys)
    except ModelFailure as failure:
        name, cause = failure.args[0], failure.__cause__
    try:
        seeds = np.broadcast_to(journeys.donors[journeys.variable], journeys.donors.shape)
        predicted, how = predictor.mixed(journeys._replace(donors=seeds)), "guides that do not move"
    except ModelFailure:
        none = journeys._replace(needed=np.zeros_like(journeys.needed))
        predicted, how = predictor.mixed(none), "no guides, as quantile paths do"
    _checks.warn(
        f"The model raised {cause!r} on the guides of {name!r}, which combine values of different "
        f"rows. Its guided total uses {how}, and is less accurate. Declare columns that belong "
        "together in one_hot, or use paths='connected'."
    )
    return predicted
