"""The losses. Each takes predictions by row and output, on the scale on which steps add up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpale import _checks
from jaxpale._engine.devices import is_traced, to_host
from jaxpale._engine.ops import Array, namespace
from jaxpale._loss import targets
from jaxpale._models.backends import Facts

NAMES = ("squared_error", "absolute_error", "log_loss", "cross_entropy")
HIGHEST_FLOOR = 0.01


class Loss(NamedTuple):
    name: str
    of_rows: Callable[[Float[Array, "some outputs"], Int[Array, " some"]], Float[Array, " some"]]
    floor: Array | None = None  # if it is of probabilities, whose logarithms are accumulated


def check_loss(loss: Any) -> None:
    if loss is not None and not callable(loss):
        _checks.check_choice("loss", loss, NAMES)


def choose_loss(loss: Any, y: Array, predicted: Float[Array, "outputs rows"], facts: Facts) -> Loss:
    xp = namespace(predicted, y)
    if callable(loss):
        name = getattr(loss, "__name__", "loss").replace("<lambda>", "loss")
        return Loss(name, _own(loss, y, xp))
    name = loss or _default(facts, y)
    numbers = xp.asarray(targets.as_numbers(y, facts, are_labels=name in NAMES[2:]))
    if name in NAMES[:2]:
        targets.refuse_logits_against_labels(predicted.T, numbers, "loss='cross_entropy', ")
        size = xp.square if name == "squared_error" else xp.abs
        return Loss(name, lambda values, rows: size(values - numbers[rows]).sum(1))
    shares = with_complement(numbers.T).T

    def cross_entropy(logits: Array, rows: Array) -> Array:
        logits = xp.pad(logits, [(0, 0), (int(logits.shape[1] == 1), 0)])
        logits = logits - logits.max(1, keepdims=True)
        return (shares[rows] * (xp.log(xp.exp(logits).sum(1, keepdims=True)) - logits)).sum(1)

    return Loss(name, cross_entropy, _floor(predicted) if name == "log_loss" else None)


def _default(facts: Facts, y: Array) -> str:
    if facts.classes is not None:
        return "log_loss" if facts.link is None else "cross_entropy"
    return "log_loss" if facts.link == "softmax" and y.ndim == 1 else "squared_error"


def with_complement(shares: Float[Array, "outputs ..."]) -> Array:
    """A lone probability is that of the second of two classes."""
    return namespace(shares).concatenate([1 - shares, shares]) if len(shares) == 1 else shares


def _floor(predicted: Array) -> Array:
    """Half the least positive probability on the table, but at most 0.01."""
    xp, shares = namespace(predicted), with_complement(predicted)
    if not is_traced(predicted) and np.nanmin(shares) < -1e-6:
        raise ValueError(
            "loss='log_loss' needs probabilities, but the predictions are not all from 0 to 1. "
            "For logits, pass loss='cross_entropy'."
        )
    return xp.clip(xp.where(shares > 0, shares, 1).min() / 2, 1e-37, HIGHEST_FLOOR)


def _own(loss: Callable[..., Any], y: Array, xp: Any) -> Callable[[Array, Array], Array]:
    def of_rows(values: Array, rows: Array) -> Array:
        is_flat = values.shape[1] == 1 and y.ndim == 1
        found = loss(values[:, 0] if is_flat else values, xp.asarray(y)[rows])
        found = found if is_traced(found) else to_host(found)
        if found.shape not in ((len(rows),), values.shape):
            raise ValueError(
                f"The function in loss returned shape {found.shape} for {len(rows):,} rows. It "
                "must return a loss for each row, and not their mean."
            )
        return found.reshape(len(rows), -1).sum(1).astype(float)

    return of_rows
