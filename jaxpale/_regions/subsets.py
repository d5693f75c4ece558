"""A feature's local effects in a subset of the rows: their spread, and their curve."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpale._ale import variance
from jaxpale._ale.bins import Bins, Members, Shape, member_bins, positions, rows_as_members
from jaxpale._engine.arrays import Array, ratio, sum_by


class Feature(NamedTuple):
    effects: np.ndarray  # by member and output
    bins: Bins
    shape: Shape
    weight: np.ndarray  # by row
    within_bin: str


class Subset:
    def __init__(self, feature: Feature, rows: np.ndarray) -> None:
        """`rows` is a mask. Members outside it become placeholders."""
        self.feature, self.rows, self.size = feature, rows, feature.shape.bins
        self.bin = np.where(rows, member_bins(feature.bins, feature.shape), self.size).ravel()
        self.weight = np.tile(feature.weight, feature.shape.visits - 1) * (self.bin < self.size)
        self.membership = sum_by(self.bin, self.weight, self.size)
        sums = sum_by(self.bin, self.weight[:, None] * feature.effects, self.size)
        self.means = np.asarray(ratio(sums, self.membership[:, None]))

    @property
    def share(self) -> float:
        return float(self.feature.weight[self.rows].sum() / self.feature.weight.sum())

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """Each member's local effect less its bin's mean here."""
        return self.feature.effects - self.means.take(self.bin, axis=0, mode="clip")

    @functools.cached_property
    def spread(self) -> float:
        """The sum over members of (local effect - its bin's mean)²."""
        return float((self.weight[:, None] * self.residual**2).sum())

    @property
    def freedom(self) -> int:
        """Members less occupied bins."""
        return int(np.count_nonzero(self.weight) - np.count_nonzero(self.membership))

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """m_k. A bin with no member here takes the mean slope of the nearest occupied bins."""
        occupied, empty = np.flatnonzero(self.membership), np.flatnonzero(self.membership == 0)
        if len(occupied) == 0:
            return self.means
        width, steps = np.diff(self.feature.bins.offset).astype(float)[:, None], self.means.copy()
        slope, after = ratio(steps, width)[occupied], np.searchsorted(occupied, empty)
        sides = slope[np.maximum(after - 1, 0)], slope[np.minimum(after, len(occupied) - 1)]
        steps[empty] = (sides[0] + sides[1]) / 2 * width[empty]
        return steps

    @functools.cached_property
    def own_rows(self) -> Members:
        _, bins, shape, weight, _ = self.feature
        return rows_as_members(bins, shape, weight * self.rows, float)

    @functools.cached_property
    def occupancy(self) -> variance.Occupancy:
        position = positions(self.feature.bins, self.feature.within_bin).astype(float)
        return variance.occupancy(self.own_rows, position)

    def curve(self, steps: np.ndarray | None = None) -> tuple[Array, Array]:
        """The curve of these steps, or of its own, centred here; and its variance by output."""
        return variance.centred_curves(self.steps if steps is None else steps, self.occupancy)


def pooled_spread(subsets: list[Subset]) -> float:
    """The summed spread, for each degree of freedom."""
    freedom = sum(subset.freedom for subset in subsets)
    return sum(subset.spread for subset in subsets) / freedom if freedom else np.inf
