"""The table as a JAX model receives it, and what JAX's precision loses of it."""

from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpale._data.prepared import Prepared
from jaxpale._data.sources import ArraySource, Source

SAMPLE = 1_024


def as_numbers(
    source: Source, floats: Sequence[np.ndarray | None], rows: np.ndarray | slice, dtype: np.dtype
) -> PyTree:
    """Arrays in their own dtypes, and anything else as floats of `dtype`.

    `floats` has the columns of a table without text, and `rows` picks from the source.
    """

    def from_columns(columns: Sequence[np.ndarray | None]) -> np.ndarray:
        with np.errstate(over="ignore"):  # reported by the check of the model's predictions
            return np.stack([c[rows] for c in columns if c is not None], axis=1, dtype=dtype)

    if not isinstance(source, ArraySource):
        return from_columns(floats)
    leaves, structure = jax.tree.flatten(source.native)
    columns = [array.columns for array in source.arrays] or [range(len(floats))]
    return jax.tree.unflatten(
        structure,
        (
            from_columns(floats[own.start : own.stop]).reshape(-1, *leaf.shape[1:])
            if leaf.dtype.kind == "O"
            else leaf[rows]
            for leaf, own in zip(leaves, columns, strict=True)
        ),
    )


def narrowed(array: np.ndarray) -> np.ndarray:
    """In the dtype that JAX holds it in. Integers that do not fit become floats."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype != array.dtype and dtype.kind in "iu" and (array.astype(dtype) != array).any():
        dtype = jax.dtypes.canonicalize_dtype(float)
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(array, dtype)


def narrowed_columns(data: Prepared) -> dict[int, np.dtype]:
    """The columns that JAX holds in fewer bits than they came in, with the dtype that it uses."""
    packing = data.layout.packing
    if data.original is None or packing is None:
        return {}
    held = [packing.kinds[matrix] for matrix in packing.matrix_of_column]
    return {
        column: dtype
        for column, (values, dtype) in enumerate(zip(data.original.floats, held, strict=True))
        if values is not None and dtype.itemsize == 4 and not np.can_cast(values.dtype, dtype)
    }


def merged_columns(data: Prepared) -> tuple[Hashable, ...]:
    """The columns, explained or not, in which JAX's precision loses levels or many edges."""
    merged, variables = [], data.layout.variables
    for column, dtype in narrowed_columns(data).items():
        assert data.original is not None
        values = np.asarray(data.original.floats[column])
        is_levels = data.original.columns[variables.of_column[column]].categorical
        values = np.sort(values if is_levels else values[:: -(-len(values) // SAMPLE)])
        values = values[np.isfinite(values)]
        edges = np.unique(values if is_levels else values[:: max(len(values) // 32, 1)])
        with np.errstate(over="ignore"):
            rounded = np.unique(edges.astype(dtype))
        if np.isinf(rounded).any() or len(rounded) < len(edges) * (1 if is_levels else 0.75):
            merged.append(variables.column_names[column])
    return tuple(merged)
