"""Columns by name or by position."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxpale._checks import is_integer, suggestion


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


def locate(argument: str, key: Any, names: Sequence[Hashable]) -> int:
    """The position that a name or a position stands for."""
    if isinstance(key, bool | np.bool_) and not any(name is bool(key) for name in names):
        raise TypeError(f"{argument} holds {key!r}. Pass names or positions, not a mask.")
    named = names.index(key) if isinstance(key, Hashable) and key in names else None
    placed = int(key) % len(names) if is_integer(key) and -len(names) <= key < len(names) else None
    if named is not None and placed is not None and named != placed:
        raise ValueError(
            f"{argument}: {key} is both the label of the column at position {named} and the "
            f"position of column {names[placed]!r}. Pass feature_names that are strings, and use "
            "those."
        )
    if named is not None:
        return named
    if placed is not None:
        return placed
    if is_integer(key):
        raise ValueError(
            f"{argument}: position {key} is out of range. Pass 0 to {len(names) - 1}, or a name."
        )
    raise ValueError(f"{argument}: there is no column {key!r}. {suggestion(key, names)}")
