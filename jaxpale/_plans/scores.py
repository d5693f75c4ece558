"""The table as normal scores, and the way back from a score to a value that occurs."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt16

from jaxpale._ale import safe_divide
from jaxpale._engine.ops import Array, cells_of, namespace, set_at, special
from jaxpale._engine.sorting import group_by, shuffled

F32, ALL = np.float32, slice(None)
SAMPLE = 8_192  # rows that the fits read
TICKS, WIDEST = 2**14, 6.0  # of the scale on which a score is read


def rank_stride(rows: int) -> int:
    """How many neighbours share a rank, so that ranks fit in 16 bits."""
    return -(-rows // 2**16)


def short_ranks(order: Int[Array, " rows"]) -> UInt16[Array, " rows"]:
    """Each row's place in an order, divided by `rank_stride`."""
    xp, rows = namespace(order), len(order)
    return set_at(xp.zeros(rows, np.uint16), order, xp.arange(rows) // rank_stride(rows))


class Scores(NamedTuple):
    """A rank r among n values has the score Φ⁻¹((r + 1/2) / n). A missing value has NaN.

    A row's *untied* score breaks ties in a fixed random order. Its *shared* score is that of the
    middle of its tie, and so says which value it holds.
    """

    order: Int[Array, "variables rows"]  # rising; then missing values; then weights of 0
    rank: UInt16[Array, "rows variables"]  # see `short_ranks`
    shared_at_rank: Float[Array, "variables ranks"]
    count: Int[Array, " variables"]  # type: ignore[assignment]  # the rows that have a value

    def untied(self, rows: Array | slice, variables: Array | slice = ALL) -> Float[Array, "some _"]:
        xp, stride = namespace(self.rank, rows), rank_stride(len(self.rank))
        rank = xp.asarray(self.rank)[rows][:, variables].astype(F32) * stride
        count = self.count[variables].astype(F32)
        middle = (rank + xp.minimum(rank + stride, count)) / 2
        return normal_quantile(xp.where(rank < count, middle / count, np.nan))

    def shared(self, rows: Int[Array, "..."], variables: Int[Array, "..."]) -> Float[Array, "..."]:
        return cells_of(self.shared_at_rank, variables, cells_of(self.rank, rows, variables))

    def donors(self, score: Float[Array, "..."], variables: Int[Array, "..."]) -> Int[Array, "..."]:
        """Rows that hold the values at these scores."""
        tick = (score * F32(TICKS / WIDEST / 2) + F32(TICKS / 2)).astype(int)
        share = namespace(score).take(_share_at_tick(), tick, mode="clip")
        rank = (share * self.count[variables].astype(F32)).astype(int)
        return cells_of(self.order, variables, rank)

    @property
    def is_continuous(self) -> Bool[Array, " variables"]:
        """Whether no value is held by over a twentieth of the rows, as read at 400 ranks."""
        xp, ranks = namespace(self.count), self.count // rank_stride(len(self.rank))
        low = (ranks[:, None] * xp.linspace(0, 0.95, 381, dtype=F32)).astype(int)
        high = low + xp.maximum(ranks // 20, 1)[:, None]
        variables = xp.arange(len(ranks))[:, None]
        below, above = (cells_of(self.shared_at_rank, variables, end) for end in (low, high))
        return (ranks > 1) & ~((below == above) & (high < ranks[:, None])).any(1)

    def has_two_values(self, variables: Int[Array, " some"]) -> Bool[Array, " some"]:
        xp, score = namespace(self.count, variables), self.shared_at_rank[variables]
        highest = xp.where(xp.isnan(score), -np.inf, score).max(1, keepdims=True)
        return ~((score > score[:, :1]) & (score < highest)).any(1)


def normal_quantile(share: Array) -> Array:
    return special(share).ndtri(share.astype(F32))


@functools.cache
def _share_at_tick() -> np.ndarray:
    middles = WIDEST * ((2 * np.arange(TICKS) + 1) / TICKS - 1)
    return np.minimum(special(middles).ndtr(middles), 1 - 2**-22).astype(F32)


def shared_scores(
    rising: Shaped[Array, "*variables rows"], count: Int[Array, "*variables"]
) -> Float[Array, "*variables ranks"]:
    """`Scores.shared_at_rank`, from values in their order, of which the first `count` count."""
    xp, rows, count = namespace(rising), rising.shape[-1], count[..., None]
    place, stride = xp.arange(rows, dtype=np.int32), rank_stride(rows)
    starts = (rising != xp.roll(rising, 1, -1)) | (place == count)
    first = xp.maximum.accumulate(xp.where(starts, place, 0), axis=-1)
    ends = xp.where(xp.roll(starts, -1, -1), place + 1, rows)
    end = xp.minimum.accumulate(ends[..., ::-1], axis=-1)[..., ::-1]
    middle = (first + end)[..., ::stride].astype(F32) / (2 * count).astype(F32)
    return normal_quantile(xp.where(place[::stride] < count, middle, np.nan))


class ScoredTable(NamedTuple):
    """All columns, as guides and connected paths need them."""

    scores: Scores
    may_follow: Bool[Array, " variables"]  # False for identifiers and columns that cannot be read
    is_continuous: Bool[Array, " variables"]  # so that it can follow a line
    unordered: Int[Array, " unordered"]  # those that may follow, and have levels in no given order
    level: Int[Array, "unordered rows"]
    level_donor: Int[Array, "unordered levels"]  # a row at each level

    @classmethod
    def of(
        cls, scores: Scores, may_follow: Array, unordered: Array, level: Array, level_donor: Array
    ) -> "ScoredTable":
        is_continuous = set_at(may_follow, unordered, False) & scores.is_continuous
        return cls(scores, may_follow, is_continuous, unordered, level, level_donor)

    @property
    def levels(self) -> int:
        return self.level_donor.shape[1]


class Sample(NamedTuple):
    """The rows that the fits read. They are the same for all features and groups."""

    row: Int[Array, " sample"]
    weight: Float[Array, " sample"]
    score: Float[Array, "sample variables"]  # untied; 0 if missing
    known: Float[Array, "sample #variables"]  # 0 if missing, and otherwise 1
    shared: Float[Array, "sample variables"]

    @classmethod
    def of(cls, scores: Scores, weight: Float[Array, " rows"] | None) -> "Sample":
        xp, rows = namespace(scores.count, weight), len(scores.rank)
        row = xp.asarray(shuffled(rows))
        if weight is not None:
            row = group_by(row, (weight <= 0).astype(int), 1)
        row = row[:SAMPLE].astype(np.int32)
        weight = xp.ones(len(row), F32) if weight is None else weight[row].astype(F32)
        score = scores.untied(row)
        known = ~xp.isnan(score)
        known = known[:, :1] if xp is np and known.all() else known  # then all fits share a matrix
        shared = scores.shared(row[:, None], xp.arange(len(scores.count)))
        return cls(row, weight, xp.nan_to_num(score), known.astype(F32), shared)

    def effective_weight(self, counted: Bool[Array, " sample"] | bool = True) -> Array:
        """Weights that sum to the effective number of the `counted` rows."""
        weight = self.weight * counted
        return weight * safe_divide(weight.sum(), weight @ weight)
