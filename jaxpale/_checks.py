"""Checks of plain option values, the limits, and the one warning class."""

import contextlib
import contextvars
import difflib
import inspect
import numbers
import os
import traceback
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

MAX_LEVELS = 1_000
MAX_BINS = 10_000
MAX_REPLICATES = 10_000
MAX_PAIR_BINS = 200
MAX_PATHS = 65_536
MAX_UNLISTED_PAIRS = 5_000
MAX_SLABS = 50_000_000
MAX_JOURNEY_STEPS = 50_000_000
MAX_WALK, MAX_WALKS = 2_000_000, 500_000_000  # predictions, for a row and in all
MAX_LIST_ENTRIES = 2**31 - 1
MAX_CELLS = 100_000


class AccuracyWarning(UserWarning):
    """The result is right for the model and table as passed, but may not be what you want."""


_listener: contextvars.ContextVar[tuple[list[str], bool]] = contextvars.ContextVar("listener")


@contextlib.contextmanager
def recorded_warnings(aloud: bool = True) -> Iterator[list[str]]:
    """Those given meanwhile, whatever the user's filters. Other threads' calls are not heard."""
    token = _listener.set(([], aloud))
    try:
        yield _listener.get()[0]
    finally:
        _listener.reset(token)


def warn(message: str) -> None:
    """Warn at the line of the caller's code that entered the package."""
    heard, aloud = _listener.get(([], True))
    heard.append(message)
    if not aloud:
        return
    package = f"{Path(__file__).parent}{os.sep}"
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    entry = max(depth for depth, file in enumerate(files) if file.startswith(package))
    warnings.warn(message, AccuracyWarning, stacklevel=entry + 2)


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def as_list(value: Any) -> list[Any]:
    """The items of a collection, or a lone name as a list of one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    return [item.item() if isinstance(item, np.generic) else item for item in value]


def check_distinct(argument: str, names: Sequence[Hashable]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{argument} has {name!r} {count} times. Give each name once.")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name}={value!r} is unknown. Pass one of {listing(choices)}.")


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, but is {value!r}. Pass a plain int.")
    if value < least:
        raise ValueError(f"{name}={value} is too small. Pass {least} or more.")
    if most is not None and value > most:
        raise ValueError(f"{name}={value:,} is over the limit of {most:,}. Pass a smaller number.")
    return int(value)


def listing(items: Sequence[Any], most: int = 12) -> str:
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: Any, names: Sequence[Any]) -> str:
    close = difflib.get_close_matches(str(name), [n for n in names if isinstance(n, str)], n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {listing(names)}."
