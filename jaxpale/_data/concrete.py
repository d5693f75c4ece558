"""Prepare a table whose values are at hand."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpale import _checks
from jaxpale._ale.bins import Bins
from jaxpale._ale.candidates import Candidates, is_wide, short_ranks
from jaxpale._ale.sorting import shuffled
from jaxpale._data.binning import Binned, bin_levels, bin_numbers, padded, sorted_rows
from jaxpale._data.columns import Column
from jaxpale._data.levels import level_order
from jaxpale._data.matrix import matrix, merged_columns
from jaxpale._data.prepared import Original, Prepared
from jaxpale._data.request import Request
from jaxpale._data.sources import ArraySource
from jaxpale._data.variables import merge_groups
from jaxpale._data.weights import in_units
from jaxpale._tuning import CPU


def prepare_concrete(request: Request, with_candidates: bool) -> Prepared:
    rows, variables, explained = request.source.shape[0], request.variables, request.explained
    weight = unit = stand_in = None
    eps = 0.0
    if request.weight is not None:
        eps = float(np.finfo(request.weight.dtype).eps)
        weight, unit = in_units(request.weight.astype(float), eps)
        if not weight.all():
            # Rows that do not count may hold anything, so another row stands in for them.
            stand_in = np.where(weight > 0, np.arange(rows), weight.argmax())

    columns = _read_columns(request, stand_in)
    names = variables.column_names
    text = tuple(name for name, column in zip(names, columns, strict=True) if column.floats is None)
    x = None if text else matrix(request, columns, stand_in)
    merged = () if x is None else merged_columns(request, x.dtype, columns, weight, eps)
    columns = merge_groups(columns, variables)
    level_orders = {
        variable: _level_order(request, columns, variable, weight) for variable in explained
    }
    labels = tuple(_in_order(columns[v].labels, level_orders[v]) for v in explained)
    layout = request.layout(labels, text)

    floats = np.dtype(jax.dtypes.canonicalize_dtype(float))
    bins = _empty_bins(len(explained), rows, max(shape.bins for shape in layout.shapes), floats)
    order = np.empty((len(columns) if with_candidates else 0, rows), np.int32)
    shuffle = shuffled(rows)
    feature_of = {variable: feature for feature, variable in enumerate(explained)}

    def sort_and_bin(variable: int) -> None:
        column, feature = columns[variable], feature_of.get(variable)
        # An array's columns are views of it. Reading one out of order is faster from a copy.
        column = dataclasses.replace(column, values=np.ascontiguousarray(column.values))
        by_value = (
            sorted_rows(column, shuffle) if with_candidates or not column.categorical else shuffle
        )
        if with_candidates:
            order[variable] = by_value if _may_split(column) else shuffle
        if feature is None:
            return
        if (levels := level_orders[variable]) is None:
            binned = bin_numbers(column, by_value, request.bins, weight, eps)
        else:
            binned = bin_levels(column, levels, weight)
        store(bins, feature, binned)
        bins.variable[feature] = variable
        bins.categorical[feature] = column.categorical
        bins.n_paths[feature] = layout.paths[feature]
        bins.missing[feature] = np.count_nonzero(column.absent & (weight is None or weight > 0))

    _for_each(sort_and_bin, range(len(columns)) if with_candidates else explained, rows)
    if request.within_bin == "midpoint":
        _warn_of_one_bin(bins, layout.features)
    candidates = _candidates(columns, order) if with_candidates else None
    counted = (None, None) if weight is None else (weight.astype(floats), np.asarray(unit, floats))
    x, bins, candidates, counted = jax.device_put((x, bins, candidates, counted))
    original = Original(request.source, stand_in, columns, weight, eps, merged)
    return Prepared(x, bins, candidates, counted[0], counted[1], layout, original)


def store(bins: Any, feature: int, binned: Binned) -> None:
    """Write one feature into `Bins` made of NumPy arrays."""
    edges = bins.donor.shape[1]
    bins.donor[feature] = padded(binned.donor, edges)
    # Only ratios of offsets are taken of times, whose nanoseconds float32 can still hold.
    bins.offset[feature] = padded(binned.offset, edges).clip(
        max=np.finfo(bins.offset.dtype).max / 4
    )
    bins.bin[feature], bins.position[feature] = binned.bin, binned.position
    bins.n_bins[feature], bins.mean_edge[feature] = len(binned.donor) - 1, binned.mean_edge


def _for_each(work: Callable[[int], Any], items: Sequence[int], rows: int) -> list[Any]:
    if rows < 50_000:  # threads would mostly wait for the interpreter lock
        return [work(item) for item in items]
    with ThreadPoolExecutor(CPU.threads) as pool:
        return list(pool.map(work, items))


def _read_columns(request: Request, stand_in: np.ndarray | None) -> list[Column]:
    variables = request.variables

    def read(index: int) -> Column:
        name = variables.column_names[index]
        categorical = variables.of_column[index] in request.categorical
        column = request.source.column(index, name, categorical)
        column = column if stand_in is None else column.at(stand_in)
        if column.floats is not None and (infinite := np.isinf(column.floats)).any():
            raise ValueError(
                f"Column {name!r} is infinite in {np.count_nonzero(infinite):,} rows, first in row "
                f"{infinite.argmax()}. Replace those values with finite ones or with NaN, or drop "
                "the rows."
            )
        return column

    rows, width = request.source.shape
    # Frames are not safe to read from several threads.
    return _for_each(read, range(width), rows if isinstance(request.source, ArraySource) else 0)


def _level_order(
    request: Request, columns: list[Column], variable: int, weight: np.ndarray | None
) -> np.ndarray | None:
    labels = columns[variable].labels
    if labels is None:
        return None
    if len(labels) > _checks.MAX_LEVELS:
        raise ValueError(
            f"Feature {request.variables.names[variable]!r} has {len(labels):,} levels, over the "
            f"limit of {_checks.MAX_LEVELS:,}. If it is an identifier, leave it out of features; "
            "the model will still receive it."
        )
    return level_order(columns[variable], columns[:variable] + columns[variable + 1 :], weight)


def _in_order(labels: Any, order: np.ndarray | None) -> tuple[Any, ...] | None:
    return None if order is None else tuple(labels[code] for code in order)


def _may_split(column: Column) -> bool:
    """Ranked by local effect, an identifier would turn connected paths into quantile paths."""
    return column.labels is None or len(column.labels) <= max(20, len(column.values) // 10)


def _candidates(columns: list[Column], order: Any) -> Candidates:
    rank: Any = None
    if is_wide(len(columns)):
        rank = np.empty(order.shape, np.uint16)
        np.put_along_axis(rank, order, short_ranks(order.shape[1], np)[None], axis=1)
        rank = np.ascontiguousarray(rank.T)
    allowed: Any = np.array([_may_split(column) for column in columns])
    ranked = np.flatnonzero([c.categorical and not c.ordered for c in columns] & allowed)
    level: Any = np.array([columns[v].values for v in ranked], np.int32).reshape(-1, order.shape[1])
    unordered: Any = ranked.astype(np.int32)
    return Candidates(order, rank, allowed, unordered, level, int(level.max(initial=0)) + 1)


def _empty_bins(features: int, rows: int, bins: int, floats: np.dtype) -> Any:
    arrays: dict[str, Any] = {name: np.zeros(features, np.int32) for name in Bins._fields}
    arrays.update(
        donor=np.empty((features, bins + 1), np.int32),
        offset=np.empty((features, bins + 1), floats),
        bin=np.empty((features, rows), np.int16),
        position=np.empty((features, rows), floats),
        categorical=np.zeros(features, bool),
        usable=np.ones(features, bool),
    )
    return Bins(**arrays)


def _warn_of_one_bin(bins: Any, features: Sequence[Hashable]) -> None:
    single = [
        features[int(index)] for index in np.flatnonzero((bins.n_bins == 1) & ~bins.categorical)
    ]
    if single:
        _checks.warn(
            f"within_bin='midpoint' gives a main importance of 0 to a feature with one bin: "
            f"{_checks.listing(single)}. Use within_bin='linear', or list it in categorical."
        )
