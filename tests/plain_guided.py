"""Guided paths as the manual states them, for a table of numbers: loops, and float64."""

import math

import numpy as np
from plain import bins_with_spur, moved
from scipy.interpolate import interp1d
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from jaxpale._engine.sorting import shuffled


def windows_of(sizes, count):
    middles = np.cumsum(sizes) - np.asarray(sizes) / 2
    return np.floor(count * middles / sum(sizes) + 1e-9).astype(int)


def places_of(values):
    """Each value's rank, ties in the fixed order, as a share of all times 32."""
    order = np.lexsort((np.argsort(shuffled(len(values))), values))
    return (np.argsort(order) + 0.5) * 32 / len(values), values[order]


def counts_of(places, window):
    return np.array(
        [np.bincount(places[window == own].astype(int), minlength=32) for own in np.unique(window)]
    )


def moves(counts):
    counts = counts.reshape(len(counts), 8, 4).sum(2)
    expected = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    freedom = (len(counts) - 1) * 7
    return ((counts - expected) ** 2 / expected).sum() > freedom + 3 * math.sqrt(2 * freedom)


def carried(value, place, home, counts, rising):
    """In each window, the value that has the share below it that this one has at home."""
    below = np.cumulative_sum(counts, axis=1, include_initial=True) / counts.sum(1, keepdims=True)
    share, found = np.interp(place, np.arange(33), below[home]), []
    for window, own in enumerate(below):
        reached = np.searchsorted(own, share, "right") - 1
        there = reached + (share - own[reached]) / (own[reached + 1] - own[reached])
        found.append(value if window == home else rising[int(there * len(rising) / 32)])
    return np.array(found)


def scores_of(values):
    """Normal scores, with ties in the fixed order; and the values in order."""
    places, rising = places_of(values)
    return ndtri(places / 32), rising


def broken_line(x, y, price):
    """The best line as a function, and whether it is flat."""
    best, line = len(x) * math.log(y.var()) + price, None
    for pieces in 1, 2, 4, 8, 16, 32:

        def hats(at, pieces=pieces):
            place = (np.asarray(at) + 3.2) / 6.4 * pieces
            piece = np.clip(np.floor(place), 0, pieces - 1).astype(int)
            unit, along = np.eye(pieces + 1), (place - piece)[:, None]
            return (1 - along) * unit[piece] + along * unit[piece + 1]

        basis, ties = hats(x), np.diff(np.eye(pieces + 1), axis=0)
        gram = basis.T @ basis + (1e-5 * len(x) + 1e-3) * ties.T @ ties
        heights = np.linalg.solve(gram, basis.T @ y)
        left = (y @ y - heights @ basis.T @ y) / len(x)
        score = len(x) * math.log(left) + price * basis.any(0).sum()
        if score < best and 1 - left / y.var() > max(0.01, 15 / len(x)):
            best, line = score, lambda at, hats=hats, heights=heights: hats(at) @ heights
    return line or (lambda at: np.full(len(at), y.mean())), line is None


def on_its_line(x, y, rows, seeds, members):
    """A continuous follower's value for each bin and guide, or None if it does not follow."""
    own = np.full(len(x), np.nan)
    own[rows], (score, rising) = scores_of(x[rows])[0], scores_of(y)
    centre, is_level = broken_line(own[rows], score[rows], 4)
    distance = abs(score[rows] - centre(own[rows]))
    line, is_even = broken_line(own[rows], distance, 6)
    if is_level and is_even:
        return None
    knots = np.linspace(-3.2, 3.2, 33)
    heights = np.maximum(line(knots), 0.15 * distance.mean() + 1e-5)
    scale = interp1d(knots, heights, fill_value="extrapolate")
    residual = (score[seeds] - centre(own[seeds])) / np.maximum(scale(own[seeds]), heights.min())
    middles = np.array([own[bin].mean() for bin in members])
    there = centre(middles)[:, None] + np.maximum(scale(middles), heights.min())[:, None] * residual
    return rising[np.minimum(ndtr(there) * len(y), len(y) - 1).astype(int)]


def guides(X, members, seeds, bins):
    """For the feature in column 0: each guide's row in each bin."""
    rows, x = np.concatenate(members), X[:, 0]
    of_bin = np.unique(
        windows_of([len(own) for own in members], math.ceil(1.5 * math.sqrt(bins))),
        return_inverse=True,
    )[1]
    window = np.repeat(of_bin, [len(own) for own in members])
    homes = [window[rows == seed][0] for seed in seeds]
    stands = np.tile(X[seeds], (len(members), 1, 1))
    for column, y in list(enumerate(X.T))[1:]:
        places, rising = places_of(y)
        if np.unique(y, return_counts=True)[1].max() <= len(y) / 20:
            if (values := on_its_line(x, y, rows, seeds, members)) is not None:
                stands[:, :, column] = values
        elif moves(counts := counts_of(places[rows], window)):
            for guide, (seed, home) in enumerate(zip(seeds, homes, strict=True)):
                there = carried(y[seed], places[seed], home, counts, rising)
                stands[:, guide, column] = there[of_bin]
    return stands


