"""Guides: rows that travel along a feature while their other columns change as little as they can.

Each starts as a real row, its *seed*. The continuous columns follow their lines from bin to bin, if
the feature is numeric. All others go by windows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum, safe_divide, unit_of
from jaxpale._ale.bins import Feature, Members, middle_shares, windows_of
from jaxpale._ale.local_effects import Mixtures
from jaxpale._ale.slabs import fraction_of
from jaxpale._engine import ops
from jaxpale._engine.ops import Array, namespace
from jaxpale._engine.sorting import group_by, shuffled
from jaxpale._plans.carrying import Carrying, count_copies, plan_carrying
from jaxpale._plans.lines import KNOTS, Followers, basis_of, fit_lines, listed_before
from jaxpale._plans.scores import F32, Sample, ScoredTable, Scores
from jaxpale._plans.windows import Windows, hashed, keep_levels, keep_ranks

NARROWEST = 1e-6  # of the widest bin, so that slopes stay in range


class GuideFit(NamedTuple):
    """How a feature's guides move. It is much smaller than the rows that follow from it."""

    seed: Int[Array, " guides"]
    window: Int[Array, " bins"]
    windowed: Int[Array, " windowed"]  # the variables that go by windows, and then the feature
    by_window: Int[Array, "windowed windows guides"]  # their donors
    followers: Followers  # those that go by lines
    seed_score: Float[Array, " guides"]  # of the feature
    bin_score: Float[Array, " bins"]  # the members' mean
    copies: Float[Array, ""]  # the most that any column has, in the whole table


class Stretch(NamedTuple):
    """How the bins lie along the feature, for cutting it into parts. The spur has 0 in both."""

    middle: Float[Array, " bins"]  # the share of the members that lie below each bin's middle
    per_width: Float[Array, " bins"]  # the widest bin has 1

    @classmethod
    def of(cls, feature: Feature, members: Members) -> "Stretch":
        xp = namespace(members.bin)
        has_values = xp.arange(members.bins) != feature.bins.spur
        width = xp.diff(feature.bins.offset).astype(float)
        width = xp.maximum(safe_divide(width, width.max()), NARROWEST)
        return cls(middle_shares(members.size * has_values), has_values / width)


class Guides(NamedTuple):
    """The rows to ask for: every guide at each *stop*, which is an edge of a bin."""

    rows: Mixtures  # stop by stop
    seed: Int[Array, " guides"]
    is_guide: Bool[Array, " guides"]  # False for padding
    lower_stop: Int[Array, " bins"]  # the upper one is the next
    is_crossed: Bool[Array, " bins"]
    stretch: Stretch
    carrying: Carrying | None  # None if they cannot have to carry the curve


def fit_guides(feature: Feature, table: ScoredTable, sample: Sample) -> GuideFit:
    """Guides come from the rows that have a value."""
    feature = ops.stop_gradient(feature.only(~feature.in_spur))
    xp, variable = namespace(feature.bins.bin), feature.bins.variable
    members = feature.members()
    window = _group_into_windows(members, feature)
    copies = xp.ones(len(table.may_follow), F32)
    if feature.shape.may_be_carried and not feature.shape.has_shared_members:
        copies = xp.where(table.may_follow, count_copies(sample, variable), 1)
    windows = _sample_by_window(members, window, feature, sample, copies)

    is_other = xp.arange(len(table.may_follow)) != variable
    may_move = table.may_follow & is_other & (window[-1] > 0)
    by_line = may_move & table.is_continuous & (not feature.shape.has_shared_members)
    windowed, by_window = _by_windows(windows, feature, table, may_move & ~by_line)

    score = table.scores.shared_at_rank[variable][table.scores.rank[:, variable]]
    if feature.shape.has_shared_members or (xp is np and not by_line.any()):
        flat = xp.ones((len(KNOTS) + 1, 1), F32)
        followers, bin_score = Followers(variable[None], flat, flat), xp.zeros(members.bins)
    else:
        followers = fit_lines(sample, variable, by_line, copies)
        bin_score = members.means(xp.where(xp.isnan(score), 0, score).astype(float))
    # A sample of a long table holds only a share of each row's copies.
    unseen = xp.maximum(members.count.sum() / len(sample.row), 1)
    return GuideFit(
        seed=windows.seed,
        window=window,
        windowed=windowed,
        by_window=by_window,
        followers=followers,
        seed_score=score[windows.seed],
        bin_score=bin_score.astype(F32),
        copies=xp.asarray(1 + (copies.max() - 1) * unseen, F32),
    )


