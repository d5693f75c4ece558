"""Prepare arrays that are traced or on an accelerator: `binning` again, with fixed shapes."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpale._ale.bins import Bins
from jaxpale._ale.edges import EdgeRule, SortedColumn, is_smooth
from jaxpale._ale.partners import Partners, short_ranks
from jaxpale._data.matrix import narrowed
from jaxpale._data.packing import Matrices, Packing
from jaxpale._data.prepared import Layout, Prepared
from jaxpale._data.request import Request
from jaxpale._data.sources import ArraySource
from jaxpale._data.weights import in_units
from jaxpale._engine import control, sorting, tuning
from jaxpale._engine.arrays import Array, accumulate, counting, ratio, search, take
from jaxpale._engine.executors import Executor, Stage

BYTES_A_ROW = 128  # of scratch memory, while a column is sorted or binned


def prepare_traced(request: Request, executor: Executor) -> Prepared:
    if (
        request.categorical
        or request.variables.groups
        or not isinstance(request.source, ArraySource)
    ):
        raise ValueError(
            "X or sample_weight is traced, but frames, categorical columns and one_hot groups need "
            "concrete values. Call data = jaxpale.prepare(X, ...) outside jit, and pass data."
        )
    arrays = jax.tree.map(
        lambda a: narrowed(a) if isinstance(a, np.ndarray) else a, request.source.native
    )
    rules = tuple(request.edge_rule(variable) for variable in request.explained)
    layout = request.layout((None,) * len(rules), rules, Packing.of(arrays))
    stage = Stage(_build, layout)
    x, bins, partners, weight, unit = executor.fitted(
        lambda: executor.call(stage, arrays, request.weight)
    )
    return Prepared(x, bins, partners, weight, unit, _shown(request), layout)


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


def _build(layout: Layout, arrays: object, weight: Array | None) -> tuple[object, ...]:
    assert layout.packing is not None
    x, unit, usable = layout.packing.pack(arrays), None, jnp.array(True)
    if weight is not None:
        weight = lax.stop_gradient(jnp.asarray(weight, jnp.result_type(float)))
        usable = ((weight >= 0) & jnp.isfinite(weight)).all() & ((weight > 0).sum() > 1)
        weight, unit = in_units(weight, float(jnp.finfo(jnp.float32).eps))
        x = tuple(jnp.where((weight > 0)[:, None], m, m[jnp.argmax(weight)][None]) for m in x)
    partners = _sort_columns(layout, x, weight)
    bins = bin_features(
        layout, x, partners.order, weight, range(len(layout.paths)), layout.edge_rules
    )
    bins = bins._replace(n_paths=jnp.array(layout.paths, jnp.int32), usable=bins.usable & usable)
    return x, bins, partners, weight, unit


def _comparable(matrix: Array) -> jax.Array:
    return lax.stop_gradient(jnp.asarray(matrix, jnp.uint8 if matrix.dtype == bool else None))


def _sort_columns(layout: Layout, x: Matrices, weight: Array | None) -> Partners:
    assert layout.packing is not None
    shuffle = jnp.asarray(sorting.shuffled(layout.rows), jnp.int32)

    def one(values: Array) -> tuple[Array, Array]:
        order = sorting.sort(shuffle, values)
        if weight is not None:
            last = (weight <= 0).astype(jnp.int32)
            order = sorting.group(order[None], last, sorting.first_slots(last, 2))[0]
        return order, short_ranks(order)

    at_once = tuning.current().at_once(BYTES_A_ROW * layout.rows)
    parts = [control.for_each(one, _comparable(matrix).T, at_once) for matrix in x]
    order, rank = _in_order(parts, layout.packing.columns)
    none = jnp.zeros((0, layout.rows), jnp.int32)
    return Partners(order, rank.T, jnp.ones(len(order), bool), none[:, 0], none, none[:, :1])


def _in_order(
    parts: Sequence[control.T], indices: Sequence[Sequence[int] | np.ndarray]
) -> control.T:
    if len(parts) == 1:
        return parts[0]
    return control.entry(control.joined(parts), np.argsort(np.concatenate(indices)))


def bin_features(
    layout: Layout,
    x: Matrices,
    order: Array,
    weight: Array | None,
    features: Sequence[int],
    rules: Sequence[EdgeRule],
    bins: int | None = None,
) -> Bins:
    """The bins of some numeric features, each by its rule, padded to `bins` or to the most."""
    assert layout.packing is not None
    first_columns, groups = (
        layout.variables.first_columns,
        dict[tuple[int, EdgeRule], list[tuple[int, ...]]](),
    )
    for index, (feature, rule) in enumerate(zip(features, rules, strict=True)):
        variable = layout.explained[feature]
        matrix, place = layout.packing.locate(first_columns[variable])
        groups.setdefault((matrix, rule), []).append((index, variable, place))
    edges = (bins or max(shape.bins for shape in layout.shapes)) + 1

    def one(matrix: int, rule: EdgeRule, job: Array) -> Bins:
        values = _comparable(x[matrix])[:, job[2]]
        return _bin_column(values, take(order, job[1]), job[1], weight, rule, edges)

    at_once = tuning.current().at_once(BYTES_A_ROW * layout.rows)
    parts = [
        control.for_each(functools.partial(one, *kind), jnp.array(jobs, jnp.int32), at_once)
        for kind, jobs in groups.items()
    ]
    return _in_order(parts, [[job[0] for job in jobs] for jobs in groups.values()])


def _bin_column(
    values: Array, order: Array, variable: Array, weight: Array | None, rule: EdgeRule, length: int
) -> Bins:
    floats = jnp.result_type(float)
    missing = jnp.isnan(values) if weight is None else jnp.isnan(values) & (weight > 0)
    mass = jnp.where(missing, 0, jnp.ones(len(values), floats) if weight is None else weight)
    counted, eps = mass > 0, float(jnp.finfo(floats).eps)
    in_order = SortedColumn(
        take(values, order),
        None if weight is None else take(mass, order),
        counted.sum(dtype=jnp.int32),
        0.0 if weight is None else eps,
    )
    donor = take(order, rule.ranks(in_order))

    # Move the distinct edges to the front, and repeat the last.
    edge = accumulate((take(values, donor[1:]) > take(values, donor[:-1])).astype(jnp.int32))
    n_bins = edge[-1]
    donor = take(donor, search(edge, jnp.minimum(counting(length, edge), n_bins)))
    edges = take(values, donor)

    def above(value: Array, base: Array) -> Array:
        if jnp.issubdtype(values.dtype, jnp.integer):
            unsigned = f"uint{8 * values.itemsize}"
            return (value.astype(unsigned) - base.astype(unsigned)).astype(floats)
        return value.astype(floats) - base.astype(floats)

    bin = search(edges[1:], values).clip(0, jnp.maximum(n_bins - 1, 0))
    lower = take(edges, bin)
    position = ratio(above(values, lower), above(take(edges, bin + 1), lower))
    offset = jnp.nan_to_num(above(edges, edges[0]))
    mean = ratio(jnp.where(counted, mass * above(values, edges[0]), 0).sum(), mass.sum())
    return Bins(
        donor=donor,
        offset=offset,
        bin=jnp.where(counted, bin, -1).astype(jnp.int16),
        position=jnp.where(counted, jnp.nan_to_num(position), 0),
        n_bins=n_bins,
        n_paths=jnp.int32(0),
        mean_edge=search(offset, mean * (1 - 8 * eps)),
        missing=missing.sum(dtype=jnp.int32),
        variable=variable,
        categorical=jnp.array(False),
        smooth=jnp.asarray(is_smooth(in_order, rule.bins)),
        usable=~jnp.isinf(values).any(),
    )
