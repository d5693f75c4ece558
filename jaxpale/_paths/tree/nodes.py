"""The nodes of a compiled tree at one depth: their regions, their cuts, and the choice of a column.

Bins of any size lie end to end in *slots*, so ties and unequal bins cost no padding, and a region
is a run of slots. Every array here has an entry for each slot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxpale._engine.arrays import Array, add_into, fraction_of, take

TIED_SCORES = 1e-5


class Regions(NamedTuple):
    """For each slot: its node at this depth, that node's paths, and its region's run of slots."""

    node: Int[Array, " slots"]
    first_path: Int[Array, " slots"]
    end_path: Int[Array, " slots"]
    start: Int[Array, " slots"]
    end: Int[Array, " slots"]
    is_cut: Bool[Array, " slots"]

    @property
    def slot(self) -> Array:
        return jnp.arange(len(self.node), dtype=jnp.int32)

    @property
    def cut_path(self) -> Array:
        return (self.first_path + self.end_path) >> 1

    @property
    def largest(self) -> Array:
        """The most members in a region that is still to be cut."""
        return jnp.where(self.is_cut, self.end - self.start, 0).max()

    def children(self, cut: Int[Array, " slots"]) -> "Regions":
        left, right = self.is_cut & (self.slot < cut), self.is_cut & (self.slot >= cut)
        first_path = jnp.where(right, self.cut_path, self.first_path)
        end_path = jnp.where(left, self.cut_path, self.end_path)
        return Regions(
            node=2 * self.node + right.astype(jnp.int32),
            first_path=first_path,
            end_path=end_path,
            start=jnp.where(right, cut, self.start),
            end=jnp.where(left, cut, self.end),
            is_cut=self.is_cut & (end_path - first_path > 1),
        )

    def sides(self, cut: Int[Array, " slots"], like: Array) -> tuple[Array, Array]:
        """The divisors that turn sums over the two sides into the gap between their means."""
        left, right = cut - self.start, self.end - cut
        counts = self.is_cut & (left > 0) & (right > 0)
        return (
            jnp.where(counts, left.astype(like.dtype), jnp.inf),
            jnp.where(counts, -right.astype(like.dtype), jnp.inf),
        )


class Tree(NamedTuple):
    """What stays the same at every depth."""

    bin: Int[Array, " slots"]
    first: Int[Array, " bounds"]
    n_paths: Int[Array, ""]
    paths: int
    allowed: Bool[Array, " candidates"]
    # By bin and path: the path starts `rest / n_paths` into the member at slot `whole`.
    whole: Int[Array, " starts"]
    rest: Int[Array, " starts"]
    first_slot: Int[Array, " starts"]  # of the path, if all members have the same weight

    @classmethod
    def over(cls, bin: Array, first: Array, n_paths: Array, paths: int, allowed: Array) -> "Tree":
        path = jnp.minimum(jnp.arange(paths + 1, dtype=jnp.int32), n_paths)[None]
        whole, rest = fraction_of(jnp.diff(first)[:, None], path, n_paths)
        whole, rest = (whole + first[:-1, None]).ravel(), rest.ravel()
        first_slot = whole + (2 * rest > n_paths).astype(jnp.int32)
        return cls(bin, first, n_paths, paths, allowed, whole, rest, first_slot)

    @property
    def bins(self) -> int:
        """With the bin of placeholders, which is never cut."""
        return len(self.first) - 1

    @property
    def nodes(self) -> int:
        """At the last depth."""
        return 1 << ((self.paths - 1).bit_length() - 1)

    def root(self) -> Regions:
        zero = jnp.zeros_like(self.bin)
        start, end = take(self.first, self.bin), take(self.first, self.bin + 1)
        is_cut = (self.bin < self.bins - 1) & (self.n_paths > 1)
        return Regions(zero, zero, zero + self.n_paths, start, end, is_cut)

    def exact_cut(self, regions: Regions) -> tuple[Array, Array]:
        """`whole` and `rest` of the first path on the right."""
        return self._at_cut(self.whole, regions), self._at_cut(self.rest, regions)

    def cut(self, regions: Regions) -> Int[Array, " slots"]:
        """The first slot on the right, if all members have the same weight."""
        return self._at_cut(self.first_slot, regions)

    def _at_cut(self, by_start: Array, regions: Regions) -> Array:
        return take(by_start, self.bin * (self.paths + 1) + regions.cut_path)

    def region(self, regions: Regions, nodes: int | None = None) -> Int[Array, " slots"]:
        """Regions are numbered in the order of their slots, with room for `nodes` in each bin."""
        return self.bin * (nodes or self.nodes) + regions.node

    def sums(self, regions: Regions, values: Array) -> Array:
        """From values by slot, their sums by region."""
        size, region = self.nodes * self.bins, self.region(regions)
        return jax.ops.segment_sum(values, region, size, indices_are_sorted=True)

    def best_by_sums(
        self, regions: Regions, dtype: DTypeLike, add_all: Callable[[Array, Array], Array]
    ) -> Int[Array, " slots"]:
        """Each slot's candidate, where `add_all(zeros, region)` makes the gaps by `add_terms`."""
        count = len(self.allowed)
        # XLA's CPU code adds short rows two or three times as fast if they fill whole vectors.
        width = count + -count % 4 if count < 16 else count

        def among(nodes: int) -> Array:
            zeros = jnp.zeros((self.bins * nodes, width), dtype)
            return self.best(regions, add_all(zeros, self.region(regions, nodes)))

        # In a deep tree, most depths need not clear and read as many sums as the last.
        few = self.nodes // 4
        if few < 16:
            return among(self.nodes)
        return lax.cond(regions.node.max() < few, lambda: among(few), lambda: among(self.nodes))

    def best(self, regions: Regions, gaps: Float[Array, "regions width"]) -> Int[Array, " slots"]:
        """Each slot's candidate, from the left mean less the right mean."""
        # One long row a bin: a short last axis would not be vectorised.
        scores = jnp.abs(gaps.reshape(self.bins, -1)).sum(0)
        scores = scores.reshape(-1, gaps.shape[1])[:, : len(self.allowed)]
        scores = jnp.where(self.allowed[None], scores, -1)
        near_best = scores >= scores.max(1, keepdims=True) * (1 - TIED_SCORES)
        return take(jnp.argmax(near_best, axis=1).astype(jnp.int32), regions.node)


def add_terms(
    gaps: Float[Array, "regions width"],
    region: Int[Array, " slots"],
    terms: Float[Array, "slots candidates"],
) -> Float[Array, "regions width"]:
    """Add each slot's terms to the gaps of its region, which may have columns to spare."""
    return add_into(gaps, region, jnp.pad(terms, ((0, 0), (0, gaps.shape[1] - terms.shape[1]))))
