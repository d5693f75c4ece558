"""Keep tracers out of a model that remembers things, such as its last input or a running mean.

A tracer that outlives its trace raises wherever it is used, so such a model would be broken for
good. After each traced call, whatever has come to hold one gets its earlier value back.
"""

import collections
import contextlib
import functools
import types
from collections.abc import Callable, Iterator, MutableSequence
from typing import Any

import jax

from jaxpale._engine.placement import is_traced
from jaxpale._models.adapted import Function
from jaxpale._models.reach import reachable

LONGEST = 10_000  # entries of a container that is watched


def without_leaks(function: Function, *roots: Any) -> Function:
    """`function`, which leaves no tracer in what `roots` lead to."""

    def call(table: Any) -> Any:
        if not is_traced(table):
            return function(table)
        places = {id(place): place for value in reachable(roots) for place in _places(value)}
        menders = list(map(_mender, places.values()))
        try:
            return function(table)
        finally:
            for mend in menders:
                mend()

    return call


def _places(value: Any) -> Iterator[Any]:
    """The containers in which a call could store something."""
    if type(value) is types.FunctionType:
        yield from (value.__globals__, *(value.__closure__ or ()))
    elif issubclass(type(value), dict | list | collections.deque) and len(value) <= LONGEST:
        yield value


def _mender(place: Any) -> Callable[[], None]:
    if isinstance(place, dict):
        return functools.partial(_mend_dict, place, dict(place))
    if isinstance(place, types.CellType):
        return functools.partial(_mend_cell, place, _contents(place))
    return functools.partial(_mend_sequence, place, list(place))


def _mend_dict(place: dict[Any, Any], before: dict[Any, Any]) -> None:
    for key, value in list(place.items()):
        if value is not before.get(key) and _holds_a_tracer(value):
            if key in before:
                place[key] = before[key]
            else:
                del place[key]


def _mend_sequence(place: MutableSequence[Any], before: list[Any]) -> None:
    known = set(map(id, before))
    if any(id(item) not in known and _holds_a_tracer(item) for item in place):
        place.clear()
        place.extend(before)


def _mend_cell(place: types.CellType, before: Any) -> None:
    if (value := _contents(place)) is not before and _holds_a_tracer(value):
        place.cell_contents = before


def _contents(cell: types.CellType) -> Any:
    with contextlib.suppress(ValueError):  # not assigned yet
        return cell.cell_contents
    return None


def _holds_a_tracer(value: Any) -> bool:
    return any(issubclass(type(part), jax.core.Tracer) for part in reachable([value]))
