"""A table for moving groups of columns. It has no bins, and a column costs no Python objects."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpale._ale.bins import Bins
from jaxpale._checks import is_integer
from jaxpale._data import read_table
from jaxpale._data.inspection import warn_of_dummies
from jaxpale._data.packing import Packing, narrowed
from jaxpale._data.prepare import as_matrices, read_original, require_plain_numbers
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import Request, TableOptions, read_request
from jaxpale._data.sources import ArraySource, Source, as_source, open_source
from jaxpale._data.variables import Variables, find_variables
from jaxpale._engine.devices import devices_of, is_traced
from jaxpale._groups.scores import Keys

INSPECTED = 1_024  # plain columns in which the model's trial looks for gaps and extremes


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
        return read_table(X, options)
    traced = is_traced((X, options.sample_weight))
    source = open_source(X, fetch=not traced, missing=None)
    variables = _as_they_come(source)
    if options.feature_names is not None or options.one_hot is not None:
        variables = find_variables(source, options.feature_names, options.one_hot)
    request = read_request(source, options, variables)._replace(explained=())
    no_bins = Bins._make(np.zeros(0) for _ in Bins._fields)
    if traced:
        require_plain_numbers(request)
        arrays = jax.tree.map(lambda a: a if is_traced(a) else narrowed(a), source.native)
        layout = request.layout((), (), own := Packing.of(arrays))
        return Prepared(own.pack(arrays), no_bins, None, request.weight, None, {}, layout)
    read = _columns_to_read(request)
    original, _ = read_original(request, read)
    if source.named:
        owners = {variables.of_column[column] for column in read}.difference(variables.groups)
        warn_of_dummies({variables.names[own]: original.columns[own] for own in sorted(owners)})
    text = tuple(variables.column_names[own] for own in read if original.floats[own] is None)
    x, packing = (None, None) if text else as_matrices(original)
    weight = None if original.weight is None else narrowed(original.weight)
    origin = held.pop() if len(held := devices_of(X)) == 1 else None
    layout = request.layout((), (), packing, text)
    return Prepared(x, no_bins, None, weight, None, {}, layout, original, origin=origin)


def _holds_only_numbers(source: Source) -> bool:
    leaves = jax.tree.leaves(source.native)
    return isinstance(source, ArraySource) and all(own.dtype.kind in "biuf" for own in leaves)


def _columns_to_read(request: Request) -> Sequence[int]:
    variables, width = request.variables, request.source.shape[1]
    if not _holds_only_numbers(request.source):
        return range(width)
    levelled = np.isin(variables.of_column, [*request.categorical, *variables.groups])
    spread = np.arange(width) % -(-width // INSPECTED) == 0
    return np.flatnonzero(levelled | spread).tolist()


def sort_keys(data: Prepared) -> Keys:
    """What orders each variable's values, or else its levels."""
    layout, original, partners = data.layout, data.original, data.partners
    first = np.unique(layout.variables.of_column, return_index=True)[1]
    if original is None:
        assert data.x is not None and layout.packing is not None
        place = np.argsort(np.concatenate(layout.packing.columns))[first]
        if partners is None:
            return Keys.of(data.x, place, {})
        # An identifier's levels are not kept, and it has no order.
        return Keys(data.x, place, partners.allowed, partners.unordered, partners.level)
    columns = original.columns
    levels = {v: own.values for v, own in enumerate(columns) if own.categorical and not own.ordered}
    if _holds_only_numbers(original.source):
        leaves = jax.tree.leaves(original.source.native)
        return Keys.of(tuple(own.reshape(len(own), -1) for own in leaves), first, levels)
    values = np.stack([np.where(own.missing, np.nan, own.sortable) for own in columns], axis=1)
    return Keys.of((values,), np.arange(len(columns)), levels)
