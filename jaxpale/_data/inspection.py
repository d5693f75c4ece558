"""Refuse columns that cannot be explained, and warn of those that may have been misread."""

import re
from collections.abc import Hashable

import numpy as np

from jaxpale import _checks
from jaxpale._data.columns import Column
from jaxpale._data.variables import Variables

_END_OF_PREFIX = re.compile(r"(?<=\w)[_=:. -](?=.)")


def check_columns(columns: list[Column], variables: Variables, explained: tuple[int, ...]) -> None:
    """Refuse all columns at fault at once, and say which call would work.

    A column that is not explained is passed to the model as it is.
    """
    names = [variables.names[variable] for variable in explained]
    faults = {
        name: fault
        for name, variable in zip(names, explained, strict=True)
        if (fault := _fault(name, columns[variable])) is not None
    }
    if faults:
        kind = TypeError if all(isinstance(f, TypeError) for f in faults.values()) else ValueError
        raise kind("\n".join([*map(str, faults.values()), _remedy(names, list(faults))]).strip())
    alone = (variable for variable in explained if variable not in variables.groups)
    warn_of_dummies({variables.names[variable]: columns[variable] for variable in alone})
    for name, variable in zip(names, explained, strict=True):
        if strays := columns[variable].strays:
            _checks.warn(
                f"Column {name!r} holds {_checks.listing(strays)} among its numbers or dates. "
                "Those count as missing, and the model still gets them. Convert the column, or "
                "list it in categorical if its values are levels."
            )
        if (doubt := columns[variable].doubt) is not None:
            _checks.warn(
                f"Column {name!r} holds strings that look like {doubt}. They are explained as "
                "levels in no order. Convert the column to numbers or dates, or list it in "
                "categorical if they are levels."
            )


def warn_of_dummies(columns: dict[Hashable, Column]) -> None:
    """Columns of 0 and 1 that share a prefix and exclude each other are probably one feature."""
    by_prefix: dict[str, list[np.ndarray | None]] = {}
    for name, column in columns.items():
        for end in _END_OF_PREFIX.finditer(name) if isinstance(name, str) else ():
            by_prefix.setdefault(end.string[: end.end()], []).append(column.floats)
    found: dict[str, str] = {}
    for prefix in sorted(by_prefix):
        if not prefix.startswith(tuple(found.values())) and _exclude_each_other(by_prefix[prefix]):
            found[prefix[:-1]] = prefix
    if found:
        _checks.warn(
            f"The columns that start with {_checks.listing(list(found.values()))} look like the "
            "dummies of one category. Moving one alone makes rows that cannot occur. Pass "
            f"one_hot={found!r}."
        )


def _exclude_each_other(columns: list[np.ndarray | None]) -> bool:
    ones = np.zeros(1, int)
    for own in columns if len(columns) > 1 else ():
        if own is None or not own.any() or not np.isin(own, (0, 1)).all():
            return False
        ones = ones + (own == 1)
    return ones.max() == 1


def _fault(name: Hashable, column: Column) -> Exception | None:
    numbers = column.floats if column.categorical else column.values
    if numbers is not None and numbers.dtype.kind == "f" and (infinite := np.isinf(numbers)).any():
        return ValueError(
            f"Column {name!r} is infinite in {np.count_nonzero(infinite):,} rows, first in row "
            f"{infinite.argmax()}. Replace those values with finite ones or with NaN, or drop "
            "the rows."
        )
    if column.labels is not None and len(column.labels) > _checks.MAX_LEVELS:
        remedy = "It may be an identifier."
        if column.doubt is not None:
            remedy = f"Its strings look like {column.doubt}. Convert it to numbers or dates."
        return ValueError(
            f"Feature {name!r} has {len(column.labels):,} levels, over the limit of "
            f"{_checks.MAX_LEVELS:,}. {remedy}"
        )
    return column.fault


def _remedy(names: list[Hashable], at_fault: list[Hashable]) -> str:
    rest = [name for name in names if name not in at_fault]
    if not rest:
        return ""
    return f"To explain the rest, pass features={rest!r}. The model still receives every column."
