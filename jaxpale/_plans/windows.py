"""How guides carry the columns that lines do not serve: by counts within windows of the feature.

Shares are worked out in float32, from sums that are exact, so that every engine and device places
the same guides.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Integer

from jaxpale._ale import running_sum, safe_divide
from jaxpale._engine import ops
from jaxpale._engine.ops import Array, namespace
from jaxpale._plans.carrying import FEW_VALUES
from jaxpale._plans.scores import F32, ScoredTable, Scores, rank_stride

CLASSES = 32  # of rank


class Windows(NamedTuple):
    """Where the guides' seeds lie along a feature, and the sample of rows that they stay like."""

    count: int  # type: ignore[assignment]  # a row that is in no window has this number
    seed: Int[Array, " guides"]
    home: Int[Array, " guides"]  # each seed's window
    row: Int[Array, " sample"]
    weight: Float[Array, " sample"] | None  # whole numbers
    window: Int[Array, "visits sample"]  # a row of a categorical feature is in two bins
    levels: int  # of a categorical feature, and otherwise 0
    level: Int[Array, "1 sample"]
    copies: Float[Array, " variables"]

    def counts_and_dependence(
        self,
        variables: Array,
        classes: Integer[Array, "sample columns"],
        size: int,
        has_order: bool,
    ) -> tuple[Float[Array, "columns windows size"], Bool[Array, " columns"]]:
        """The counts of each column's classes by window, and whether it depends on the feature.

        Ranks are tested in 8 classes against windows, or in 4 against levels.
        """
        counts = _cross_table(self.window, self.count, classes, size, self.weight)
        tested, is_counted, merged_into = counts, self.window[0] < self.count, 8
        if self.levels:  # which have each row once
            tested = _cross_table(self.level, self.levels, classes, size, self.weight)
            is_counted, merged_into = self.level[0] < self.levels, 4
        if has_order:
            tested = tested.reshape(*tested.shape[:2], merged_into, size // merged_into).sum(3)
        weight = None if self.weight is None else self.weight * is_counted
        return counts, finds_dependence(tested, weight, self.copies[variables])


def _cross_table(
    group: Int[Array, "visits sample"],
    groups: int,
    classes: Integer[Array, "sample columns"],
    size: int,
    weight: Float[Array, " sample"] | None,
) -> Float[Array, "columns groups size"]:
    cells = (groups + 1) * size
    first_cell = (size * group).astype(np.min_scalar_type(cells))
    counts = sum(ops.sum_by(classes.T + first, cells, weight=weight) for first in first_cell)
    return namespace(counts).asarray(counts, F32).reshape(-1, groups + 1, size)[:, :-1]


def finds_dependence(
    counts: Float[Array, "columns groups classes"],
    weight: Float[Array, " sample"] | None,
    copies: Float[Array, " columns"],
) -> Bool[Array, " columns"]:
    """Whether Pearson's chi-square exceeds f + 3 sqrt(2f), for f > 0 degrees of freedom."""
    xp = namespace(counts)
    by_group, by_class = counts.sum(2), counts.sum(1)
    shares = safe_divide(by_class, by_class.sum(1, keepdims=True))
    expected = by_group[:, :, None] * shares[:, None]
    statistic = safe_divide((counts - expected) ** 2, expected).sum((1, 2))
    # Many levels that the feature fixes are other names for its values, and go with it.
    statistic /= xp.where((by_class > 0).sum(1) > FEW_VALUES, 1, copies)
    if weight is not None:
        statistic *= safe_divide(weight.sum(), weight @ weight)
    freedom = ((by_group > 0).sum(1) - 1) * ((by_class > 0).sum(1) - 1)
    freedom = xp.maximum(freedom, 0).astype(F32)
    return (freedom > 0) & (statistic > freedom + 3 * xp.sqrt(2 * freedom))


def keep_ranks(
    windows: Windows, scores: Scores, may_move: Bool[Array, " variables"], counted: Array
) -> tuple[Int[Array, "variables windows guides"], Bool[Array, " variables"]]:
    """A column that has an order keeps its rank within the window. Also gives those that move."""
    xp, seed = namespace(windows.seed), windows.seed
    staying = xp.broadcast_to(seed, (len(may_move), windows.count, len(seed)))
    tested = np.flatnonzero(may_move) if xp is np else xp.arange(len(may_move))
    if len(tested) == 0:
        return staying, may_move

    def in_classes(row: Array) -> Float[Array, "_ tested"]:
        rank = scores.rank.take(row, 0)[:, tested].astype(F32)
        return (rank + 0.5) * (F32(rank_stride(len(scores.rank)) * CLASSES) / counted)

    classes = xp.minimum(in_classes(windows.row), CLASSES - 1).astype(np.uint8)
    counts, depends = windows.counts_and_dependence(tested, classes, CLASSES, has_order=True)
    seed_place = in_classes(seed).T

    def moved(variable: Array) -> Array:
        column = xp.searchsorted(tested, variable) if xp is np else variable
        place, stays = same_share(counts[column], seed_place[column], windows.home)
        rank = xp.minimum((place * (counted / CLASSES)).astype(int), counted.astype(int) - 1)
        return xp.where(stays, seed, scores.order[variable[:, None, None], rank])

    moves = may_move & ops.set_at(may_move, tested, depends)
    return ops.replace_few(staying, moves, moved, staying[0].size), moves


def same_share(
    counts: Float[Array, "columns windows classes"],
    place: Float[Array, "columns guides"],
    home: Array,
) -> tuple[Float[Array, "columns windows guides"], Bool[Array, "columns windows guides"]]:
    """In each window, the place that has the share below it that a guide's has at home.

    Places are in units of a class, within which members count as evenly spread. The second result
    says where a guide is at home, or has nowhere to go.
    """
    xp, below = namespace(counts), running_sum(counts)
    column, window = xp.arange(len(counts))[:, None, None], xp.arange(counts.shape[1])[:, None]
    seed_class, total = xp.minimum(place, CLASSES - 1).astype(np.int32)[:, None], below[..., -1:]
    depth = xp.minimum(place[:, None] - seed_class.astype(F32), 1)
    at_home = below[column, home, seed_class] + depth * counts[column, home, seed_class]
    share = safe_divide(at_home, total[column, home, 0])
    wanted = xp.minimum(share * total, total * F32(1 - 2**-20))
    reached = (below[..., 1:-1, None] <= wanted[:, :, None]).sum(2, dtype=np.uint8)
    depth = safe_divide(wanted - below[column, window, reached], counts[column, window, reached])
    return reached.astype(F32) + depth, (window == home) | (total == 0)


def keep_levels(
    windows: Windows, table: ScoredTable, may_move: Bool[Array, " unordered"]
) -> tuple[Int[Array, "unordered windows guides"], Bool[Array, " unordered"]]:
    """A guide at level c stays if u p(c) <= q(c). Otherwise it picks by the odds max(q - p, 0).

    p are the levels' shares in its home window, q those in another, and u is its own fixed draw.
    """
    xp, seed, home = namespace(windows.seed), windows.seed, windows.home
    guides = len(seed)

    def moved(column: Array) -> Array:
        shares = safe_divide(counts[column], counts[column].sum(1, keepdims=True))
        level = table.level[column, seed]
        first = xp.arange(guides) + 2 * 65_536 * table.unordered[column]
        u, v = uniform_of(first), uniform_of(first + 65_536)

        def in_windows(there: Array) -> Array:
            odds = xp.cumsum(xp.maximum(there[:, None] - shares[home], 0), axis=2)
            picked = xp.minimum((odds <= v[:, None] * odds[..., -1:]).sum(2), table.levels - 1)
            stays = (u * shares[home, level] <= there[:, level]) | (odds[..., -1] == 0)
            return xp.where(stays, seed, table.level_donor[column, picked])

        return ops.in_batches(in_windows, shares, guides * table.levels)

    levels = table.level.take(windows.row, 1).T
    counts, depends = windows.counts_and_dependence(
        table.unordered, levels, table.levels, has_order=False
    )
    staying, moves = xp.broadcast_to(seed, (*counts.shape[:2], guides)), may_move & depends
    return ops.replace_few(staying, moves, lambda some: ops.for_each(moved, some), 2**22), moves


def hashed(number: Array, salt: int) -> Array:
    """Distinct 32-bit numbers in no visible order: the finaliser of MurmurHash3."""
    bits = number.astype(np.uint32) + np.uint32((0x9E3779B9 * (salt + 1)) % 2**32)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniform_of(number: Array) -> Array:
    return ((hashed(number, 1) >> 9).astype(F32) + 0.5) * F32(2**-23)
