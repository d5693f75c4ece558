"""Try a model on a few rows, and explain the usual ways in which it fails."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._data.prepared import Prepared
from jaxpale._models.adapt import Adapted
from jaxpale._models.predictions import PredictionError
from jaxpale._models.program import Program

PROBE_ROWS = 16
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def size(data: Prepared, batch_size: int | None) -> int:
    count = min(PROBE_ROWS, batch_size or PROBE_ROWS)
    # With as many rows as columns, a model of one row would seem to return the right shape.
    return count - 1 if 1 < count == len(data.layout.variables.of_column) else count


def rows(data: Prepared, batch_size: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Rows from all over the table, and a pick of them that puts each in other company."""
    count = size(data, batch_size)
    spread = np.linspace(0, data.layout.rows - 1, count).astype(np.int32)
    return spread, np.maximum(count // 2 - np.arange(count, dtype=np.int32), 0)


@functools.partial(jax.jit, static_argnums=0)
def predict(program: Program, weights: list[Any], x: Any, rows: Any) -> Any:
    return program(weights, x[rows])


def explain(error: Exception, adapted: Adapted, table: jax.ShapeDtypeStruct) -> None:
    """Add the remedy to a model's own error, for the usual causes."""
    if type(error).__module__.startswith("flax"):
        error.add_note(
            "jaxpale needs a model that changes no state and draws no random numbers. Pass an nnx "
            "module itself and not a function that calls it, or put the model in eval mode."
        )
    elif isinstance(error, NEEDS_VALUES):
        error.add_note("JAX cannot trace this model. Outside jit, backend='host' can run it.")
    elif _takes_one_row(adapted, table):
        raise PredictionError(
            "The model seems to take one row, but jaxpale calls it with a batch of rows. Pass "
            "jax.vmap(model)."
        ) from error


def _takes_one_row(adapted: Adapted, table: jax.ShapeDtypeStruct) -> bool:
    row = jax.ShapeDtypeStruct(table.shape[1:], table.dtype)
    try:
        found = jax.eval_shape(lambda row: adapted.function(row), row)
    except Exception:
        return False
    return getattr(found, "ndim", 2) < 2


def warn_of_batch_dependence(first: Any, again: Any, pick: np.ndarray, dtype: Any) -> None:
    first, again = first.astype(float), again.astype(float)
    if np.isfinite(first).all() and np.isfinite(again).all():
        rounding = 4 * float(jnp.finfo(dtype).eps) * np.abs(first).max(0)
        if (np.abs(first[pick] - again).max(0) > rounding + 0.01 * first.std(0)).any():
            _checks.warn(
                "The model's prediction for a row depends on the other rows in its batch, or is "
                "random, so these results mean little. Put BatchNorm and Dropout in eval mode, and "
                "use no statistic of the batch."
            )
