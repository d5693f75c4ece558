"""The estimators as the manual states them: loops, float64, and no thought for speed."""

import itertools
import math
from fractions import Fraction

import numpy as np

from jaxpale._engine.sorting import shuffled


def moved(model, X, rows, column, value):
    changed = X[rows].copy()
    changed[:, column] = value
    return np.asarray(model(changed), float)


def numeric_bins(x, bins):
    """Edges, each bin's members, and u[i, k] for the rows that are not missing."""
    rows = np.flatnonzero(~np.isnan(x))
    ordered = np.sort(x[rows])
    ranks = [math.ceil(Fraction(len(rows) * k, bins)) for k in range(1, bins + 1)]
    edges = np.unique([ordered[0], *(ordered[rank - 1] for rank in ranks)])
    bin = np.maximum(np.searchsorted(edges, x[rows]), 1) - 1
    members = [rows[bin == k] for k in range(len(edges) - 1)]
    return edges, members, np.clip((x[rows, None] - edges[:-1]) / np.diff(edges), 0, 1)


def bins_with_spur(x, bins):
    """Each bin's two ends and members, u[i, k] for all rows, and the edge that a spur leaves."""
    edges, members, of_values = numeric_bins(x, bins)
    ends, missing = list(itertools.pairwise(edges)), np.isnan(x)
    fork = np.searchsorted(edges, np.nanmedian(x))
    if not missing.any():
        return ends, members, of_values, fork
    u = np.zeros((len(x), len(members) + 1))
    u[~missing, :-1], u[missing, :fork], u[missing, -1] = of_values, 1, 1
    return [*ends, (edges[fork], np.nan)], [*members, np.flatnonzero(missing)], u, fork


def level_bins(x, levels):
    members = [np.flatnonzero(np.isin(x, levels[k : k + 2])) for k in range(len(levels) - 1)]
    rank = np.array([list(levels).index(value) for value in x])
    return levels, members, (rank[:, None] > np.arange(len(levels) - 1)).astype(float)


def level_coordinates(X, column, categorical, by_share=False):
    levels, counts = np.unique(X[:, column], return_counts=True)
    distance = np.zeros((len(levels), len(levels)))
    for other in set(range(X.shape[1])) - {column}:
        x = X[:, other]
        parts = [x[(X[:, column] == level) & ~np.isnan(x)] for level in levels]
        for a, b in np.ndindex(distance.shape):
            if other in categorical:
                gaps = [np.mean(parts[a] == v) - np.mean(parts[b] == v) for v in np.unique(x)]
                distance[a, b] += np.abs(gaps).sum() / 2
            else:
                grid = np.nanquantile(x, np.linspace(0, 1, 100))
                gaps = [np.mean(parts[a] <= q) - np.mean(parts[b] <= q) for q in grid]
                distance[a, b] += np.abs(gaps).mean() if by_share else np.abs(gaps).max()
    share = counts / len(X) if by_share else np.full(len(levels), 1 / len(levels))
    centring, root = np.eye(len(levels)) - share, np.diag(share**0.5)
    products = -centring @ distance**2 @ centring.T / 2
    return levels, products @ root @ np.linalg.eigh(root @ products @ root)[1][:, -1]


def total(ordered_effects, u, paths, pins, center):
    slabs = np.array([np.repeat(e, paths).reshape(paths, -1).mean(1) for e in ordered_effects])
    hidden = np.array([e.var() for e in ordered_effects]) - slabs.var(1)
    if center == "path":
        return (u @ slabs).var(0).mean() + u.var(0) @ hidden
    pinned = (u - (np.arange(len(slabs)) < pin) for pin in range(pins))
    return min((a @ slabs).var() + (a**2 @ hidden).mean() for a in pinned)


