"""A feature's local effects in a subset of the rows, and the sweep that finds their best split."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpale._ale import running_sum, safe_divide, variances
from jaxpale._ale.bins import Feature, middle_shares, windows_of
from jaxpale._ale.local_effects import Occupancy
from jaxpale._data.columns import Column
from jaxpale._engine.ops import Array, sum_by

WINDOWS = 10


class Subset:
    def __init__(
        self, feature: Feature, effects: np.ndarray, rows: np.ndarray, overall: Array | None = None
    ) -> None:
        """`effects` are by output and member, `rows` is a mask, and `overall` the table's steps."""
        self.feature, self.effects, self.rows, self.within = (
            feature,
            effects,
            rows,
            feature.only(rows),
        )
        self.row_weight = (
            np.ones(len(rows)) if feature.weight is None else np.asarray(feature.weight)
        )
        self.members = self.within.members()
        self.weight = np.asarray(self.members.counted_weight)
        self.means = np.asarray(self.members.exact_means(effects))
        self.overall = self.means if overall is None else overall

    @classmethod
    def whole(cls, feature: Feature, effects: np.ndarray) -> "Subset":
        weight, rows = feature.weight, len(feature.bins.bin)
        return cls(
            feature, effects, np.ones(rows, bool) if weight is None else np.asarray(weight > 0)
        )

    def at(self, rows: np.ndarray) -> "Subset":
        return Subset(self.feature, self.effects, rows, self.overall)

    @property
    def share(self) -> float:
        return float(self.row_weight[self.rows].sum() / self.row_weight.sum())

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """Each member's local effect less its bin's mean here."""
        return self.effects - self.members.from_bins(self.means)

    @functools.cached_property
    def spread(self) -> float:
        """The sum over members of (local effect - its bin's mean)²."""
        return float((self.weight * self.residual**2).sum())

    @property
    def freedom(self) -> int:
        """Members less occupied bins."""
        return int(self.members.count.sum() - np.count_nonzero(self.members.count))

    @property
    def steps(self) -> np.ndarray:
        """m_k. Across a bin that has no member here, the whole table's."""
        return np.where(self.members.count > 0, self.means, self.overall)

    def curve(self, steps: np.ndarray | None = None) -> tuple[Array, Array]:
        """The curve of these steps, or of its own, centred here; and its variance by output."""
        steps, rows = self.steps if steps is None else steps, self._occupancy
        return variances.centred_curve(steps, rows), variances.main_variance(steps, rows)

    @functools.cached_property
    def _occupancy(self) -> Occupancy:
        return Occupancy.of(self.within, self.members, self.feature.weight)


def pooled_spread(subsets: list[Subset]) -> float:
    """The summed spread, for each degree of freedom."""
    freedom = sum(subset.freedom for subset in subsets)
    return sum(subset.spread for subset in subsets) / freedom if freedom else np.inf


class Split(NamedTuple):
    """The left side has the rows at `levels`, or those up to the value in row `last_left`."""

    variable: int
    levels: tuple[int, ...] | None = None
    last_left: int = 0
    missing_left: bool = False

    def goes_left(self, column: Column) -> np.ndarray:
        if self.levels is not None:
            return np.isin(column.values, self.levels)
        below = column.sortable <= column.sortable[self.last_left]
        return np.where(column.missing, self.missing_left, below)


class Lineup(NamedTuple):
    """A subset's rows in an order, and where that order may be cut."""

    rows: np.ndarray
    may_cut: np.ndarray  # after each row
    missing_left: bool = False

    def split(self, variable: int, column: Column, after: int) -> Split:
        if column.categorical:
            return Split(variable, tuple(np.unique(column.values[self.rows[: after + 1]]).tolist()))
        return Split(variable, None, int(self.rows[after]), self.missing_left)


