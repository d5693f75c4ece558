"""Guides: rows that travel along a feature while their other columns change as little as they can.

Each starts as a real row, its *seed*. The continuous partners of a numeric feature follow their
lines from bin to bin. All others go by windows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum, unit_of
from jaxpale._ale.bins import Feature, Members, windows_of
from jaxpale._ale.slabs import fraction_of
from jaxpale._engine import ops
from jaxpale._engine.ops import Array, namespace
from jaxpale._engine.sorting import group_by, shuffled
from jaxpale._followers.lines import KNOTS, Followers, basis_of, fit_lines, listed_before
from jaxpale._followers.scores import F32, Partners, Sample, Scores
from jaxpale._followers.windows import Crowd, Tally, hashed, keep_levels, keep_ranks


class Terrain(NamedTuple):
    """What the guides of all features share."""

    partners: Partners
    sample: Sample
    is_continuous: Bool[Array, " variables"]

    @classmethod
    def of(cls, partners: Partners, weight: Float[Array, " rows"] | None) -> "Terrain":
        has_order = ops.set_at(partners.allowed, partners.unordered, False)
        scores = partners.scores
        return cls(partners, Sample.of(scores, weight), has_order & scores.is_continuous)


class Course(NamedTuple):
    """All that a feature's guides need. It depends on the table alone, and it is small."""

    seed: Int[Array, " guides"]
    window: Int[Array, " bins"]
    windowed: Int[Array, " windowed"]  # the variables that go by windows, and then the feature
    by_window: Int[Array, "windowed windows guides"]  # their donors
    followers: Followers
    seed_score: Float[Array, " guides"]  # of the feature
    bin_score: Float[Array, " bins"]  # the members' mean


class Guides(NamedTuple):
    """Neighbouring bins in which the guides stand alike share a *stand*."""

    seed: Int[Array, " guides"]
    moved: Int[Array, " moved"]  # the variables that do not keep the seeds' values
    donors: Int[Array, "moved stands guides"]
    stand: Int[Array, " bins"]


def plan_course(feature: Feature, terrain: Terrain) -> Course:
    """Guides come from the rows that have a value."""
    feature = ops.stop_gradient(feature.only(~feature.in_spur))
    (partners, sample, is_continuous), variable = terrain, feature.bins.variable
    xp, members = namespace(feature.bins.bin), feature.members()
    window = _group_into_windows(members, feature)
    crowd = _gather_crowd(members, window, feature, sample)
    is_other = xp.arange(len(is_continuous)) != variable
    may_move = partners.allowed & is_other & (window[-1] > 0)
    by_line = may_move & is_continuous & (not feature.shape.has_shared_members)

    counted = len(feature.bins.bin) if feature.weight is None else (feature.weight > 0).sum()
    by_rank = ops.set_at(may_move & ~by_line, partners.unordered, False)
    donors, moves = keep_ranks(crowd, partners.scores, by_rank, xp.asarray(counted, F32))
    if len(partners.unordered):
        of_levels, levels_move = keep_levels(crowd, partners, may_move[partners.unordered])
        donors = ops.set_at(donors, partners.unordered, of_levels)
        moves = ops.set_at(moves, partners.unordered, levels_move)
    windowed = listed_before(moves, variable)

    score = partners.scores.shared_at_rank[variable][partners.scores.rank[:, variable]]
    if feature.shape.has_shared_members or (xp is np and not by_line.any()):
        flat = xp.ones((len(KNOTS) + 1, 1), F32)
        followers, bin_score = Followers(variable[None], flat, flat), xp.zeros(members.bins)
    else:
        followers = fit_lines(sample, score[sample.row], by_line, variable)
        bin_score = members.means(xp.where(xp.isnan(score), 0, score).astype(float))
    seed, by_window = crowd.seed, donors[windowed]
    return Course(seed, window, windowed, by_window, followers, score[seed], bin_score.astype(F32))


def _group_into_windows(members: Members, feature: Feature) -> Int[Array, " bins"]:
    """Each bin's window, counting only those that have a bin."""
    xp, windows = namespace(members.bin), feature.shape.window_count(len(feature.bins.bin))
    window = windows_of(members.size.astype(F32), windows)
    starts = (xp.diff(window) > 0) & (xp.arange(1, members.bins) < feature.bins.n_bins)
    return running_sum(starts.astype(int))


def _gather_crowd(members: Members, window: Array, feature: Feature, sample: Sample) -> Crowd:
    xp, rows, sampled = namespace(window), len(feature.bins.bin), feature.at(sample.row)
    windows = ops.room_for(window[-1] + 1, min(feature.shape.window_count(rows), members.bins))
    seed, weight = _seeds(members, feature), None
    if feature.weight is not None:  # whole numbers, whose sums are the same in any order
        weight = xp.round(sample.weight * (2**21 / unit_of(sample.weight.sum(keepdims=True))))
    by_window = Tally(xp.append(window, windows)[sampled.member_bins], windows, weight)
    by_level = None
    if feature.shape.has_shared_members:
        levels = members.bins + 1
        by_level = Tally(xp.where(sampled.point < 0, levels, sampled.point)[None], levels, weight)
    home = window[xp.minimum(members.bin[seed], members.bins - 1)]
    return Crowd((seed % rows).astype(np.int32), home, sample.row, by_window, by_level)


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


def place_guides(course: Course, feature: Feature, scores: Scores) -> Guides:
    """The guides' donors in every bin. In the spur they stand as at its fork."""
    xp, bins, count = namespace(course.seed), feature.shape.bins, feature.shape.guides
    seed, window, followers = course.seed[:count], course.window[:bins], course.followers
    # The course may be padded. If anything follows a line, each bin has a stand of its own.
    has_lines = bool(followers.exist) if xp is np else len(followers.variable) > 1
    moved, donors, stand = course.windowed, course.by_window[..., :count], window
    if has_lines:
        origin, goal = basis_of(course.seed_score[:count]), basis_of(course.bin_score[:bins, None])

        def on_lines(some: Array) -> Int[Array, "some bins guides"]:
            chosen = Followers(*(part[..., some] for part in followers))
            score = scores.own(seed, chosen.variable)
            carried = xp.moveaxis(chosen.carried(score, origin, goal), -1, 0)
            found = scores.donors(carried, chosen.variable[:, None, None])
            return xp.where(xp.isnan(score).T[:, None], seed, found)

        each = np.arange(len(followers.variable))
        following = ops.in_batches(on_lines, each, bins * count) if xp is np else on_lines(each)
        moved = xp.concatenate([moved, followers.variable])
        donors = xp.concatenate([donors[:, window], following])
        stand = xp.where(followers.exist, xp.arange(bins), xp.searchsorted(window, window))
    at_fork = stand[xp.maximum(feature.bins.fork - 1, 0)]
    stand = xp.where(xp.arange(bins) == feature.bins.spur, at_fork, stand)
    return Guides(seed, moved, donors, stand)
