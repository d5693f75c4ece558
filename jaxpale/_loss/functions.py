"""A function as the loss: the order and the form of its arguments, and what it gives."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpale._engine.devices import is_traced, to_host
from jaxpale._engine.ops import Array, namespace
from jaxpale._loss.losses import Loss, MeanLoss, Summed, TableLoss
from jaxpale._loss.outputs import Outputs
from jaxpale._loss.scales import Logarithms
from jaxpale._loss.targets import at_rows
from jaxpale._models.adapted import parameters_of, unbound
from jaxpale._models.guards import ONE_AT_A_TIME

TARGET_NAMES = ("y_true", "y", "labels", "label", "target", "targets")
COPIES = 4  # of a row on average, where repeats must stand in for weights
Form = Callable[[Any], Any]  # is applied to the predictions, and to each array of the targets


def refuse_unless_a_loss(function: Any) -> None:
    if inspect.isclass(function):
        raise TypeError(f"loss is the class {function.__name__}. Pass {function.__name__}().")
    if [parameter.name for parameter in parameters_of(function)][:2] == ["estimator", "X"]:
        raise TypeError(
            "loss is a scorer, which takes a model. Pass its metric, such as "
            "sklearn.metrics.log_loss."
        )


def loss_of_function(function: Callable[..., Any], outputs: Outputs, y: Any) -> Loss:
    name = getattr(unbound(function), "__name__", type(function).__name__)
    sign = -1 if name.endswith("_score") else 1
    name = "negated " * (sign < 0) + name.replace("<lambda>", "loss").replace("_", " ")
    parameters = [parameter.name for parameter in parameters_of(function)]
    takes_target_first = bool(parameters) and parameters[0] in TARGET_NAMES
    scale = outputs.scale(otherwise=Logarithms.by_values(outputs.predicted))

    def call(form: Form, summed: Summed, rows: Array, **options: Any) -> Any:
        predicted, target = form(scale.back(summed).T), jax.tree.map(form, at_rows(y, rows))
        both = (target, predicted) if takes_target_first else (predicted, target)
        return function(*both, **options)

    summed = scale.forward(outputs.predicted)
    form, is_by_row = _form_that_works(call, summed, y)

    def of_rows(summed: Summed, rows: Array) -> Array:
        return sign * _values(call(form, summed, rows)).reshape(len(rows), -1).sum(1)

    def of_sample(summed: Summed, rows: Array, weight: Array) -> float:
        if np.ptp(weight) == 0:
            return sign * float(_values(call(form, summed, rows)))
        if "sample_weight" in parameters:
            weight = form(weight / weight.mean()).reshape(-1)
            return sign * float(_values(call(form, summed, rows, sample_weight=weight)))
        places = (np.arange(COPIES * len(rows)) + 0.5) / (COPIES * len(rows)) * weight.sum()
        repeated = np.searchsorted(np.cumsum(weight, dtype=float), places).clip(0, len(rows) - 1)
        return sign * float(_values(call(form, summed[:, repeated], rows[repeated])))

    if is_by_row:
        return MeanLoss(name, scale, of_rows)
    if outputs.facts.traced:
        raise TypeError(
            "The function in loss gives one number for all rows, which cannot be used under jit, "
            "vmap or grad. Have it return a loss for each row, or call jaxpale outside them."
        )
    return TableLoss(name, scale, of_sample, _rarity(y, summed.shape[1]))


def _values(returned: Any) -> Array:
    return (returned if is_traced(returned) else to_host(returned)).astype(float)


def _form_that_works(call: Callable[..., Any], summed: Summed, y: Any) -> tuple[Form, bool]:
    """The first in which it gives a loss for each row, or else one number; and which of those."""
    outputs, count = summed.shape
    rows, giving_one_number, faults = namespace(summed).arange(count), [], list[Exception]()
    for form in _forms(outputs, y):
        try:
            # The filters of warnings are those of the whole process.
            with ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
                returned = call(form, summed, rows)
            shape = _values(returned).shape
        except Exception as error:
            faults.append(error)
            continue
        if isinstance(returned, jax.Array):
            form = functools.partial(_in_jax, form)
        if shape[:1] == (count,) and shape[1:] in ((), (1,), (outputs,)):
            return form, True
        if shape == ():
            giving_one_number.append(form)
        faults.append(ValueError(f"it returned shape {shape}"))
    if giving_one_number:
        return giving_one_number[0], False
    of_predictions, of_y = (count, outputs)[: 1 + (outputs > 1)], jax.tree.map(np.shape, y)
    raise ValueError(
        f"The function in loss failed on predictions of shape {of_predictions} "
        f"and y of shape {of_y}: {faults[0]}. It must take (predictions, y), or name its first "
        "parameter y_true, and return a loss for each row or one for all. A classifier's "
        "predictions are probabilities, and of two classes those of the second."
    ) from faults[0]


def _forms(outputs: int, y: Any) -> Iterator[Form]:
    """One output is flat if `y` is. Keras wants it as a column, and PyTorch wants tensors."""

    def flat(array: Any) -> Any:
        return array[:, 0] if array.shape[1:] == (1,) else array

    def column(array: Any) -> Any:
        return array[:, None] if array.ndim == 1 and outputs == 1 else array

    shapes = [column, flat] if getattr(y, "ndim", 1) > 1 and outputs == 1 else [flat, column]
    yield from shapes
    if "torch" in sys.modules:
        for shape in shapes:
            yield functools.partial(_as_tensor, shape, False)
        yield functools.partial(_as_tensor, flat, True)


def _in_jax(form: Form, array: Any) -> Any:
    """In JAX's precision, in which a probability must still not round to 1."""
    array = form(array)
    if array.dtype != np.float64 or is_traced(array):
        return array
    narrow = array.astype(jax.dtypes.canonicalize_dtype(float))
    return np.where((narrow == 1) & (array < 1), np.nextafter(narrow, -narrow), narrow)


def _as_tensor(shape: Form, all_as_floats: bool, array: Any) -> Any:
    """Its losses take floats of one precision, and class numbers in 64 bits."""
    is_whole = array.dtype.kind in "iu" and not all_as_floats
    return sys.modules["torch"].as_tensor(shape(array).astype(np.int64 if is_whole else np.float32))


def _rarity(y: Any, rows: int) -> np.ndarray:
    """1 less the share of the rows that have each row's label. Quantities are all alike in that."""
    if not isinstance(y, np.ndarray) or y.size != rows:
        return np.zeros(rows)
    _, label, count = np.unique(y.ravel().astype(str), return_inverse=True, return_counts=True)
    return (1 - count[label] / rows) ** 2
