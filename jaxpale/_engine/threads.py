"""Worker threads that compute as the calling thread would.

XLA runs one computation at a time for each thread that calls it, and NumPy uses one core, so
features go to threads of their own.
"""

import contextlib
import contextvars
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def _settings() -> dict[str, Any]:
    """JAX's settings as this thread sees them: contexts such as `enable_x64` hold in one thread."""
    return dict(jax.config.values)


def in_threads(
    function: Callable[[Any], T], items: Sequence[Any], threads: int
) -> Generator[T, None, None]:
    """`map`, in order. It stays in this thread if a JAX context cannot be handed on."""
    if threads == 1 or len(items) == 1 or not jax.sharding.get_abstract_mesh().empty:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        plain = pool.submit(_settings).result()
        contexts = [
            (getattr(jax, name.removeprefix("jax_"), None), value)
            for name, value in _settings().items()
            if plain.get(name, value) != value
        ]
        if not all(callable(enter) for enter, _ in contexts):
            yield from map(function, items)
            return

        def as_the_caller(item: Any) -> T:
            with contextlib.ExitStack() as stack:
                for enter, value in contexts:
                    stack.enter_context(enter(value))  # type: ignore[misc]
                return function(item)

        tasks = [pool.submit(contextvars.copy_context().run, as_the_caller, i) for i in items]
        tasks.reverse()
        while tasks:
            yield tasks.pop().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
