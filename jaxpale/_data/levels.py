"""An order for unordered levels, so that neighbours are alike in the other columns."""

import dataclasses

import numpy as np

from jaxpale._data.columns import UNREAD, Column

QUANTILES = 100
TIED = 1e-9
MOST_RANKED = 256  # levels of a column that only follows: an order costs their cube


def may_follow(column: Column) -> bool:
    """Ranked by local effect, an identifier would turn connected paths into quantile paths."""
    if column.labels is None:
        return column.fault is None
    return len(column.labels) <= max(20, len(column.values) // 10)


def is_nominal(column: Column) -> bool:
    """Whether it has no values in between. Two levels are in order either way round."""
    return column.fault is not None or (len(column.labels or ()) > 2 and not column.ordered)


def can_be_ranked(column: Column) -> bool:
    """Whether journeys pass through its levels in the order of their similarity."""
    return is_nominal(column) and may_follow(column) and len(column.labels or ()) <= MOST_RANKED


def with_ranked_levels(
    columns: list[Column], weight: np.ndarray | None, known: dict[int, np.ndarray]
) -> list[Column]:
    """For scoring alone: each code is its level's place in the order, some of which are `known`."""

    def ranked(variable: int, column: Column) -> Column:
        if not can_be_ranked(column):
            return column
        order = (
            known[variable] if variable in known else level_order(columns, variable, weight, False)
        )
        return dataclasses.replace(column, values=np.argsort(order)[column.values])

    return [ranked(variable, column) for variable, column in enumerate(columns)]


def level_order(
    columns: list[Column], variable: int, weight: np.ndarray | None, as_in_the_paper: bool
) -> np.ndarray:
    """A variable's codes, by classical one-dimensional scaling of the distances between levels.

    A level of three rows looks far from all others by chance, so each counts by its share.
    """
    column, others = columns[variable], columns[:variable] + columns[variable + 1 :]
    assert column.labels is not None
    levels = len(column.labels)
    if column.ordered or levels <= 2:
        return np.arange(levels)
    weight = np.ones(len(column.values)) if weight is None else weight
    distance = np.zeros((levels, levels))
    for other in others:
        if other.categorical:
            distance += _share_distance(column.values, levels, other, weight)
        elif other is not UNREAD:
            distance += _distribution_distance(
                column.values, levels, other, weight, as_in_the_paper
            )
    size = np.ones(levels) if as_in_the_paper else np.bincount(column.values, weight, levels)
    return _scale(distance, size / size.sum())


def _table(
    row: np.ndarray, column: np.ndarray, weight: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    return np.bincount(row * shape[1] + column, weight, shape[0] * shape[1]).reshape(shape)


def _between(profiles: np.ndarray, metric: str) -> np.ndarray:
    """The sum ("cityblock") or the largest ("chebyshev") of the gaps between each two rows."""
    from scipy.spatial import distance  # slow to import

    return distance.squareform(distance.pdist(profiles, metric))


def _share_distance(
    codes: np.ndarray, levels: int, other: Column, weight: np.ndarray
) -> np.ndarray:
    """Half the sum over the other column's values of |P(value | a) - P(value | b)|."""
    share = weight / np.bincount(codes, weight, levels)[codes]
    # A value seen with one level only adds the same to all its distances. Setting those aside
    # keeps the table small when the other column is an identifier.
    witness = np.zeros(other.values.max() + 1, codes.dtype)
    witness[other.values] = codes
    is_shared = np.bincount(other.values, witness[other.values] != codes) > 0
    unshared = np.bincount(codes, share * ~is_shared[other.values], levels)
    distance = (unshared[:, None] + unshared[None]) * (1 - np.eye(levels))

    value = np.where(is_shared, np.cumsum(is_shared) - 1, -1)[other.values]
    at_once = 2**22 // levels
    for start in range(0, value.max() + 1, at_once):
        width = min(at_once, value.max() + 1 - start)
        rows = (value >= start) & (value < start + width)
        table = _table(codes[rows], value[rows] - start, share[rows], (levels, width))
        distance += _between(table, "cityblock")
    return distance / 2


def _distribution_distance(
    codes: np.ndarray, levels: int, other: Column, weight: np.ndarray, largest: bool
) -> np.ndarray:
    """The mean gap between two levels' distribution functions, at the column's quantiles.

    The paper takes the `largest`. That is 1 for all levels that do not overlap, near or far, so the
    order folds.
    """
    present = ~other.missing & (weight > 0)
    if not present.any():
        return np.zeros((levels, levels))
    codes, values, weight = codes[present], other.sortable[present], weight[present]
    order = np.argsort(values)
    running = np.cumsum(weight[order])
    # No value lies between an interpolated quantile and the order statistic below it.
    below = np.floor(np.linspace(0, 1, QUANTILES) * max(running[-1] - 1, 0) + 1e-7)
    grid = values[order[np.searchsorted(running, below, side="right").clip(0, len(order) - 1)]]
    sizes = np.diff(np.searchsorted(values[order], grid, "right"), prepend=0, append=len(order))
    step = np.repeat(np.arange(QUANTILES + 1), sizes)
    running = _table(codes[order], step, weight[order], (levels, QUANTILES + 1)).cumsum(1)
    seen = running[:, -1] > 0
    functions = running / np.where(seen, running[:, -1], 1)[:, None]
    gap = (
        _between(functions, "chebyshev")
        if largest
        else _between(functions, "cityblock") / QUANTILES
    )
    return gap * np.outer(seen, seen)


def _scale(distance: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Sort by B(√w v), for B = -H D² Hᵀ / 2, H = I - 1wᵀ, and v the top eigenvector of √w B √w."""
    levels, root = len(distance), np.sqrt(share)
    if distance.max() < TIED:
        return np.arange(levels)
    mean = distance**2 @ share
    products = -(distance**2 - mean - mean[:, None] + mean @ share) / 2
    values, vectors = np.linalg.eigh(root[:, None] * products * root)
    top = vectors[:, values >= values[-1] * (1 - TIED)]
    # An eigenvector's sign, and its direction if the top eigenvalue repeats, vary by platform.
    # A projection does not: take that of the labels' ranks, or failing that of one level.
    for probe in (np.linspace(-1, 1, levels), *-np.eye(levels)):
        if np.abs(direction := top @ (top.T @ (root * probe))).max() > 1e-6 * root.max():
            break
    coordinate = products @ (root * direction)
    order = np.argsort(coordinate)
    apart = np.diff(coordinate[order]) > TIED * np.ptp(coordinate)
    return order[np.lexsort((order, np.cumulative_sum(apart, include_initial=True)))]
