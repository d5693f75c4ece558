"""Guides: rows that travel along a feature while their other columns change as little as they can.

A guide is given by a donor row for each variable. Shares are worked out in float32, from sums that
are exact, so that every engine and device places the same guides.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Integer

from jaxpale._ale import running_sum, safe_divide
from jaxpale._ale.bins import Feature, Members, Partners, Shape, rank_stride, windows_of
from jaxpale._ale.slabs import fraction_of
from jaxpale._engine import ops
from jaxpale._engine.ops import Array, namespace
from jaxpale._engine.sorting import group_by, shuffled, sort_by
from jaxpale._paths import trends

SAMPLE = 8_192  # members whose other columns are counted
CLASSES, TEST_CLASSES = 32, 8
F32 = np.float32


class Guides(NamedTuple):
    """Neighbouring bins in which the guides stand alike share a *stand*."""

    seed: Int[Array, " guides"]
    donors: Int[Array, "variables stands guides"]
    stand: Int[Array, " bins"]


class Crowd(NamedTuple):
    """The guides' seeds, and a sample of the members that they are to stay like."""

    seed: Int[Array, " guides"]
    home: Int[Array, " guides"]  # each seed's window
    row: Int[Array, " sample"]
    window: Int[Array, " sample"]  # one past the last for a placeholder
    weight: Float[Array, " sample"] | None  # whole numbers
    effective: Float[Array, ""]  # members for each unit of weight
    windows: int