def _group_into_windows(members: Members, feature: Feature) -> Int[Array, " bins"]:
    """Each bin's window. One that a common value leaves under half full joins the next."""
    xp = namespace(members.bin)
    window = windows_of(middle_shares(members.size.astype(F32)), feature.window_count)
    most = feature.shape.most_windows(len(feature.bins.bin))
    in_window = ops.sum_by(window, most, members.size).astype(F32)[window[:-1]]
    is_full = 2 * feature.window_count.astype(F32) * in_window >= members.size.sum().astype(F32)
    starts = (xp.diff(window) > 0) & is_full & (xp.arange(1, members.bins) < feature.bins.n_bins)
    return running_sum(starts.astype(int))


def _sample_by_window(
    members: Members, window: Array, feature: Feature, sample: Sample, copies: Array
) -> Windows:
    xp, rows = namespace(window), len(feature.bins.bin)
    sampled, seed = feature.at(sample.row), _seeds(members, feature)
    count = ops.room_for(window[-1] + 1, min(feature.shape.most_windows(rows), members.bins))
    levels = members.bins + 1 if feature.shape.has_shared_members else 0
    weight = None
    if feature.weight is not None:  # whole numbers, whose sums are the same in any order
        weight = xp.round(sample.weight * (2**21 / unit_of(sample.weight.sum(keepdims=True))))
    return Windows(
        count=count,
        seed=(seed % rows).astype(np.int32),
        home=window[xp.minimum(members.bin[seed], members.bins - 1)],
        row=sample.row,
        weight=weight,
        window=xp.append(window, count)[sampled.member_bins],
        levels=levels,
        level=xp.where(sampled.point < 0, levels, sampled.point)[None],
        copies=copies,
    )


def _seeds(members: Members, feature: Feature) -> Int[Array, " guides"]:
    """G members that are evenly spaced along the feature, numbered in a fixed random order."""
    xp, rows, total = namespace(members.bin), len(feature.bins.bin), members.count.sum()
    listed = group_by(members.like_rows(xp.asarray(shuffled(rows))), members.bin, members.bins)
    key, count = hashed(np.arange(feature.shape.guides), 0), xp.asarray(feature.guide_count)
    before = (key < key[:, None]) & (xp.arange(len(key)) < count)
    middle = 2 * xp.minimum(before.sum(1), count - 1) + 1
    if members.weight is None:
        slot = fraction_of(total, middle, 2 * count)[0]
    else:  # in whole numbers, since running sums of floats drift apart between the engines
        weight = members.counted_weight.astype(F32)[listed]
        whole = xp.round(weight * (2**30 / unit_of(weight.sum(keepdims=True)))).astype(np.int32)
        running = xp.cumsum(whole)
        slot = xp.searchsorted(running, fraction_of(running[-1], middle, 2 * count)[0], "right")
    return listed[xp.minimum(slot, xp.maximum(total - 1, 0))]


def _by_windows(
    windows: Windows, feature: Feature, table: ScoredTable, may_move: Bool[Array, " variables"]
) -> tuple[Int[Array, " windowed"], Int[Array, "windowed windows guides"]]:
    """The variables that move from window to window, and their donors."""
    xp = namespace(windows.seed)
    counted = len(feature.bins.bin) if feature.weight is None else (feature.weight > 0).sum()
    by_rank = ops.set_at(may_move, table.unordered, False)
    donors, moves = keep_ranks(windows, table.scores, by_rank, xp.asarray(counted, F32))
    if len(table.unordered):
        of_levels, levels_move = keep_levels(windows, table, may_move[table.unordered])
        donors = ops.set_at(donors, table.unordered, of_levels)
        moves = ops.set_at(moves, table.unordered, levels_move)
    windowed = listed_before(moves, feature.bins.variable)
    return windowed, donors[windowed]


