"""Standard errors by reweighting the rows, with edges, local effects and orders held fixed."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Float, Int, PyTree, UInt32

from jaxpale._ale import norm, unit_of
from jaxpale._engine.ops import Array, exponentials, fold, for_each, namespace, pytree, static

T = TypeVar("T")
MOST_STORED = 2**24  # weights
BATCH_CELLS, MOST_AT_ONCE = 2**20, 50
OF_SHORTFALL = 1.5  # the least with which the intervals of bench/clusters.py cover 90%


@pytree
class Draws:
    """Rubin's Bayesian bootstrap: each row's weight times an exponential draw empties no bin.

    All features get the same draws. A *batch* of replicates is worked on together.
    """

    key: UInt32[Array, " 2"]
    weight: Float[Array, " rows"] | None
    clusters: Int[Array, " rows"] | None  # the rows of one cluster share a draw
    rows: int = static()
    replicates: int = static()
    at_once: int = static()
    stored: Float[Array, "batches rows at_once"] | None = None

    @property
    def batches(self) -> int:
        return -(-self.replicates // self.at_once)

    def numbers(self, batch: Array) -> Int[Array, " at_once"]:
        """The replicates in a batch. The last may go past those that were asked for."""
        return batch * self.at_once + namespace(batch).arange(self.at_once)

    def weights(self, batch: Array) -> Float[Array, "at_once rows"]:
        if self.stored is not None:
            return self.stored[batch].T
        drawn = exponentials(self.key, self.numbers(batch), self.rows)
        drawn = drawn if self.clusters is None else drawn[:, self.clusters]
        return drawn if self.weight is None else drawn * self.weight


def batch_size(replicates: int, cells: int) -> int:
    """How many replicates go together, if each has arrays of `cells` numbers."""
    batches = -(-replicates // min(max(BATCH_CELLS // cells, 1), MOST_AT_ONCE))
    return -(-replicates // batches)


def drawn_once(draws: Draws) -> Draws:
    """The same draws, stored if they fit in memory."""
    if draws.replicates * draws.rows > MOST_STORED:
        return draws
    batches = namespace(draws.key).arange(draws.batches)
    return dataclasses.replace(
        draws, stored=for_each(lambda batch: draws.weights(batch).T, batches)
    )


def standard_errors(statistic: Callable[[Array], T], estimate: T, draws: Draws) -> T:
    """The standard deviation over replicates of each part of a statistic.

    `statistic` takes a batch of weights, and has their axis second. Only sums are held. They are
    about the `estimate`, and so lose no precision when the spread is small.

    The rows of a cluster may repeat each other in a bin. That hides some of the bin's spread, and
    makes a total low. Replicates are then low by about as much again, so that shortfall counts.
    """
    xp, count = namespace(draws.key), draws.replicates

    def add(sums: PyTree, batch: Array) -> PyTree:
        asked_for = draws.numbers(batch) < count

        def to_part(both: Array, drawn: Array, centre: Array, unit: Array) -> Array:
            gap = (xp.moveaxis(drawn, 1, -1) - centre[..., None]) / unit[..., None]
            return both + xp.where(asked_for, xp.stack([gap, gap**2]), 0).sum(-1)

        return jax.tree.map(to_part, sums, statistic(draws.weights(batch)), estimate, units)

    def deviation(both: Array, unit: Array) -> Array:
        variance = xp.maximum(both[1] - both[0] ** 2 / count, 0) / (count - 1)
        if draws.clusters is not None:
            variance += (OF_SHORTFALL * xp.minimum(both[0] / count, 0)) ** 2
        return unit * xp.sqrt(variance)

    units = jax.tree.map(
        lambda part: unit_of(part.reshape(len(part), -1)).reshape(-1, *[1] * (part.ndim - 1)),
        estimate,
    )
    zeros = jax.tree.map(lambda part: xp.zeros((2, *part.shape)), estimate)
    return jax.tree.map(deviation, fold(add, zeros, draws.batches), units)


def replicates_of(statistic: Callable[[Array], Array], draws: Draws) -> Array:
    """All values of a statistic, which has the axis of replicates second."""
    xp = namespace(draws.key)
    drawn = for_each(lambda batch: statistic(draws.weights(batch)), xp.arange(draws.batches))
    drawn = xp.moveaxis(drawn, 0, 1)
    return drawn.reshape(len(drawn), -1, *drawn.shape[3:])[:, : draws.replicates]


def deviation(replicates: Float[Array, "replicates ..."]) -> Array:
    """The standard deviation over replicates that were kept."""
    gaps = replicates - replicates[:1]
    return norm(gaps - gaps.mean(0), axis=0) / (len(replicates) - 1) ** 0.5
