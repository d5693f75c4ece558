"""The table as a JAX model receives it, and what that array's precision loses."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxpale._data.binning import quantile_ranks
from jaxpale._data.columns import Column
from jaxpale._data.request import Request
from jaxpale._data.sources import ArraySource


def matrix(request: Request, columns: list[Column], stand_in: np.ndarray | None) -> np.ndarray:
    """An array in its own dtype, and anything else as floats."""
    native = request.source.native
    with np.errstate(over="ignore"):  # reported by `merged_columns`
        if isinstance(request.source, ArraySource) and native.dtype.kind != "O":
            dtype = jax.dtypes.canonicalize_dtype(native.dtype)
            if dtype.kind in "iu" and (native.astype(dtype) != native).any():
                dtype = jax.dtypes.canonicalize_dtype(float)
            return np.asarray(native if stand_in is None else native[stand_in], dtype)
        floats: list[Any] = [column.floats for column in columns]
        return np.stack(floats, axis=1, dtype=jax.dtypes.canonicalize_dtype(float))


def merged_columns(
    request: Request, dtype: np.dtype, columns: list[Column], weight: np.ndarray | None, eps: float
) -> tuple[Hashable, ...]:
    """The columns, explained or not, in which `dtype` cannot tell two levels or edges apart."""
    merged = []
    for name, column in zip(request.variables.column_names, columns, strict=True):
        assert column.floats is not None
        if dtype.itemsize < 4 or column.floats.dtype == dtype:
            continue
        counted = ~column.absent & (weight is None or weight > 0)
        values, mass = column.floats[counted], None
        if len(values) and not column.categorical:
            if weight is not None:
                mass = weight[counted][np.argsort(values)]
            values = np.sort(values)[quantile_ranks(len(values), request.bins, mass, eps)]
        with np.errstate(over="ignore"):
            rounded = np.unique(values.astype(dtype))
        if np.isinf(rounded).any() or len(rounded) < len(np.unique(values)):
            merged.append(name)
    return tuple(merged)
