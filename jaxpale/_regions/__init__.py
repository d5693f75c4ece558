"""The search for regions: a small tree of splits, in whose leaves a feature has one curve.

It runs on NumPy, as it is eager and its shapes follow the data.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxpale._ale.edges import QuantileEdges, SortedColumn
from jaxpale._data.columns import Column
from jaxpale._regions.splits import Split, Subset, Sweep, lineups, pooled_spread

FINALISTS = 3  # columns whose best splits are scored exactly
OF_MAIN, OF_PREDICTION = 0.2, 0.05  # how far curves must lie apart for a split to matter
QUARTILES = 4


class Side(NamedTuple):
    """One condition of a region."""

    split: Split
    left: bool
    among: np.ndarray  # the rows that the split parts


Leaf = tuple[tuple[Side, ...], np.ndarray]  # its conditions and its rows


class Limits(NamedTuple):
    max_depth: int = 2
    min_share: float = 0.05
    min_gain: float = 0.05


class Search(Protocol):
    def leaves(self, whole: Subset, prediction_spread: float) -> list[Leaf]:
        """Regions that part the rows of `whole`."""


class Node(NamedTuple):
    split: Split
    left: "Node | None"
    right: "Node | None"


@dataclasses.dataclass(frozen=True)
class Greedy:
    columns: list[Column]
    orders: dict[int, np.ndarray]  # of the rows, for each variable that may be split on
    limits: Limits

    def leaves(self, whole: Subset, prediction_spread: float) -> list[Leaf]:
        main = float(np.sqrt(whole.curve()[1].sum()))
        least_gap = max(OF_MAIN * main, OF_PREDICTION * prediction_spread)
        tree = self._grow(
            whole, self.limits.max_depth, self.limits.min_gain * whole.spread, least_gap
        )
        if tree is not None and (tree.left or tree.right):
            tree = self._refit(self._refit(tree, whole), whole)
        return list(self._walk(tree, (), whole.rows))

    def _sweep(self, subset: Subset) -> Sweep:
        return Sweep(subset, self.limits.min_share * subset.row_weight.sum() * (1 - 1e-12))

    def _sides(self, subset: Subset, split: Split) -> list[Subset]:
        left = split.goes_left(self.columns[split.variable])
        return [subset.at(subset.rows & side) for side in (left, ~left)]

    def _grow(self, subset: Subset, depth: int, least_fall: float, least_gap: float) -> Node | None:
        if depth == 0 or subset.spread <= least_fall or not _could_matter(subset, least_gap):
            return None
        sweep, explained = self._sweep(subset), int(subset.feature.bins.variable)
        swept = [
            sweep.best(v, self.columns[v], order)
            for v, order in self.orders.items()
            if v != explained
        ]
        best = None
        for _, split in sorted(swept, key=lambda scored: -scored[0])[:FINALISTS]:
            if split is not None:
                sides = self._sides(subset, split)
                # What any split gains by having more means to fit does not count.
                fall = subset.spread - pooled_spread(sides) * subset.freedom
                if (
                    fall > least_fall
                    and (best is None or fall > best[0])
                    and _gap(subset, sides) > least_gap
                ):
                    best = fall, split, sides
        if best is None:
            return None
        left, right = (self._grow(side, depth - 1, least_fall, least_gap) for side in best[2])
        return Node(best[1], left, right)

    def _refit(self, node: Node | None, subset: Subset) -> Node | None:
        """Move each threshold to where its rows fit the leaves best.

        A first split is blurred by the effects that later ones take out.
        """
        if node is None:
            return None
        variable, column = node.split.variable, self.columns[node.split.variable]
        if not column.categorical and (node.left or node.right):
            sides = self._sides(subset, node.split)
            left, right = (
                self._misfit(*side, subset) for side in zip(node[1:], sides, strict=True)
            )
            order, sweep = self.orders[variable], self._sweep(subset)
            best = float((left - right)[sides[0].rows].sum()), node
            for lineup in lineups(column, order[subset.rows[order]]):
                cost = np.where(
                    sweep.allowed(lineup), np.cumsum((left - right)[lineup.rows]), np.inf
                )
                moved = node._replace(split=lineup.split(variable, column, int(cost.argmin())))
                weights = [
                    subset.row_weight[rows].sum() for _, rows in self._walk(moved, (), subset.rows)
                ]
                if cost.min() < best[0] and min(weights) >= sweep.least_weight:
                    best = cost.min(), moved
            node = best[1]
        sides = self._sides(subset, node.split)
        return Node(node.split, self._refit(node.left, sides[0]), self._refit(node.right, sides[1]))

    def _misfit(self, node: Node | None, side: Subset, parent: Subset) -> np.ndarray:
        """For each row of the parent, its squared distance from its leaf if it took this side."""
        misfit = np.zeros(len(parent.rows))
        for _, reached in self._walk(node, (), parent.rows):
            steps = parent.members.from_bins(side.at(reached & side.rows).steps)
            squares = parent.weight * ((parent.effects - steps) ** 2).sum(0)
            misfit += reached * squares.reshape(-1, len(misfit)).sum(0)
        return misfit

    def _walk(self, node: Node | None, sides: tuple[Side, ...], rows: np.ndarray) -> Iterator[Leaf]:
        if node is None:
            yield sides, rows
            return
        left = node.split.goes_left(self.columns[node.split.variable])
        yield from self._walk(node.left, (*sides, Side(node.split, True, rows)), rows & left)
        yield from self._walk(node.right, (*sides, Side(node.split, False, rows)), rows & ~left)


def _gap(parent: Subset, sides: list[Subset]) -> float:
    """The root mean square gap between the sides' curves and their parent's."""
    squares = sum(side.share * side.curve(side.steps - parent.steps)[1].sum() for side in sides)
    return float(np.sqrt(squares / parent.share))


def _could_matter(subset: Subset, least_gap: float) -> bool:
    """False if even curves that took every member's own local effect would lie too close."""
    return bool(np.sqrt(subset.members.means((subset.residual**2).sum(0))).sum() > least_gap)


@dataclasses.dataclass(frozen=True)
class Subgroups:
    """The user's own: the levels of a column, or the quartiles of a number."""

    variable: int
    column: Column
    order: np.ndarray

    def leaves(self, whole: Subset, prediction_spread: float) -> list[Leaf]:
        column, rows = self.column, whole.rows
        if column.labels is not None:
            splits = [Split(self.variable, (level,)) for level in range(len(column.labels))]
            return [((Side(s, True, rows),), rows & s.goes_left(column)) for s in splits]
        splits = [Split(self.variable, None, row) for row in self._cuts(whole.row_weight)]
        leaves = []
        for lower, upper in zip([None, *splits], [*splits, None], strict=True):
            sides = tuple(Side(s, s is upper, rows) for s in (lower, upper) if s is not None)
            masks = [side.split.goes_left(column) == side.left for side in sides]
            leaves.append((sides, np.logical_and.reduce([rows, *masks])))
        return leaves

    def _cuts(self, weight: np.ndarray) -> list[int]:
        """A row at the top of each group but the last. Up to four values are a group each."""
        rows = self.order[(weight[self.order] > 0) & ~self.column.missing[self.order]]
        values = self.column.sortable[rows]
        tops = np.flatnonzero(values[1:] != values[:-1])
        if len(tops) >= QUARTILES:
            in_order = SortedColumn(values, weight[rows], len(rows), 0.0)
            ranks = QuantileEdges(QUARTILES).ranks(in_order)[1:-1]
            tops = np.unique(tops[np.minimum(np.searchsorted(tops, ranks), len(tops) - 1)])
        return rows[tops].tolist()
