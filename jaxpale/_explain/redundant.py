"""Sets of features that determine each other. No model is called.

Even a small move of one of them leaves the data, and a model can share an effect among them as it
likes. So only the set's total means something.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpale._data.columns import Column
from jaxpale._data.groups import joined_sets
from jaxpale._data.prepared import Prepared
from jaxpale._engine.sorting import shuffled

ROWS, MOST_FEATURES = 4_000, 128
DETERMINED = 0.99  # R²
LEAST_PARTIAL_CORRELATION = 0.3
COMMON, FEWEST_ROWS = 0.1, 10


def redundant_sets(data: Prepared, by_total: Sequence[int]) -> list[np.ndarray]:
    """Each set's variables. `by_total` has the explained ones, the largest total first."""
    assert data.original is not None
    rows, weight = shuffled(data.layout.rows), data.original.weight
    rows = (rows if weight is None else rows[weight[rows] > 0])[:ROWS]
    columns = {variable: data.original.columns[variable].at(rows) for variable in by_total}
    tested = {variable: columns[variable] for variable in by_total[:MOST_FEATURES]}
    return joined_sets([*_by_one_column(tested, columns), *_by_all_numbers(tested)])


def _by_one_column(
    tested: dict[int, Column], columns: dict[int, Column]
) -> Iterator[tuple[int, int]]:
    """With the rows sorted by another column, R² = 1 - mean(neighbours' difference²) / (2 var)."""
    signals = [(variable, own) for variable, column in tested.items() for own in _signals(column)]
    if not signals:
        return
    values = np.stack([own for _, own in signals], axis=1, dtype=np.float32)
    owner = np.array([variable for variable, _ in signals])
    is_levels = np.array([tested[variable].categorical for variable in owner])
    variance = values.var(0)
    for place in np.flatnonzero(is_levels):  # the sum of its indicators' variances
        variance[place] = 1 - ((np.bincount(values[:, place].astype(int)) / len(values)) ** 2).sum()
    for other, column in columns.items():
        order = np.lexsort((column.sortable, column.missing))  # the rows are in a random order
        steps = np.diff(values[order], axis=0)
        is_tied = np.diff(column.values[order]) == 0 if column.categorical else np.zeros(1, bool)
        steps = steps[is_tied] if is_tied.mean() > 0.5 else steps
        steps[:, is_levels] = 2**0.5 * (steps[:, is_levels] != 0)
        left = np.einsum("ij,ij->j", steps, steps) / len(steps) / 2
        yield from (
            (own, other) for own in owner[left < (1 - DETERMINED) * variance] if own != other
        )


def _signals(column: Column) -> Iterator[np.ndarray]:
    """Its levels; or its ranks, whether it is missing, and whether it has each common value."""
    if column.categorical:
        signals = [column.values]
    else:
        values, code, count = np.unique(column.sortable, return_inverse=True, return_counts=True)
        common = values[count > COMMON * len(code)]
        signals = [column.missing, *((column.sortable == own) & ~column.missing for own in common)]
        rank = (np.cumsum(count) - count / 2)[code]
        signals.append(np.where(column.missing, -1, rank).astype(int) + 1)
    return (own for own in signals if len(own) - np.bincount(own).max() >= FEWEST_ROWS)


def _by_all_numbers(tested: dict[int, Column]) -> Iterator[tuple[int, int]]:
    """R² is 1 - 1 / the diagonal of the inverse of the correlation matrix."""
    numbers = {
        v: own for v, own in tested.items() if not own.categorical and own.missing.mean() < 0.5
    }
    is_whole = ~np.any([own.missing for own in numbers.values()], axis=0)
    if np.sum(is_whole) < 2 * len(numbers) + FEWEST_ROWS:
        numbers = {v: own for v, own in numbers.items() if not own.missing.any()}
        is_whole = slice(None)
    values = {v: own.sortable[is_whole].astype(float) for v, own in numbers.items()}
    values = {v: own for v, own in values.items() if (own != np.median(own)).sum() >= FEWEST_ROWS}
    if len(values) < 2 or (rows := len(next(iter(values.values())))) < len(values) + FEWEST_ROWS:
        return
    scaled = [(own - own.min()) / np.ptp(own) for own in values.values()]
    inverse = np.linalg.inv(np.corrcoef(scaled) + 1e-9 * np.eye(len(values)))
    diagonal, variables = inverse.diagonal(), np.array(list(values))
    partial = abs(inverse) / np.sqrt(np.outer(diagonal, diagonal)) - np.eye(len(values))
    for place in np.flatnonzero((rows - 1) / (rows - len(values)) / diagonal < 1 - DETERMINED):
        # Where very many share the work, none stands out by much.
        least = min(LEAST_PARTIAL_CORRELATION, partial[place].max() / 2)
        yield from ((variables[place], other) for other in variables[partial[place] > least])
