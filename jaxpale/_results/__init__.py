"""What all result types share: they are immutable pytrees that show, plot and save themselves."""

import abc
import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from statistics import NormalDist
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpale._checks import is_integer, listing
from jaxpale._data.variables import Variables
from jaxpale._engine.devices import devices_of, is_traced
from jaxpale._engine.ops import pytree, static
from jaxpale._results import storage
from jaxpale._results.tables import Table

T = TypeVar("T")
Shapes = Iterable[tuple[PyTree, tuple[int | None, ...]]]


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def result(cls: type[T]) -> type[T]:
    storage.register(made := pytree(cls))
    return made


def is_concrete(array: object) -> bool:
    return isinstance(array, np.ndarray | np.generic | jax.Array) and not is_traced(array)


def derived(function: Callable[[Any], T], tree: PyTree) -> T:
    """`function(tree)`, by way of NumPy if the values are at hand, so that nothing is compiled."""
    if is_traced(tree):
        return function(tree)
    values = jax.tree.map(np.asarray, function(jax.device_get(tree)))
    if not (held := devices_of(tree)):
        return values
    with jax.default_device(held.pop() if len(held) == 1 else None):
        return jax.tree.map(storage.in_jax, values)


def find_feature(key: Any, variables: Variables | None, features: tuple[Hashable, ...]) -> int:
    """The place in `features` of a name, or of a column's position in the table."""
    if variables is None:
        variables = Variables(features, features, tuple(range(len(features))), ())
    try:
        variable = variables.locate("feature", key)
    except ValueError as error:
        raise KeyError(str(error)) from None
    name = variables.names[variable]
    if key != name and not is_integer(key) and variable in variables.joined:
        raise KeyError(f"Column {key!r} is part of the feature {name!r}. Ask for that.")
    if name not in features:
        raise KeyError(f"{name!r} is not in this result. Choose from {listing(features)}.")
    return features.index(name)


def normal_quantile(level: float, stderr: object) -> float:
    if stderr is None:
        raise ValueError("This result has no standard errors. Compute it with bootstrap=200.")
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} is not between 0 and 1. Pass a share, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


@functools.singledispatch
def draw(shown: object, **options: Any) -> Any:
    """`jaxpale.plot` registers a figure for each type, so results need not import it."""
    raise TypeError(f"A {type(shown).__name__} has no plot.")


@functools.singledispatch
def page_of(shown: object, **options: Any) -> str:
    """Likewise, the report registers a page for each type."""
    raise TypeError(f"A {type(shown).__name__} has no page.")


def write_page(shown: object, path: str | os.PathLike[str] | None, **options: Any) -> str:
    page = page_of(shown, **options)
    if path is not None:
        storage.replace_file(path, page)
    return page


class Saved:
    def _shapes(self) -> Shapes:
        """Its arrays, each with the shape that it has unless it is stacked; None is any length.

        Loading checks them. This may also raise for anything else that does not fit.
        """
        return ()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, for [`load`][jaxpale.load]. If that fails, an old file is kept."""
        storage.save(self, path)


class Tabular(Saved, abc.ABC):
    """Gives a result its text and HTML forms, from one `Table`, and makes it a list of names."""

    features: tuple[Hashable, ...]

    @abc.abstractmethod
    def _table(self) -> Table | None:
        """None for a result that is traced or stacked."""

    def __iter__(self) -> Iterator[Any]:
        return iter(self.features)

    def __len__(self) -> int:
        return len(self.features)

    def __repr__(self) -> str:
        table = self._table()
        if table is None:
            return f"{type(self).__name__} of {listing(self.features)} (stacked or traced)"
        return table.text()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return None if table is None else table.html()


def require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"it is damaged: its {what} do not fit the rest")
