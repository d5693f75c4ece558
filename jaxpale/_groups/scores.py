"""A sample of the table as normal scores, and the way back from a score to a value that occurs."""

import functools
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxpale._ale import running_sum
from jaxpale._engine.ops import (
    Array,
    for_each,
    in_batches,
    namespace,
    set_at,
    stop_gradient,
    sum_by,
)

TICKS_A_ROW = 16  # on the scale that reads a score, so that each rank has several
WIDEST = 8.0  # score on that scale; those of a billion rows stay under 6.2
MOST_INDICATORS, MOST_LEVELS = 2_048, 32


class Keys(NamedTuple):
    """The table, as far as order goes."""

    blocks: tuple[Shaped[Array, "rows _"], ...]  # numbers that sort as the values do, NaN last
    place: Int[Array, " variables"]  # in the blocks, side by side
    has_order: Bool[Array, " variables"]  # if it is not among the `levelled`
    levelled: Int[Array, " levelled"]  # the variables that have levels in no declared order
    level: Int[Array, "levelled rows"]

    @classmethod
    def of(cls, blocks: tuple[Array, ...], place: Array, levels: Mapping[int, Array]) -> "Keys":
        level = np.array([*levels.values()], np.int32).reshape(-1, len(blocks[0]))
        return cls(blocks, place, np.ones(len(place), bool), np.array([*levels], np.int32), level)


class Scores(NamedTuple):
    """Here a row is a place in the sample."""

    row: Int[Array, " rows"]  # in the table
    score: Float[Array, "rows variables"]  # ties in the sample's random order
    shared_score: Float[Array, "variables rows"]  # ties share their mean; 0 without an order
    by_rank: Int[Array, "variables rows"]  # the table's row at each rank
    rank_at_tick: Int[Array, " ticks"]
    is_ordered: Bool[Array, " variables"]
    levelled: Int[Array, " levelled"]
    indicators: Float[Array, "levelled levels rows"]  # of the commonest levels, centred

    def rank_of(self, score: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        ticks = len(self.rank_at_tick)
        tick = (score * (ticks / WIDEST / 2) + ticks / 2).astype(int)
        return self.rank_at_tick.take(tick, mode="clip")


@functools.lru_cache(maxsize=2)
def _scales(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The score of each rank, and the rank at each tick."""
    halves = np.array([NormalDist().inv_cdf(half / (2 * rows)) for half in range(1, 2 * rows)])
    ticks = 2 * TICKS_A_ROW * rows
    middles = WIDEST * ((2 * np.arange(ticks) + 1) / ticks - 1)
    rank = np.searchsorted(halves[1::2], middles).astype(np.int16 if rows < 2**15 else np.int32)
    return halves[::2].astype(np.float32), rank


def score_sample(keys: Keys, row: Int[Array, " rows"]) -> Scores:
    xp, rows = namespace(row), len(row)
    score_of_rank, rank_at_tick = map(xp.asarray, _scales(rows))
    blocks = [block[row].T for block in stop_gradient(keys.blocks)]
    level = keys.level[:, row]
    values = xp.concatenate(blocks)

    def of_variables(variables: Array) -> tuple[Array, ...]:
        own = values[keys.place[variables]]
        order = xp.argsort(own, axis=1, stable=True)
        rank = xp.argsort(order.astype(rank_at_tick.dtype), axis=1, stable=True)
        shared = _mean_over_ties(xp.take_along_axis(own, order, 1), score_of_rank)
        return score_of_rank[rank], xp.take_along_axis(shared, rank, 1), row[order]

    score, shared, by_rank = in_batches(of_variables, xp.arange(len(keys.place)), rows)
    # Two levels are in order either way round, and so may follow.
    has_two = (level == level.min(1)[:, None]) | (level == level.max(1)[:, None])
    is_ordered = set_at(keys.has_order, keys.levelled, has_two.all(1))
    shared = xp.where(is_ordered[:, None], shared - shared[:, :1], 0)  # exactly 0 for a constant
    indicators = xp.where(is_ordered[keys.levelled, None, None], 0, _indicators(level))
    return Scores(
        row=row,
        score=score.T.copy(),
        shared_score=shared - shared.mean(1, keepdims=True),
        by_rank=by_rank,
        rank_at_tick=rank_at_tick,
        is_ordered=is_ordered,
        levelled=keys.levelled,
        indicators=indicators - indicators.mean(-1, keepdims=True),
    )


def _mean_over_ties(ordered: Shaped[Array, "variables rows"], score: Array) -> Array:
    xp, rows = namespace(ordered), ordered.shape[1]
    rises = (ordered[:, 1:] != ordered[:, :-1]) & (ordered[:, :-1] == ordered[:, :-1])
    place, ends = xp.arange(1, rows, dtype=np.int32), ((0, 0), (1, 0))
    start = xp.maximum.accumulate(xp.pad(xp.where(rises, place, 0), ends), axis=1)
    from_the_top = xp.pad(xp.where(rises[:, ::-1], place, 0), ends)
    end = rows - xp.maximum.accumulate(from_the_top, axis=1)[:, ::-1]
    sums = running_sum(score)
    return (sums[end] - sums[start]) / (end - start).astype(sums.dtype)


def _indicators(level: Int[Array, "levelled rows"]) -> Float[Array, "levelled levels rows"]:
    xp, (count, rows) = namespace(level), level.shape
    if count == 0:
        return xp.zeros((0, 1, rows), np.float32)
    most = min(max(MOST_INDICATORS // count, 2), MOST_LEVELS)
    # Codes may be far apart, so a level is known by its first place among the sorted ones.
    ordered = xp.sort(level, axis=1)
    code = for_each(lambda both: xp.searchsorted(*both), (ordered, level), rows)
    commonest = xp.argsort(-sum_by(code, rows), axis=1, stable=True)[:, :most]
    return (code[:, None] == commonest[..., None]).astype(np.float32)
