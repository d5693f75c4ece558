"""Sort and bin a table: with NumPy if its values are at hand, and otherwise in fixed shapes."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._ale.bins import Bins
from jaxpale._ale.edges import EdgeRule
from jaxpale._data.binning import bin_column, bin_levels, bin_numbers, sorted_rows_of
from jaxpale._data.carried import are_tied, have_copies, have_thin_bins, marked
from jaxpale._data.columns import UNREAD, Column, read_array_column
from jaxpale._data.display import shown_column
from jaxpale._data.encodings import Knots
from jaxpale._data.inspection import check_columns
from jaxpale._data.levels import level_order, may_follow, with_ranked_levels
from jaxpale._data.packing import Matrices, Packing, as_numbers, narrowed
from jaxpale._data.prepared import Labels, Layout, Original, Prepared
from jaxpale._data.request import Request, in_units
from jaxpale._data.scoring import (
    by_rows,
    comparable,
    empty_scores,
    joined_in_order,
    score_columns,
    score_matrices,
    write_scores,
)
from jaxpale._data.sources import ArraySource
from jaxpale._engine.devices import cores, is_traced
from jaxpale._engine.numpy_engine import THREADS, in_threads
from jaxpale._engine.ops import Array, for_each, namespace, stop_gradient
from jaxpale._engine.protocol import Engine
from jaxpale._engine.sorting import shuffled
from jaxpale._plans.carrying import is_tied
from jaxpale._plans.scores import SAMPLE, ScoredTable, Scores

T = TypeVar("T")


def prepare_concrete(request: Request, with_scores: bool) -> Prepared:
    floats = np.dtype(jax.dtypes.canonicalize_dtype(float))
    original, unit = read_original(request, range(request.source.shape[1]))
    columns, weight, explained = original.columns, original.weight, request.explained
    levelled = [v for v in explained if columns[v].categorical]
    orders = {v: level_order(columns, v, weight, request.level_rule == "paper") for v in levelled}
    labels = tuple(_in_order(original.shown[v].labels, orders.get(v)) for v in explained)
    rules = {v: request.edge_rule(v, columns[v]) for v in sorted({*explained, *request.own_bins})}
    names = request.variables.column_names
    text = tuple(
        name for name, floats in zip(names, original.floats, strict=True) if floats is None
    )
    x, packing = (None, None) if text else as_matrices(original)
    edge_rules = tuple(rules[v] for v in explained)
    layout = request.layout(labels, edge_rules, packing, text, columns)
    bins, scored = _sort_and_bin(layout, original, orders, with_scores)
    layout, scored = _with_carried_curves(layout, original, orders, bins, scored)
    if request.within_bin == "midpoint" and request.level_rule != "paper":
        _refuse_one_bin(bins, layout.features)
    shown = _shown_numbers(request, original)
    counted = (None, None) if weight is None else (weight.astype(floats), np.asarray(unit, floats))
    return Prepared(x, bins, scored, counted[0], counted[1], shown, layout, original)


def _shown_numbers(request: Request, original: Original) -> dict[int, Array]:
    """By feature, those that no column holds. JAX has no times, so those are left out."""
    numbers, derived = {}, request.variables.derived
    for feature, variable in enumerate(request.explained):
        column, shown = original.columns[variable], original.shown[variable]
        if variable in derived and not column.categorical:
            numbers[feature] = narrowed(np.where(column.missing, np.nan, column.values))
        elif shown is not column and not shown.categorical and shown.values.dtype.kind in "iuf":
            numbers[feature] = narrowed(shown.values)
    return numbers


def _for_each(work: Callable[[int], T], items: Sequence[int], rows: int) -> list[T]:
    # On a short table, threads would mostly wait for the interpreter lock.
    return list(in_threads(work, items, min(THREADS, cores()) if rows >= 50_000 else 1))


def read_original(request: Request, chosen: Sequence[int]) -> tuple[Original, Any]:
    """The chosen columns, checked, and the unit of the weights."""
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
    found = _for_each(read, chosen, rows if isinstance(request.source, ArraySource) else 0)
    by_column = [UNREAD] * width
    for index, column in zip(chosen, found, strict=True):
        by_column[index] = column
    counted = np.arange(rows) if stand_in is None else stand_in
    columns = _by_variable(request, by_column, counted)
    check_columns(columns, variables, request.explained)
    shown = list(columns)
    for variable, reader in request.display.items():
        name = variables.names[variable]
        shown[variable] = shown_column(name, columns[variable], reader, counted)
    floats = [column.floats for column in by_column]
    return Original(
        request.source, stand_in, columns, shown, floats, weight, eps, request.apart
    ), unit


def _by_variable(request: Request, by_column: list[Column], counted: np.ndarray) -> list[Column]:
    variables = request.variables
    columns = dict(zip(variables.of_column, by_column, strict=True))
    for variable in variables.joined:
        categorical = variable in request.categorical
        if variable in request.display and isinstance(
            dict(variables.encodings).get(variable), Knots
        ):
            shown = request.display[variable](False)
            values = np.where(shown.missing, np.nan, shown.sortable)[counted]
            columns[variable] = read_array_column(variables.names[variable], values, categorical)
        else:
            parts = [by_column[column] for column in variables.columns(variable)]
            columns[variable] = variables.merged(variable, parts, categorical)
    return list(columns.values())


def as_matrices(original: Original) -> tuple[Matrices, Packing]:
    floats = np.dtype(jax.dtypes.canonicalize_dtype(float))
    rows = slice(None) if original.stand_in is None else original.stand_in
    arrays = jax.tree.map(narrowed, as_numbers(original.source, original.floats, rows, floats))
    packing = Packing.of(arrays)
    return packing.pack(arrays), packing


def _in_order(labels: Labels, order: np.ndarray | None) -> Labels:
    return None if labels is None or order is None else tuple(labels[code] for code in order)


def _sort_and_bin(
    layout: Layout, original: Original, level_orders: dict[int, np.ndarray], with_scores: bool
) -> tuple[Bins, ScoredTable | None]:
    columns, weight, rows = original.columns, original.weight, layout.rows
    edges = max(shape.bins for shape in layout.shapes) + 1
    feature_of = {variable: feature for feature, variable in enumerate(layout.explained)}
    # Written in place, as a stack of the features' own would hold a long table twice.
    constant = Column(np.zeros(rows, int), np.zeros(rows, bool))
    nothing = bin_levels(constant, np.arange(1), None, edges)
    bins = Bins(*(np.empty((len(feature_of), *leaf.shape), leaf.dtype) for leaf in nothing))
    scores = empty_scores(len(columns) * with_scores, rows)
    ranked_columns = with_ranked_levels(columns, weight, level_orders) if with_scores else columns

    def one(variable: int) -> None:
        column, feature = columns[variable], feature_of.get(variable)
        # An array's columns are views of it. Reading one out of order is faster from a copy.
        column = dataclasses.replace(column, values=np.ascontiguousarray(column.values))
        ranked = ranked_columns[variable] if column.categorical else column
        if with_scores or not column.categorical:
            order = sorted_rows_of(ranked, weight)
        if with_scores:
            write_scores(scores, variable, ranked, order, weight)
        if feature is None:
            return
        if column.categorical:
            binned = bin_levels(column, level_orders[variable], weight, edges)
        else:
            rule, eps = layout.edge_rules[feature], original.weight_eps
            binned = bin_column(column, order, weight, eps, rule, edges, layout.with_spurs)
        for stacked, leaf in zip(bins, binned, strict=True):
            stacked[feature] = leaf

    _for_each(one, range(len(columns)) if with_scores else layout.explained, rows)
    return layout.numbered(bins), _scored_table(columns, by_rows(scores)) if with_scores else None


def _with_carried_curves(
    layout: Layout,
    original: Original,
    level_orders: dict[int, np.ndarray],
    bins: Bins,
    scored: ScoredTable | None,
) -> tuple[Layout, ScoredTable | None]:
    """The table is scored now, if it was not and guides or the test for copies need that."""
    if layout.level_rule == "paper":
        return layout, scored
    columns, weight, rows = original.columns, original.weight, shuffled(layout.rows)
    rows = (rows if weight is None else rows[weight[rows] > 0])[:SAMPLE]

    def can_have_copies(column: Column) -> bool:
        values = column.sortable[rows][~column.missing[rows]]
        return not column.categorical and bool(is_tied(np.unique(values).size, len(values)))

    is_thin = have_thin_bins(layout, bins, weight)
    is_open = [
        not thin and can_have_copies(columns[v])
        for v, thin in zip(layout.explained, is_thin, strict=True)
    ]
    needs_scores = any(is_open) or is_thin.any() or any(s.has_many_levels for s in layout.shapes)
    if scored is None and needs_scores:
        ranked = with_ranked_levels(columns, weight, level_orders)
        scored = _scored_table(columns, score_columns(ranked, weight))
    if scored is not None and any(is_open):
        is_open = have_copies(scored, weight, layout.explained, is_open)
    return marked(layout, is_thin, is_open), scored


def _scored_table(columns: list[Column], scores: Scores) -> ScoredTable:
    allowed, rows = np.array([may_follow(column) for column in columns]), len(columns[0].values)
    unordered = np.flatnonzero([c.categorical and not c.ordered for c in columns] & allowed)
    level = np.array([columns[v].values for v in unordered], np.int32).reshape(-1, rows)
    donor = np.zeros((len(level), level.max(initial=0) + 1), np.int32)
    np.put_along_axis(donor, level, np.arange(rows, dtype=np.int32)[None], axis=1)
    return ScoredTable.of(scores, allowed, unordered.astype("i4"), level, donor)


def _refuse_one_bin(bins: Bins, features: Sequence[Hashable]) -> None:
    single = [features[i] for i in np.flatnonzero((bins.n_bins == 1) & ~bins.categorical).tolist()]
    if single:
        raise ValueError(
            f"within_bin='midpoint' gives a main importance of 0 to a feature with one bin: "
            f"{_checks.listing(single)}. Use within_bin='linear', or list it in categorical."
        )


def require_plain_numbers(request: Request) -> None:
    has_levels = request.categorical or request.variables.joined
    if has_levels or not isinstance(request.source, ArraySource):
        raise ValueError(
            "X or sample_weight is traced, but frames, categorical columns, one_hot and encoded "
            "need concrete values. Call data = jaxpale.prepare(X, ...) outside jit, and pass data."
        )


def prepare_traced(request: Request, engine: Engine, with_guides: bool) -> Prepared:
    require_plain_numbers(request)
    arrays = jax.tree.map(narrowed, request.source.native)
    rules = tuple(request.edge_rule(variable) for variable in request.explained)
    layout = request.layout((None,) * len(rules), rules, Packing.of(arrays))
    x, bins, scored, weight, unit = engine.compute(_build, arrays, request.weight, layout=layout)
    if not is_traced(bins):
        found = engine.compute(_thin_and_tied, bins, scored.scores, weight, layout=layout)
        layout = marked(layout, *engine.fetch(found))
    elif with_guides:  # which cost nothing more, so the program can decide
        layout = marked(layout, [False] * len(rules), [True] * len(rules))
    return Prepared(x, bins, scored, weight, unit, _shown(request), layout)


def _thin_and_tied(bins: Bins, scores: Scores, weight: Array | None, layout: Layout) -> Any:
    return have_thin_bins(layout, bins, weight), are_tied(scores, bins.variable)


def _shown(request: Request) -> dict[int, Array]:
    shown: dict[int, Array] = {}
    for feature, variable in enumerate(request.explained):
        if variable in request.display:
            column = request.display[variable](False)
            if column.categorical or column.floats is None:
                raise ValueError(
                    f"X is traced, so display can only give numbers, but it has labels or times "
                    f"for {request.variables.names[variable]!r}. Call jaxpale.prepare outside jit."
                )
            shown[feature] = narrowed(column.floats)
    return shown


def _build(arrays: object, weight: Array | None, layout: Layout) -> tuple[Any, ...]:
    assert layout.packing is not None
    x, unit, usable = layout.packing.pack(arrays), None, jnp.array(True)
    if weight is not None:
        weight = stop_gradient(jnp.asarray(weight, float))
        usable = ((weight >= 0) & jnp.isfinite(weight)).all() & ((weight > 0).sum() > 1)
        weight, unit = in_units(weight, float(jnp.finfo(jnp.float32).eps))
        x = tuple(jnp.where((weight > 0)[:, None], m, m[jnp.argmax(weight)]) for m in x)
    scores, edges = score_matrices(x, weight, layout), max(s.bins for s in layout.shapes) + 1
    none = jnp.zeros((0, layout.rows), np.int32)
    scored = ScoredTable.of(
        scores, jnp.ones(len(scores.count), bool), none[:, 0], none, none[:, :1]
    )
    rules = dict(enumerate(layout.edge_rules))
    bins = bin_features(layout, x, scores.order, weight, rules, edges, layout.with_spurs)
    bins = jax.tree.map(jnp.asarray, layout.numbered(bins._replace(usable=bins.usable & usable)))
    return x, bins, scored, weight, unit


def bin_features(
    layout: Layout,
    x: Matrices,
    order: Array,
    weight: Array | None,
    rules: dict[int, EdgeRule],
    edges: int,
    with_spurs: bool,
    shown: Mapping[int, Array] = MappingProxyType({}),
) -> Bins:
    """The bins of some numeric features, each by its rule. `shown` has the derived ones' values."""
    assert layout.packing is not None
    xp, first_columns = namespace(order), layout.variables.first_columns
    eps = 0.0 if weight is None else float(jnp.finfo(weight.dtype).eps)
    alike: dict[tuple[int, EdgeRule], list[tuple[int, int, int]]] = {}
    for feature, rule in rules.items():
        variable = layout.explained[feature]
        matrix, place = layout.packing.locate(first_columns[variable])
        if variable in layout.variables.derived:
            matrix, place, x = len(x), 0, (*x, shown[feature][:, None])
        alike.setdefault((matrix, rule), []).append((feature, variable, place))

    def one(matrix: int, rule: EdgeRule, job: Array) -> Bins:
        values, rising = comparable(x[matrix])[:, job[2]], order[job[1]]
        return bin_numbers(values, xp.isnan(values), rising, weight, eps, rule, edges, with_spurs)

    parts = [
        for_each(functools.partial(one, *kind), xp.array(jobs), layout.rows)
        for kind, jobs in alike.items()
    ]
    return joined_in_order(parts, [[job[0] for job in jobs] for jobs in alike.values()])
