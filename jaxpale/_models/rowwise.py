"""A row's prediction must not depend on its batch, as it does in training mode.

Each half of some rows is predicted again without the other. Whichever row decides a statistic of
the batch, such as its maximum, one half lacks it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._data.packing import Matrices
from jaxpale._engine.ops import Array, namespace, stop_gradient
from jaxpale._models.probes import PROBE_ROWS
from jaxpale._models.program import Program


def check_rows_are_treated_alone(
    predict: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, sample: np.ndarray, dtype: Any
) -> None:
    """`predict` takes places in `rows`, and `sample` has the predictions for all of them."""
    for places in _halves(rows):
        if _has_changed(sample.astype(float), predict(places), places, dtype):
            raise ValueError(
                "The model's prediction for a row depends on the other rows in its batch, or "
                "is random. Put BatchNorm and Dropout in eval mode, and use no statistic of "
                "the batch."
            )


def nan_unless_treated_alone(
    program: Program, weights: list[Array], x: Matrices, batch: int, dtype: Any
) -> Array:
    """The same check inside a trace, which cannot raise. It gives 0 if the model passes."""
    rows = np.resize(np.linspace(0, len(x[0]) - 1, PROBE_ROWS).astype(np.int32), batch)
    halves = _halves(rows)
    batches = np.array([rows, *(rows[places] for places in halves)])
    weights, tables = stop_gradient((weights, [matrix[batches] for matrix in x]))
    sample, *others = jax.lax.map(lambda table: program(weights, table), tables)
    changed = [_has_changed(sample, *both, dtype) for both in zip(others, halves, strict=True)]
    return jnp.where(jnp.array(changed).any(), np.nan, 0).astype(sample.dtype)


def _halves(rows: np.ndarray) -> list[np.ndarray]:
    """Places in `rows`, repeated to as many."""
    side = np.unique(rows, return_inverse=True)[1] % 2
    halves = (np.flatnonzero(side == which)[::-1] for which in (0, 1))
    return [np.resize(half, len(rows)) for half in halves if len(half)]


@np.errstate(invalid="ignore")
def _has_changed(sample: Array, again: Array, places: np.ndarray, dtype: Any) -> Any:
    xp = namespace(sample)
    finite = xp.where(xp.isfinite(sample), sample, 0)
    away = xp.abs(finite - xp.median(finite, axis=0, keepdims=True))
    usual = 0.01 * finite[:PROBE_ROWS].std(0, keepdims=True)
    slack = usual + 1e-3 * away + 4 * float(jnp.finfo(dtype).eps) * xp.abs(finite)
    return (xp.abs(again - sample[places]) > slack[places]).any()
