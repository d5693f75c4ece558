"""A split of rows on one column, and the sweep that finds a column's best."""

from typing import NamedTuple

import numpy as np

from jaxpale._ale.bins import windows_of
from jaxpale._data.columns import Column
from jaxpale._engine.arrays import accumulate, add_at, ratio
from jaxpale._regions.subsets import Subset

WINDOWS = 10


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
        window = np.append(windows_of(subset.membership, WINDOWS), WINDOWS).astype(np.uint8)
        self.window, self.signal = window[subset.bin], subset.weight[:, None] * subset.residual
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
        left = np.cumsum(self.subset.feature.weight.take(lineup.rows))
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
        squares = (np.cumsum(self.signal.take(members, axis=0), axis=0) ** 2).sum(1)
        left = np.cumsum(self.subset.weight.take(members)) - np.repeat(
            accumulate(self.total)[:-1], sizes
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
        sums, root = add_at(cells, cell, self.signal), np.sqrt(weight)
        patterns = np.asarray(ratio(sums, root)).reshape(levels, -1)
        leading = np.linalg.svd(patterns, full_matrices=False)[2][0]
        size = np.sqrt(weight.reshape(levels, -1).sum(1))
        rank = np.argsort(np.argsort(ratio(patterns @ leading, size), stable=True))
        return rank.astype(np.min_scalar_type(levels))[column.values]
