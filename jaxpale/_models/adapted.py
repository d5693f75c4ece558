"""What every kind of model is made into: a function of a table."""

import sys
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax

from jaxpale._data.sources import KeyOrders, with_key_orders

Function = Callable[[Any], Any]


class Given(NamedTuple):
    """The model as the user passed it."""

    model: Any
    params: Any
    kwargs: dict[str, Any]
    key_orders: KeyOrders

    def calling(self, function: Callable[..., Any], *first: Any) -> Function:
        """`function(*first, table, **kwargs)`, with a tuple of arrays unpacked."""

        def call(table: Any) -> Any:
            table = with_key_orders(table, self.key_orders)
            return function(*first, *(table if type(table) is tuple else (table,)), **self.kwargs)

        return call

    def refuse_params(self) -> None:
        if self.params is not None:
            raise TypeError(
                f"params was given, but a {type(self.model).__name__} holds its own weights. "
                "Leave params out, or pass a function model(params, X)."
            )


class Adapted(NamedTuple):
    function: Function
    kind: Literal["jax", "host", "unknown"]
    takes_frames: bool = True  # or else a frame is made one array of floats
    on_host: Function | None = None  # if it is run in another way there
    otherwise: "Adapted | None" = None  # to try on the host, if `function` raises
    inputs: tuple[str, ...] = ()  # the names of the columns that it was fitted on
    coded: tuple[int, ...] = ()  # the places, among those, of the columns that it reads as levels
    outputs: tuple[Hashable, ...] | None = None
    classes: tuple[Hashable, ...] | None = None  # if its outputs are their probabilities
    second_of_two: bool = False  # whether to keep only that, of two probabilities that sum to 1


def is_from(value: Any, package: str, name: str) -> bool:
    # Nobody holds one of a package's objects without having imported it.
    return package in sys.modules and isinstance(value, getattr(sys.modules[package], name, ()))


def holds_jax_arrays(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
