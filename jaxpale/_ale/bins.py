"""Bins, members and positions: how one feature divides the rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpale._ale import sorting
from jaxpale._ale.arrays import or_zero, ratio, sum_by, take


class Bins(NamedTuple):
    """The bins of one feature, or of many along a leading axis.

    Shapes must not depend on ties, so edges past `n_bins` repeat the last, and their bins are
    empty. An edge is kept as a row that holds it, which serves any dtype and one-hot groups alike.
    """

    donor: Int[Array, "*features edges"]
    offset: Float[Array, "*features edges"]  # from the first edge; levels count by rank
    bin: Int[Array, "*features rows"]  # from 0; -1 for a missing value or a weight of 0
    position: Float[Array, "*features rows"]  # linear
    n_bins: Int[Array, "*features"]
    n_paths: Int[Array, "*features"]
    mean_edge: Int[Array, "*features"]  # the first edge at or above the mean
    missing: Int[Array, "*features"]
    variable: Int[Array, "*features"]
    categorical: Bool[Array, "*features"]
    usable: Bool[Array, "*features"]  # False for traced values that an eager call would refuse


class Shape(NamedTuple):
    """The static sizes of a feature's arrays. Features of one shape share a compiled program."""

    bins: int
    paths: int
    visits: int  # edges at which a row is evaluated: 2, or 3 if it can be a member of two bins


class Members(NamedTuple):
    """Member m is row `m % rows`. Those of bin `bins`, past the last, are placeholders."""

    bin: Int[Array, " members"]
    weight: Float[Array, " members"]
    first: Int[Array, " bounds"]  # the slot at which each bin starts, once grouped by bin

    @property
    def bins(self) -> int:
        return len(self.first) - 2

    def grouped(self, order: Array) -> Array:
        """A permutation of the members, bin by bin and otherwise in its own order."""
        return sorting.group(order[None], self.bin, self.first)[0]

    def means(self, values: Array) -> Array:
        """Each bin's weighted mean. A second pass makes it exact for equal values."""
        total = sum_by(self.bin, self.weight, self.bins)
        rough = ratio(sum_by(self.bin, self.weight * values, self.bins), total)
        rest = self.weight * (values - or_zero(rough, self.bin))
        return rough + ratio(sum_by(self.bin, rest, self.bins), total)

    def centred(self, values: Array) -> Array:
        """Values less their bin's mean, and 0 for placeholders."""
        return jnp.where(self.bin < self.bins, values - or_zero(self.means(values), self.bin), 0)


def select(bins: Bins, index: Array, shape: Shape) -> Bins:
    """The features at `index`, cut to their own number of edges."""
    edges = slice(shape.bins + 1)
    chosen = jax.tree.map(lambda leaf: take(leaf, index), bins)
    return chosen._replace(
        donor=chosen.donor[..., edges],
        offset=chosen.offset[..., edges],
        bin=chosen.bin.astype(jnp.int32),
    )


def visited_edges(bins: Bins, shape: Shape) -> Int[Array, "visits rows"]:
    """The edges at which each row is evaluated. They may lie one beyond either end."""
    if shape.visits == 2:
        return jnp.stack([bins.bin, bins.bin + 1])
    level = bins.bin + bins.position.astype(jnp.int32)
    return jnp.stack([level - 1, level, level + 1])


def row_bins(bins: Bins, shape: Shape) -> Int[Array, " rows"]:
    """Each row's own bin, or `shape.bins` for none."""
    return jnp.where(bins.bin < 0, shape.bins, bins.bin)


def member_bins(bins: Bins, shape: Shape) -> Int[Array, "steps rows"]:
    """The bin that lies between each two visits of a row, or `shape.bins` for none."""
    lower = visited_edges(bins, shape)[:-1]
    inside = (bins.bin >= 0)[None] & (lower >= 0) & (lower < jnp.maximum(bins.n_bins, 1))
    return jnp.where(inside, lower, shape.bins)


def members_of(bins: Bins, shape: Shape, weight: Float[Array, " rows"]) -> Members:
    bin = member_bins(bins, shape).ravel()
    first = sorting.first_slots(bin, shape.bins + 1)
    return Members(bin, jnp.tile(weight, shape.visits - 1), first)


def positions(bins: Bins, within_bin: str) -> Float[Array, " rows"]:
    linear = bins.position
    if within_bin == "linear":
        return linear
    rule = (linear > 0).astype(linear.dtype) if within_bin == "step" else 0.5
    return jnp.where(bins.categorical, linear, rule)


def at_rows(
    curve: Float[Array, "edges outputs"], bins: Bins, within_bin: str
) -> Float[Array, "rows outputs"]:
    """Each row's value on a curve, and 0 where it has no bin."""
    bin = jnp.maximum(bins.bin, 0)
    lower, upper = take(curve, bin), take(curve, bin + 1)
    position = positions(bins, within_bin).astype(curve.dtype)[:, None]
    return jnp.where((bins.bin >= 0)[:, None], lower + position * (upper - lower), 0)
