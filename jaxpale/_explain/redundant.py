"""Sets of features that determine each other. No model is called.

Even a small move of one of them leaves the data, and a model can share an effect among them as it
likes. So only the set's total means something.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpale._data.columns import Column
from jaxpale._data.encodings import DETERMINED
from jaxpale._data.groups import joined_sets
from jaxpale._data.prepared import Prepared
from jaxpale._engine.sorting import shuffled

ROWS, MOST_FEATURES = 4_000, 128
NEIGHBOURS = 400  # rows within this part of the table lie close in a column of distinct values
COMMON, FEWEST_ROWS = 0.1, 10

Columns = dict[int, Column]  # by variable


class Link(NamedTuple):
    follower: int
    leader: int
    is_whole: bool  # whether it determines the follower's value, and not just a gap or a spike


def redundant_sets(data: Prepared, by_total: Sequence[int]) -> list[np.ndarray]:
    """Each set's variables. `by_total` has the explained ones, the largest total first."""
    tested, columns = _sampled(data, by_total)
    links = [link[:2] for link in _by_one_column(tested, columns)]
    return joined_sets([*links, *_by_all_numbers(tested)])


def with_leaders(data: Prepared) -> tuple[Prepared, dict[tuple[Hashable, ...], Hashable]]:
    """A set in which one column determines all the others becomes one feature.

    Also gives each such set, by the names of its features, with that of its leader.
    """
    assert data.original is not None
    variables, apart = data.layout.variables, data.original.apart
    tested, columns = _sampled(data, data.layout.explained)
    links = list(_by_one_column(tested, columns))
    wholly = {(link.follower, link.leader) for link in links if link.is_whole}
    followers, leader_of = [], {}
    for members in joined_sets([*(link[:2] for link in links), *_by_all_numbers(tested)]):
        # A number has an order, so it leads rather than its label.
        for leader in sorted(members.tolist(), key=lambda member: columns[member].categorical):
            others = tuple(member for member in members.tolist() if member != leader)
            is_column = leader not in (*variables.groups, *variables.derived)
            are_free = all(apart.isdisjoint(variables.columns(other)) for other in others)
            if is_column and are_free and all((other, leader) in wholly for other in others):
                followers.append((leader, others))
                leader_of[tuple(variables.names[member] for member in members)] = variables.names[
                    leader
                ]
                break
    return data.changed(followers=tuple(followers)) if followers else data, leader_of


def _sampled(data: Prepared, chosen: Sequence[int]) -> tuple[Columns, Columns]:
    """The first of the chosen variables, which are tested, and all of them."""
    assert data.original is not None
    rows, weight = shuffled(data.layout.rows), data.original.weight
    rows = (rows if weight is None else rows[weight[rows] > 0])[:ROWS]
    columns = {variable: data.original.columns[variable].at(rows) for variable in chosen}
    return {variable: columns[variable] for variable in chosen[:MOST_FEATURES]}, columns


def _by_one_column(tested: Columns, columns: Columns) -> Iterator[Link]:
    """With the rows sorted by another column, R² = 1 - mean(neighbours' difference²) / (2 var)."""
    signals = [
        (variable, signal) for variable, column in tested.items() for signal in _signals(column)
    ]
    if not signals:
        return
    values = np.stack([signal for _, signal in signals], axis=1, dtype=np.float32)
    owner = np.array([variable for variable, _ in signals])
    is_levels = np.array([tested[variable].categorical for variable in owner])
    variance, is_ranks = values.var(0), ~is_levels & (values.max(0) > 2 * len(values) ** 0.5)
    is_last = np.r_[owner[1:] != owner[:-1], True]
    for place in np.flatnonzero(is_levels):  # the sum of its indicators' variances
        variance[place] = 1 - ((np.bincount(values[:, place].astype(int)) / len(values)) ** 2).sum()
    for other, column in columns.items():
        order = np.lexsort((column.sortable, column.missing))  # the rows are in a random order
        steps = np.diff(values[order], axis=0)
        is_tied = np.diff(column.values[order]) == 0 if column.categorical else np.zeros(1, bool)
        steps = steps[is_tied] if is_tied.mean() > 0.5 else steps
        steps[:, is_levels] = 2**0.5 * (steps[:, is_levels] != 0)
        left = np.einsum("ij,ij->j", steps, steps) / len(steps) / 2
        # The weather is much the same from one hour to the next, and yet no function of time.
        if len(np.unique(column.sortable)) > NEIGHBOURS:
            ranks, lag = values[order][:, is_ranks], len(order) // NEIGHBOURS
            left[is_ranks] = ((ranks[lag:] - ranks[:-lag]) ** 2).mean(0) / 2
        for place in np.flatnonzero((left < (1 - DETERMINED) * variance) & (owner != other)):
            yield Link(int(owner[place]), other, bool(is_last[place]))


def _signals(column: Column) -> Iterator[np.ndarray]:
    """Its levels; or whether it is missing, whether it has each common value, and its ranks."""
    if column.categorical:
        signals = [column.values]
    else:
        values, code, count = np.unique(column.sortable, return_inverse=True, return_counts=True)
        common = values[count > COMMON * len(code)]
        signals = [
            column.missing,
            *((column.sortable == value) & ~column.missing for value in common),
        ]
        rank = (np.cumsum(count) - count / 2)[code]
        signals.append(np.where(column.missing, -1, rank).astype(int) + 1)
    return (signal for signal in signals if len(signal) - np.bincount(signal).max() >= FEWEST_ROWS)


def _by_all_numbers(tested: Columns) -> Iterator[tuple[int, int]]:
    """R² is 1 - 1 / the diagonal of the inverse of the correlation matrix."""
    numbers = {
        v: column
        for v, column in tested.items()
        if not column.categorical and column.missing.mean() < 0.5
    }
    is_whole = ~np.any([column.missing for column in numbers.values()], axis=0)
    if np.sum(is_whole) < 2 * len(numbers) + FEWEST_ROWS:
        numbers = {v: column for v, column in numbers.items() if not column.missing.any()}
        is_whole = slice(None)
    values = {v: column.sortable[is_whole].astype(float) for v, column in numbers.items()}
    values = {
        v: column
        for v, column in values.items()
        if (column != np.median(column)).sum() >= FEWEST_ROWS
    }
    if len(values) < 2 or (rows := len(next(iter(values.values())))) < len(values) + FEWEST_ROWS:
        return
    scaled = [(column - column.min()) / np.ptp(column) for column in values.values()]
    covariance = np.corrcoef(scaled) + 1e-9 * np.eye(len(values))
    inverse, variables = np.linalg.inv(covariance), list(values)
    most_left = (1 - DETERMINED) * (rows - len(values)) / (rows - 1)
    for place in np.flatnonzero(1 / inverse.diagonal() < most_left).tolist():
        yield from (
            (variables[place], variables[other]) for other in _needed(inverse, place, most_left)
        )


def _needed(inverse: np.ndarray, target: int, most_left: float) -> list[int]:
    """The columns that still determine the target when the least useful are dropped in turn."""
    kept = np.arange(len(inverse)) != target
    while True:
        others = np.flatnonzero(kept)
        precision = inverse[target, target] - inverse[target, others] ** 2 / inverse[others, others]
        if not precision.max() * most_left > 1:
            return others.tolist()
        dropped = others[precision.argmax()]
        inverse = inverse - np.outer(inverse[dropped], inverse[dropped]) / inverse[dropped, dropped]
        kept[dropped] = False
