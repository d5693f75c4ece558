"""Sample weights: their checks and their scale."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from narwhals.stable.v2.dependencies import is_pandas_dataframe, is_pandas_series

from jaxpale import _checks
from jaxpale._data.sources import Source, per_row
from jaxpale._engine.arrays import Array, namespace
from jaxpale._engine.placement import is_traced, to_host


def read_weights(sample_weight: Any, source: Source) -> Array:
    """A traced array, or else a checked NumPy array of floats."""
    weight = sample_weight if is_traced(sample_weight) else to_host(sample_weight)
    weight, rows = per_row(weight, source), source.shape[0]
    if weight.shape != (rows,):
        raise ValueError(
            f"sample_weight has shape {weight.shape}, but X has {rows:,} rows. Pass one weight "
            "for each row."
        )
    if is_traced(weight):
        return weight.astype(jnp.result_type(float))
    try:
        weight = weight if weight.dtype == np.float32 else weight.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"sample_weight has dtype {weight.dtype}. Pass numbers.") from None
    for bad, kind in ((~np.isfinite(weight), "missing or infinite"), (weight < 0, "negative")):
        if bad.any():
            raise ValueError(
                f"sample_weight is {kind} in {np.count_nonzero(bad):,} rows, first in row "
                f"{bad.argmax()}. Pass finite weights of 0 or more."
            )
    if np.count_nonzero(weight) < 2:
        raise ValueError("sample_weight is positive in fewer than two rows. Give more rows weight.")
    if _is_in_another_order(sample_weight, source.native):
        _checks.warn(
            "sample_weight has the index of X in another order, but weights are matched to rows "
            "by position. Pass sample_weight.loc[X.index], or an array if the order is right."
        )
    return weight


def _is_in_another_order(series: Any, frame: Any) -> bool:
    if not (is_pandas_series(series) and is_pandas_dataframe(frame)):
        return False
    own, other = series.index, frame.index
    return not own.equals(other) and own.is_unique and set(own) == set(other)


def in_units(weight: Array, eps: float) -> tuple[Array, Array]:
    """Weights in units of the smallest, and that unit. `eps` is the precision they came in.

    Weights such as 0.1 and 0.3 become whole numbers, whose sums are exact.
    """
    xp = namespace(weight)
    unit = xp.maximum(xp.where(weight > 0, weight, xp.inf).min(), weight.max() / 2**20)
    scaled = weight / unit
    whole = xp.round(scaled)
    return xp.where(abs(scaled - whole) <= 4 * eps * scaled, whole, scaled), unit
