"""What all result types share: being immutable pytrees that show, plot and save themselves."""

import abc
import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from statistics import NormalDist
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpale._checks import is_integer, listing, suggestion
from jaxpale._data.variables import Variables
from jaxpale._engine.placement import is_traced
from jaxpale._results import storage
from jaxpale._results.tables import Table

T = TypeVar("T")


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def result(cls: type[T]) -> type[T]:
    made = dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)
    storage.register(made)
    return jax.tree_util.register_dataclass(made)


def is_concrete(array: object) -> bool:
    return isinstance(array, np.ndarray | np.generic | jax.Array) and not is_traced(array)


def derived(function: Callable[[Any], T], tree: PyTree) -> T:
    """`function(tree)`, by way of NumPy if the values are at hand, so that nothing is compiled."""
    if is_traced(tree):
        return function(tree)
    values = jax.tree.map(np.asarray, function(jax.device_get(tree)))
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(storage.in_jax, values) if in_jax else values


def by_output(array: Any, outputs: Sequence[Hashable]) -> np.ndarray:
    """The values with an axis of outputs at the end, even if there is only one."""
    values = np.asarray(jax.device_get(array))
    return values if len(outputs) > 1 else values[..., None]


def find_output(output: Any, outputs: Sequence[Hashable]) -> int:
    if output in outputs:
        return outputs.index(output)
    if is_integer(output) and 0 <= output < len(outputs):
        return int(output)
    raise ValueError(f"There is no output {output!r}. {suggestion(output, outputs)}")


def find_feature(key: Any, variables: Variables | None, features: tuple[Hashable, ...]) -> int:
    """The place in `features` of a name, or of a column's position in the table."""
    if variables is None:
        variables = Variables(features, features, tuple(range(len(features))), ())
    try:
        name = variables.names[variables.locate("feature", key)]
    except ValueError as error:
        raise KeyError(str(error)) from None
    if name not in features:
        raise KeyError(f"{name!r} is not in this result. Choose from {listing(features)}.")
    return features.index(name)


def normal_quantile(level: float, stderr: object) -> float:
    if stderr is None:
        raise ValueError("This result has no standard errors. Compute it with bootstrap=200.")
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} is not between 0 and 1. Pass a share, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


def units(link: str | None) -> str:
    """What importances and effects are measured in."""
    scale = {"logit": "log-odds", "log": "the log prediction", "centered": "the centred prediction"}
    return "the prediction" if link is None else scale.get(link, f"probability ({link})")


@functools.singledispatch
def draw(shown: object, **options: Any) -> Any:
    """`jaxpale.plot` registers a figure for each type, so results need not import it."""
    raise TypeError(f"A {type(shown).__name__} has no plot.")


class Saved:
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, for [`load`][jaxpale.load]. If that fails, an old file is kept."""
        storage.save(self, path)


class Tabular(Saved, abc.ABC):
    """Gives a result its text and HTML forms, from one `Table`."""

    features: tuple[Hashable, ...]

    @abc.abstractmethod
    def _table(self) -> Table | None:
        """None for a result that is traced or stacked."""

    def __repr__(self) -> str:
        table = self._table()
        if table is None:
            return f"{type(self).__name__} of {listing(self.features)} (stacked or traced)"
        return table.text()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return None if table is None else table.html()
