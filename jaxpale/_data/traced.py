"""Prepare a traced array, such as a minibatch: the twin of `binning`, with fixed shapes."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxpale._ale import sorting
from jaxpale._ale.arrays import ratio, take
from jaxpale._ale.bins import Bins
from jaxpale._ale.candidates import Candidates, is_wide, ranks_of
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import Request
from jaxpale._data.sources import ArraySource
from jaxpale._data.weights import edge_ranks, in_units, plain_ranks
from jaxpale._placement import explicit_mesh, on_mesh


def prepare_traced(request: Request) -> Prepared:
    native = request.source.native
    is_array = isinstance(request.source, ArraySource) and native.dtype.kind != "b"
    if request.categorical or request.variables.groups or not is_array:
        raise ValueError(
            "X or sample_weight is traced, but frames, categorical columns and one_hot groups need "
            "concrete values. Call data = jaxpale.prepare(X, ...) outside jit, and pass data."
        )
    arrays = (native, request.weight)
    build = functools.partial(_build, request.explained, request.bins, request.paths(None))
    leaves = on_mesh(build, explicit_mesh(arrays))(*arrays)
    return Prepared.tree_unflatten(request.layout((None,) * len(request.explained)), leaves)


def _build(explained: tuple[int, ...], bins: int, paths: int, x: Any, weight: Any) -> Any:
    x, unit, usable = jnp.asarray(x), None, jnp.array(True)
    rows, width = x.shape
    if weight is not None:
        weight = lax.stop_gradient(jnp.asarray(weight, jnp.result_type(float)))
        usable = ((weight >= 0) & jnp.isfinite(weight)).all() & ((weight > 0).sum() > 1)
        weight, unit = in_units(weight, float(jnp.finfo(jnp.float32).eps))
        x = jnp.where((weight > 0)[:, None], x, x[jnp.argmax(weight)][None])
    shuffle = jnp.asarray(sorting.shuffled(rows), jnp.int32)
    order = lax.map(lambda column: sorting.sort(shuffle, column), lax.stop_gradient(x).T)
    variables = np.array(explained, np.int32)
    binned = bin_columns(x, order, variables, variables, weight, bins)
    binned = binned._replace(n_paths=binned.n_paths + paths, usable=binned.usable & usable)
    none = jnp.zeros((0, rows), jnp.int32)
    rank = ranks_of(order) if is_wide(width) else None
    candidates = Candidates(order, rank, jnp.ones(width, bool), none[:, 0], none, 1)
    return x, binned, candidates, weight, unit


def bin_columns(
    x: Array, order: Array, variables: Any, columns: Any, weight: Array | None, bins: int
) -> Bins:
    x = lax.stop_gradient(x)

    def one(job: tuple[Array, Array]) -> Bins:
        return _bin_column(x[:, job[1]], order[job[0]], job[0], weight, bins)

    return lax.map(one, (variables, columns))


def _bin_column(
    values: Array, order: Array, variable: Array, weight: Array | None, bins: int
) -> Bins:
    floats = jnp.result_type(float)
    missing = jnp.isnan(values) if weight is None else jnp.isnan(values) & (weight > 0)
    mass = jnp.where(missing, 0, jnp.ones(len(values), floats) if weight is None else weight)
    counted = mass > 0
    if weight is None:
        ranks = plain_ranks(
            counted.sum(dtype=jnp.int32), bins, jnp.arange(1, bins + 1, dtype=jnp.int32)
        )
    else:
        ranks = edge_ranks(take(mass, order), bins, float(jnp.finfo(floats).eps))
    donor = order[jnp.pad(ranks.astype(jnp.int32).clip(0), (1, 0))]

    # Move the distinct edges to the front, and repeat the last.
    is_new = values[donor[1:]] > values[donor[:-1]]
    n_bins = is_new.sum(dtype=jnp.int32)
    edge = jnp.cumulative_sum(is_new, dtype=jnp.int32, include_initial=True)
    donor = donor[
        jnp.searchsorted(edge, jnp.minimum(jnp.arange(bins + 1, dtype=jnp.int32), n_bins))
    ]
    edges = values[donor]

    def above(value: Array, base: Array) -> Array:
        if jnp.issubdtype(values.dtype, jnp.integer):
            unsigned = f"uint{8 * values.itemsize}"
            return (value.astype(unsigned) - base.astype(unsigned)).astype(floats)
        return value.astype(floats) - base.astype(floats)

    bin = jnp.searchsorted(edges[1:], values).astype(jnp.int32).clip(0, jnp.maximum(n_bins - 1, 0))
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
        mean_edge=jnp.searchsorted(offset, mean * (1 - 8 * jnp.finfo(floats).eps)).astype(
            jnp.int32
        ),
        missing=missing.sum(dtype=jnp.int32),
        variable=variable,
        categorical=jnp.array(False),
        usable=~jnp.isinf(values).any(),
    )
