"""Guides: rows that travel along a feature while their other columns change as little as they can.

A guide is given in each window by a donor row for each variable. All arithmetic is in float32, on
sums that are exact, so that every engine and device places the same guides.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum, safe_divide
from jaxpale._ale.bins import Feature, Members, Partners, Shape, rank_stride, windows_of
from jaxpale._ale.slabs import fraction_of
from jaxpale._engine.ops import (
    Array,
    cond,
    for_each,
    in_batches,
    namespace,
    replace_where,
    set_at,
    sum_by,
)
from jaxpale._engine.sorting import group_by, shuffled

MOST_NUMERIC_GUIDES = 64
SAMPLE = 8_192  # members whose other columns are counted
CLASSES, TEST_CLASSES = 32, 8
F32 = np.float32


class Guides(NamedTuple):
    donors: Int[Array, "windows guides variables"]
    window: Int[Array, " bins"]  # counting only the windows that have a bin


class Sample(NamedTuple):
    row: Int[Array, " sample"]
    window: Int[Array, " sample"]  # one past the last for a placeholder
    weight: Float[Array, " sample"] | None  # whole numbers
    effective: Float[Array, ""]  # members for each unit of weight


def most_guides(shape: Shape) -> int:
    return shape.paths if shape.visits == 3 else min(shape.paths, MOST_NUMERIC_GUIDES)


def most_windows(shape: Shape) -> int:
    return min(-(-shape.intended // 2), shape.bins)


def guide_count(feature: Feature) -> Array:
    """G: min(L, 64) for a numeric feature, and L for a categorical one."""
    return namespace(feature.bins.bin).minimum(feature.bins.n_paths, most_guides(feature.shape))


def place_guides(feature: Feature) -> Guides:
    bins, shape, partners, members = (
        feature.bins,
        feature.shape,
        feature.partners,
        feature.members(),
    )
    assert partners is not None
    xp, rows, windows = namespace(bins.bin), len(bins.bin), most_windows(shape)
    listed = group_by(members.like_rows(xp.asarray(shuffled(rows))), members.bin, members.bins)
    window = _windows(members, feature)
    seed = listed[_seed_slots(members, listed, feature)]
    home, seed = window[xp.minimum(members.bin[seed], shape.bins - 1)], seed % rows
    sample = _sample(members, listed, window, windows, rows)
    counted = xp.asarray(rows if feature.weight is None else (feature.weight > 0).sum()).astype(F32)

    variable = xp.arange(len(partners.order))
    is_other = partners.allowed & (variable != bins.variable)
    donors = xp.broadcast_to(seed[None, :, None], (windows, len(seed), len(variable)))
    has_order = set_at(is_other, partners.unordered, False)
    if windows == 1:  # which no guide can leave
        return Guides(donors, window)
    donors = _keep_ranks(donors, seed, home, sample, partners, has_order, counted)
    if len(partners.unordered):
        donors = _keep_levels(donors, seed, home, sample, partners, is_other)
    return Guides(donors, window)


def _windows(members: Members, feature: Feature) -> Int[Array, " bins"]:
    xp = namespace(members.bin)
    window = windows_of(members.size.astype(F32), -(-feature.shape.intended // 2))
    starts = (xp.diff(window) > 0) & (xp.arange(1, members.bins) < feature.bins.n_bins)
    return running_sum(starts.astype(int))


def _seed_slots(members: Members, listed: Array, feature: Feature) -> Array:
    """The slots of G evenly spaced members, numbered in a fixed pseudo-random order."""
    xp, count, total = namespace(listed), guide_count(feature), members.count.sum()
    key = _hashed(xp.arange(most_guides(feature.shape)), 0)
    before = (key < key[:, None]) & (xp.arange(len(key)) < count)
    number, last = xp.minimum(before.sum(1), count - 1), xp.maximum(total - 1, 0)
    if members.weight is None:
        whole, rest = fraction_of(total, number, count)
        return xp.minimum(whole + (2 * rest + total) // (2 * count), last)
    running = xp.cumsum(members.counted_weight.astype(F32)[listed])
    # A point between two members goes to the later, whichever way it was rounded.
    share = (number.astype(F32) + 0.5) / count.astype(F32) * F32(1 + 2**-21)
    return xp.minimum(xp.searchsorted(running, share * running[-1], "right"), last)


def _sample(members: Members, listed: Array, window: Array, windows: int, rows: int) -> Sample:
    """All members, or evenly spaced ones if there are many."""
    xp, total = namespace(listed), members.count.sum()
    index = xp.arange(min(len(listed), SAMPLE))
    member = listed[xp.where(total > SAMPLE, fraction_of(total, index, SAMPLE)[0], index)]
    own = xp.append(window, windows)[members.bin[member]]
    if members.weight is None:
        return Sample(member % rows, own, None, xp.ones((), F32))
    weight = members.counted_weight[member].astype(F32)
    # Whole numbers, whose sums are the same in any order.
    weight = xp.round(weight * safe_divide(2.0**22, weight.sum()))
    return Sample(member % rows, own, weight, safe_divide(weight.sum(), (weight * weight).sum()))


def _counts(
    sample: Sample, classes: Int[Array, "sample columns"], windows: int, size: int
) -> Float[Array, "columns windows size"]:
    """The sample's weight by window and class."""
    xp, columns, cells = namespace(classes), classes.shape[1], (windows + 1) * size
    cell = classes + size * sample.window[:, None] + cells * xp.arange(columns)
    weight = None if sample.weight is None else xp.repeat(sample.weight, columns)
    counts = sum_by(cell.ravel(), columns * cells, weight=weight).astype(F32)
    return counts.reshape(columns, windows + 1, size)[:, :windows]


