"""Bins, members and positions: how one feature divides the rows."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxpale._engine import control, sorting
from jaxpale._engine.arrays import (
    Array,
    Scalar,
    along,
    as_index,
    namespace,
    or_zero,
    ratio,
    sum_by,
    take,
)


class Bins(NamedTuple):
    """The bins of one feature, or of many along a leading axis.

    Shapes must not depend on ties, so edges past `n_bins` repeat the last, and their bins are
    empty. An edge is kept as a row that holds it, its *donor*, which serves any dtype and one-hot
    groups alike.
    """

    donor: Int[Array, "*features edges"]
    offset: Float[Array, "*features edges"]  # from the first edge; levels count by rank
    bin: Int[Array, "*features rows"]  # from 0; -1 for a missing value or a weight of 0
    position: Float[
        Array, "*features rows"
    ]  # linear; from a concrete table, 0 or 1 only on an edge
    n_bins: Int[Array, "*features"]
    n_paths: Int[Array, "*features"]
    mean_edge: Int[Array, "*features"]  # the first edge at or above the mean
    missing: Int[Array, "*features"]
    variable: Int[Array, "*features"]
    categorical: Bool[Array, "*features"]
    smooth: Bool[Array, "*features"]  # whether slopes may stand in for differences
    usable: Bool[Array, "*features"]  # False for traced values that an eager call would refuse


class Shape(NamedTuple):
    """The static sizes of a feature's arrays. Features of one shape share a compiled program."""

    bins: int
    paths: int
    visits: int  # edges at which a row is evaluated: 2, or 3 if it can be a member of two bins
    intended: int = 1  # K, whatever the ties and the padding

    @property
    def windows(self) -> int:
        """W = ceil(K / 2), for guided paths."""
        return -(-self.intended // 2)


class Members(NamedTuple):
    """Member m is row `m % rows`. Those of bin `bins`, past the last, are placeholders.

    In a bootstrap, weights and all that depends on them have a last axis of replicates.
    """

    bin: Int[Array, " members"]
    weight: Float[Array, "members *replicates"]
    first: Int[Array, " bounds"]  # the slot at which each bin starts, once grouped by bin
    total: Float[Array, "bins *replicates"]  # each bin's weight

    @property
    def bins(self) -> int:
        return len(self.first) - 2

    @property
    def counted_weight(self) -> Float[Array, " members"]:
        return namespace(self.bin).where(self.bin < self.bins, self.weight, 0)

    def reweighted(self, weight: Float[Array, "rows *replicates"]) -> "Members":
        weight = namespace(weight).concatenate([weight] * (len(self.bin) // len(weight)))
        return self._replace(weight=weight, total=sum_by(self.bin, weight, self.bins))

    def grouped(self, order: Int[Array, " members"]) -> Int[Array, " members"]:
        """A permutation of the members, bin by bin and otherwise in its own order."""
        return sorting.group(order[None], self.bin, self.first)[0]

    def like_rows(self, order: Int[Array, "*lists rows"]) -> Int[Array, "*lists members"]:
        """The members in the order that their rows have."""
        rows, xp = order.shape[-1], namespace(order)
        if rows == len(self.bin):
            return order
        return xp.stack([order, order + rows], axis=-1).reshape(*order.shape[:-1], 2 * rows)

    def means(self, values: Float[Array, "members ..."]) -> Float[Array, "bins ..."]:
        """Each bin's weighted mean."""
        weighted = self.weight * along(values, self.weight)
        return ratio(sum_by(self.bin, weighted, self.bins), self.total)

    def exact_means(self, values: Float[Array, " members"]) -> Float[Array, " bins"]:
        """A second pass makes them exact for equal values."""
        rough = self.means(values)
        return rough + self.means(values - or_zero(rough, self.bin))

    def centred(self, values: Float[Array, " members"]) -> Float[Array, " members"]:
        """Values less their bin's mean, and 0 for placeholders."""
        centred = values - or_zero(self.exact_means(values), self.bin)
        return namespace(values).where(self.bin < self.bins, centred, 0)


def select(bins: Bins, index: Scalar, shape: Shape) -> Bins:
    """The features at `index`, cut to their own number of edges."""
    edges = slice(shape.bins + 1)
    if namespace(bins.bin, index) is np:  # views, where `take` would copy
        chosen = Bins(*(leaf[index, ...] for leaf in bins))
    else:
        chosen = Bins(*(take(leaf, index) for leaf in bins))
    return chosen._replace(
        donor=chosen.donor[..., edges], offset=chosen.offset[..., edges], bin=as_index(chosen.bin)
    )


def visited_edges(bins: Bins, shape: Shape) -> Int[Array, "visits rows"]:
    """The edges at which each row is evaluated. They may lie one beyond either end."""
    xp = namespace(bins.bin)
    if shape.visits == 2:
        return xp.stack([bins.bin, bins.bin + 1])
    level = bins.bin + as_index(bins.position)
    return xp.stack([level - 1, level, level + 1])


def member_bins(bins: Bins, shape: Shape) -> Int[Array, "steps rows"]:
    """The bin that lies between each two visits of a row, or `shape.bins` for none."""
    xp = namespace(bins.bin)
    if shape.visits == 2:
        return xp.where(bins.bin < 0, shape.bins, bins.bin)[None]
    lower = visited_edges(bins, shape)[:-1]
    inside = (bins.bin >= 0)[None] & (lower >= 0) & (lower < xp.maximum(bins.n_bins, 1))
    return xp.where(inside, lower, shape.bins)


def members_of(
    bins: Bins, shape: Shape, weight: Float[Array, " rows"] | None, dtype: DTypeLike
) -> Members:
    bin = member_bins(bins, shape).ravel()
    xp, first = namespace(bin), sorting.first_slots(bin, shape.bins + 1)
    size = xp.diff(first)[:-1].astype(dtype)
    equal = Members(bin, xp.ones(len(bin), dtype), first, size)
    return equal if weight is None else equal.reweighted(weight.astype(dtype))


def rows_as_members(
    bins: Bins, shape: Shape, weight: Float[Array, " rows"] | None, dtype: DTypeLike
) -> Members:
    """Each row as a member of its own bin b_i alone, even if it has a level that two bins share."""
    return members_of(bins, shape._replace(visits=2), weight, dtype)


def counts_of(bins: Bins, rows: Members) -> Float[Array, " edges"]:
    """The rows' weight by level, or by bin with a 0 at the end."""
    xp = namespace(rows.bin)

    def by_level() -> Array:
        level = bins.bin + xp.where(bins.categorical, as_index(bins.position), 0)
        return sum_by(xp.where(bins.bin < 0, rows.bins + 1, level), rows.weight, rows.bins + 1)

    by_bin = xp.concatenate([rows.total, xp.zeros_like(rows.total[:1])])
    return control.shortcut(~bins.categorical, lambda: by_bin, by_level)


def weight_or_ones(weight: Array | None, bins: Bins, like: Array) -> Float[Array, " rows"]:
    """The rows' weights, in the engine and the dtype of `like`."""
    if weight is None:
        return namespace(like).ones(bins.bin.shape[-1], like.dtype)
    return weight.astype(like.dtype)


def positions(bins: Bins, within_bin: str) -> Float[Array, " rows"]:
    """t_i: where in its bin each row counts as lying, from 0 to 1."""
    linear = bins.position
    if within_bin == "linear":
        return linear
    rule = (linear > 0).astype(linear.dtype) if within_bin == "step" else 0.5
    return namespace(linear).where(bins.categorical, linear, rule)


def at_rows(
    curve: Float[Array, "edges outputs"], bins: Bins, within_bin: str
) -> Float[Array, "rows outputs"]:
    """Each row's value, (1 - t_i) curve[b_i - 1] + t_i curve[b_i], or 0 if it has no bin."""
    xp = namespace(curve, bins.bin)
    bin = xp.maximum(as_index(bins.bin), 0)
    lower, upper = take(curve, bin), take(curve, bin + 1)
    position = positions(bins, within_bin).astype(curve.dtype)[:, None]
    return xp.where((bins.bin >= 0)[:, None], lower + position * (upper - lower), 0)


def windows_of(membership: Float[Array, " bins"], windows: int) -> Int[Array, " bins"]:
    """Group bins into windows of about equal membership: floor(W (before + own / 2) / all)."""
    xp = namespace(membership)
    middle = windows * (2 * xp.cumsum(membership) - membership)
    # A middle on a boundary goes up, whichever way it was rounded.
    return xp.minimum(as_index(ratio(middle, 2 * membership.sum()) + 2e-5), windows - 1)
