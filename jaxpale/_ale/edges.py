"""The rules that place a numeric feature's edges z_0 < ... < z_M among its sorted values."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpale._engine.arrays import (
    Array,
    Scalar,
    as_index,
    counting,
    namespace,
    search,
    take,
    where_true,
)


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
        xp, k = namespace(column.values), counting(self.bins + 1, column.values)
        last = xp.maximum(column.count - 1, 0)
        if column.weight is None:
            whole, rest = column.count // self.bins, column.count % self.bins
            return xp.maximum(whole * k + (rest * k + self.bins - 1) // self.bins - 1, 0)
        running, share = xp.cumsum(column.weight), k.astype(column.weight.dtype)
        total = running[-1]
        # In two parts, so that nothing rounds while sums of whole weights are exact.
        base = xp.floor(total / self.bins)
        exact = share * base + xp.ceil((share * (total - base * self.bins) - 0.25) / self.bins)
        tolerant = share * (total / self.bins) - total * (4 * column.eps + 1e-12)
        ranks = search(running, xp.where((column.weight % 1 == 0).all(), exact, tolerant))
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
        floats = np.dtype(float) if xp is np else jnp.result_type(float)
        row, last = counting(len(values), values), xp.maximum(column.count - 1, 0)
        changes = xp.concatenate([values[1:] != values[:-1], xp.ones(1, bool)])
        ends_a_value = changes & (row < last) | (row == last)
        end = where_true(ends_a_value, last)
        distinct = as_index(xp.asarray(xp.count_nonzero(ends_a_value)))
        below = end + 1 if column.weight is None else take(xp.cumsum(column.weight), end)
        mass = xp.concatenate([below[:1], below[1:] - below[:-1]]).astype(floats)
        running = xp.cumsum(xp.minimum(mass, below[-1].astype(floats) / self.bins))
        # A share that is reached exactly counts as reached, whichever way it was rounded.
        slack = max(2 * float(jnp.finfo(floats).eps), 4 * column.eps, 1e-13)
        wanted = self.share(np.arange(self.bins + 1) / self.bins) * (1 - slack)
        k = counting(self.bins + 1, values)
        value = search(running, running[-1] * xp.asarray(wanted, floats))
        value = xp.where(k == self.bins, distinct, xp.where(distinct <= self.bins + 1, k, value))
        return take(end, xp.minimum(value, distinct - 1))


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
        last = as_index(xp.asarray(xp.maximum(column.count - 1, 0)))
        counted = xp.where(counting(len(values), values) <= last, values, take(values, last))
        inner = xp.clip(search(counted, edges, "right") - 1, 0, last)
        return xp.concatenate([xp.zeros_like(last)[None], inner, last[None]])


def is_smooth(column: SortedColumn, bins: int) -> Scalar:
    """Whether K quantile edges are distinct. Between whole numbers, a slope says little."""
    edges = take(column.values, QuantileEdges(bins).ranks(column))
    return namespace(edges).all(edges[1:] > edges[:-1])
