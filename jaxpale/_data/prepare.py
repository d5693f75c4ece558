"""From whatever was passed as X to `Prepared`, and its coarser bins for pairs."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxpale._ale.bins import Bins, Shape
from jaxpale._ale.edges import EdgeRule
from jaxpale._checks import listing
from jaxpale._data.binning import bin_numbers, sorted_rows, store
from jaxpale._data.concrete import prepare_concrete
from jaxpale._data.prepared import Layout, Prepared
from jaxpale._data.request import DataOptions, read_request
from jaxpale._data.sources import open_source
from jaxpale._data.traced import bin_features, prepare_traced
from jaxpale._engine import progress, tuning
from jaxpale._engine.arrays import put_into
from jaxpale._engine.executors import Compiled, Executor, Stage, Traced
from jaxpale._engine.placement import devices_of, explicit_mesh, is_staging, is_traced
from jaxpale._engine.sorting import shuffled


def as_prepared(
    X: Any, options: DataOptions, *, partners: bool = True, keep: bool = False
) -> Prepared:
    """`partners` adds what connected and guided paths need; `keep` guards against changes to X."""
    if isinstance(X, Prepared):
        given = [name for name, value in options._asdict().items() if value is not None]
        if given:
            raise ValueError(
                f"X is already prepared, so it is too late for {listing(given)}. Pass data "
                "options to jaxpale.prepare."
            )
        return X
    progress.say("sorting the table")
    if is_traced((X, options.sample_weight)):
        request = read_request(open_source(X, fetch=False), options)
        return prepare_traced(request, Traced(explicit_mesh((X, request.weight))))
    if _stays_on_its_device(X, options):
        (device,) = devices_of(X)
        request = read_request(open_source(X, fetch=False), options)
        data = prepare_traced(request, Traced(None) if is_staging() else Compiled(device))
        if not is_traced(data) and not jax.device_get(data.bins.usable).all():
            return _on_host(X, options, True, False)  # which says what is wrong
        return dataclasses.replace(
            data, reread=functools.partial(_on_host, X, options, True, False)
        )
    return _on_host(X, options, partners, keep)


def _on_host(X: Any, options: DataOptions, partners: bool, keep: bool) -> Prepared:
    source = open_source(X)
    return prepare_concrete(read_request(source.copy() if keep else source, options), partners)


def _stays_on_its_device(X: Any, options: DataOptions) -> bool:
    """Numbers on one accelerator are prepared there. Levels and displays need the host."""
    leaves, devices = jax.tree.leaves(X), devices_of(X)
    return (
        len(devices) == 1
        and not tuning.is_cpu(*devices)
        and all(isinstance(leaf, jax.Array) and leaf.dtype != bool for leaf in leaves)
        and not (isinstance(X, list | tuple) and all(leaf.ndim == 1 for leaf in leaves))
        and options.categorical is options.one_hot is options.display is None
    )


def pair_shapes(layout: Layout, rule: EdgeRule) -> tuple[Shape, ...]:
    return tuple(Shape(s.bins if s.visits == 3 else rule.bins, 1, s.visits) for s in layout.shapes)


def rebin(data: Prepared, rule: EdgeRule, executor: Executor) -> Bins:
    """The features' bins, with the numeric ones' edges placed by `rule`."""
    layout, original = data.layout, data.original
    if original is None or is_traced(data):
        return executor.call(Stage(_rebin_in_jax, rule), dataclasses.replace(data, original=None))
    bins = _resized(jax.tree.map(np.array, jax.device_get(data.bins)), layout, rule)
    for feature in _numeric(layout):
        column = original.columns[layout.explained[feature]]
        order = sorted_rows(column, shuffled(layout.rows), original.weight)
        store(bins, feature, bin_numbers(column, order, rule, original.weight, original.weight_eps))
    return bins


def _numeric(layout: Layout) -> list[int]:
    return [feature for feature, labels in enumerate(layout.labels) if labels is None]


def _resized(bins: Bins, layout: Layout, rule: EdgeRule) -> Bins:
    edges = max(shape.bins for shape in pair_shapes(layout, rule)) + 1
    kept = np.minimum(np.arange(edges), bins.donor.shape[1] - 1)
    return bins._replace(donor=bins.donor[:, kept], offset=bins.offset[:, kept])


def _rebin_in_jax(rule: EdgeRule, data: Prepared) -> Bins:
    assert data.x is not None and data.partners is not None
    old, numeric = _resized(data.bins, data.layout, rule), _numeric(data.layout)
    if not numeric:
        return old
    rules, most = [rule] * len(numeric), old.donor.shape[1] - 1
    new = bin_features(data.layout, data.x, data.partners.order, data.weight, numeric, rules, most)
    bins = jax.tree.map(lambda a, b: put_into(a, np.array(numeric, np.int32), b), old, new)
    return bins._replace(usable=data.bins.usable)