def connected(X, column, members, effects, paths, categorical):
    """Each bin's local effects in the order of the tree."""
    keys, tie = [], np.argsort(shuffled(len(X)))
    rows, residual = np.concatenate(members), np.concatenate([e - e.mean() for e in effects])
    for other in sorted(set(range(X.shape[1])) - {column}):
        key = np.nan_to_num(X[:, other], nan=np.inf)
        if other in categorical:
            means = {v: residual[key[rows] == v].mean() for v in np.unique(key[rows])}
            key = np.array([means.get(v, 0) for v in key])
        keys.append(key)
    order = [np.arange(len(rows)) for rows in members]
    path = [(2 * np.arange(len(rows)) + 1) * paths // (2 * len(rows)) for rows in members]

    def grow(first, end):
        if end - first < 2:
            return
        cut, tried = first + (end - first) // 2, []
        for key in keys:
            score, orders = 0, [slots.copy() for slots in order]
            for k, slots in enumerate(orders):
                region = (path[k] >= first) & (path[k] < end)
                inside = members[k][slots[region]]
                slots[region] = slots[region][np.lexsort((tie[inside], key[inside]))]
                left, right = region & (path[k] < cut), region & (path[k] >= cut)
                if left.any() and right.any():
                    score += abs(effects[k][slots[left]].mean() - effects[k][slots[right]].mean())
            tried.append((score, orders))
        best = max(score for score, _ in tried)
        order[:] = next(orders for score, orders in tried if score >= best * (1 - 1e-5))
        grow(first, cut)
        grow(cut, end)

    grow(0, paths)
    return [e[slots] for e, slots in zip(effects, order, strict=True)]


def weighted_tree(keys, members, effect, weight, paths):
    """Each bin's members in the tree's order. One goes left if the middle of its width does."""

    def grow(first, end, regions, before):
        if end - first < 2:
            return regions
        cut, tried = first + (end - first) // 2, []
        for key in keys:
            score, sides = 0, []
            for region, whole, start in zip(regions, members, before, strict=True):
                region = region[np.argsort(key[region])]
                middle = start + np.cumsum(weight[region]) - weight[region] / 2
                is_left = middle < weight[whole].sum() * cut / paths
                sides.append((region[is_left], region[~is_left]))
                if all(map(len, sides[-1])):
                    left, right = (np.average(effect[s], weights=weight[s]) for s in sides[-1])
                    score += abs(left - right)
            tried.append((score, sides))
        best = max(score for score, _ in tried)
        lefts, rights = zip(
            *next(s for score, s in tried if score >= best * (1 - 1e-5)), strict=True
        )
        after = [start + weight[left].sum() for start, left in zip(before, lefts, strict=True)]
        both = zip(grow(first, cut, lefts, before), grow(cut, end, rights, after), strict=True)
        return [np.concatenate(sides) for sides in both]

    return grow(0, paths, members, [0] * len(members))


def adaptive_edges(x, bins, weight=None, cubic=True):
    """In exact fractions."""
    weight = np.ones(len(x), int) if weight is None else weight
    values = np.unique(x[weight > 0])
    if len(values) <= bins + 1:
        return values
    shares = [Fraction(int(weight[x == value].sum()), int(weight.sum())) for value in values]
    running = np.cumsum([min(share, Fraction(1, bins)) for share in shares])
    steps = [Fraction(k, bins) for k in range(bins + 1)]
    wanted = [(3 * u**2 - 2 * u**3 if cubic else u) * running[-1] for u in steps]
    return np.unique([values[np.argmax(running >= mass)] for mass in wanted])


def importance(model, X, bins, paths, levels, missing="level", center="optimal"):
    """Variances by measure. `levels` maps each categorical column to its levels, in order."""
    found = []
    for column, x in enumerate(X.T):
        edges, members, u = (
            level_bins(x, levels[column]) if column in levels else numeric_bins(x, bins)
        )
        ends = list(itertools.pairwise(edges))
        if missing == "level" and column not in levels:
            ends, members, u, _ = bins_with_spur(x, bins)
        effects = [
            moved(model, X, rows, column, upper) - moved(model, X, rows, column, lower)
            for (lower, upper), rows in zip(ends, members, strict=True)
        ]
        if not effects:
            found.append([0, 0, 0])
            continue
        orders = list(map(np.sort, effects)), connected(X, column, members, effects, paths, levels)
        main = (u @ [e.mean() for e in effects]).var()
        found.append([main, *(total(own, u, paths, len(edges), center) for own in orders)])
    return dict(zip(("main", "quantile", "connected"), np.array(found).T, strict=True))
