"""Connected paths (CPALE): members that are alike in the other columns share a path."""

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxpale import _checks
from jaxpale._ale import safe_divide
from jaxpale._ale.bins import Feature, Members, Shape
from jaxpale._ale.local_effects import LocalEffects
from jaxpale._ale.slabs import slab_steps
from jaxpale._ale.variances import Steps
from jaxpale._data.prepared import Layout
from jaxpale._engine.ops import (
    Array,
    for_each,
    in_batches,
    namespace,
    set_at,
    stop_gradient,
    sum_by,
)
from jaxpale._engine.protocol import Cost
from jaxpale._engine.sorting import group_by
from jaxpale._paths import tree, tree_numpy
from jaxpale._paths.rules import Clues, PathRule
from jaxpale._plans.scores import ScoredTable, short_ranks

MOST_CANDIDATES = 32


class Connected(PathRule):
    name = "connected"
    needs_scores = True

    def check(self, layout: Layout) -> None:
        entries = max(_list_entries(layout, shape) for shape in set(layout.shapes))
        if entries > _checks.MAX_LIST_ENTRIES:
            raise ValueError(
                f"Connected paths on {layout.rows:,} rows need lists of {entries:,} entries, over "
                f"the limit of {_checks.MAX_LIST_ENTRIES:,}. Explain a sample, or pass "
                "paths='guided'."
            )

    def cost(self, layout: Layout, shape: Shape, outputs: int) -> Cost:
        variables = len(layout.variables.names)
        ranks = layout.rows * (shape.visits - 1) * variables * _is_wide(variables)
        return Cost(scratch=32 * _list_entries(layout, shape) + 12 * ranks)

    def fix(self, local: LocalEffects, feature: Feature, clues: Clues) -> Int[Array, " members"]:
        """The members, bin by bin, in the order of the leaves of one tree."""
        residual, members = stop_gradient((local.residual, local.members))
        xp, n_paths, paths = namespace(residual), feature.bins.n_paths, feature.shape.paths
        by_bin = group_by(xp.arange(len(residual)), members.bin, members.bins)
        assert clues.table is not None
        if paths == 1 or len(clues.table.may_follow) == 1:
            return by_bin
        order, allowed = choose_candidates(residual, members, by_bin, feature, clues.table)
        leaf_order = tree_numpy.leaf_order if xp is np else tree.leaf_order
        return leaf_order(residual, members, by_bin, order, allowed, n_paths, paths)

    def steps(self, local: LocalEffects, feature: Feature, fixed: PyTree) -> Steps:
        return slab_steps(local, feature, fixed)


def _list_entries(layout: Layout, shape: Shape) -> int:
    return layout.rows * (shape.visits - 1) * min(len(layout.variables.names) - 1, MOST_CANDIDATES)


def _is_wide(variables: int) -> bool:
    """Whether a tree has more candidates than it scores."""
    return variables - 1 > MOST_CANDIDATES


def choose_candidates(
    residual: Float[Array, " members"],
    members: Members,
    by_bin: Array,
    feature: Feature,
    table: ScoredTable,
) -> tuple[Int[Array, "candidates rows"], Bool[Array, " candidates"]]:
    """The rows in the order of each other variable, or in a wide table of the most promising."""
    xp, order, rank = namespace(residual), table.scores.order, table.scores.rank
    if len(table.unordered):
        ranked = _rank_levels(residual, members, table)
        order = set_at(order, table.unordered, ranked)
        if _is_wide(len(order)):
            rank = set_at(rank, (slice(None), table.unordered), for_each(short_ranks, ranked).T)
    others = xp.arange(len(order) - 1)
    others = others + (others >= feature.bins.variable)
    if _is_wide(len(order)):
        explained = _explained_by_rank(residual, members, by_bin, rank, feature.shape.intended)
        score = xp.where(table.may_follow, explained, -1)[others]
        others = xp.sort(others[xp.argsort(-score, stable=True)[:MOST_CANDIDATES]])
    elif xp is np and table.may_follow[others].any():  # which spares a copy of a long table
        return order, set_at(table.may_follow, feature.bins.variable, False)
    return order[others], table.may_follow[others]


def _rank_levels(residual: Array, members: Members, table: ScoredTable) -> Array:
    """Order each unordered column's rows by the mean residual of their level."""
    xp, rows, weight = namespace(residual), len(table.scores.rank), members.counted_weight
    per_row = xp.stack([weight * residual, weight]).reshape(2, -1, rows).sum(1)

    def reorder(column: tuple[Array, Array]) -> Array:
        variable, level = column[0], column[1].astype(int)
        mean = safe_divide(*sum_by(level, table.levels, per_row))
        rank = xp.argsort(xp.argsort(mean, stable=True))
        return group_by(table.scores.order[variable], rank[level], table.levels)

    return for_each(reorder, (table.unordered, table.level))


def _explained_by_rank(
    residual: Array, members: Members, by_bin: Array, rank: Array, runs: int
) -> Float[Array, " variables"]:
    """How much of the residuals, and of their size, a parabola in each column's rank explains.

    Their size finds columns that act only together with another. The fits are made in K equal
    runs of the members, bin by bin, so that they are matrix products.
    """
    xp, padding = namespace(residual), -len(by_bin) % runs
    member = xp.pad(by_bin, (0, padding)).reshape(runs, -1)
    weight = xp.pad(members.counted_weight[by_bin], (0, padding)).reshape(runs, 1, -1)
    share = safe_divide(weight, weight.sum(2, keepdims=True))
    signals = xp.stack([residual[member], abs(residual[member])], axis=1)
    signals -= signals @ share.swapaxes(1, 2)

    def moments(some: tuple[Array, Array]) -> tuple[Array, Array]:
        # Ranks count from that of the run's first member, so that little precision is lost.
        row, factors = some
        place = rank[row].astype(float)
        place -= rank[row[:, :1]]
        return factors @ place, factors @ place**2

    by_run = member % len(rank), xp.concatenate([share, share * signals], axis=1)
    linear, squared = in_batches(moments, by_run, member.shape[1] * rank.shape[1])
    mean, trend = linear[:, :1], linear[:, 1:]
    spread = xp.maximum(squared[:, :1] - mean**2, 0)
    straight = safe_divide(trend**2, spread)
    # The square of a centred uniform variable has 0.8 times its variance squared as variance.
    bent = safe_divide(squared[:, 1:] - 2 * mean * trend, spread) ** 2 / 0.8
    # Cuts are scored by a trend in the residuals themselves, so the other terms count for less.
    explained = straight[:, :1] + (straight[:, 1:] + bent.sum(1, keepdims=True)) / 4
    return (weight.sum(2, keepdims=True) * explained).sum((0, 1))