def guide_count(rows: int, shape: Shape, n_paths: Array | int) -> Array:
    """G = clip(n // 16, 16, 64), and for a categorical feature at least L."""
    return namespace(n_paths).maximum(min(max(rows // 16, 16), 64), n_paths * (shape.visits == 3))


def window_count(shape: Shape) -> int:
    """W = ceil(1.5 sqrt(K)) for a numeric feature, and ceil(K / 2) for a categorical one."""
    return math.ceil(shape.intended / 2 if shape.visits == 3 else 1.5 * math.sqrt(shape.intended))


def place_guides(feature: Feature) -> Guides:
    """They come from the rows that have a value. In the spur they stand as at its fork."""
    bins, partners, members = (
        feature.bins,
        feature.partners,
        feature.only(~feature.in_spur).members(),
    )
    assert partners is not None
    xp, window = namespace(bins.bin), group_into_windows(members, feature)
    crowd = gather_crowd(members, window, feature)
    if crowd.windows == 1:  # which no guide can leave
        return Guides(crowd.seed, xp.tile(crowd.seed, (len(partners.order), 1, 1)), window)
    is_other = partners.allowed & (xp.arange(len(partners.order)) != bins.variable)
    counted = len(bins.bin) if feature.weight is None else (feature.weight > 0).sum()
    has_order = ops.set_at(is_other, partners.unordered, False)
    donors, moves = keep_ranks(crowd, partners, has_order, xp.asarray(counted, F32))
    if len(partners.unordered):
        donors = keep_levels(donors, crowd, partners, is_other)
    stand = window
    if feature.shape.visits == 2:
        may_trend = moves & partners.continuous
        donors, stand = follow_trends(donors, window, may_trend, crowd, members, feature)
    at_fork = stand[xp.maximum(bins.fork - 1, 0)]
    return Guides(crowd.seed, donors, xp.where(xp.arange(len(stand)) == bins.spur, at_fork, stand))


def group_into_windows(members: Members, feature: Feature) -> Int[Array, " bins"]:
    """Each bin's window, counting only those that have a bin."""
    xp = namespace(members.bin)
    window = windows_of(members.size.astype(F32), window_count(feature.shape))
    starts = (xp.diff(window) > 0) & (xp.arange(1, members.bins) < feature.bins.n_bins)
    return running_sum(starts.astype(int))


def gather_crowd(members: Members, window: Int[Array, " bins"], feature: Feature) -> Crowd:
    """List the members bin by bin, in the fixed order of the rows, and take evenly spaced ones."""
    xp, rows, total = namespace(window), len(feature.bins.bin), members.count.sum()
    listed = group_by(members.like_rows(xp.asarray(shuffled(rows))), members.bin, members.bins)
    windows = ops.room_for(window[-1] + 1, min(window_count(feature.shape), members.bins))
    seed, slot = listed[_seed_slots(members, listed, feature)], xp.arange(min(len(listed), SAMPLE))
    home = window[xp.minimum(members.bin[seed], members.bins - 1)]
    member = listed[xp.where(total > SAMPLE, fraction_of(total, slot, SAMPLE)[0], slot)]
    weight, effective = None, xp.ones((), F32)
    if members.weight is not None:
        weight = members.counted_weight[member].astype(F32)
        # Whole numbers, whose sums are the same in any order.
        weight = xp.round(weight * safe_divide(2.0**22, weight.sum()))
        effective = safe_divide(weight.sum(), (weight * weight).sum())
    own = xp.append(window, windows)[members.bin[member]]
    return Crowd(seed % rows, home, member % rows, own, weight, effective, windows)


def _seed_slots(members: Members, listed: Array, feature: Feature) -> Array:
    """The slots of G evenly spaced members, numbered in a fixed pseudo-random order."""
    xp, rows, total = namespace(listed), len(feature.bins.bin), members.count.sum()
    count = guide_count(rows, feature.shape, feature.bins.n_paths)
    key = _hashed(xp.arange(int(guide_count(rows, feature.shape, feature.shape.paths))), 0)
    before = (key < key[:, None]) & (xp.arange(len(key)) < count)
    number, last = xp.minimum(before.sum(1), count - 1), xp.maximum(total - 1, 0)
    if members.weight is None:
        whole, rest = fraction_of(total, number, count)
        return xp.minimum(whole + (2 * rest + total) // (2 * count), last)
    running = xp.cumsum(members.counted_weight.astype(F32)[listed])
    # A point between two members goes to the later, whichever way it was rounded.
    share = (number.astype(F32) + 0.5) / count.astype(F32) * F32(1 + 2**-21)
    return xp.minimum(xp.searchsorted(running, share * running[-1], "right"), last)


def _counts(
    crowd: Crowd, classes: Integer[Array, "sample columns"], size: int
) -> Float[Array, "columns windows size"]:
    """The sample's weight by window and class."""
    cells = (crowd.windows + 1) * size
    cell = classes + (size * crowd.window).astype(np.min_scalar_type(cells))[:, None]
    counts = ops.sum_by(cell.T, cells, weight=crowd.weight)
    return counts.astype(F32).reshape(-1, crowd.windows + 1, size)[:, :-1]


def depends_on_the_window(
    counts: Float[Array, "columns windows classes"], crowd: Crowd
) -> Bool[Array, " columns"]:
    """Whether Pearson's chi-square exceeds f + 3 sqrt(2f), for f > 0 degrees of freedom."""
    xp, by_window, by_class = namespace(counts), counts.sum(2), counts.sum(1)
    expected = (
        by_window[:, :, None] * safe_divide(by_class, by_class.sum(1, keepdims=True))[:, None]
    )
    statistic = safe_divide((counts - expected) ** 2, expected).sum((1, 2)) * crowd.effective
    freedom = xp.maximum(((by_window > 0).sum(1) - 1) * ((by_class > 0).sum(1) - 1), 0).astype(F32)
    return (freedom > 0) & (statistic > freedom + 3 * xp.sqrt(2 * freedom))


def _in_test_classes(counts: Array) -> Array:
    return counts.reshape(*counts.shape[:2], TEST_CLASSES, -1).sum(3)


def keep_ranks(
    crowd: Crowd, partners: Partners, has_order: Bool[Array, " variables"], counted: Array
) -> tuple[Int[Array, "variables windows guides"], Bool[Array, " variables"]]:
    """A column that has an order keeps its rank within the window. Also gives those that move."""
    xp, stride = namespace(crowd.seed), rank_stride(len(partners.rank))

    def in_classes(row: Array) -> Float[Array, "_ variables"]:
        return (partners.rank.take(row, 0).astype(F32) + 0.5) * (F32(stride * CLASSES) / counted)

    def moved(column: Array) -> Array:
        place, stays = same_share(counts[column], seed_place[column], crowd.home)
        rank = xp.minimum((place * (counted / CLASSES)).astype(int), counted.astype(int) - 1)
        return xp.where(stays, crowd.seed, partners.order[column[:, None, None], rank]).astype(
            np.int32
        )

    counts = _counts(
        crowd, xp.minimum(in_classes(crowd.row), CLASSES - 1).astype(np.uint8), CLASSES
    )
    seed_place, moves = (
        in_classes(crowd.seed).T,
        has_order & depends_on_the_window(_in_test_classes(counts), crowd),
    )
    staying = xp.broadcast_to(
        crowd.seed.astype(np.int32), (len(moves), crowd.windows, len(crowd.seed))
    )
    return ops.replace_where(staying, moves, moved, crowd.windows * len(crowd.seed)), moves


def same_share(
    counts: Float[Array, "columns windows classes"],
    place: Float[Array, "columns guides"],
    home: Array,
) -> tuple[Float[Array, "columns windows guides"], Bool[Array, "columns windows guides"]]:
    """In each window, the place that has the share below it that a guide's has at home.

    Places are in units of a class, within which members count as evenly spread. The second result
    says where a guide is at home, or has nowhere to go.
    """
    xp, below = namespace(counts), running_sum(counts)
    column, window = xp.arange(len(counts))[:, None, None], xp.arange(counts.shape[1])[:, None]
    own, total = xp.minimum(place, CLASSES - 1).astype(np.int32)[:, None], below[..., -1:]
    depth = xp.minimum(place[:, None] - own.astype(F32), 1)
    at_home = below[column, home, own] + depth * counts[column, home, own]
    share = safe_divide(at_home, total[column, home, 0])
    wanted = xp.minimum(share * total, total * F32(1 - 2**-20))
    reached = (below[..., 1:-1, None] <= wanted[:, :, None]).sum(2, dtype=np.uint8)
    depth = safe_divide(wanted - below[column, window, reached], counts[column, window, reached])
    return reached.astype(F32) + depth, (window == home) | (total == 0)


def keep_levels(donors: Array, crowd: Crowd, partners: Partners, is_other: Array) -> Array:
    """A guide at level c stays if u p(c) <= q(c). Otherwise it picks by the odds max(q - p, 0)."""
    xp, seed, home, guides = namespace(crowd.seed), crowd.seed, crowd.home, len(crowd.seed)

    def moved(column: Array) -> Array:
        shares, own = (
            safe_divide(counts[column], counts[column].sum(1, keepdims=True)),
            partners.level[column, seed],
        )
        first = xp.arange(guides) + 2 * 65_536 * partners.unordered[column]
        u, v = _uniform(first), _uniform(first + 65_536)

        def in_windows(there: Array) -> Array:
            odds = xp.cumsum(xp.maximum(there[:, None] - shares[home], 0), axis=2)
            picked = xp.minimum((odds <= v[:, None] * odds[..., -1:]).sum(2), partners.levels - 1)
            stays = (u * shares[home, own] <= there[:, own]) | (odds[..., -1] == 0)
            return xp.where(stays, seed, partners.level_donor[column, picked]).astype(np.int32)

        return ops.in_batches(in_windows, shares, guides * partners.levels)

    counts = _counts(crowd, partners.level.take(crowd.row, 1).T, partners.levels)
    moves = is_other[partners.unordered] & depends_on_the_window(counts, crowd)
    new = ops.replace_where(
        donors[partners.unordered], moves, lambda own: ops.for_each(moved, own), 1
    )
    return ops.set_at(donors, partners.unordered, new)


def follow_trends(
    donors: Int[Array, "variables windows guides"],
    window: Int[Array, " bins"],
    may_trend: Bool[Array, " variables"],
    crowd: Crowd,
    members: Members,
    feature: Feature,
) -> tuple[Int[Array, "variables stands guides"], Int[Array, " bins"]]:
    """If any column has a trend, the guides stand differently in every bin."""
    xp, bins, partners = namespace(window), feature.bins, feature.partners
    assert partners is not None
    stands = ops.room_for(xp.where(may_trend.any(), members.bins, crowd.windows), members.bins)

    def as_they_are() -> tuple[Array, Array]:
        return donors[:, xp.minimum(xp.arange(stands), crowd.windows - 1)], window

    def with_trends() -> tuple[Array, Array]:
        edge, position = (
            safe_divide(bins.offset, bins.offset[-1]).astype(float),
            bins.position.astype(float),
        )
        weight = (crowd.window < crowd.windows) * (1.0 if crowd.weight is None else crowd.weight)

        def x_of(row: Array) -> Array:
            return trends.Places(xp.clip(bins.bin[row], 0, members.bins - 1), position[row]).on(
                edge
            )

        design, by_bin = trends.Design.of(x_of(crowd.row), weight), donors[:, window]
        bin_means = edge[:-1] + members.means(position) * xp.diff(edge)
        seeds, middles = (trends.Places.of(x, design.knots) for x in (x_of(crowd.seed), bin_means))

        def carried(column: Array) -> Array:
            value, rank = partners.value[column].astype(float), partners.rank[:, column]
            y = xp.where(weight > 0, value[rank[crowd.row]], np.nan)
            known = xp.isfinite(y)
            line, slopes = trends.fit_trend(
                design, xp.where(known, y, 0), known * weight * crowd.effective
            )
            own = value[rank[crowd.seed]] - seeds.on(line)
            residual = _carried_residuals((y - design.sample.on(line)).astype(F32), own, crowd)
            donor = _nearest(
                residual[window] + middles.on(line)[:, None], value, partners.order[column]
            )
            return xp.where(
                slopes, xp.where(xp.isnan(own), crowd.seed, donor), by_bin[column]
            ).astype(np.int32)

        cells = 8 * (len(crowd.row) + by_bin[0].size)
        new = ops.replace_where(
            by_bin, may_trend, lambda own: ops.for_each(carried, own, cells), cells
        )
        return new, xp.where(
            (new != by_bin).any(), xp.arange(stands), xp.searchsorted(window, window)
        )

    return ops.cond(may_trend.any(), with_trends, as_they_are)


def _carried_residuals(
    residual: Float[Array, " sample"], own: Float[Array, " guides"], crowd: Crowd
) -> Float[Array, "windows guides"]:
    """A guide's residual in each window: its `own`, unless residuals depend on the window too."""
    xp, slot, known = (
        namespace(residual),
        namespace(residual).arange(len(residual)),
        namespace(residual).isfinite(residual).sum(),
    )
    order, per_class = sort_by(slot, residual), xp.maximum(known, 1).astype(F32) / CLASSES
    classes = xp.where(slot < known, ((slot.astype(F32) + 0.5) / per_class).astype(int), CLASSES)
    counts = _counts(crowd, ops.set_at(slot, order, classes)[:, None], CLASSES + 1)[..., :-1]

    def moved() -> Array:
        rising = residual[order]
        # A seed may be in the sample itself, so a tie must not depend on rounding.
        start = (xp.searchsorted(rising, (own - 1e-6).astype(F32)).astype(F32) + 0.5) / per_class
        place, stays = same_share(counts, start[None], crowd.home)
        return xp.where(
            stays[0], own, rising[xp.minimum((place[0] * per_class).astype(int), known - 1)]
        )

    moves = depends_on_the_window(_in_test_classes(counts), crowd)[0]
    return ops.cond(moves, moved, lambda: xp.broadcast_to(own, (crowd.windows, len(own))))


def _nearest(wanted: Array, value: Float[Array, " ranks"], order: Int[Array, " rows"]) -> Array:
    """Rows that hold the values nearest to those `wanted`."""
    xp, stride = namespace(wanted), rank_stride(len(order))
    above = xp.clip(xp.searchsorted(value, wanted), 1, len(value) - 1)
    rank = xp.where(value[above] - wanted < wanted - value[above - 1], above, above - 1)
    return order[xp.minimum(rank * stride + stride - 1, len(order) - 1)]


def _hashed(number: Array, salt: int) -> Array:
    """Distinct 32-bit numbers in no visible order: the finaliser of MurmurHash3."""
    bits = number.astype(np.uint32) + np.uint32((0x9E3779B9 * (salt + 1)) % 2**32)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _uniform(number: Array) -> Array:
    return ((_hashed(number, 1) >> 9).astype(F32) + 0.5) * F32(2**-23)
