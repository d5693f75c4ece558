"""A *journey* takes a group from one row's values to another's, while its followers follow.

Only the group's own steps count. Their sum is what drawing the group afresh would do to the
prediction, pieced together from rows that lie near the data.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale.local_effects import Predictor
from jaxpale._engine.ops import Array, cells_of, namespace, set_at
from jaxpale._plans.ends import JourneyPlan, Journeys, Population
from jaxpale._plans.scores import F32

JOURNEYS, STEPS = 2_048, 8  # by default


def accumulate(
    predictor: Predictor,
    on_scale: Callable[[Array], Array],
    members: Int[Array, " members"],
    journeys: Journeys,
    plan: JourneyPlan,
    population: Population,
    most_steps: int,
) -> Float[Array, "outputs journeys"]:
    """The sum of the group's steps on each journey, with the predictions put `on_scale`.

    A step is the change in the prediction as the group crosses it, with the followers held halfway
    between their scores at its two ends. If nothing follows, one step does.
    """
    xp, count = namespace(members), len(journeys.start)
    steps = xp.where(plan.followers.exist, most_steps, 1)

    def donors_at(index: Int[Array, " some"]) -> Int[Array, "2 some variables"]:
        journey, step = xp.divmod(index, steps)
        journey = xp.minimum(journey, count - 1)
        start, end = journeys.start[journey], journeys.end[journey]
        stop = xp.stack([step, step + 1])[..., None]
        of_members, bases = _members_at(
            stop, steps, start[:, None], end[:, None], members, plan, population
        )
        around = _around(start, bases, members, plan, population)
        return set_at(xp.broadcast_to(around, (2, *around.shape)), (..., members), of_members)

    needed = xp.arange(most_steps * count) < steps * count
    before, after = on_scale(predictor.assembled(donors_at, needed)).swapaxes(0, 1)
    effects = xp.where(needed, after - before, 0)
    return xp.where(steps > 1, effects.reshape(-1, count, most_steps).sum(2), effects[:, :count])


def _members_at(
    stop: Int[Array, "2 some 1"],
    steps: Array,
    start: Int[Array, "some 1"],
    end: Int[Array, "some 1"],
    members: Array,
    plan: JourneyPlan,
    population: Population,
) -> tuple[Int[Array, "2 some members"], Float[Array, "2 some basis"]]:
    """The members' donors and the followers' basis at the two ends of each step.

    Scores move in a straight line, but columns without values in between switch together, halfway.
    A missing end is reached from the median, in a step of its own.
    """
    xp, scores = namespace(stop), population.scores
    origin, goal = (
        cells_of(population.score, start, members),
        cells_of(population.score, end, members),
    )
    lacks_origin, lacks_goal = xp.isnan(origin), xp.isnan(goal)
    arrives, leaves = (
        ((lacks & ~other).any(1, keepdims=True) & (steps > 1)).astype(int)
        for lacks, other in ((lacks_origin, lacks_goal), (lacks_goal, lacks_origin))
    )
    moving_steps = xp.maximum(steps - arrives - leaves, 1).astype(F32)
    time = xp.clip((stop - arrives).astype(F32) / moving_steps, 0, 1)
    origin, goal = xp.where(lacks_origin, 0, origin), xp.where(lacks_goal, 0, goal)
    between = scores.donors(origin + time * (goal - origin), members)
    donors = xp.where(plan.switches, xp.where(time > 0.5, end, start), between)
    donors = xp.where(stop == 0, start, xp.where(stop == steps, end, donors))
    donors = xp.where(lacks_origin & lacks_goal, start, donors)
    score = scores.shared(donors, members)
    score = xp.where(xp.isnan(score) & ~(lacks_origin & lacks_goal), 0, score)
    return donors, plan.basis_of(score)


def _around(
    start: Int[Array, " some"],
    bases: Array,
    members: Array,
    plan: JourneyPlan,
    population: Population,
) -> Int[Array, "some variables"]:
    """The donors of all other columns. A follower that is missing stays so."""
    xp, scores, followers = namespace(start), population.scores, plan.followers
    row = start[:, None].astype(np.int32)
    score = cells_of(population.score, row, followers.variable)
    origin = plan.basis_of(scores.shared(row, members))
    carried = followers.carried(score, origin, bases.mean(0))
    moved = xp.where(xp.isnan(score), row, scores.donors(carried, followers.variable))
    staying = xp.broadcast_to(row, (len(row), len(scores.count)))
    donors = set_at(staying, (..., followers.variable), moved)
    if (levels := plan.levels) is None:
        return donors
    follows = xp.isin(levels.variable, followers.variable)
    if xp is np:  # which can leave out the others
        if not follows.any():
            return donors
        levels, follows = levels.only(follows), follows[follows]
    by_shares = xp.where(follows[None], levels.donors(row, origin, bases, scores), row)
    return set_at(donors, (..., levels.variable), by_shares)
