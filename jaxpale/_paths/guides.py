"""Guides: rows that travel along a feature while their other columns change as little as they can.

A guide is given in each window by a donor row for each variable. All arithmetic is in float32, on
sums that are exact, so that every engine and device places the same guides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale.bins import Bins, Members, Shape, members_of, windows_of
from jaxpale._ale.partners import Partners, rank_stride
from jaxpale._engine import control, sorting, tuning
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    add_at,
    as_index,
    count_at,
    counting,
    fraction_of,
    interval_of,
    namespace,
    put_into,
    ratio,
    search,
    take,
    take_at,
)

MOST_NUMERIC_GUIDES = 64
SAMPLE = 8_192  # members whose other columns are counted
CLASSES, TEST_CLASSES = 32, 8
ODDS_AT_ONCE = 2**19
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
    return min(shape.windows, shape.bins)


def guide_count(bins: Bins, shape: Shape) -> Array:
    """G: min(L, 64) for a numeric feature, and L for a categorical one."""
    return namespace(bins.n_paths).minimum(bins.n_paths, most_guides(shape))


def place_guides(bins: Bins, shape: Shape, partners: Partners, weight: Array | None) -> Guides:
    xp, rows, windows = namespace(bins.bin), len(bins.bin), most_windows(shape)
    members = members_of(bins, shape, weight, F32)
    listed = members.grouped(members.like_rows(as_index(xp.asarray(sorting.shuffled(rows)))))
    window = _windows(members, bins, shape)
    seed = take(listed, _seed_slots(members, listed, bins, shape, weight is not None))
    home, seed = take(window, xp.minimum(take(members.bin, seed), shape.bins - 1)), seed % rows
    sample = _sample(members, listed, window, windows, rows, weight is not None)
    counted = xp.asarray(rows if weight is None else (weight > 0).sum()).astype(F32)

    variable = counting(len(partners.order), seed)
    is_other = partners.allowed & (variable != bins.variable)
    donors = xp.broadcast_to(seed[None, :, None], (windows, len(seed), len(variable)))
    has_order = put_into(is_other, partners.unordered, False)
    if windows == 1:  # which no guide can leave
        return Guides(donors, window)
    donors = _keep_ranks(donors, seed, home, sample, partners, has_order, counted)
    if len(partners.unordered):
        donors = _keep_levels(donors, seed, home, sample, partners, is_other)
    return Guides(donors, window)


def _windows(members: Members, bins: Bins, shape: Shape) -> Int[Array, " bins"]:
    xp = namespace(members.bin)
    window = windows_of(members.total, shape.windows)
    starts = (xp.diff(window) > 0) & (counting(shape.bins, window)[1:] < bins.n_bins)
    return accumulate(as_index(starts))


def _seed_slots(members: Members, listed: Array, bins: Bins, shape: Shape, weighted: bool) -> Array:
    """The slots of G evenly spaced members, numbered in a fixed pseudo-random order."""
    xp, count = namespace(listed), guide_count(bins, shape)
    key = _hashed(counting(most_guides(shape), listed), 0)
    before = (key[None] < key[:, None]) & (counting(len(key), listed) < count)[None]
    number, last = (
        xp.minimum(as_index(before.sum(1)), count - 1),
        xp.maximum(members.first[-2] - 1, 0),
    )
    if not weighted:
        whole, rest = fraction_of(members.first[-2], number, count)
        return xp.minimum(whole + (2 * rest + members.first[-2]) // (2 * count), last)
    running = xp.cumsum(take(members.counted_weight, listed))
    # A point between two members goes to the later, whichever way it was rounded.
    share = (number.astype(F32) + F32(0.5)) / count.astype(F32) * F32(1 + 2**-21)
    return xp.minimum(search(running, share * running[-1], "right"), last)


def _sample(
    members: Members, listed: Array, window: Array, windows: int, rows: int, weighted: bool
) -> Sample:
    """All members, or evenly spaced ones if there are many."""
    xp, total = namespace(listed), members.first[-2]
    index = counting(min(len(listed), SAMPLE), listed)
    slot = xp.where(total > SAMPLE, fraction_of(total, index, SAMPLE)[0], index)
    member = take(listed, slot)
    own = take(xp.append(window, xp.asarray(windows, window.dtype)), take(members.bin, member))
    if not weighted:
        return Sample(member % rows, own, None, xp.ones((), F32))
    weight = take(members.counted_weight, member)
    # Whole numbers, whose sums are the same in any order.
    weight = xp.round(weight * ratio(xp.asarray(2**22, F32), weight.sum()))
    return Sample(member % rows, own, weight, ratio(weight.sum(), (weight * weight).sum()))


def _counts(
    sample: Sample, classes_of: Callable[[Array], Array], columns: int, windows: int, size: int
) -> Float[Array, "columns windows size"]:
    """The sample's weight by class, where `classes_of` gives each row's class in each column."""
    xp, cells = namespace(sample.row), (windows + 1) * size

    def cells_of(part: tuple[Array, Array]) -> Array:
        cell = classes_of(part[0])
        cell += (part[1] * size).astype(cell.dtype)[:, None]
        return cell + (counting(columns, cell) * cells).astype(cell.dtype)[None]

    at_once = max(tuning.current().batch_cells // columns, 1)
    cell = control.in_batches(cells_of, (sample.row, sample.window), at_once)
    if sample.weight is None:
        counts = count_at(columns * cells, cell.ravel()).astype(F32)
    else:
        counts = add_at(columns * cells, cell.ravel(), xp.repeat(sample.weight, columns))
    return counts.reshape(columns, windows + 1, size)[:, :windows]


def _moves(
    counts: Float[Array, "columns windows classes"], sample: Sample
) -> Bool[Array, " columns"]:
    """Whether Pearson's chi-square exceeds f + 3 sqrt(2f), for f > 0 degrees of freedom."""
    xp, by_window, by_class = namespace(counts), counts.sum(2), counts.sum(1)
    expected = by_window[:, :, None] * ratio(by_class, by_class.sum(1, keepdims=True))[:, None]
    statistic = ratio((counts - expected) ** 2, expected).sum((1, 2)) * sample.effective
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
        rank = take(partners.rank, row)
        place = (rank.astype(F32) + F32(0.5)) * (F32(stride * CLASSES) / counted)
        return place, xp.minimum(place, CLASSES - 1).astype(np.int32)

    counts = _counts(sample, lambda row: in_classes(row)[1], len(has_order), windows, CLASSES)
    moves = has_order & _moves(
        counts.reshape(len(counts), windows, TEST_CLASSES, -1).sum(3), sample
    )
    window = counting(windows, seed)[None, :, None]
    seed_place, seed_class = in_classes(seed)

    def moved(column: Array) -> Array:
        """These columns' donors, by column, window and guide."""
        # By column and window, the weight below each class.
        below = accumulate(take(counts, column), axis=2)
        index = counting(len(column), seed)[:, None, None]

        def around(window: Array, own: Array) -> tuple[Array, Array]:
            at = (index * windows + window) * (CLASSES + 1) + own
            return take(below.ravel(), at), take(below.ravel(), at + 1)

        place, own = (take(part.T, column)[:, None] for part in (seed_place, seed_class))
        depth = xp.minimum(place - own.astype(F32), 1)
        (low, high), total = around(home[None, None], own), below[:, :, CLASSES:]
        share = ratio(low + depth * (high - low), take_at(total[..., 0], index, home[None, None]))
        wanted = xp.minimum(share * total, total * F32(1 - 2**-20))
        reached = interval_of(below[:, :, :CLASSES], wanted)
        low, high = around(window, reached)
        place = reached.astype(F32) + ratio(wanted - low, high - low)
        place = xp.minimum(as_index(place * (counted / CLASSES)), as_index(counted) - 1)
        stays = (window == home[None, None]) | (total == 0)
        new = take_at(partners.order, column[:, None, None], place)
        return xp.where(stays, seed[None, None], new).astype(donors.dtype)

    return xp.moveaxis(control.replaced(xp.moveaxis(donors, -1, 0), moves, moved), 0, -1)


