"""What a model returns: its shape and kind, and the link applied to it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

LINKS = (None, "logit", "log")


class PredictionError(ValueError):
    """The model ran, but did not return one row of numbers for each row."""


def as_matrix(predictions: Any, rows: int, outputs: int | None = None) -> Any:
    """An array of shape (rows, outputs), where `outputs` is what an earlier batch gave."""
    dtype, shape = predictions.dtype, predictions.shape
    if not (jnp.issubdtype(dtype, jnp.floating) or dtype.kind in "biu"):
        raise PredictionError(
            f"The model returned values of dtype {dtype}. It must return real numbers: for a "
            "classifier, probabilities or scores and not labels."
        )
    if len(shape) not in (1, 2) or shape[0] != rows or 0 in shape:
        raise PredictionError(
            f"The model returned shape {shape} for {rows} rows. It must return ({rows},) or "
            f"({rows}, outputs); wrap it in a function that selects or reshapes its result."
        )
    matrix = predictions.reshape(rows, -1)
    if outputs not in (None, matrix.shape[1]):
        raise PredictionError(
            f"The model returned {outputs} outputs for one batch and {matrix.shape[1]} for "
            "another. It must always return the same outputs."
        )
    return matrix


def host_matrix(predictions: Any, rows: int, outputs: int | None = None) -> np.ndarray:
    if hasattr(predictions, "detach"):
        predictions = predictions.detach()
    try:
        found = np.asarray(predictions)
        if found.dtype.kind == "O" and not any(isinstance(item, str) for item in found.flat):
            found = found.astype(float)
    except (TypeError, ValueError):
        raise not_an_array(predictions) from None
    return as_matrix(found, rows, outputs)


def not_an_array(predictions: Any) -> PredictionError:
    return PredictionError(
        f"The model returned a {type(predictions).__name__} that is not an array of numbers. Wrap "
        "it in a function that returns the predictions alone."
    )


def outside_domain(predictions: Any, link: str) -> Any:
    slack = 8 * float(jnp.finfo(predictions.dtype).eps)  # a sum of probabilities may round past 1
    return (predictions < 0) | (link == "logit") & (predictions > 1 + slack)


def apply_link(predictions: Any, link: str | None) -> Any:
    """NaN outside the domain. Exact 0 and 1 move inwards by what the dtype can resolve."""
    if link is None:
        return predictions
    xp, limits = predictions.__array_namespace__(), jnp.finfo(predictions.dtype)
    if link == "log":
        linked = xp.log(xp.maximum(predictions, limits.tiny))
    else:
        inside = xp.clip(predictions, limits.eps, 1 - limits.eps)
        linked = xp.log(inside) - xp.log1p(-inside)
    return xp.where(outside_domain(predictions, link), xp.nan, linked)
