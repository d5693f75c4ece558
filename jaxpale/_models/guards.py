"""Keep the objects behind a user's function from harm. One guarded call runs at a time.

A tracer that outlives its trace raises wherever it is used, so a model that remembers things, such
as its last input, would be broken for good. After each traced call, whatever has come to hold a
tracer gets its earlier value back.

`nnx.jit` writes its arguments back after a call. Under one of our traces it fails halfway through
that, and leaves the module emptied. So while the function runs, each module that it can reach
holds the attributes of a copy.
"""

import collections
import contextlib
import functools
import itertools
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterable, Iterator, MutableSequence, Sequence
from typing import Any

import jax

from jaxpale._engine.devices import is_traced
from jaxpale._models.adapted import Function
from jaxpale._models.libraries import is_from

MOST_VISITED, MOST_ITEMS = 1_000, 64  # objects in all, and items of one container
ONE_AT_A_TIME = threading.RLock()
LONGEST = 10_000  # entries of a container that is watched


def without_leaks(function: Function, *roots: Any) -> Function:
    """`function`, which leaves no tracer in what `roots` lead to."""

    def call(table: Any) -> Any:
        if not is_traced(table):
            return function(table)
        with ONE_AT_A_TIME:
            places = {id(place): place for value in reachable(roots) for place in _places(value)}
            menders = list(map(_mender, places.values()))
            try:
                return function(table)
            finally:
                for mend in menders:
                    mend()

    return call


def within(
    guard: Callable[[], contextlib.AbstractContextManager[None]], function: Function
) -> Function:
    """`function`, with the guard around each call."""

    def call(table: Any) -> Any:
        with ONE_AT_A_TIME, guard():
            return function(table)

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


def on_stand_ins(function: Function, reached: Sequence[Any]) -> Function:
    """`function`, which leaves the nnx modules among these objects as they are."""
    if (library := sys.modules.get("flax.nnx")) is None:
        return function
    try:
        if not (modules := list(filter(is_module, reached))):
            return function
        graph, state = library.split(modules)
        # Copies made outside a trace refuse to be updated in it, which shows up a training mode.
        strict = library.merge(graph, state, copy=True)
    except Exception:  # what Flax cannot copy, its transformations cannot take either
        return function

    variables = jax.tree.leaves(state, is_leaf=lambda leaf: isinstance(leaf, library.Variable))

    def call(table: Any) -> Any:
        if strict:
            try:
                with _holding(modules, strict), _keeping(variables):
                    return function(table)
            except Exception as error:
                # An RNN in eval mode still counts a key, for a carry that is all zeros.
                is_harmless = "RngCount" in str(error) and _are_in_eval_mode(graph, state)
                if not (is_from_a_transform(error) or is_harmless):
                    raise
                strict.clear()
        # A transformation needs copies that it may update. Nothing would then show the mode.
        fresh = list(map(in_eval_mode, library.merge(graph, state, copy=True)))
        with _holding(modules, fresh), _keeping(variables):
            return function(table)

    return call


def in_eval_mode(copy: Any) -> Any:
    """Some layers follow `eval`, and others `nnx.view`."""
    library = sys.modules["flax.nnx"]
    variables = (node for _, node in library.iter_graph(copy) if isinstance(node, library.Variable))
    if any(getattr(variable, "hijax", False) for variable in variables):
        raise TypeError("The module holds hijax variables. Pass nnx.vars_as(model, hijax=False).")
    copy.eval()
    return library.view(
        copy, raise_if_not_found=False, deterministic=True, use_running_average=True
    )


def _are_in_eval_mode(graph: Any, state: Any) -> bool:
    library = sys.modules["flax.nnx"]
    modules = library.merge(graph, state, copy=True)
    return all(
        library.graphdef(module) == library.graphdef(in_eval_mode(library.clone(module)))
        for module in modules
    )


@contextlib.contextmanager
def _holding(modules: Sequence[Any], copies: Sequence[Any]) -> Iterator[None]:
    def refill(attributes: Iterable[dict[str, Any]]) -> None:
        for module, held in zip(modules, attributes, strict=True):
            vars(module).clear()
            vars(module).update(held)

    with ONE_AT_A_TIME:
        originals = [vars(module).copy() for module in modules]
        try:
            refill(map(vars, copies))
            yield
        finally:
            refill(originals)


@contextlib.contextmanager
def _keeping(variables: Sequence[Any]) -> Iterator[None]:
    """`nnx.cached_partial` remembers the variables themselves, and so gets past the copies."""
    before = [
        (variable, variable.get_raw_value())
        for variable in variables
        if hasattr(variable, "get_raw_value")
    ]
    try:
        yield
    finally:
        for variable, value in before:
            if variable.get_raw_value() is not value:
                variable.set_raw_value(value)


def is_from_a_transform(error: Exception) -> bool:
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(str(f.f_globals.get("__name__")).startswith("flax.nnx.transforms") for f in frames)


def is_module(value: Any) -> bool:
    return is_from(value, "flax.nnx", "Module")


def reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """Attributes, closures and globals, the nearest first, but nothing inside an nnx module."""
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
    home = getattr(definition, "__globals__", {}).get("__name__", definition.__module__)
    return str(home).partition(".")[0] in ("jax", "jaxlib")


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
