"""The targets, checked, as numbers beside the model's outputs."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpale import _checks
from jaxpale._data.columns import read_array_column
from jaxpale._data.per_row import read_per_row
from jaxpale._data.prepared import Prepared
from jaxpale._engine.devices import is_traced
from jaxpale._engine.ops import Array, namespace
from jaxpale._models.backends import Facts

FAR_OUTSIDE = 0.25  # of the labels' variance


def read_targets(y: Any, data: Prepared) -> Array:
    y = read_per_row("y", y, data.layout.rows, data.original and data.original.source)
    if is_traced(y):
        return y
    for values in y.reshape(len(y), -1).T:
        column = read_array_column("y", np.asarray(values), categorical=False)
        if (bad := column.absent | ~np.isfinite(column.sortable)).any():
            raise ValueError(
                f"y has missing or infinite values, first in row {bad.argmax()}. Drop those rows "
                "from X and y."
            )
    return y


def as_numbers(y: Array, facts: Facts, are_labels: bool) -> Float[Array, "rows outputs"]:
    """Labels become indicators. A classifier's own are known as such."""
    outputs, y = len(facts.outputs), y[:, 0] if y.shape[1:] == (1,) else y
    has_names = bool(facts.classes) or outputs > 1 or y.dtype.kind in "OUS"
    if y.ndim == 1 and has_names and (are_labels or _are_among(y, facts.classes)):
        return _indicators(y, facts)
    if y.shape != (len(y), outputs) and (y.ndim > 1 or outputs > 1):
        raise ValueError(
            f"y has shape {y.shape}, but the model gives {outputs} output(s) for {len(y):,} rows. "
            "Pass one target for each, or for class numbers a loss such as 'cross_entropy'."
        )
    try:
        numbers = y.astype(float).reshape(len(y), -1)
    except (TypeError, ValueError):
        raise TypeError(f"y has dtype {y.dtype}. Pass numbers, or a classifier's labels.") from None
    if are_labels and not is_traced(y) and not 0 <= numbers.min() <= numbers.max() <= 1:
        raise ValueError("y has labels other than 0 and 1. Pass y == label, for the model's class.")
    return numbers


def _are_among(y: Array, labels: tuple[Any, ...] | None) -> bool:
    return labels is not None and not is_traced(y) and set(y.tolist()) <= set(labels)


def _indicators(y: Array, facts: Facts) -> Array:
    numbered = tuple(range(len(facts.outputs)))
    known = facts.classes or (facts.outputs if _are_among(y, facts.outputs) else numbered)
    chosen = facts.class_of_output or known
    # One class of several stands against all the others.
    allowed = known if len(chosen) == 1 else chosen
    if not is_traced(y) and not _are_among(y, allowed):
        unknown = next(label for label in y.tolist() if label not in allowed)
        raise ValueError(
            f"y holds the label {unknown!r}, but the model's are {_checks.listing(allowed)}. Pass "
            "labels as the model has them, or drop those rows."
        )
    return namespace(y).stack([y == label for label in chosen], axis=1).astype(float)


def refuse_logits_against_labels(predicted: Array, targets: Array, remedy: str = "") -> None:
    """A linear model of 0 and 1 strays only a little outside them."""
    if is_traced((predicted, targets)) or not np.isin(targets, (0, 1)).all():
        return
    outside = np.nan_to_num(predicted - np.clip(predicted, 0, 1))
    if np.mean(outside**2) > FAR_OUTSIDE * np.var(targets, axis=0).mean() > 0:
        raise ValueError(
            "y holds labels of 0 and 1, but the predictions lie far outside that range, as logits "
            f"do. Pass {remedy}link='sigmoid' or link='softmax'."
        )
