"""Keep the nnx modules behind a user's function from harm.

`nnx.jit` writes its arguments back after a call. Under one of our traces it fails halfway through
that, and leaves the module emptied. So while the function runs, each module that it can reach
holds the attributes of a copy.
"""

import collections
import contextlib
import functools
import itertools
import sys
import traceback
import types
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jaxpale._models.adapted import Function, is_from

MOST_VISITED, MOST_ITEMS = 1_000, 64  # objects in all, and items of one container


def on_stand_ins(function: Function, *roots: Any) -> Function:
    """`function`, which leaves the modules that `roots` lead to as they are."""
    if (library := sys.modules.get("flax.nnx")) is None:
        return function
    try:
        if not (modules := _reachable_modules(roots)):
            return function
        graph, state = library.split(modules)
        # Copies made outside a trace refuse to be updated in it, which shows up a training mode.
        strict = library.merge(graph, state, copy=True)
    except Exception:  # what Flax cannot copy, its transformations cannot take either
        return function

    def call(table: Any) -> Any:
        if strict:
            try:
                with _holding(modules, strict):
                    return function(table)
            except Exception as error:
                if not _is_from_a_transform(error):
                    raise
                strict.clear()
        # A transformation needs copies that it may update. Nothing would then show the mode.
        fresh = library.merge(graph, state, copy=True)
        for module in fresh:
            module.eval()
        with _holding(modules, fresh):
            return function(table)

    return call


@contextlib.contextmanager
def _holding(modules: Sequence[Any], copies: Sequence[Any]) -> Iterator[None]:
    def refill(attributes: Iterable[dict[str, Any]]) -> None:
        for module, own in zip(modules, attributes, strict=True):
            vars(module).clear()
            vars(module).update(own)

    originals = [vars(module).copy() for module in modules]
    try:
        refill(map(vars, copies))
        yield
    finally:
        refill(originals)


def _is_from_a_transform(error: Exception) -> bool:
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(str(f.f_globals.get("__name__")).startswith("flax.nnx.transforms") for f in frames)


def _reachable_modules(roots: Iterable[Any]) -> list[Any]:
    """The nearest first. The search is bounded."""
    waiting, modules = collections.deque(roots), []
    seen: dict[int, Any] = {}  # holds each object, so that no id is used twice
    while waiting and len(seen) < MOST_VISITED:
        if id(value := waiting.popleft()) in seen:
            continue
        seen[id(value)] = value
        if is_from(value, "flax.nnx", "Module"):
            modules.append(value)
        else:
            waiting.extend(itertools.islice(_referents(value), MOST_ITEMS))
    return modules


def _referents(value: Any) -> Iterable[Any]:
    if isinstance(value, dict | list | tuple):
        return value.values() if isinstance(value, dict) else value
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, types.FunctionType):
        return _used_by(value)
    if isinstance(value, type | types.ModuleType):
        return ()
    return getattr(value, "__dict__", None), type(value).__call__


def _used_by(function: types.FunctionType) -> Iterator[Any]:
    """Its defaults, the variables that it closes over, and the globals that it names."""
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            yield cell.cell_contents
    names = list(_names_in(function.__code__))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        # Of an imported file, as in `project.model`, only what is named.
        yield [*map(vars(value).get, names)] if isinstance(value, types.ModuleType) else value


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
