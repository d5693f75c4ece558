"""The entry points: check, wire, return. Here are the types of the options that they share."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Literal

from jaxpale._engine import devices
from jaxpale._engine import progress as bar

Columns = Iterable[Hashable] | Hashable | None
Names = Iterable[Hashable] | Mapping[str, Any] | None
BinsOption = int | Mapping[Any, Any] | None
WithinBin = Literal["linear", "step", "midpoint"] | None
Missing = Literal["level", "ignore"] | None
LevelRule = Literal["guided", "paper"] | None
Rule = str | Callable[[Any, int], Any]
Link = Literal["logit", "log", "sigmoid", "softmax", "centered"] | None
Backend = Literal["auto", "jax", "host"]
Groups = Mapping[Any, Any] | None
Loss = str | Callable[[Any, Any], Any] | None
Progress = bool | Literal["auto"]


def progress_bar(progress: Progress, *arrays: Any) -> contextlib.AbstractContextManager[None]:
    return bar.shown(progress, traced=devices.is_staging() or devices.is_traced(arrays))
