"""From whatever was passed as X to `Prepared`, and its coarser bins for pairs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._ale.bins import Bins, Shape
from jaxpale._ale.sorting import shuffled
from jaxpale._checks import listing
from jaxpale._data.binning import bin_numbers, sorted_rows
from jaxpale._data.concrete import prepare_concrete, store
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import DataOptions, read_request
from jaxpale._data.sources import open_source
from jaxpale._data.traced import bin_columns, prepare_traced
from jaxpale._placement import explicit_mesh, is_traced, on_mesh


def as_prepared(
    X: Any, options: DataOptions, *, trees: bool = True, keep: bool = False
) -> Prepared:
    """`trees` adds what connected paths need; `keep` guards against later changes to X."""
    if isinstance(X, Prepared):
        given = [name for name, value in options._asdict().items() if value is not None]
        if given:
            raise ValueError(
                f"X is already prepared, so it is too late for {listing(given)}. Pass data "
                "options to jaxpale.prepare."
            )
        return X
    source = open_source(X)
    request = read_request(source.copy() if keep else source, options)
    if is_traced((source.native, request.weight)):
        return prepare_traced(request)
    return prepare_concrete(request, trees)


def pair_shapes(data: Prepared, pair_bins: int) -> tuple[Shape, ...]:
    shapes = data.layout.shapes
    return tuple(Shape(s.bins if s.visits == 3 else pair_bins, 1, s.visits) for s in shapes)


def rebin(data: Prepared, pair_bins: int) -> Bins:
    """The features' bins, with `pair_bins` in place of `bins` for the numeric ones."""
    layout, original = data.layout, data.original
    numeric = np.flatnonzero([labels is None for labels in layout.labels])
    edges = max(shape.bins for shape in pair_shapes(data, pair_bins)) + 1
    kept = np.minimum(np.arange(edges), data.bins.donor.shape[1] - 1)

    def resized(bins: Any) -> Any:
        return bins._replace(donor=bins.donor[:, kept], offset=bins.offset[:, kept])

    if original is not None and not is_traced(data):
        bins = resized(jax.tree.map(np.array, jax.device_get(data.bins)))
        shuffle = shuffled(layout.rows)
        for feature in numeric.tolist():
            column = original.columns[layout.explained[feature]]
            order = sorted_rows(column, shuffle)
            binned = bin_numbers(column, order, pair_bins, original.weight, original.weight_eps)
            store(bins, feature, binned)
        return jax.device_put(bins)

    variables = np.array(layout.explained, np.int32)[numeric]
    columns = np.array(layout.variables.first_columns, np.int32)[variables]

    def in_jax(data: Prepared) -> Bins:
        assert data.x is not None and data.candidates is not None
        new = bin_columns(data.x, data.candidates.order, variables, columns, data.weight, pair_bins)
        last = np.minimum(np.arange(edges), pair_bins)
        new = new._replace(donor=new.donor[:, last], offset=new.offset[:, last])
        bins = jax.tree.map(lambda a, b: jnp.asarray(a).at[numeric].set(b), resized(data.bins), new)
        return bins._replace(usable=data.bins.usable)

    return on_mesh(in_jax, explicit_mesh(data))(data)
