"""New rows below the table, so that they can be donors, and their scores among its values."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpale._data.columns import UNREAD, Column
from jaxpale._data.packing import Matrices, Packing, narrowed
from jaxpale._data.prepared import Prepared
from jaxpale._data.scoring import comparable, joined_in_order
from jaxpale._data.site import Site
from jaxpale._data.sources import ArraySource, Source, some_rows
from jaxpale._data.whole import population_of, whole_like
from jaxpale._engine import devices
from jaxpale._engine.jax_engine import JaxEngine
from jaxpale._engine.numpy_engine import NumpyEngine
from jaxpale._engine.ops import Array, for_each, namespace
from jaxpale._plans.ends import Population
from jaxpale._plans.scores import F32, Scores, normal_quantile
from jaxpale._results.axes import Scale
from jaxpale._rows import forms


class Joined(NamedTuple):
    table: Prepared  # without the rows
    both: Prepared
    rows: Source  # in the table's form
    population: Population  # of the table alone
    goal: Float[Array, "rows variables"]  # a missing value and a new level have NaN

    def shown(self, variable: int) -> np.ndarray:
        """The rows' values in the user's units."""
        if self.table.original is None:
            return self.rows.column(variable, variable, False).as_objects()
        new_rows = np.arange(self.table.layout.rows, self.both.layout.rows)
        column = _column(self.both, variable).at(new_rows)
        before, shown = self.table.original.columns[variable], self.table.original.shown[variable]
        if shown is before:
            return column.as_objects()
        return Scale.of(before, shown).shown("rows", column)


def join(table: Prepared, rows: Source) -> Joined:
    """A table of numbers stays on its device, if its dtypes can hold the rows."""
    if table.original is not None:
        return _on_host(table, rows)
    packing = table.layout.packing
    assert packing is not None
    no_rows = packing.unpack(tuple(np.zeros(kind.shape, kind.dtype) for kind in packing.batch(0)))
    in_form = forms.in_form(rows, table.layout.variables, ArraySource(no_rows))
    arrays = jax.tree.map(narrowed, in_form.native)
    if Packing.of(arrays) != packing or table.layout.nominal:
        return _on_host(table.on_host(), rows)

    assert table.origin is not None
    engine = JaxEngine(table.origin)
    population = population_of(Site(table, engine, False))
    x, goal = engine.compute(
        _below, table.x, packing.pack(arrays), population.scores, packing=packing
    )
    both = dataclasses.replace(
        table,
        x=x,
        weight=None,
        layout=table.layout._replace(rows=len(x[0])),
        reread=lambda: _on_host(table.on_host(), rows).both,
        kept=None,
    )
    return Joined(table, both, in_form, population, goal)


def _below(x: Matrices, new: Matrices, scores: Scores, packing: Packing) -> tuple[Matrices, Array]:
    xp = namespace(*x)

    def of_matrix(matrix: Array, rows: Array, variables: np.ndarray) -> Array:
        def of_column(place: Array) -> Array:
            variable, values = xp.asarray(variables)[place], comparable(rows)[:, place]
            rising = comparable(matrix)[scores.order[variable], place]
            # Missing values and rows that weigh nothing come last.
            count = scores.count[variable]
            rising = xp.where(xp.arange(len(rising)) < count, rising, rising[count - 1])
            return _scores_among(rising, count, values, xp.isnan(values))

        return for_each(of_column, xp.arange(len(variables)))

    parts = [of_matrix(*three) for three in zip(x, new, packing.columns, strict=True)]
    both = tuple(xp.concatenate(pair) for pair in zip(x, new, strict=True))
    return both, joined_in_order(parts, packing.columns).T


def _scores_among(rising: Array, count: Array, values: Array, lacks: Array) -> Array:
    """Of the middle of each value's tie, among the first `count` of the sorted values."""
    xp = namespace(rising)
    ends = (xp.minimum(xp.searchsorted(rising, values, side), count) for side in ("left", "right"))
    share = xp.clip(sum(ends) / 2, 0.5, count - 0.5) / xp.maximum(count, 1)
    return normal_quantile(xp.where(lacks | (count == 0), np.nan, share))


def _on_host(table: Prepared, rows: Source) -> Joined:
    assert table.original is not None
    source, stand_in = table.original.source, table.original.stand_in
    counted = source if stand_in is None else some_rows(source, stand_in)
    in_form = forms.in_form(rows, table.layout.variables, source)
    both = whole_like(table, forms.joined(counted, in_form))
    population = population_of(Site(table, NumpyEngine(devices.host_device()), False))
    goal = np.empty((rows.shape[0], len(population.has_order)), F32)
    for variable in range(goal.shape[1]):
        goal[:, variable] = _scores_of_rows(table, both, variable, population.scores)
    return Joined(table, both, in_form, population, goal)


def _column(data: Prepared, variable: int) -> Column:
    assert data.original is not None
    column, variables = data.original.columns[variable], data.layout.variables
    if column is not UNREAD:
        return column
    place = variables.columns(variable)[0] if variables.joined else variable
    return data.original.source.column(place, place, False)


def _scores_of_rows(table: Prepared, both: Prepared, variable: int, scores: Scores) -> Array:
    column, before = _column(both, variable), _column(table, variable)
    if column.categorical != before.categorical or column.unit != before.unit:
        raise ValueError(
            f"Column {table.layout.variables.names[variable]!r} holds another kind of value in "
            "rows than in X. Write it as X does."
        )
    first, count = table.layout.rows, scores.count[variable]
    order, values, lacks = (
        scores.order[variable, :count],
        column.sortable[first:],
        column.absent[first:],
    )
    if column.labels is None:
        return _scores_among(column.sortable[order], count, values, lacks)
    # A level has the score that it has in the table.
    of_level = np.full(len(column.labels), np.nan, F32)
    of_level[column.values[order]] = scores.shared(order, np.array(variable))
    return np.where(lacks, np.nan, of_level[values])
