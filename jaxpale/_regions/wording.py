"""A side of a split as a condition in the units of X, and as text in those of `display`."""

import decimal
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpale._data.columns import Column
from jaxpale._regions import Side

TIME_UNITS = ("D", "m", "s", "ms", "us", "ns")


class Worded(NamedTuple):
    condition: tuple[Hashable, str, Any]
    takes_missing: bool
    text: str


def described(
    sides: Sequence[Side], names: Sequence[Hashable], columns: list[Column], shown: list[Column]
) -> list[Worded]:
    """A region's conditions. Of two bounds on one side of a number, the later is the tighter."""
    words: dict[Hashable, Worded] = {}
    without_missing = {s.split.variable for s in sides if s.split.missing_left != s.left}
    for side in sides:
        variable = side.split.variable
        of_column = side, names[variable], columns[variable], shown[variable]
        if side.split.levels is None:
            words[variable, side.left] = _of_number(*of_column, variable not in without_missing)
        else:
            words[variable] = _of_levels(*of_column, words.get(variable))
    return list(words.values())


def _of_levels(
    side: Side, name: Hashable, column: Column, shown: Column, earlier: Worded | None
) -> Worded:
    """The shorter list of levels is named. Levels that these rows lack go with the other side.

    It takes in an `earlier` condition on the same column.
    """
    assert side.split.levels is not None and column.labels and shown.labels
    levels, named = side.split.levels, side.left
    rest = tuple(np.setdiff1d(column.values[side.among], levels).tolist())
    if 0 < len(rest) < len(levels) or (len(column.labels) == 2 and not named):
        levels, named = rest, not named
    if earlier is not None:
        before = [column.labels.index(label) for label in earlier.condition[2]]
        if earlier.condition[1] == "in":
            levels, named = tuple(level for level in before if (level in levels) == named), True
        elif not named:
            levels = tuple(sorted({*before, *levels}))
        else:
            levels = tuple(level for level in levels if level not in before)
    labels = [_label(shown.labels[level]) for level in levels]
    if len(levels) == 1:
        text = f"{name} is {'' if named else 'not '}{labels[0]}"
    else:
        text = f"{name} {'' if named else 'not '}in {{{', '.join(labels)}}}"
    listed = tuple(column.labels[level] for level in levels)
    return Worded((name, "in" if named else "not in", listed), False, text)


def _label(label: object) -> str:
    if isinstance(label, float):
        return np.format_float_positional(label, trim="-")
    return "missing" if label is None else str(label)


def _of_number(
    side: Side, name: Hashable, column: Column, shown: Column, takes_missing: bool
) -> Worded:
    present = side.among & ~column.missing
    left = side.split.goes_left(column)
    below, above = present & left, present & ~left
    low = column.values[below].max()
    if not above.any():
        condition = name, "<=" if side.left else ">", _plain(low)
        return Worded(condition, takes_missing, f"{name} is {'not ' * side.left}missing")
    value = threshold(low, column.values[above].min())
    rises = shown.values[below].min() < shown.values[above].max()
    lower, upper = (below, above) if rises else (above, below)
    shown_value = threshold(shown.values[lower].max(), shown.values[upper].min())
    text = f"{name} {'<=' if side.left == rises else '>'} {_number(shown_value)}"
    if takes_missing and (side.among & column.missing).any():
        text = f"({text} or missing)"
    return Worded((name, "<=" if side.left else ">", value), takes_missing, text)


def _plain(value: np.generic) -> Any:
    return value if value.dtype.kind in "mM" else value.item()


def _number(value: Any) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def threshold(low: Any, high: Any) -> Any:
    """The value of the fewest digits with `low <= value < high`, in the column's own precision."""
    if low.dtype.kind in "mM":
        kind = low.dtype.name.partition("[")[0]
        rounded = (low.astype(f"{kind}[{unit}]") for unit in TIME_UNITS)
        return next((v for down in rounded for v in (down, down + 1) if low <= v < high), low)
    if low <= 0 < high:
        return type(low.item())(0)
    if not (np.isfinite(low) and np.isfinite(high) and low < high):
        return low.item()
    exact = decimal.Decimal(str(low))
    for digits in range(1, 20):
        candidate = decimal.Context(digits, decimal.ROUND_CEILING).plus(exact)
        value = int(candidate) if low.dtype.kind in "iu" else float(candidate)
        with np.errstate(over="ignore"):
            if low <= value < high:
                return value
    return low.item()
