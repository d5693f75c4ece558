"""The targets, checked, as numbers beside the model's outputs."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpale._checks import listing
from jaxpale._data.columns import read_array_column
from jaxpale._data.frames import FrameSource, is_frame
from jaxpale._data.per_row import read_per_row
from jaxpale._data.prepared import Prepared
from jaxpale._engine.devices import is_traced
from jaxpale._engine.ops import Array, namespace
from jaxpale._models.backends import Facts
from jaxpale._models.meaning import Kind

FAR_OUTSIDE = 0.25  # of the labels' variance


class Targets(NamedTuple):
    values: Any  # an array, or for a function in `loss` a dict or tuple of them
    names: tuple[Hashable, ...] = ()  # of the array's columns

    def matched(self, outputs: tuple[Hashable, ...]) -> Any:
        """Columns that are named like the outputs go by name, and all others by position."""
        shared = [name for name in outputs if name in self.names]
        if len(shared) == len(outputs):
            return self.values[:, [self.names.index(name) for name in outputs]]
        if shared:
            raise ValueError(
                f"y has the columns {listing(self.names)}, but the outputs are {listing(outputs)}. "
                "Name them alike, or pass an array in the order of the outputs."
            )
        return self.values


def read_targets(y: Any, data: Prepared, loss: Any = None) -> Targets:
    """A function as the `loss` may take several arrays, and may know what to do with NaN."""

    def read(part: Any) -> Array:
        return read_per_row("y", part, data.layout.rows, data.original and data.original.source)

    has_parts = isinstance(y, tuple) and len(y) != data.layout.rows
    if callable(loss) and isinstance(y, Mapping):
        return Targets({name: read(part) for name, part in y.items()})
    if callable(loss) and has_parts:
        return Targets(tuple(map(read, y)))
    if isinstance(y, Mapping) or has_parts:
        parts = list(map(read, y.values() if isinstance(y, Mapping) else y))
        targets = Targets(namespace(*parts).column_stack(parts), () if has_parts else tuple(y))
    else:
        targets = Targets(read(y), FrameSource(y).labels if is_frame(y) else ())
    if not (callable(loss) or is_traced(targets.values)):
        _refuse_gaps(targets.values)
    return targets


def _refuse_gaps(y: np.ndarray) -> None:
    for values in y.reshape(len(y), -1).T:
        column = read_array_column("y", values, categorical=False)
        if (bad := column.absent | ~np.isfinite(column.sortable)).any():
            raise ValueError(
                f"y has missing or infinite values, first in row {bad.argmax()}. Drop those rows "
                "from X and y, or pass a function as the loss."
            )


def at_rows(y: Any, rows: Array) -> Any:
    return jax.tree.map(lambda part: namespace(part, rows).asarray(part)[rows], y)


def as_quantities(y: Array, outputs: int) -> Float[Array, "rows outputs"]:
    if y.shape[1:] != (outputs,) and (y.ndim > 1 or outputs > 1):
        raise ValueError(
            f"y has shape {y.shape}, but the model gives {outputs} output(s) for {len(y):,} rows. "
            "Pass one target for each. For class numbers, pass loss='log_loss' if the outputs are "
            "probabilities, or loss='cross_entropy' if they are logits."
        )
    try:
        return y.astype(float).reshape(len(y), -1)
    except (TypeError, ValueError):
        raise TypeError(f"y has dtype {y.dtype}. Pass numbers, or a classifier's labels.") from None


def as_shares(y: Array, facts: Facts) -> Float[Array, "rows outputs"]:
    """For each output, whether the row has its class. `y` may say so itself, or hold labels.

    Traced labels that the model does not have give NaN.
    """
    outputs, picked = len(facts.outputs), facts.picked
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if y.ndim == 2 and y.shape[1] == facts.width != outputs and picked is not None:
        y = y[:, list(picked)]
    if y.ndim == 1 and (facts.width > 1 or facts.meaning.classes) and not _is_indicator(y, facts):
        return _indicators(y, facts)
    if y.dtype.kind in "OUS" and not _are_among(y, (0, 1)):
        raise ValueError(
            f"y holds labels such as {y.ravel().tolist()[0]!r}, but the model does not say which "
            "its output is for. Pass y == label, for the class of the output."
        )
    shares = as_quantities(y, outputs)
    is_share = (shares >= 0) & (shares <= 1)
    if not is_traced(y) and not is_share.all():
        raise ValueError("y has labels other than 0 and 1. Pass y == label, for the model's class.")
    return namespace(shares).where(is_share, shares, np.nan)


def _is_indicator(y: Array, facts: Facts) -> bool:
    """Whether it is one output's own target, and not a label among several classes."""
    classes = facts.meaning.classes
    if len(facts.outputs) > 1 or (classes and all(isinstance(label, bool) for label in classes)):
        return False
    if not classes and not excludes_others(facts):
        return True
    is_second_of_two = len(classes or range(facts.width)) == 2 and facts.picked != (0,)
    if is_second_of_two and classes and _are_shares_but_no_labels(y, classes):
        return True
    if y.dtype == bool and (is_second_of_two or facts.width > 2 or not _are_among(y, classes)):
        return True
    if not is_second_of_two and _are_among(y, (0, 1)) and (y.dtype == bool or facts.width > 2):
        raise ValueError(
            f"y holds only 0 and 1, which may be labels or mark the class {facts.outputs[0]!r}. "
            "Pass all labels as the model has them, or of three or more classes y == label."
        )
    return False


