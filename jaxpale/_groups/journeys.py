"""Journeys between rows: drawing them, what the model does along them, and the total."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxpale._ale import safe_divide, safe_sqrt, unit_of
from jaxpale._ale.local_effects import Predictor
from jaxpale._engine.ops import Array, exponentials, namespace, set_at, stop_gradient, sum_by
from jaxpale._engine.sorting import sort_by
from jaxpale._groups.followers import fit_followers
from jaxpale._groups.scores import Keys, Scores, score_sample

JOURNEYS, STEPS = 2_048, 8  # by default
LEAST_SAMPLE = 8_192  # rows, of a longer table
DRAWS_A_ROW = 4  # with weights, so that light rows are not left out by chance


class Journeys(NamedTuple):
    """All groups make the same."""

    scores: Scores
    start: Int[Array, " journeys"]  # a place in the sample
    end: Int[Array, " journeys"]
    unit: Int[Array, " rows"]  # the same for all copies of one row of the table
    is_usable: Bool[Array, ""]  # False for traced weights that an eager call would refuse

    @property
    def effective_rows(self) -> Array:
        rows = len(self.unit)
        return rows**2 / (sum_by(self.unit, rows).astype(float) ** 2).sum()


def draw_journeys(
    keys: Keys, weight: Float[Array, " rows"] | None, key: UInt32[Array, " 2"], journeys: int
) -> Journeys:
    xp, rows = namespace(key), len(keys.blocks[0])
    size = min(rows if weight is None else DRAWS_A_ROW * rows, max(LEAST_SAMPLE, 2 * journeys))
    shuffled = sort_by(xp.arange(rows), exponentials(key, xp.arange(1), rows)[0])
    row, is_usable = shuffled[:size], xp.array(True)
    if weight is not None:
        weight = stop_gradient(weight)
        row = shuffled[_evenly_by_weight(weight[shuffled], size)]
        is_usable = ((weight >= 0) & xp.isfinite(weight)).all() & ((weight > 0).sum() > 1)
    start = xp.asarray(np.arange(journeys) * size // journeys)
    uniform = xp.exp(-exponentials(key, xp.arange(1, 2), journeys)[0])
    end = (start + 1 + xp.minimum(uniform * (size - 1), size - 2).astype(int)) % size
    unit = xp.cumsum(xp.diff(row, prepend=row[:1]) != 0)
    return Journeys(score_sample(keys, row.astype(np.int32)), start, end, unit, is_usable)


def _evenly_by_weight(weight: Float[Array, " rows"], size: int) -> Int[Array, " size"]:
    """Rows at even steps of their running weight, so that each is drawn about as often as due."""
    xp = namespace(weight)
    running = xp.cumsum(weight / weight.max())
    drawn = xp.searchsorted(running, (xp.arange(size) + 0.5) / size * running[-1])
    drawn = xp.minimum(drawn, len(weight) - 1)
    return xp.where(weight[drawn] > 0, drawn, weight.argmax())  # whatever the rounding


def accumulate(
    predictor: Predictor, journeys: Journeys, members: Int[Array, " members"], most_steps: int
) -> Float[Array, "outputs journeys"]:
    """The sum of the group's steps on each journey.

    A step's effect is the change in the prediction as the group crosses it, with the followers held
    at its middle. If nothing follows, one step does.
    """
    scores, xp, count = journeys.scores, namespace(members), len(journeys.start)
    inside = set_at(xp.zeros(len(scores.is_ordered), bool), members, True)
    fitted = fit_followers(scores, members, inside, journeys.effective_rows)
    steps = xp.where(fitted.any(), most_steps, 1)

    def ranks_at(index: Int[Array, " some"]) -> Int[Array, "2 some variables"]:
        journey, step = xp.divmod(index, steps)
        journey = xp.minimum(journey, count - 1)
        start, end = journeys.start[journey], journeys.end[journey]
        before, middle, after = (((step + part) / steps).astype(np.float32) for part in (0, 0.5, 1))
        drift = middle[:, None] * (fitted[end] - fitted[start])
        around = scores.rank_of(scores.score[start] + drift)
        origin, goal = (scores.score[own[:, None], members] for own in (start, end))
        time = xp.stack([before, after])[..., None]
        time = xp.where(scores.is_ordered[members], time, time > 0.5)
        own = scores.rank_of(origin + time * (goal - origin))
        return set_at(xp.broadcast_to(around, (2, *around.shape)), (..., members), own)

    needed = xp.arange(most_steps * count) < steps * count
    before, after = predictor.assembled(scores.by_rank, ranks_at, needed).swapaxes(0, 1)
    effects = xp.where(needed, after - before, 0)
    return xp.where(steps > 1, effects.reshape(-1, count, most_steps).sum(2), effects[:, :count])


class GroupSummary(NamedTuple):
    total: Float[Array, "... outputs"]
    stderr: Float[Array, "... outputs"]
    overall_stderr: Float[Array, "..."]
    finite: Any


def summarise(sums: Float[Array, "outputs journeys"], journeys: Journeys) -> GroupSummary:
    """total² = mean over journeys of sum² / 2."""
    xp, unit = namespace(sums), unit_of(sums)
    halves = xp.where(journeys.is_usable, (sums / unit[:, None]) ** 2 / 2, np.nan)
    together = (halves * (unit / unit.max())[:, None] ** 2).sum(0)
    return GroupSummary(
        total=unit * safe_sqrt(halves.mean(-1)),
        stderr=unit * _error_of_root(halves, journeys),
        overall_stderr=unit.max() * _error_of_root(together, journeys),
        finite=xp.isfinite(sums).all(),
    )


def _error_of_root(halves: Float[Array, "*outputs journeys"], journeys: Journeys) -> Array:
    """Rows are the sampled units, and journeys that touch the same row are correlated."""
    xp, halves, rows = namespace(halves), stop_gradient(halves), len(journeys.unit)
    mean = halves.mean(-1)
    centred = halves - mean[..., None]
    by_row = sum_by(journeys.unit[journeys.start], rows, centred)
    by_row = by_row + sum_by(journeys.unit[journeys.end], rows, centred)
    variance = ((by_row**2).sum(-1) - (centred**2).sum(-1)) / halves.shape[-1] ** 2
    return safe_divide(safe_sqrt(xp.maximum(variance, 0)), 2 * safe_sqrt(mean))
