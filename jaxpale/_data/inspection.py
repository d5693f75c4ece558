"""Refuse columns that cannot be explained, and warn of those that may have been misread."""

from collections.abc import Hashable

import numpy as np

from jaxpale import _checks
from jaxpale._data.columns import Column
from jaxpale._data.variables import Variables

FEWEST_IDENTIFIERS, NEARLY_ALL = 50, 0.9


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


def _fault(name: Hashable, column: Column) -> Exception | None:
    numbers = column.floats if column.categorical else column.values
    if numbers is not None and numbers.dtype.kind == "f" and (infinite := np.isinf(numbers)).any():
        return infinite_error(name, infinite)
    if len(column.strays) > 1:
        return ValueError(
            f"Column {name!r} holds {_checks.listing(column.strays)} among its numbers or dates, "
            "and the model may tell those apart. Convert the column, so that one value stands for "
            "missing, or list it in categorical."
        )
    if column.labels is not None and len(column.labels) > _checks.MAX_LEVELS:
        remedy = "It may be an identifier."
        if column.doubt is not None:
            remedy = f"Its strings look like {column.doubt}. Convert it to numbers or dates."
        return ValueError(
            f"Feature {name!r} has {len(column.labels):,} levels, over the limit of "
            f"{_checks.MAX_LEVELS:,}. {remedy}"
        )
    levels = len(column.labels or ())
    if levels > max(FEWEST_IDENTIFIERS, NEARLY_ALL * np.count_nonzero(~column.absent)):
        remedy = "Leave it out of X, or of features."
        if column.doubt is not None:
            remedy = f"Its strings look like {column.doubt}. Convert it to numbers or dates."
        return ValueError(
            f"Feature {name!r} has {levels:,} levels, and nearly every row has its own, so it is "
            f"an identifier. {remedy}"
        )
    return column.fault


def infinite_error(name: Hashable, infinite: np.ndarray) -> ValueError:
    return ValueError(
        f"Column {name!r} is infinite in {np.count_nonzero(infinite):,} rows, first in row "
        f"{infinite.argmax()}. Replace those values with finite ones or with NaN, or drop the rows."
    )


def _remedy(names: list[Hashable], at_fault: list[Hashable]) -> str:
    rest = [name for name in names if name not in at_fault]
    if not rest:
        return ""
    return f"To explain the rest, pass features={rest!r}. The model still receives every column."
