"""From what a model returns to a matrix of predictions: `output`, `link` and `output_names`."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._checks import as_list, check_distinct, is_integer, listing, suggestion
from jaxpale._engine.devices import is_traced, to_host
from jaxpale._engine.ops import Array, namespace

LINKS = (None, "logit", "log", "sigmoid", "softmax", "centered")


class PredictionError(ValueError):
    """The model ran, but what it returned cannot be read as it was asked to be."""


@dataclasses.dataclass(frozen=True)
class Readout:
    """`settled` fills in the fields after `second_of_two`, from a first look at the model."""

    output: Any = None
    link: str | None = None
    names: tuple[Hashable, ...] | None = None  # as asked for; once settled, of the outputs
    known_names: tuple[Hashable, ...] | None = None  # of the model's own columns
    second_of_two: bool = False
    width: int | None = None
    columns: tuple[int, ...] | None = None  # None keeps all

    def settled(self, returned: Any, rows: int) -> "Readout":
        part, picks_columns = self._part(returned, rows)
        matrix = _as_matrix(part, rows, None)
        width, frame = matrix.shape[1], nw.from_native(part, pass_through=True)
        of_columns = None if callable(self.output) else self.known_names
        of_columns = of_columns or (
            tuple(frame.columns) if isinstance(frame, nw.DataFrame) else None
        )
        of_columns = (
            of_columns
            if of_columns and len(of_columns) == width
            else tuple(f"y{i}" for i in range(width))
        )
        if self.link in ("softmax", "centered") and width == 1:
            raise PredictionError(
                f"link={self.link!r} needs several outputs, but the model gives one. For a single "
                "logit, pass link='sigmoid' or leave link out."
            )
        columns = None
        if picks_columns:
            columns = tuple(_column(key, of_columns) for key in as_list(self.output))
            if not columns:
                raise PredictionError("output is empty. List at least one column, or leave it out.")
            check_distinct("output", [of_columns[column] for column in columns])
        elif self.second_of_two and not callable(self.output) and width == 2:
            columns = (1,) if np.allclose(matrix.sum(1), 1, atol=1e-4) else None
        names = of_columns if columns is None else tuple(of_columns[column] for column in columns)
        if self.names is not None and len(self.names) != len(names):
            raise PredictionError(
                f"output_names has {len(self.names)} names, but {len(names)} output(s) remain. "
                "Give one name for each."
            )
        return dataclasses.replace(self, names=self.names or names, width=width, columns=columns)

    def matrix(self, returned: Any, rows: int) -> Array:
        """All columns, of shape (rows, width), before the link."""
        return _as_matrix(self._part(returned, rows)[0], rows, self.width)

    def finish(self, matrix: Array) -> Array:
        linked = apply_link(matrix, self.link)
        return linked if self.columns is None else linked[:, np.array(self.columns, np.int32)]

    def _part(self, returned: Any, rows: int) -> tuple[Any, bool]:
        """The array among what was returned, and whether `output` is left to pick its columns."""
        if callable(self.output):
            returned = self.output(returned)
            if (held := _entries(returned, rows, False)) is not None:
                raise PredictionError(
                    f"The function in output returned {_described(returned, held)}. It must "
                    "return one array."
                )
            return returned, False
        if (held := _entries(returned, rows, self.output is not None)) is None:
            return returned, self.output is not None
        if self.output is None:
            if self.second_of_two and isinstance(returned, list):
                raise TypeError(
                    "model is a classifier of several targets. Choose one with output=0, or pass "
                    "a function such as lambda X: model.predict_proba(X)[0]."
                )
            raise PredictionError(
                f"The model returned {_described(returned, held)}. Choose the predictions with "
                f"output=, as in output={next(iter(held), 0)!r}."
            )
        key = self.output
        if isinstance(returned, tuple | list) and is_integer(key) and abs(key + 0.5) < len(held):
            return returned[key], False
        if not isinstance(key, Hashable) or key not in held:
            raise PredictionError(
                f"output={key!r} is unknown: the model returned {_described(returned, held)}. "
                "Pass one of those, or a function of the returned value."
            )
        return held[key], False


def _entries(returned: Any, rows: int, picking: bool) -> Mapping[Any, Any] | None:
    """What a container of results holds, by key. None for an array, or a list of rows."""
    if isinstance(returned, Mapping):
        return returned
    if dataclasses.is_dataclass(returned):
        return {field.name: getattr(returned, field.name) for field in dataclasses.fields(returned)}
    if hasattr(returned, "_asdict"):
        return returned._asdict()
    if isinstance(returned, tuple | list) and len(returned):
        columns = getattr(returned[0], "shape", ())[:1] == (rows,)
        if columns and (len(returned) != rows or (picking and isinstance(returned, tuple))):
            return dict(enumerate(returned))
        if isinstance(returned, tuple) and len(returned) != rows:
            return dict(enumerate(returned))
    return None


def _described(returned: Any, held: Mapping[Any, Any]) -> str:
    parts = [
        f"{key!r} ({f'shape {tuple(v.shape)}' if hasattr(v, 'shape') else type(v).__name__})"
        for key, v in list(held.items())[:12]
    ]
    kind = type(returned).__name__
    return f"a {kind} that is not an array of numbers, and holds {', '.join(parts) or 'nothing'}"


def _column(key: Any, names: tuple[Hashable, ...]) -> int:
    if key in names:
        return names.index(key)
    if is_integer(key) and -len(names) <= key < len(names):
        return key % len(names)
    advice = suggestion(key, names) if isinstance(key, str) else f"Choose from {listing(names)}."
    raise PredictionError(
        f"output={key!r} is unknown: the model returned an array of {len(names)} column(s). "
        f"{advice} A position will do too."
    )


def _as_array(predictions: Any) -> Array:
    if is_traced(predictions):
        return jnp.asarray(predictions)
    try:
        if np.ma.is_masked(predictions):  # what lies under the mask is no prediction
            predictions = predictions.astype(float).filled(np.nan)
        array = to_host(predictions)
        if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
            return array.astype(float)
    except (TypeError, ValueError):
        raise PredictionError(
            f"The model returned a {type(predictions).__name__} that is not an array of numbers. "
            "Pass a function in output= that takes the predictions from it."
        ) from None
    return array


def _as_matrix(predictions: Any, rows: int, width: int | None) -> Array:
    """An array of shape (rows, width), where `width` is what an earlier batch gave."""
    array = _as_array(predictions)
    if array.ndim > 2 and sum(length != 1 for length in array.shape[1:]) < 2:
        array = array.reshape(len(array), -1)  # axes of length 1 say nothing
    dtype, shape = array.dtype, array.shape
    if not (jnp.issubdtype(dtype, jnp.floating) or dtype.kind in "biu"):
        raise PredictionError(
            f"The model returned values of dtype {dtype}. It must return real numbers: for a "
            "classifier, probabilities or scores and not labels."
        )
    if len(shape) not in (1, 2) or shape[0] != rows or 0 in shape:
        raise PredictionError(
            f"The model returned shape {shape} for {rows} rows. It must return ({rows},) or "
            f"({rows}, outputs); pass a function in output= that selects or reshapes its result."
        )
    matrix = array.reshape(rows, -1)
    if width not in (None, matrix.shape[1]):
        raise PredictionError(
            f"The model returned {width} outputs for one batch and {matrix.shape[1]} for "
            "another. It must always return the same outputs."
        )
    return matrix


def outside_domain(predictions: Array, link: str | None) -> Array:
    slack = 8 * float(jnp.finfo(predictions.dtype).eps)  # a sum of probabilities may round past 1
    below = (link in ("log", "logit")) & (predictions < 0)
    return below | (link == "logit") & (predictions > 1 + slack)


def apply_link(predictions: Array, link: str | None) -> Array:
    """NaN outside the domain. Exact 0 and 1 move inwards by what the dtype can resolve."""
    if link is None:
        return predictions
    xp, limits = namespace(predictions), jnp.finfo(predictions.dtype)
    if link == "centered":
        return predictions - predictions.mean(1, keepdims=True)
    if link == "softmax":
        odds = xp.exp(predictions - predictions.max(1, keepdims=True))
        return odds / odds.sum(1, keepdims=True)
    if link == "sigmoid":
        return xp.exp(-xp.logaddexp(0, -predictions))
    if link == "log":
        linked = xp.log(xp.maximum(predictions, limits.tiny))
    else:
        inside = xp.clip(predictions, limits.eps, 1 - limits.eps)
        linked = xp.log(inside) - xp.log1p(-inside)
    return xp.where(outside_domain(predictions, link), xp.nan, linked)
