"""A model's outputs in a result: their axis, which is absent if there is one, and their names."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpale._checks import is_integer, suggestion
from jaxpale._results import is_concrete


def by_output(array: Any, outputs: Sequence[Hashable]) -> np.ndarray:
    """The values with an axis of outputs at the end, even if there is only one."""
    values = np.asarray(jax.device_get(array))
    return values if len(outputs) > 1 else values[..., None]


def output_axis(outputs: Sequence[Hashable]) -> tuple[int, ...]:
    """Its length, in a shape. There is no such axis for one output."""
    return (len(outputs),) * (len(outputs) > 1)


def every_output(outputs: Sequence[Hashable]) -> tuple[slice, ...]:
    """The same in an index."""
    return (slice(None),) * (len(outputs) > 1)


def logged(
    measure: str, names: Sequence[Hashable], outputs: Sequence[Hashable], values: Any
) -> dict[str, Any]:
    """For loggers: floats; arrays for a stacked result; and tracers under `jit`."""
    several, concrete, flat = len(outputs) > 1, is_concrete(values), {}
    values = jax.device_get(values) if concrete else values
    for index, name in enumerate(names):
        for output, label in enumerate(outputs):
            value = values[..., index, output] if several else values[..., index]
            key = f"{measure}/{name}" + f"/{label}" * several
            flat[key] = float(value) if concrete and value.ndim == 0 else value
    return flat


def find_output(output: Any, outputs: Sequence[Hashable]) -> int:
    if output in outputs:
        return outputs.index(output)
    # Where classes are numbered, a number is a class and never a position.
    if (
        is_integer(output)
        and 0 <= output < len(outputs)
        and not (len(outputs) == 1 and is_integer(outputs[0]))
    ):
        return int(output)
    raise ValueError(f"There is no output {output!r}. {suggestion(output, outputs)}")


def units(link: str | None, outputs: Sequence[Hashable] = ()) -> str:
    """What importances and effects are measured in. A lone output that has a name is named."""
    scale = {"logit": "log-odds", "log": "the log prediction", "centered": "the centred prediction"}
    unit = "the prediction" if link is None else scale.get(link, f"probability ({link})")
    if len(outputs) != 1 or re.fullmatch(r"y\d+|overall", str(outputs[0])):
        return unit
    return f"{unit} for {'' if isinstance(outputs[0], str) else 'class '}{outputs[0]!r}"
