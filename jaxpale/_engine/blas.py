"""After a matrix product, BLAS's idle threads spin. That would slow our own, or a booster's."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_libraries = functools.cache(lambda: threadpoolctl.ThreadpoolController().select(user_api="blas"))
_limit: contextvars.ContextVar[Any] = contextvars.ContextVar("limit", default=None)
_LIMITING = threading.Lock()  # the limit is the process's, so one call at a time sets it


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        if _LIMITING.acquire(blocking=False):
            undo.callback(_LIMITING.release)
            limit = undo.enter_context(_libraries().limit(limits=1))
            undo.callback(_limit.reset, _limit.set(limit))
        yield


@contextlib.contextmanager
def as_the_user_has_it() -> Iterator[None]:
    """For a host model, which may want all threads."""
    with contextlib.ExitStack() as undo:
        if (limit := _limit.get()) is not None:
            limit.restore_original_limits()
            undo.callback(_libraries().limit, limits=1)
        yield