def lineups(column: Column, rows: np.ndarray, key: np.ndarray | None = None) -> list[Lineup]:
    """`rows` rise with the column, or with `key`. Missing values come last, or else first."""
    values = (column.sortable if key is None else key).take(rows)
    differs = np.append(values[1:] != values[:-1], False)
    present = len(rows) - (np.count_nonzero(column.missing[rows]) if column.missing.any() else 0)
    if present == len(rows):
        return [Lineup(rows, differs)]
    if present == 0:
        return []
    differs[present - 1 :] = False
    missing_first = Lineup(np.roll(rows, -present), np.roll(differs, -present), True)
    differs[present - 1] = True
    return [Lineup(rows, differs), missing_first]


class Sweep:
    """Scores every threshold of a column at once, with the bins pooled into windows.

    With S and W the sums of residuals and weights on the left, and T the weight on both sides, a
    window's spread falls by S² (1 / W + 1 / (T - W)).
    """

    def __init__(self, subset: Subset, least_weight: float) -> None:
        self.subset, self.least_weight = subset, least_weight
        window = np.append(windows_of(middle_shares(subset.members.size), WINDOWS), WINDOWS).astype(
            np.uint8
        )
        self.window, self.signal = window[subset.members.bin], subset.weight * subset.residual
        self.total = np.bincount(self.window, subset.weight, WINDOWS + 1)

    def best(self, variable: int, column: Column, order: np.ndarray) -> tuple[float, Split | None]:
        rows, key = order.compress(self.subset.rows.take(order)), None
        if column.categorical and not column.ordered:
            key = self._level_ranks(column)
            rows = rows[key[rows].argsort(stable=True)]
        best: tuple[float, Split | None] = 0.0, None
        for lineup in lineups(column, rows, key):
            gain = np.where(self.allowed(lineup), self._gains(lineup.rows), 0)
            if gain.max() > best[0]:
                best = gain.max(), lineup.split(variable, column, int(gain.argmax()))
        return best

    def allowed(self, lineup: Lineup) -> np.ndarray:
        left = np.cumsum(self.subset.row_weight.take(lineup.rows))
        return lineup.may_cut & (left >= self.least_weight) & (left[-1] - left >= self.least_weight)

    def _gains(self, rows: np.ndarray) -> np.ndarray:
        """The fall in spread if the cut comes after each row."""
        table_rows = len(self.subset.rows)
        steps = len(self.window) // table_rows
        members = rows if steps == 1 else np.stack([rows, rows + table_rows], axis=1).ravel()
        window = self.window.take(members)
        by_window = window.argsort(stable=True)
        members, sizes = members.take(by_window), np.bincount(window, minlength=WINDOWS + 1)
        # Each window's residuals sum to 0, so one running sum serves them all.
        squares = (np.cumsum(self.signal.take(members, axis=1), axis=1) ** 2).sum(0)
        left = np.cumsum(self.subset.weight.take(members)) - np.repeat(
            running_sum(self.total)[:-1], sizes
        )
        total = np.repeat(self.total, sizes)
        both = left * (total - left)
        gain = np.divide(
            squares * total, both, out=np.zeros_like(both), where=both > 1e-9 * total**2
        )
        change = np.empty_like(gain)
        change[by_window] = np.diff(gain, prepend=0)
        return np.cumsum(change)[steps - 1 :: steps]

    def _level_ranks(self, column: Column) -> np.ndarray:
        """Each row's level, ranked by the levels' leading pattern of residuals across windows."""
        levels = len(column.labels or ())
        level = np.resize(column.values, len(self.window))
        cell, cells = level * (WINDOWS + 1) + self.window, levels * (WINDOWS + 1)
        weight = np.bincount(cell, self.subset.weight, cells)[:, None]
        sums, root = sum_by(cell, cells, self.signal).T, np.sqrt(weight)
        patterns = np.asarray(safe_divide(sums, root)).reshape(levels, -1)
        leading = np.linalg.svd(patterns, full_matrices=False)[2][0]
        size = np.sqrt(weight.reshape(levels, -1).sum(1))
        rank = np.argsort(np.argsort(safe_divide(patterns @ leading, size), stable=True))
        return rank.astype(np.min_scalar_type(levels))[column.values]