def _moves(
    counts: Float[Array, "columns windows classes"], sample: Sample
) -> Bool[Array, " columns"]:
    """Whether Pearson's chi-square exceeds f + 3 sqrt(2f), for f > 0 degrees of freedom."""
    xp, by_window, by_class = namespace(counts), counts.sum(2), counts.sum(1)
    expected = (
        by_window[:, :, None] * safe_divide(by_class, by_class.sum(1, keepdims=True))[:, None]
    )
    statistic = safe_divide((counts - expected) ** 2, expected).sum((1, 2)) * sample.effective
    freedom = xp.maximum(((by_window > 0).sum(1) - 1) * ((by_class > 0).sum(1) - 1), 0).astype(F32)
    return (freedom > 0) & (statistic > freedom + 3 * xp.sqrt(2 * freedom))


def _keep_ranks(
    donors: Array,
    seed: Array,
    home: Array,
    sample: Sample,
    partners: Partners,
    has_order: Array,
    counted: Array,
) -> Array:
    """A column that has an order keeps its rank within the window."""
    xp, windows, stride = namespace(seed), len(donors), rank_stride(len(partners.rank))

    def in_classes(row: Array) -> tuple[Array, Array]:
        """Each rank of these rows in units of a class, and the class that it is in."""
        place = (partners.rank[row].astype(F32) + 0.5) * (F32(stride * CLASSES) / counted)
        return place, xp.minimum(place, CLASSES - 1).astype(np.int32)

    counts = _counts(sample, in_classes(sample.row)[1], windows, CLASSES)
    coarse = counts.reshape(len(counts), windows, TEST_CLASSES, -1).sum(3)
    window = xp.arange(windows)[:, None]
    seed_place, seed_class = in_classes(seed)

    def moved(column: Array) -> Array:
        """These columns' donors, by column, window and guide."""
        below, index = running_sum(counts[column]), xp.arange(len(column))[:, None, None]
        place, own = seed_place.T[column, None], seed_class.T[column, None]
        depth, total = xp.minimum(place - own.astype(F32), 1), below[:, :, CLASSES:]
        low, high = below[index, home, own], below[index, home, own + 1]
        share = safe_divide(low + depth * (high - low), total[index, home, 0])
        wanted = xp.minimum(share * total, total * F32(1 - 2**-20))
        reached = (below[:, :, None, 1:CLASSES] <= wanted[..., None]).sum(-1)
        low, high = below[index, window, reached], below[index, window, reached + 1]
        place = reached.astype(F32) + safe_divide(wanted - low, high - low)
        place = xp.minimum((place * (counted / CLASSES)).astype(int), counted.astype(int) - 1)
        new = partners.order[column[:, None, None], place]
        return xp.where((window == home) | (total == 0), seed, new)

    moves, cells = has_order & _moves(coarse, sample), windows * len(seed)
    return xp.moveaxis(replace_where(xp.moveaxis(donors, -1, 0), moves, moved, cells), 0, -1)


def _keep_levels(
    donors: Array, seed: Array, home: Array, sample: Sample, partners: Partners, is_other: Array
) -> Array:
    """A guide at level c stays if u p(c) <= q(c). Otherwise it picks by the odds max(q - p, 0)."""
    xp, (windows, guides, _) = namespace(seed), donors.shape

    def of_column(column: tuple[Array, Array, Array]) -> Array:
        variable, level, level_donor = column
        counts = _counts(sample, level[sample.row, None], windows, partners.levels)
        shares, own = safe_divide(counts[0], counts[0].sum(1, keepdims=True)), level[seed]
        u, v = (_uniform(xp.arange(guides) + (2 * variable + draw) * 65_536) for draw in (0, 1))

        def in_windows(there: Array) -> Array:
            odds = xp.cumsum(xp.maximum(there[:, None] - shares[home], 0), axis=2)
            picked = (odds <= v[:, None] * odds[..., -1:]).sum(2)
            stays = (u * shares[home, own] <= there[:, own]) | (odds[..., -1] == 0)
            return xp.where(stays, seed, level_donor[xp.minimum(picked, partners.levels - 1)])

        return cond(
            is_other[variable] & _moves(counts, sample)[0],
            lambda: in_batches(in_windows, shares, guides * partners.levels),
            lambda: xp.broadcast_to(seed, (windows, guides)),
        )

    columns = partners.unordered, partners.level, partners.level_donor
    moved = xp.moveaxis(for_each(of_column, columns), 0, -1)
    return set_at(donors, (..., partners.unordered), moved)


def _hashed(number: Array, salt: int) -> Array:
    """Distinct 32-bit numbers in no visible order: the finaliser of MurmurHash3."""
    bits = number.astype(np.uint32) + np.uint32((0x9E3779B9 * (salt + 1)) % 2**32)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _uniform(number: Array) -> Array:
    return ((_hashed(number, 1) >> 9).astype(F32) + 0.5) * F32(2**-23)
