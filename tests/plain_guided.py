"""Guided paths as the manual states them, for a table of numbers: loops, and float64."""

import math

import numpy as np
from plain import bins_with_spur, moved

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


def trend(x, y):
    """The best broken line as a function, or None if that is flat."""
    best, line = len(x) * math.log(y.var()) + 4, None
    for pieces in 1, 2, 4, 8, 16, 32:
        u = np.linspace(0, 1, pieces + 1)
        knots = np.unique(np.quantile(x, 3 * u**2 - 2 * u**3, method="inverted_cdf"))
        basis = np.column_stack([np.interp(x, knots, own) for own in np.eye(len(knots))])
        heights = np.linalg.lstsq(basis, y)[0]
        score = len(x) * math.log(np.mean((y - basis @ heights) ** 2)) + 4 * len(knots)
        if score < best:
            best, line = score, lambda at, both=(knots, heights): np.interp(at, *both)
    return line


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
        if not moves(counts := counts_of(places[rows], window)):
            continue
        is_continuous = np.unique(y, return_counts=True)[1].max() <= len(y) / 20
        line = trend(x[rows], y[rows]) if is_continuous else None
        if line is None:
            for guide, (seed, home) in enumerate(zip(seeds, homes, strict=True)):
                stands[:, guide, column] = carried(y[seed], places[seed], home, counts, rising)[
                    of_bin
                ]
            continue
        residual = y[rows] - line(x[rows])
        places, rising = places_of(residual)
        counts, middles = counts_of(places, window), line([x[own].mean() for own in members])
        for guide, (seed, home) in enumerate(zip(seeds, homes, strict=True)):
            own, place = residual[rows == seed][0], places[rows == seed][0]
            there = carried(own, place, home, counts, rising)[of_bin] if moves(counts) else own
            stands[:, guide, column] = y[np.abs(y - (there + middles)[:, None]).argmin(1)]
    return stands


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
    seen -= seen.mean(1, keepdims=True)
    size, squares = np.array([[len(own), len(own) * own.var()] for own in real]).T
    part = np.r_[windows_of(size[: len(size) - has_spur], 8), [8] * has_spur]
    steps = []
    for bin, own in enumerate(real):
        of_rows, of_guides = (
            v[part == part[bin]].sum() for v in (squares, (size - 1) * seen.var(1))
        )
        scale = min(of_rows / of_guides, 4) if of_guides else 4
        unseen = max(1 - scale * of_guides / of_rows, 0) if of_rows else 0
        rest = math.sqrt(unseen * squares[bin] / max(size[bin] - 1, 1))
        pattern = own.mean() + math.sqrt(scale) * seen[bin]
        steps.append(np.r_[pattern + rest, pattern - rest])
    if center == "path":
        return (u @ steps).var(0).mean()
    return min(
        ((u - (np.arange(len(steps)) < pin)) @ steps).var()
        for pin in range(len(steps) + 1 - has_spur)
    )
