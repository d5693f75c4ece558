"""The objects that a user's function can reach: its attributes, its closure and its globals."""

import collections
import contextlib
import functools
import itertools
import types
from collections.abc import Iterable, Iterator
from typing import Any

from jaxpale._models.adapted import is_from

MOST_VISITED, MOST_ITEMS = 1_000, 64  # objects in all, and items of one container


def is_module(value: Any) -> bool:
    return is_from(value, "flax.nnx", "Module")


def reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """The nearest first. The search is bounded, and does not look inside nnx modules."""
    waiting = collections.deque(roots)
    seen: dict[int, Any] = {}  # holds each object, so that no id is used twice
    while waiting and len(seen) < MOST_VISITED:
        if id(value := waiting.popleft()) in seen:
            continue
        seen[id(value)] = value
        yield value
        if not is_module(value):
            with contextlib.suppress(Exception):  # a proxy may raise on any question
                waiting.extend(itertools.islice(_referents(value), MOST_ITEMS))


def _referents(value: Any) -> Iterable[Any]:
    if isinstance(value, dict | list | tuple | collections.deque):
        return value.values() if isinstance(value, dict) else value
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, types.FunctionType):
        return _used_by(value)
    if isinstance(value, type | types.ModuleType):
        return ()
    if _is_in_jax(type(value)):
        return [getattr(value, "__wrapped__", None)]
    return getattr(value, "__dict__", None), type(value).__call__


def _is_in_jax(definition: type | types.FunctionType) -> bool:
    """JAX's own records of a trace are not the user's."""
    own = getattr(definition, "__globals__", {}).get("__name__", definition.__module__)
    return str(own).partition(".")[0] in ("jax", "jaxlib")


def _used_by(function: types.FunctionType) -> Iterator[Any]:
    """Its defaults, the variables that it closes over, and the globals that it names."""
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            yield cell.cell_contents
    names = [] if _is_in_jax(function) else list(_names_in(function.__code__))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        # Of an imported file, as in `project.model`, only what is named.
        yield [*map(vars(value).get, names)] if isinstance(value, types.ModuleType) else value


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
