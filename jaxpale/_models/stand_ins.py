"""Keep the nnx modules behind a user's function from harm.

`nnx.jit` writes its arguments back after a call. Under one of our traces it fails halfway through
that, and leaves the module emptied. So while the function runs, each module that it can reach
holds the attributes of a copy.
"""

import contextlib
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jaxpale._models.adapted import Function
from jaxpale._models.reach import is_module, reachable


def on_stand_ins(function: Function, *roots: Any) -> Function:
    """`function`, which leaves the modules that `roots` lead to as they are."""
    if (library := sys.modules.get("flax.nnx")) is None:
        return function
    try:
        if not (modules := list(filter(is_module, reachable(roots)))):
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
