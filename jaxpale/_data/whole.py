"""A table for moving groups of columns. It has no bins, and a column costs no Python objects."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpale._ale.bins import Bins
from jaxpale._checks import is_integer
from jaxpale._data import can_stay_on_its_device, origin_of, read_table
from jaxpale._data.binning import sorted_rows_of
from jaxpale._data.circles import may_hold_circles
from jaxpale._data.inspection import infinite_error
from jaxpale._data.levels import with_ranked_levels
from jaxpale._data.packing import Matrices, Packing, narrowed
from jaxpale._data.prepare import as_matrices, read_original, require_plain_numbers
from jaxpale._data.prepared import Layout, Original, Prepared
from jaxpale._data.request import Request, TableOptions, read_request
from jaxpale._data.scoring import by_rows, score_columns, score_matrices, score_matrix, write_scores
from jaxpale._data.site import Site
from jaxpale._data.sources import ArraySource, Source, as_source, open_source
from jaxpale._data.variables import Variables
from jaxpale._engine.devices import devices_of, is_traced, to_host
from jaxpale._engine.once import at_once
from jaxpale._engine.ops import Array, namespace
from jaxpale._plans.ends import Population
from jaxpale._plans.scores import Scores

INSPECTED = 1_024  # plain columns in which the model's trial looks for gaps and extremes
NO_BINS = Bins._make(np.zeros(0) for _ in Bins._fields)
MOST_NAMED = 20_000  # columns. A table that has more holds images, and no dummies.


class LazyNames(Sequence[Hashable]):
    """A source's labels, which it spells only when one is asked for."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __len__(self) -> int:
        return self._source.shape[1]

    def __getitem__(self, index: Any) -> Any:
        for array in self._source.arrays:
            if is_integer(index) and int(index) in array.columns:
                return array.label(np.unravel_index(index - array.start, array.shape))
        return self._source.labels[index]

    def __iter__(self) -> Any:
        return iter(self._source.labels)

    def __contains__(self, name: object) -> bool:
        return name in self._source.labels

    def index(self, name: Any, *within: int) -> int:
        return self._source.labels.index(name, *within)


def variables_of(X: Any) -> Variables:
    return X.layout.variables if isinstance(X, Prepared) else _as_they_come(as_source(X, False))


def _as_they_come(source: Source) -> Variables:
    names = LazyNames(source)
    return Variables(names, names, range(len(names)), (), source.arrays)


def read_whole(X: Any, options: TableOptions) -> Prepared:
    if isinstance(X, Prepared):
        return read_table(X, options._replace(features=None))
    if is_traced((X, options.sample_weight)):
        return _as_it_is(_request(open_source(X, fetch=False), options))
    if can_stay_on_its_device(X, options):
        request = _request(open_source(X, fetch=False), options)
        # On the host, other rows stand in for those that weigh nothing.
        if request.weight is None or request.weight.all():
            on_host = functools.partial(_on_host, X, options)
            return dataclasses.replace(_as_it_is(request), origin=origin_of(X), reread=on_host)
    return _on_host(X, options)


def _request(source: Source, options: TableOptions) -> Request:
    has_names = not (options.feature_names is options.one_hot is options.display is None)
    may_have_dummies = source.named and source.shape[1] <= MOST_NAMED
    is_at_hand = not (is_traced(source.native) or devices_of(source.native))
    may_be_encoded = options.encoded
    if options.encoded is None and is_at_hand and not (has_names or may_have_dummies):
        may_be_encoded = may_hold_circles(source)
    variables = None if has_names or may_have_dummies or may_be_encoded else _as_they_come(source)
    return read_request(source, options, variables)._replace(explained=())


def _on_host(X: Any, options: TableOptions) -> Prepared:
    request = _request(open_source(X, missing=options.missing), options)
    return dataclasses.replace(_read(request), origin=origin_of(X))


def _as_it_is(request: Request) -> Prepared:
    """For arrays that are traced, or that stay on their device."""
    require_plain_numbers(request)
    arrays = jax.tree.map(narrowed, request.source.native)
    packing, weight = Packing.of(arrays), request.weight
    weight = None if weight is None else narrowed(weight)
    layout = request.layout((), (), packing)
    return Prepared(packing.pack(arrays), NO_BINS, None, weight, None, {}, layout)


