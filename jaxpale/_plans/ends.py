"""Where a group's journeys start and end, and who follows. None of this needs the model."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxpale._ale import safe_divide, unit_of
from jaxpale._engine.ops import Array, cond, exponentials, in_batches, namespace, set_at, sum_by
from jaxpale._engine.sorting import shuffled
from jaxpale._plans import lines
from jaxpale._plans.carrying import count_copies
from jaxpale._plans.components import Components, fit_components, regress_on_components
from jaxpale._plans.levels import Index, LevelShares
from jaxpale._plans.scores import F32, WIDEST, Sample, Scores

COMMON = 0.05  # the least share of the rows that makes a value common
RARE_SHARE = 0.25  # of the ends, drawn from the rows that hold rare values
CELLS = 1_024  # of the scale of scores, in which values are counted


class Population(NamedTuple):
    """The rows from which journeys and walks draw their ends."""

    scores: Scores
    score: Float[Array, "rows variables"]  # untied
    sample: Sample
    weight: Float[Array, " rows"]
    has_order: Bool[Array, " variables"]  # as two levels have, either way round
    categorical: Int[Array, " categorical"]  # the variables that have levels, in some order
    is_usable: Bool[Array, ""]  # False for traced weights that an eager call would refuse
    counts_gaps: Bool[Array, ""]  # whether a missing number is a value like any other

    @classmethod
    def of(
        cls,
        scores: Scores,
        weight: Array | None,
        categorical: tuple[int, ...],
        unordered: tuple[int, ...],
        counts_gaps: bool,
    ) -> "Population":
        xp, (rows, variables) = namespace(scores.count, weight), scores.rank.shape
        sample = Sample.of(scores, weight)
        weight = xp.ones(rows, F32) if weight is None else weight.astype(F32)
        is_usable = ((weight >= 0) & xp.isfinite(weight)).all() & ((weight > 0).sum() > 1)
        has_order = xp.asarray(~np.isin(np.arange(variables), unordered))
        score = scores.untied(slice(None))
        return cls(
            scores,
            score,
            sample,
            weight / unit_of(weight),
            has_order,
            xp.asarray(np.setdiff1d(categorical, unordered), np.int32),
            is_usable,
            xp.asarray(counts_gaps),
        )


class Group(NamedTuple):
    index: Any
    members: Int[Array, " members"]  # rising, and then repeats of the last
    levelled: Int[Array, " levelled"]  # the places among those of the ones that have no order


class JourneyPlan(NamedTuple):
    """One group's followers, and each row's chance of being an end."""

    followers: lines.Followers
    components: Components | None  # None for one ordered column, whose followers are on lines
    levels: LevelShares | None  # for its categorical followers, if the table has any
    switches: Bool[Array, " members"]  # whether it has no values between those of two rows
    running: Float[Array, " rows"]  # the chances of being an end, summed in the shuffled order
    boost: Float[Array, " rows"]  # each row's chance, over its share of the weight

    def basis_of(self, score: Float[Array, "*rows members"]) -> Float[Array, "*rows basis"]:
        """From the members' shared scores."""
        if self.components is None:
            return lines.basis_of(score[..., 0])
        return self.components.basis_of(score)


def plan_journeys(population: Population, group: Group) -> JourneyPlan:
    xp, members, levelled = namespace(group.members), group.members, group.levelled
    scores, sample = population.scores, population.sample
    may_follow = set_at(population.has_order, members, False)
    is_first = xp.diff(members, prepend=-1) > 0
    has_order, components, levels = population.has_order[members], None, None
    if len(members) == 1 and len(levelled) == 0:
        followers = lines.fit_lines(
            sample, members[0], may_follow, count_copies(sample, members[0])
        )
    else:
        score = sample.shared[:, members]
        components = fit_components(sample, score, has_order & is_first, levelled)
        basis = components.basis_of(score)
        followers = regress_on_components(sample, basis, may_follow, members[0])
    if len(population.categorical):
        levels = _level_shares(population, members, followers, components)
    boost = _boost_of_rare_values(members, is_first, population)
    boost = cond(
        population.counts_gaps, lambda: boost, lambda: _without_gaps(boost, members, population)
    )
    chance = (population.weight * boost)[shuffled(len(boost))]
    running = xp.cumsum(chance.astype(float)).astype(F32)
    return JourneyPlan(
        followers, components, levels, ~has_order | scores.has_two_values(members), running, boost
    )