def place_guides(
    fit: GuideFit, feature: Feature, scores: Scores
) -> tuple[Int[Array, " moved"], Int[Array, "moved stands guides"], Int[Array, " bins"]]:
    """The variables that leave the seeds' values, their donors, and each bin's *stand*.

    Neighbouring bins in which the guides stand alike share one. The spur has that of its fork.
    """
    xp, bin = namespace(fit.seed), np.arange(feature.shape.bins)
    window = fit.window[: len(bin)]  # the fit may be padded
    moved, donors, stand = fit.windowed, fit.by_window[..., : feature.shape.guides], window
    has_lines = bool(fit.followers.exist) if xp is np else len(fit.followers.variable) > 1
    if has_lines:
        moved = xp.concatenate([moved, fit.followers.variable])
        donors = xp.concatenate([donors[:, window], _on_lines(fit, feature, scores)])
        stand = xp.where(fit.followers.exist, bin, xp.searchsorted(window, window))
    at_fork = stand[xp.maximum(feature.bins.fork - 1, 0)]
    return moved, donors, xp.where(bin == feature.bins.spur, at_fork, stand)


def _on_lines(
    fit: GuideFit, feature: Feature, scores: Scores
) -> Int[Array, "followers bins guides"]:
    xp, bins, guides = namespace(fit.seed), feature.shape.bins, feature.shape.guides
    seed = fit.seed[:guides]
    origin, goal = basis_of(fit.seed_score[:guides]), basis_of(fit.bin_score[:bins, None])

    def donors_of(some: Array) -> Int[Array, "some bins guides"]:
        followers = Followers(*(part[..., some] for part in fit.followers))
        score = scores.untied(seed, followers.variable)
        carried = xp.moveaxis(followers.carried(score, origin, goal), -1, 0)
        donors = scores.donors(carried, followers.variable[:, None, None])
        return xp.where(xp.isnan(score).T[:, None], seed, donors)

    every = np.arange(len(fit.followers.variable))
    return ops.in_batches(donors_of, every, bins * guides) if xp is np else donors_of(every)


def plan_guides(fit: GuideFit, feature: Feature, members: Members, scores: Scores) -> Guides:
    """Neighbouring bins of one stand share the stop between them."""
    xp, bins, count = namespace(fit.seed), feature.bins, feature.shape.guides
    moved, donors, stand = place_guides(fit, feature, scores)
    bin = xp.arange(feature.shape.bins)
    last_bin = xp.minimum(bins.spur + feature.in_spur.any(), len(bin)) - 1
    starts_anew = (stand[1:] != stand[:-1]) | (bin[1:] == bins.spur)
    lower_stop = bin + running_sum(starts_anew.astype(int))

    stop = xp.arange(ops.room_for(lower_stop[-1] + 2, 2 * len(bin)))
    stop_bin = xp.minimum((stop[:, None] >= lower_stop).sum(1) - 1, last_bin)
    lower_edge = xp.where(stop_bin == bins.spur, bins.fork, stop_bin)
    edge = xp.where(stop > lower_stop[stop_bin], stop_bin + 1, lower_edge)
    # With one bin the total does not depend on the guides.
    is_needed = (stop <= lower_stop[last_bin] + 1) & (last_bin > 0)

    seed, is_guide = fit.seed[:count], xp.arange(count) < feature.guide_count
    rows = Mixtures(
        seed=xp.tile(seed, donors.shape[1]),
        moved=moved,
        donors=donors.reshape(len(moved), -1),
        base=(stand[stop_bin, None] * count + xp.arange(count)).ravel(),
        variable=bins.variable,
        donor=xp.repeat(bins.donor[edge], count),
        needed=(is_needed[:, None] & is_guide).ravel(),
    )
    carrying = plan_carrying(feature, members, fit.copies) if feature.shape.may_be_carried else None
    return Guides(
        rows,
        seed,
        is_guide,
        lower_stop,
        is_needed[lower_stop + 1],
        Stretch.of(feature, members),
        carrying,
    )