def _keep_levels(
    donors: Array, seed: Array, home: Array, sample: Sample, partners: Partners, is_other: Array
) -> Array:
    """A guide at level c stays if u p(c) <= q(c). Otherwise it picks by the odds max(q - p, 0)."""
    xp, (windows, guides, _) = namespace(seed), donors.shape
    guide = counting(guides, seed)

    def of_column(column: tuple[Array, Array, Array]) -> Array:
        variable, level, level_donor = column
        counts = _counts(sample, lambda row: take(level, row)[:, None], 1, windows, partners.levels)
        shares, own = ratio(counts[0], counts[0].sum(1, keepdims=True)), take(level, seed)
        u, v = (_uniform(guide + (2 * variable + draw) * 65_536) for draw in (0, 1))

        def in_windows(there: Array) -> Array:
            odds = xp.cumsum(xp.maximum(there[:, None] - take(shares, home)[None], 0), axis=2)
            picked = as_index((odds <= v[None, :, None] * odds[..., -1:]).sum(2))
            stays = ((u * take_at(shares, home, own))[None] <= there[:, own]) | (odds[..., -1] == 0)
            new = take(level_donor, xp.minimum(picked, partners.levels - 1))
            return xp.where(stays, seed[None], new)

        def staying() -> Array:
            return xp.broadcast_to(seed[None], (windows, guides))

        moves = take(is_other, variable) & _moves(counts, sample)[0]
        at_once = max(ODDS_AT_ONCE // (guides * partners.levels), 1)
        return control.either(
            moves, lambda: control.in_batches(in_windows, shares, at_once), staying
        )

    columns = partners.unordered, partners.level, partners.level_donor
    moved = xp.moveaxis(control.for_each(of_column, columns), 0, -1)
    return put_into(donors, (slice(None), slice(None), partners.unordered), moved)


def _hashed(number: Array, salt: int) -> Array:
    """Distinct 32-bit numbers in no visible order: the finaliser of MurmurHash3."""
    bits = number.astype(np.uint32) + np.uint32((0x9E3779B9 * (salt + 1)) % 2**32)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _uniform(number: Array) -> Array:
    return ((_hashed(number, 1) >> 9).astype(F32) + F32(0.5)) * F32(2**-23)