def _level_shares(
    population: Population,
    members: Array,
    followers: lines.Followers,
    components: Components | None,
) -> LevelShares:
    sample, variable = population.sample, population.categorical
    if components is None:
        basis, index = lines.basis_of(sample.shared[:, members[0]]), Index.of_leader(len(variable))
    else:
        basis = components.basis_of(sample.shared[:, members])
        index = Index.of_fits(followers, variable)
    return LevelShares.of(sample, population.scores, basis, index, variable)


def _without_gaps(boost: Array, members: Array, population: Population) -> Float[Array, " rows"]:
    """For `missing="ignore"`: journeys run among the rows that have all members, if any do."""
    xp = namespace(boost)
    weight = population.weight * ~xp.isnan(population.score[:, members]).any(1)
    among_them = xp.where(weight > 0, boost * safe_divide(weight.sum(), weight @ boost), 0)
    return xp.where(weight.any(), among_them, boost).astype(F32)


def _boost_of_rare_values(
    members: Array, is_first: Array, population: Population
) -> Float[Array, " rows"]:
    """A column's uncommon values are *rare* if they are together still uncommon, as a flag is.

    A sample could miss them, so a share of the ends is kept for the rows that hold them.
    """
    xp, rows = namespace(members), len(population.weight)
    share = safe_divide(population.weight, population.weight.sum())

    def of_columns(some: tuple[Array, Array]) -> tuple[Array, Array]:
        score = population.scores.shared(xp.arange(rows), some[0][:, None])
        cell = xp.where(xp.isnan(score), 0, (score + WIDEST) * (CELLS / WIDEST / 2)).astype(int)
        is_uncommon = xp.take_along_axis(sum_by(cell, CELLS, weight=share), cell, 1) < COMMON
        together = is_uncommon.astype(F32) @ share
        is_rare = some[1] & (together > 0) & (together < COMMON)
        return is_uncommon, safe_divide(is_rare.astype(F32), together)

    is_uncommon, density = in_batches(of_columns, (members, is_first), rows)
    with_rare = (density > 0).sum().astype(F32)
    extra = safe_divide(density @ is_uncommon.astype(F32), with_rare)
    return xp.where(with_rare > 0, 1 - RARE_SHARE + RARE_SHARE * extra, 1).astype(F32)


class Journeys(NamedTuple):
    """The rows between which the journeys run."""

    start: Int[Array, " journeys"]
    end: Int[Array, " journeys"]
    weight: Float[Array, " journeys"]  # which undoes the boosts, and averages 1 over all draws


def draw_places(key: UInt32[Array, " 2"], journeys: int) -> Float[Array, "2 journeys"]:
    """For starts and for ends, one uniform draw in each of `journeys` equal parts of the rows.

    The ends' parts are shifted at random, so the two ends of any journey are independent.
    """
    xp = namespace(key)
    uniform = xp.exp(-exponentials(key, xp.arange(2), journeys + 1)).astype(F32)
    stride = next(n for n in range(int(0.618 * journeys), journeys) if math.gcd(n, journeys) == 1)
    part = np.arange(journeys)
    shifted = (part * stride % journeys + (uniform[0, -1] * journeys).astype(int)) % journeys
    return (xp.stack([part, shifted]).astype(F32) + uniform[:, :-1]) / F32(journeys)


def journeys_at(
    places: Float[Array, "2 journeys"],
    plan: JourneyPlan,
    population: Population,
    emphasis: Array | None,
) -> Journeys:
    """`emphasis` multiplies each row's chance of being a start."""
    xp = namespace(places, plan.running)
    order = xp.asarray(shuffled(len(plan.running)))

    def rows_at(place: Array, running: Array) -> Array:
        return order[xp.searchsorted(running, xp.clip(place, 2**-30, 1) * running[-1])]

    if emphasis is None:
        start, end = rows_at(places, plan.running)
        return Journeys(start, end, 1 / (plan.boost[start] * plan.boost[end]))
    running = xp.cumsum((population.weight * plan.boost * emphasis)[order].astype(float)).astype(
        F32
    )
    start, end = rows_at(places[0], running), rows_at(places[1], plan.running)
    of_start = plan.boost[start] * emphasis[start] * plan.running[-1] / running[-1]
    return Journeys(start, end, 1 / (of_start * plan.boost[end]))