def _are_shares_but_no_labels(y: Array, classes: tuple[Hashable, ...]) -> bool:
    if is_traced(y) or y.dtype.kind not in "iuf" or not ((y >= 0) & (y <= 1)).all():
        return False
    return all(isinstance(label, str) for label in classes) or bool((y % 1).any())


def excludes_others(facts: Facts) -> bool:
    return facts.link == "softmax" or facts.meaning.kind is Kind.CLASSES


def _are_among(y: Array, labels: tuple[Any, ...] | None) -> bool:
    return labels is not None and not is_traced(y) and set(y.ravel().tolist()) <= set(labels)


def _indicators(y: Array, facts: Facts) -> Array:
    are_named = facts.picked is None and _are_among(y, facts.outputs)
    classes = facts.meaning.classes or (facts.outputs if are_named else tuple(range(facts.width)))
    of_outputs = classes[-facts.width :]  # a lone score is that of the second of two
    chosen = [of_outputs[column] for column in facts.picked or range(facts.width)]
    # One class of several stands against all the others.
    allowed = classes if len(chosen) == 1 else tuple(chosen)
    if not is_traced(y) and not _are_among(y, allowed):
        unknown = next(label for label in y.tolist() if label not in allowed)
        raise ValueError(
            f"y holds the label {unknown!r}, but the model's are {listing(allowed)}. Pass labels "
            "as the model has them, or drop those rows."
        )
    xp = namespace(y)
    is_known = xp.stack([y == label for label in allowed]).any(0)
    return xp.where(is_known[:, None], xp.stack([y == label for label in chosen], axis=1), np.nan)


def are_logits_against_labels(predicted: Array, targets: Array) -> Any:
    """A linear model of 0 and 1 strays only a little outside them."""
    xp = namespace(predicted, targets)
    outside = xp.nan_to_num(predicted - xp.clip(predicted, 0, 1))
    variance = xp.var(targets, axis=0).mean()
    are_labels = ((targets == 0) | (targets == 1)).all() & (variance > 0)
    return are_labels & (xp.mean(outside**2) > FAR_OUTSIDE * variance)


LOGITS_AGAINST_LABELS = (
    "y holds labels of 0 and 1, but the predictions lie far outside that range, as logits do. Pass "
    "{}link='sigmoid' or link='softmax'."
)