def whole_like(table: Prepared, source: Source) -> Prepared:
    """Other rows in the table's form, with its variables and its levels read as levels."""
    assert table.original is not None
    variables, columns = table.layout.variables, table.original.columns
    levelled = {v for v, column in enumerate(columns) if column.categorical}.difference(
        variables.groups
    )
    request = read_request(source, TableOptions(), variables)
    data = _read(request._replace(explained=(), categorical=frozenset(levelled)))
    return dataclasses.replace(data, origin=table.origin)


def _read(request: Request) -> Prepared:
    read, names = _columns_to_read(request), request.variables.column_names
    original, _ = read_original(request, read)
    text = tuple(names[column] for column in read if original.floats[column] is None)
    x, packing = (None, None) if text else as_matrices(original)
    weight = None if original.weight is None else narrowed(original.weight)
    layout = request.layout((), (), packing, text, original.columns)
    return Prepared(x, NO_BINS, None, weight, None, {}, layout, original)


def refuse_infinite(data: Prepared, members: Iterable[np.ndarray]) -> None:
    """In the variables that are to move. Traced values give NaN instead."""
    if data.original is None and data.reread is not None and not is_traced(data):
        is_suspect = to_host(at_once(data.origin, _has_infinite, data.x))
        data = data.on_host() if is_suspect else data
    if data.original is None:
        return
    variables, source = data.layout.variables, data.original.source
    parts = jax.tree.leaves(source.native)
    if not _holds_only_numbers(source):
        parts = [
            np.zeros(source.shape[0]) if floats is None else floats
            for floats in data.original.floats
        ]
    counted = slice(None) if data.original.stand_in is None else data.original.stand_in
    infinite = np.hstack([np.isinf(part).reshape(len(part), -1)[counted] for part in parts])
    moves = np.isin(variables.of_column, np.concatenate(list(members)))
    for column in np.flatnonzero(infinite.any(0) & moves).tolist():
        raise infinite_error(variables.column_names[column], infinite[:, column])


def _has_infinite(x: Matrices) -> Array:
    xp = namespace(*x)
    return xp.stack([xp.isinf(matrix).any() for matrix in x]).any()


def _holds_only_numbers(source: Source) -> bool:
    leaves = jax.tree.leaves(source.native)
    return isinstance(source, ArraySource) and all(leaf.dtype.kind in "biuf" for leaf in leaves)


def _columns_to_read(request: Request) -> Sequence[int]:
    variables, width = request.variables, request.source.shape[1]
    if not _holds_only_numbers(request.source):
        return range(width)
    named = [*request.categorical, *variables.joined, *request.display]
    spread = np.arange(width) % -(-width // INSPECTED) == 0
    return np.flatnonzero(np.isin(variables.of_column, named) | spread).tolist()


def population_of(site: Site) -> Population:
    """The table's scores, as journeys need them."""
    table, layout = site.table, site.table.layout
    if table.scored is not None:
        scores = table.scored.scores
    elif table.original is None:
        scores = site.compute(score_matrices, table.x, table.weight, layout=layout)
    else:
        scores = _score_original(table.original, layout)
    return site.compute(
        Population.of,
        scores,
        table.weight,
        categorical=layout.categorical,
        unordered=layout.unordered,
        counts_gaps=layout.with_spurs,
    )


@np.errstate(all="ignore")
def _score_original(original: Original, layout: Layout) -> Scores:
    columns = with_ranked_levels(original.columns, original.weight, {})
    if not _holds_only_numbers(original.source):
        return score_columns(columns, original.weight)
    rows = slice(None) if original.stand_in is None else original.stand_in
    leaves = jax.tree.leaves(original.source.native)
    parts = [score_matrix(leaf[rows].reshape(layout.rows, -1), original.weight) for leaf in leaves]
    first_columns = np.unique(layout.variables.of_column, return_index=True)[1]
    scores = jax.tree.map(lambda *leaves: np.concatenate(leaves)[first_columns], *parts)
    encoded = dict(layout.variables.encodings)
    for variable, column in enumerate(columns):
        if column.categorical or variable in encoded:
            order = sorted_rows_of(column, original.weight)
            write_scores(scores, variable, column, order, original.weight)
    return by_rows(scores)
