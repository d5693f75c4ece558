"""The rules that place a numeric feature's edges z_0 < ... < z_M among its sorted values."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpale._engine.ops import Array, namespace, positions_of


class SortedColumn(NamedTuple):
    """A column's values in rising order. Only the first `count` take part."""

    values: Array
    weight: Float[Array, " rows"] | None  # 0 after the first `count`
    count: Any
    eps: float  # the precision that the weights came in


class EdgeRule(Protocol):
    @property
    def bins(self) -> int:
        """The most bins that it makes."""

    def ranks(self, column: SortedColumn) -> Int[Array, " edges"]:
        """Where `bins + 1` edges lie among the sorted values. Some may repeat a value."""


@dataclasses.dataclass(frozen=True)
class QuantileEdges:
    """The paper's: the minimum, and the values of rank ceil(n k / K) for k = 1..K."""

    bins: int

    def ranks(self, column: SortedColumn) -> Int[Array, " edges"]:
        xp = namespace(column.values)
        k, last = xp.arange(self.bins + 1), xp.maximum(column.count - 1, 0)
        if column.weight is None:
            whole, rest = column.count // self.bins, column.count % self.bins
            return xp.maximum(whole * k + (rest * k + self.bins - 1) // self.bins - 1, 0)
        running = xp.cumsum(column.weight)
        total = running[-1]
        # In two parts, so that nothing rounds while sums of whole weights are exact.
        base = xp.floor(total / self.bins)
        exact = k * base + xp.ceil((k * (total - base * self.bins) - 0.25) / self.bins)
        tolerant = k * (total / self.bins) - total * (4 * column.eps + 1e-12)
        ranks = xp.searchsorted(running, xp.where((column.weight % 1 == 0).all(), exact, tolerant))
        # The last edge is the maximum, however little that row weighs.
        return xp.where(k == self.bins, last, xp.minimum(ranks, last))


@dataclasses.dataclass(frozen=True)
class AdaptiveEdges:
    """Edge k is the first value at which the running mass reaches 3u² - 2u³ of all, for u = k / K.

    A value's mass is its share of the rows, but at most 1/K, so that a common value cannot use up
    the bins. The cubic makes bins finer in the tails. A column of up to K + 1 values has them all.
    """

    bins: int

    def share(self, u: np.ndarray) -> np.ndarray:
        return u * u * (3 - 2 * u)

    def ranks(self, column: SortedColumn) -> Int[Array, " edges"]:
        values, xp = column.values, namespace(column.values)
        row, last = xp.arange(len(values)), xp.maximum(column.count - 1, 0)
        ends_a_value = xp.append(values[1:] != values[:-1], True) & (row < last) | (row == last)
        end, distinct = positions_of(ends_a_value, filler=last), xp.count_nonzero(ends_a_value)
        below = end + 1 if column.weight is None else xp.cumsum(column.weight)[end]
        mass = xp.concatenate([below[:1], below[1:] - below[:-1]])
        running = xp.cumsum(xp.minimum(mass, below[-1] / self.bins))
        # A share that is reached exactly counts as reached, whichever way it was rounded.
        slack = max(2 * float(jnp.finfo(running.dtype).eps), 4 * column.eps, 1e-13)
        k = np.arange(self.bins + 1)
        value = xp.searchsorted(running, running[-1] * (self.share(k / self.bins) * (1 - slack)))
        value = xp.where(k == self.bins, distinct, xp.where(distinct <= self.bins + 1, k, value))
        return end[xp.minimum(value, distinct - 1)]


@dataclasses.dataclass(frozen=True)
class AdaptivePairEdges(AdaptiveEdges):
    """The same with u itself: finer tails would only add empty cells."""

    def share(self, u: np.ndarray) -> np.ndarray:
        return u


@dataclasses.dataclass(frozen=True)
class GivenEdges:
    """The user's, each moved down to an observed value, and the minimum and maximum."""

    edges: tuple[int | float, ...]

    @property
    def bins(self) -> int:
        return len(self.edges) + 1

    def ranks(self, column: SortedColumn) -> Int[Array, " edges"]:
        values, xp = column.values, namespace(column.values)
        if jnp.issubdtype(values.dtype, jnp.integer):
            limits = np.iinfo(values.dtype)
            whole = [min(max(int(edge // 1), limits.min), limits.max) for edge in self.edges]
            edges = np.array(whole, values.dtype)
        else:
            with np.errstate(over="ignore"):
                edges = np.array(self.edges, float).astype(values.dtype)
        last = xp.maximum(column.count - 1, 0)
        counted = xp.where(xp.arange(len(values)) <= last, values, values[last])
        return xp.hstack([0, xp.clip(xp.searchsorted(counted, edges, "right") - 1, 0, last), last])


def is_smooth(column: SortedColumn, bins: int) -> Array:
    """Whether K quantile edges are distinct. Between whole numbers, a slope says little."""
    edges = column.values[QuantileEdges(bins).ranks(column)]
    return namespace(edges).all(edges[1:] > edges[:-1])