def carried_steps(steps, of_guides, is_thin, size, u):
    """The paths' steps around g + β (m - g) in place of the members' means m."""
    means, above = steps.mean(1), u.mean(0)
    pattern = steps - means[:, None]
    noise = (above * (1 - above) * pattern.var(1) / size)[~is_thin].sum()
    noise_of_guides = (u @ pattern).var(0).mean() / (steps.shape[1] / 2)
    gap = (u @ np.where(is_thin, 0, means - of_guides)).var()
    trust = max(
        0 if is_thin.any() else 1 - 6 * noise / gap, noise_of_guides / (noise_of_guides + noise)
    )
    return pattern + (of_guides + np.where(is_thin, 0, trust) * (means - of_guides))[:, None]


def total(model, X, bins, seeds, center="optimal"):
    """The guided variance of column 0, from guides that start as these rows."""
    ends, members, u, fork = bins_with_spur(X[:, 0], bins)
    has_spur = bool(np.isnan(ends[-1][1]))
    stands = guides(X, members[: len(members) - has_spur], seeds, bins)
    stands = [*stands, stands[max(fork - 1, 0)]] if has_spur else stands

    def effects(table, rows, bin):
        return moved(model, table, rows, 0, ends[bin][1]) - moved(
            model, table, rows, 0, ends[bin][0]
        )

    real = [effects(X, rows, bin) for bin, rows in enumerate(members)]
    seen = np.array([effects(own, slice(None), bin) for bin, own in enumerate(stands)])
    of_guides_alone = seen.mean(1)
    seen -= seen.mean(1, keepdims=True)
    size, squares = np.array([[len(own), len(own) * own.var()] for own in real]).T
    is_thin = thin_bins(members[: len(members) - has_spur])
    as_a_sample = (size - 1) * seen.var(1)
    if is_thin is not None:  # guides stand in for those bins' members
        is_thin = np.r_[is_thin, [False] * has_spur].astype(bool)
        squares[is_thin] = as_a_sample[is_thin] = (size * seen.var(1))[is_thin]
    widths = [upper - lower for lower, upper in ends[: len(ends) - has_spur]]
    q = np.concatenate(
        [(own - own.mean()) ** 2 / w**2 for own, w in zip(real, widths, strict=False)]
    )
    parts = np.clip(q.sum() ** 2 / (q @ q) // 25, 1, 8)
    part = np.r_[windows_of(size[: len(size) - has_spur], parts), [8] * has_spur]
    steps = []
    for bin, own in enumerate(real):
        of_rows, of_guides = (v[part == part[bin]].sum() for v in (squares, as_a_sample))
        scale = min(of_rows / of_guides, 4) if of_guides else 4
        unseen = max(1 - scale * of_guides / of_rows, 0) if of_rows else 0
        rest = math.sqrt(unseen * squares[bin] / (size[bin] - 1)) if size[bin] > 1 else 0
        pattern = own.mean() + math.sqrt(scale) * seen[bin]
        steps.append(np.r_[pattern + rest, pattern - rest])
    if is_thin is not None:
        steps = carried_steps(np.array(steps), of_guides_alone, is_thin, size, u)
    if center == "path":
        return (u @ steps).var(0).mean()
    return min(
        ((u - (np.arange(len(steps)) < pin)) @ steps).var()
        for pin in range(len(steps) + 1 - has_spur)
    )


def thin_bins(members):
    """Which bins are thin, or None if the curve needs no guides."""
    size = np.array([len(rows) for rows in members])
    above = 1 - np.cumsum(size) / size.sum()
    leverage, is_thin = above * (1 - above), size < size.mean() / 4
    is_noisy = size.mean() * (leverage / size).sum() > 2 * leverage.sum()
    return is_thin if is_noisy or (leverage[is_thin] > 0.02).any() else None


def copies(x, y):
    """How many rows say no more than one about how y goes with x."""
    score, values = ndtri((rankdata(y) - 0.5) / len(y)), np.unique(x)
    size = np.array([np.sum(x == value) for value in values])
    mean = np.array([score[x == value].mean() for value in values])
    h = 1 / size[:-2] + 4 / size[1:-1] + 1 / size[2:]
    ratio = (np.diff(mean, 2) ** 2 / h).sum() / (len(h) * score.var())
    share = ratio * len(h) / (6 * (1 / h).sum())
    return share * len(x) / len(values) if len(values) > 12 and ratio > 3 and share > 0.25 else 1
