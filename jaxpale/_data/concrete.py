"""Prepare a table whose values are at hand, with NumPy."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpale import _checks
from jaxpale._ale.bins import Bins
from jaxpale._ale.partners import Partners, short_ranks
from jaxpale._data import refusals
from jaxpale._data.binning import bin_levels, bin_numbers, count_of, sorted_rows, store
from jaxpale._data.columns import Column
from jaxpale._data.display import shown_column
from jaxpale._data.levels import level_order
from jaxpale._data.matrix import as_numbers, narrowed
from jaxpale._data.packing import Matrices, Packing
from jaxpale._data.prepared import Labels, Layout, Original, Prepared
from jaxpale._data.request import Request
from jaxpale._data.sources import ArraySource
from jaxpale._data.variables import merge_groups
from jaxpale._data.weights import in_units
from jaxpale._engine import tuning
from jaxpale._engine.memory import shareable
from jaxpale._engine.sorting import shuffled
from jaxpale._engine.threads import in_threads

T = TypeVar("T")


def prepare_concrete(request: Request, with_partners: bool) -> Prepared:
    floats = np.dtype(jax.dtypes.canonicalize_dtype(float))
    original, unit = _read(request)
    columns, weight, explained = original.columns, original.weight, request.explained
    orders = {
        v: level_order(columns[v], columns[:v] + columns[v + 1 :], weight)
        for v in explained
        if columns[v].categorical
    }
    labels = tuple(_in_order(original.shown[v].labels, orders.get(v)) for v in explained)
    rules = {v: request.edge_rule(v, columns[v]) for v in sorted({*explained, *request.own_bins})}
    names = request.variables.column_names
    text = tuple(name for name, own in zip(names, original.floats, strict=True) if own is None)
    x, packing = (None, None) if text else _matrices(original, floats)
    layout = request.layout(labels, tuple(rules[v] for v in explained), packing, text)

    bins, partners = _sort_and_bin(layout, original, orders, with_partners, floats)
    if request.within_bin == "midpoint":
        _warn_of_one_bin(bins, layout.features)
    shown = {
        feature: narrowed(original.shown[v].values)
        for feature, v in enumerate(explained)
        if v in request.display and labels[feature] is None
        if original.shown[v].values.dtype.kind in "iuf"
    }
    counted = (None, None) if weight is None else (weight.astype(floats), np.asarray(unit, floats))
    return Prepared(x, bins, partners, counted[0], counted[1], shown, layout, original)


def _for_each(work: Callable[[int], T], items: Sequence[int], rows: int) -> list[T]:
    # On a short table, threads would mostly wait for the interpreter lock.
    return list(in_threads(work, items, tuning.CPU.threads if rows >= 50_000 else 1))


def _read(request: Request) -> tuple[Original, Any]:
    """The columns, checked, and the unit of the weights."""
    variables, (rows, width) = request.variables, request.source.shape
    weight = unit = stand_in = None
    eps = 0.0
    if request.weight is not None:
        eps = float(np.finfo(request.weight.dtype).eps)
        weight, unit = map(np.asarray, in_units(request.weight.astype(float), eps))
        if not weight.all():
            # Rows that do not count may hold anything, so another row stands in for them.
            stand_in = np.where(weight > 0, np.arange(rows), weight.argmax())

    def read(index: int) -> Column:
        categorical = variables.of_column[index] in request.categorical
        column = request.source.column(index, variables.column_names[index], categorical)
        return column if stand_in is None else column.at(stand_in)

    # Frames are not safe to read from several threads.
    by_column = _for_each(
        read, range(width), rows if isinstance(request.source, ArraySource) else 0
    )
    columns = merge_groups(by_column, variables)
    refusals.check_columns(columns, variables, request.explained)
    shown, counted = list(columns), np.arange(rows) if stand_in is None else stand_in
    for variable, reader in request.display.items():
        shown[variable] = shown_column(
            variables.names[variable], columns[variable], reader, counted
        )
    floats = [column.floats for column in by_column]
    return Original(request.source, stand_in, columns, shown, floats, weight, eps), unit


def _matrices(original: Original, floats: np.dtype) -> tuple[Matrices, Packing]:
    rows = slice(None) if original.stand_in is None else original.stand_in
    arrays = jax.tree.map(narrowed, as_numbers(original.source, original.floats, rows, floats))
    packing = Packing.of(arrays)
    return packing.pack(arrays), packing


def _in_order(labels: Labels, order: np.ndarray | None) -> Labels:
    return None if labels is None or order is None else tuple(labels[code] for code in order)


def _sort_and_bin(
    layout: Layout,
    original: Original,
    level_orders: dict[int, np.ndarray],
    with_partners: bool,
    floats: np.dtype,
) -> tuple[Bins, Partners | None]:
    columns, weight, rows = original.columns, original.weight, layout.rows
    bins = _empty_bins(len(layout.explained), rows, max(s.bins for s in layout.shapes), floats)
    order = shareable((len(columns) if with_partners else 0, rows), np.int32)
    rank, shuffle = np.empty(order.shape, np.uint16), shuffled(rows)
    feature_of = {variable: feature for feature, variable in enumerate(layout.explained)}

    def one(variable: int) -> None:
        column, feature = columns[variable], feature_of.get(variable)
        # An array's columns are views of it. Reading one out of order is faster from a copy.
        column = dataclasses.replace(column, values=np.ascontiguousarray(column.values))
        by_value = shuffle
        if may_follow(column) and (with_partners or not column.categorical):
            by_value = sorted_rows(column, shuffle, weight)
        if with_partners:
            order[variable], rank[variable] = by_value, short_ranks(by_value)
        if feature is None:
            return
        if column.categorical:
            binned = bin_levels(column, level_orders[variable], weight)
        else:
            rule = layout.edge_rules[feature]
            binned = bin_numbers(column, by_value, rule, weight, original.weight_eps)
        store(bins, feature, binned)
        bins.variable[feature] = variable
        bins.categorical[feature] = column.categorical
        bins.n_paths[feature] = layout.paths[feature]
        bins.missing[feature] = count_of(column.absent, weight)

    _for_each(one, range(len(columns)) if with_partners else layout.explained, rows)
    return bins, _partners(columns, order, rank) if with_partners else None


def may_follow(column: Column) -> bool:
    """Ranked by local effect, an identifier would turn connected paths into quantile paths."""
    if column.labels is None:
        return column.fault is None
    return len(column.labels) <= max(20, len(column.values) // 10)


def _partners(columns: list[Column], order: np.ndarray, rank: np.ndarray) -> Partners:
    allowed, rows = np.array([may_follow(column) for column in columns]), order.shape[1]
    unordered = np.flatnonzero([c.categorical and not c.ordered for c in columns] & allowed)
    level = np.array([columns[v].values for v in unordered], np.int32).reshape(-1, rows)
    donor = np.zeros((len(level), level.max(initial=0) + 1), np.int32)
    np.put_along_axis(donor, level, np.arange(rows, dtype=np.int32)[None], axis=1)
    by_row = shareable(rank.T.shape, rank.dtype)
    by_row[...] = rank.T
    return Partners(order, by_row, allowed, unordered.astype("i4"), level, donor)


def _empty_bins(features: int, rows: int, bins: int, floats: np.dtype) -> Bins:
    arrays: dict[str, np.ndarray] = {name: np.zeros(features, np.int32) for name in Bins._fields}
    arrays.update(
        donor=np.empty((features, bins + 1), np.int32),
        offset=np.empty((features, bins + 1), floats),
        bin=shareable((features, rows), np.int16),
        position=shareable((features, rows), floats),
        categorical=np.zeros(features, bool),
        smooth=np.zeros(features, bool),
        usable=np.ones(features, bool),
    )
    return Bins(**arrays)


def _warn_of_one_bin(bins: Bins, features: Sequence[Hashable]) -> None:
    single = [features[i] for i in np.flatnonzero((bins.n_bins == 1) & ~bins.categorical).tolist()]
    if single:
        _checks.warn(
            f"within_bin='midpoint' gives a main importance of 0 to a feature with one bin: "
            f"{_checks.listing(single)}. Use within_bin='linear', or list it in categorical."
        )
