"""What every kind of model is made into: a function of a table."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxpale._checks import is_integer
from jaxpale._data.sources import KeyOrders, with_key_orders
from jaxpale._models.meaning import Meaning

Function = Callable[[Any], Any]


class Given(NamedTuple):
    """The model as the user passed it."""

    model: Any
    params: Any
    kwargs: dict[str, Any]
    key_orders: KeyOrders
    precision: str | None = None

    def calling(self, function: Callable[..., Any], *first: Any) -> Function:
        """`function(*first, table, **kwargs)`. A tuple, or a dict of its arguments, is unpacked."""
        parameters = parameters_of(function)[len(first) :]
        names = [parameter.name for parameter in parameters]
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)

        def call(table: Any) -> Any:
            table = with_key_orders(table, self.key_orders)
            is_arguments = isinstance(table, dict) and names and {names[0]} < table.keys()
            if is_arguments and (takes_any or table.keys() <= set(names)):
                return function(*first, **table, **self.kwargs)
            return function(*first, *(table if type(table) is tuple else (table,)), **self.kwargs)

        return call

    def refuse_params(self) -> None:
        if self.params is not None:
            raise TypeError(
                f"params was given, but a {type(self.model).__name__} holds its own weights. "
                "Leave params out, or pass a function model(params, X)."
            )


def parameters_of(function: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except (TypeError, ValueError):
        return []


class Adapted(NamedTuple):
    function: Function
    kind: Literal["jax", "host", "unknown"]
    takes_frames: bool = True  # or else a frame is made one array of floats
    on_host: Function | None = None  # if it is run in another way there
    otherwise: "Adapted | None" = None  # to try on the host, if `function` raises
    inputs: tuple[str, ...] = ()  # the names of the columns that it was fitted on
    coded: tuple[int, ...] = ()  # the places, among those, of the columns that it reads as levels
    outputs: tuple[Hashable, ...] | None = None
    meaning: Meaning = Meaning()
    by_target: tuple[tuple[Hashable, ...], ...] = ()  # the classes, if it has several targets
    second_of_two: bool = False  # whether to keep only that, of two probabilities that sum to 1
    input_dtype: np.dtype | None = None  # that floats are cast to on their way in
    weight_dtypes: tuple[np.dtype, ...] = ()  # that its layers are known to compute in
    in_64_bits: Function | None = None  # without that cast, which it may not be able to take
    batch_size: int | None = None  # if it takes no other

    def for_output(self, output: Any) -> "Adapted":
        """An `output` picks one target of a classifier that has several."""
        if callable(output):  # which may make anything of the predictions
            return self._replace(meaning=Meaning(exposure=self.meaning.exposure))
        if not (is_integer(output) and -len(self.by_target) <= output < len(self.by_target)):
            return self
        classes = self.by_target[output]
        return self._replace(outputs=classes, meaning=self.meaning._replace(classes=classes))

    def or_else(self, other: "Adapted") -> "Adapted":
        """With one more way to try, after those that it has."""
        return self._replace(otherwise=self.otherwise.or_else(other) if self.otherwise else other)


def holds_jax_arrays(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def unbound(function: Any) -> Any:
    """Without the `functools.partial`s around it."""
    while isinstance(function, functools.partial):
        function = function.func
    return function


def owner_of(function: Any) -> Any:
    return getattr(unbound(function), "__self__", None)
