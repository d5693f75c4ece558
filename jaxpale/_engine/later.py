"""Work that is put off until its result is needed.

A compiled model runs beside Python, but NumPy would wait for its predictions at once. Whatever
NumPy is to do with them is therefore put off, and meanwhile Python builds the next rows.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Later(Generic[T]):
    """A call that `now` will make."""

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments


def when_ready(function: Callable[..., T], *arguments: Any) -> T | Later[T]:
    """`function(*arguments)`, put off if an argument is, or an entry of one that is a tuple."""
    return Later(function, *arguments) if _is_put_off(arguments) else function(*arguments)


def now(value: Any) -> Any:
    """The value itself, or the result of the call that it stands for."""
    if not isinstance(value, Later):
        return value
    with np.errstate(all="ignore"):  # values that are not finite are reported with their cause
        return value.function(*_computed(value.arguments))


def _is_put_off(value: object) -> bool:
    return any(map(_is_put_off, value)) if type(value) is tuple else isinstance(value, Later)


def _computed(value: Any) -> Any:
    return tuple(map(_computed, value)) if type(value) is tuple else now(value)
