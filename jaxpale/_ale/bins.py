"""Bins, members and positions: how one feature divides the rows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxpale._ale import running_sum, safe_divide
from jaxpale._engine.ops import Array, namespace, pytree, static, sum_by

FEW_LEVELS, SHARED_LEVELS = 12, 48
MOST_GUIDES = 256


def guide_count(rows: int, bins: Array | int, least: Array | int, model_rows: int) -> Array:
    """G = n / 16, from `least` to 64; but up to 256 if their steps stay within `model_rows`."""
    xp = namespace(bins, least)
    cheap = xp.minimum(max(model_rows, 3_000) // bins, min(rows, MOST_GUIDES))
    return xp.maximum(xp.maximum(least, min(rows // 16, 64)), cheap)


class Shape(NamedTuple):
    """The static sizes of a feature's arrays. Once padded, a flag holds if it does for any."""

    bins: int
    paths: int
    visits: int  # edges at which a row is evaluated: 2, or 3 if it can be a member of two bins
    intended: int  # K, whatever the ties and the padding
    guides: int = 0
    has_many_levels: bool = False  # or is rough, so that its values count as levels
    may_be_carried: bool = False  # whether guides may have to carry its curve

    @property
    def has_shared_members(self) -> bool:
        """Whether it has over two levels, so that a row is in the bins on both sides of its own."""
        return self.visits == 3

    @property
    def is_rough(self) -> bool:
        return self.has_many_levels and not self.has_shared_members

    @property
    def family(self) -> tuple[int, ...]:
        """Features of one family lose little by being padded to one shape."""
        if self.has_shared_members:
            return self.visits, self.intended, max(self.bins, SHARED_LEVELS - 1)
        bins = max(self.bins, self.intended + 1)
        return self.visits, self.intended, bins, self.is_rough, self.guides

    def window_count(self, rows: int) -> int:
        """Many levels get few windows, so that each has rows enough to say how others lie."""
        if self.has_many_levels:
            return min(max(rows // 200, 2), 12)
        return math.ceil(self.intended / 2 if self.has_shared_members else 1.5 * self.intended**0.5)

    def most_windows(self, rows: int) -> int:
        """Of any feature that is padded to this shape."""
        return max(self.window_count(rows), self._replace(has_many_levels=False).window_count(rows))


class Bins(NamedTuple):
    """The bins of one feature, or of many along a leading axis.

    Shapes must not depend on ties, so edges past `n_bins` repeat the last, and their bins are
    empty. An edge is kept as a row that holds it, its *donor*, which serves any dtype and one-hot
    groups alike.

    Rows that lack a number may have one more bin, the *spur*. It is numbered next after the others,
    but leaves from the edge `fork`, and ends at "missing".
    """

    donor: Int[Array, "*features edges"]
    offset: Float[Array, "*features edges"]  # from the first edge; levels count by rank
    bin: Int[Array, "*features rows"]  # b_i, from 0; -1 for a row that takes no part
    position: Float[Array, "*features rows"]  # linear, and 0 or 1 only on an edge
    n_bins: Int[Array, "*features"]
    n_paths: Int[Array, "*features"]
    mean_edge: Int[Array, "*features"]  # the first edge at or above the mean
    fork: Int[Array, "*features"]  # the first edge at or above the median
    missing: Int[Array, "*features"]
    variable: Int[Array, "*features"]
    categorical: Bool[Array, "*features"]
    smooth: Bool[Array, "*features"]  # whether slopes may stand in for differences
    usable: Bool[Array, "*features"]  # False for traced values that an eager call would refuse

    @property
    def spur(self) -> Array:
        """Its number, if there is one. A constant column still has a bin for its values."""
        return namespace(self.n_bins).maximum(self.n_bins, 1)


class Members(NamedTuple):
    """A feature's members. Member m is row `m % rows`, and a placeholder is in bin `bins`."""

    bin: Int[Array, " members"]
    count: Int[Array, " bins"]  # type: ignore[assignment]
    weight: Float[Array, "*replicates members"] | None  # None if all count alike
    size: Float[Array, "*replicates bins"]  # the weight in each bin

    @classmethod
    def of(cls, bin: Int[Array, " members"], bins: int, weight: Array | None) -> "Members":
        count = sum_by(bin, bins)
        equal = cls(bin, count, None, count.astype(float))
        return equal if weight is None else equal.reweighted(weight)

    def reweighted(self, weight: Float[Array, "*replicates rows"]) -> "Members":
        if weight.shape[-1] < len(self.bin):
            weight = namespace(weight).concatenate([weight, weight], axis=-1)
        return self._replace(weight=weight, size=sum_by(self.bin, self.bins, weight=weight))

    @property
    def bins(self) -> int:
        return len(self.count)

    @property
    def first(self) -> Int[Array, " edges"]:
        """The slot at which each bin starts once members are grouped by bin, and their end."""
        return running_sum(self.count)

    @property
    def counted_weight(self) -> Float[Array, "*replicates members"]:
        """0 for placeholders."""
        weight = 1.0 if self.weight is None else self.weight
        return namespace(self.bin).where(self.bin < self.bins, weight, 0)

    def means(self, values: Float[Array, "*columns members"]) -> Array:
        """Each bin's weighted mean."""
        return safe_divide(sum_by(self.bin, self.bins, values, self.weight), self.size)

    def exact_means(self, values: Float[Array, "*columns members"]) -> Array:
        """A second pass makes them exact for equal values."""
        rough = self.means(values)
        return rough + self.means(values - self.from_bins(rough))

    def from_bins(self, per_bin: Array) -> Array:
        """Each member's entry of an array over bins, and 0 for placeholders."""
        xp = namespace(per_bin, self.bin)
        return xp.concatenate([per_bin, xp.zeros_like(per_bin[..., :1])], -1).take(self.bin, -1)

    def like_rows(self, order: Int[Array, "*lists rows"]) -> Int[Array, "*lists members"]:
        """The members in the order that their rows have."""
        rows, xp = order.shape[-1], namespace(order)
        if rows == len(self.bin):
            return order
        return xp.stack([order, order + rows], axis=-1).reshape(*order.shape[:-1], 2 * rows)


class Feature(NamedTuple):
    """One feature, and the table around it."""

    index: Any
    bins: Bins
    shape: Shape
    weight: Float[Array, " rows"] | None
    within_bin: str

    @property
    def visited_edges(self) -> Int[Array, "visits rows"]:
        """The edges at which each row is evaluated. They may lie one beyond either end."""
        xp, lowest = namespace(self.bins.bin), self.bins.bin
        if self.shape.has_shared_members:
            lowest = lowest + self.bins.position.astype(int) - 1
        return lowest + xp.arange(self.shape.visits)[:, None]

    @property
    def in_spur(self) -> Bool[Array, " rows"]:
        return self.bins.bin == self.bins.spur

    def only(self, rows: Bool[Array, " rows"]) -> "Feature":
        """With these rows alone as members."""
        bin = namespace(rows).where(rows, self.bins.bin, -1)
        return self._replace(bins=self.bins._replace(bin=bin))

    def at(self, rows: Int[Array, " some"]) -> "Feature":
        """As if the table had these rows alone, but the same edges."""
        bins = self.bins._replace(bin=self.bins.bin[rows], position=self.bins.position[rows])
        return self._replace(bins=bins, weight=None if self.weight is None else self.weight[rows])

    @property
    def own_bin(self) -> Int[Array, " rows"]:
        """b_i, or `shape.bins` for a row that has none."""
        return namespace(self.bins.bin).where(self.bins.bin < 0, self.shape.bins, self.bins.bin)

    @property
    def member_bins(self) -> Int[Array, "steps rows"]:
        """The bin that lies between each two visits of a row, or `shape.bins` for none."""
        if not self.shape.has_shared_members:
            return self.own_bin[None]
        xp, lower = namespace(self.bins.bin), self.visited_edges[:-1]
        inside = (self.bins.bin >= 0) & (lower >= 0) & (lower < self.bins.spur)
        return xp.where(inside, lower, self.shape.bins)

    @property
    def position(self) -> Float[Array, " rows"]:
        """t_i: where in its bin each row counts as lying, from 0 to 1."""
        linear = self.bins.position.astype(float)
        if self.shape.is_rough:  # a curve that swings says nothing between its edges
            return (linear > 0).astype(float)
        if self.within_bin == "linear":
            return linear
        rule = (linear > 0).astype(float) if self.within_bin == "step" else 0.5
        return namespace(linear).where(self.bins.categorical | self.in_spur, linear, rule)

    @property
    def has_many_levels(self) -> Array:
        """Features of few levels and of many share a padded shape."""
        is_so = self.shape.is_rough or self.bins.n_bins >= FEW_LEVELS
        return namespace(self.bins.n_bins).logical_and(self.shape.has_many_levels, is_so)

    @property
    def window_count(self) -> Array:
        shapes = self.shape, self.shape._replace(has_many_levels=False)
        if_many, if_few = (shape.window_count(len(self.bins.bin)) for shape in shapes)
        return namespace(self.bins.n_bins).where(self.has_many_levels, if_many, if_few)

    @property
    def guide_count(self) -> Array:
        """Of the `shape.guides` that there is room for."""
        xp, rows = namespace(self.bins.n_bins), len(self.bins.bin)
        if not self.shape.has_shared_members:
            return xp.asarray(self.shape.guides)
        least = xp.where(self.has_many_levels, 64, 16)
        return xp.minimum(guide_count(rows, self.bins.spur, least, 2 * rows), self.shape.guides)

    def members(self) -> Members:
        return Members.of(self.member_bins.ravel(), self.shape.bins, self.weight)

    @property
    def point(self) -> Int[Array, " rows"]:
        """Each row's level, or for a numeric feature its bin; -1 if it takes no part."""
        bins = self.bins
        return bins.bin + (bins.categorical & (bins.position == 1) & (bins.bin >= 0))

    def counts(self) -> Real[Array, " edges"]:
        """The rows' weight by level, or by bin with a 0 at the end."""
        point, edges = self.point, self.shape.bins + 1
        return sum_by(namespace(point).where(point < 0, edges, point), edges, weight=self.weight)

    def at_rows(self, curve: Float[Array, "*outputs edges"]) -> Float[Array, "*outputs rows"]:
        """Each row's value on a curve, (1 - t_i) at z_{b-1} plus t_i at z_b; 0 if it has no bin."""
        xp = namespace(curve, self.bins.bin)
        bin = xp.maximum(self.bins.bin, 0)
        lower, upper = curve[..., bin], curve[..., bin + 1]
        return xp.where(self.bins.bin >= 0, lower + self.position * (upper - lower), 0)


@pytree
class Features:
    """All features of a table, as jobs for an engine."""

    bins: Bins
    weight: Array | None
    within_bin: str = static()
    shapes: tuple[Shape, ...] = static()

    def exact_shapes(self) -> Sequence[Shape]:
        both = zip(self.shapes, np.maximum(self.bins.bin.max(1) + 1, self.bins.spur), strict=True)
        return [shape._replace(bins=int(bins)) for shape, bins in both]

    def job(self, index: Array | int, shape: Shape) -> Feature:
        bins, edges = Bins(*(leaf[index] for leaf in self.bins)), slice(shape.bins + 1)
        bins = bins._replace(
            donor=bins.donor[edges],
            offset=bins.offset[edges],
            bin=bins.bin.astype(int),
            n_paths=bins.n_paths.astype(int),
        )
        weight = None if self.weight is None else self.weight.astype(float)
        return Feature(index, bins, shape, weight, self.within_bin)


def members_at(
    values: Float[Array, "outputs members"], some: Int[Array, " some"], rows: int
) -> Float[Array, "outputs _"]:
    """The values of the members that `Feature.at(some)` keeps, of a table with so many `rows`."""
    return values.reshape(len(values), -1, rows)[..., some].reshape(len(values), -1)


def distinct_first(rising: Array, length: int) -> tuple[Int[Array, " length"], Int[Array, ""]]:
    """Where the distinct values are, with the last repeated up to `length`; and its index."""
    xp = namespace(rising)
    number = running_sum((rising[1:] > rising[:-1]).astype(int))
    return xp.searchsorted(number, xp.minimum(xp.arange(length), number[-1])), number[-1]


def middle_shares(membership: Float[Array, "... bins"]) -> Float[Array, "... bins"]:
    """The share of all members that lie below the middle of each bin."""
    below = namespace(membership).cumsum(membership, -1) - membership / 2
    return safe_divide(below, membership.sum(-1, keepdims=True))


def windows_of(middle: Float[Array, "... bins"], windows: Array | int) -> Array:
    """Group bins into windows of about equal membership, by their `middle_shares`."""
    # A middle on a boundary goes up, whichever way it was rounded.
    return namespace(middle).minimum((windows * middle + 2e-5).astype(int), windows - 1)
