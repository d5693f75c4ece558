"""What all result types share: they are immutable pytrees that show, plot and save themselves."""

import abc
import dataclasses
import functools
import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import NormalDist
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpale._checks import is_integer, listing, suggestion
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


def by_output(array: Any, outputs: Sequence[Hashable]) -> np.ndarray:
    """The values with an axis of outputs at the end, even if there is only one."""
    values = np.asarray(jax.device_get(array))
    return values if len(outputs) > 1 else values[..., None]


def output_axis(outputs: Sequence[Hashable]) -> tuple[int, ...]:
    """Its length, in a shape. There is no such axis for one output."""
    return (len(outputs),) * (len(outputs) > 1)


def every_output(outputs: Sequence[Hashable]) -> tuple[slice, ...]:
    """The same in an index."""
    return (slice(None),) * (len(outputs) > 1)


def logged(
    measure: str, names: Sequence[Hashable], outputs: Sequence[Hashable], values: Any
) -> dict[str, Any]:
    """For loggers: floats; arrays for a stacked result; and tracers under `jit`."""
    several, concrete, flat = len(outputs) > 1, is_concrete(values), {}
    values = jax.device_get(values) if concrete else values
    for index, name in enumerate(names):
        for output, label in enumerate(outputs):
            value = values[..., index, output] if several else values[..., index]
            key = f"{measure}/{name}" + f"/{label}" * several
            flat[key] = float(value) if concrete and value.ndim == 0 else value
    return flat


def find_output(output: Any, outputs: Sequence[Hashable]) -> int:
    if output in outputs:
        return outputs.index(output)
    # Where classes are numbered, a number is a class and never a position.
    if (
        is_integer(output)
        and 0 <= output < len(outputs)
        and not (len(outputs) == 1 and is_integer(outputs[0]))
    ):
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


def units(link: str | None, outputs: Sequence[Hashable] = ()) -> str:
    """What importances and effects are measured in. A lone output that has a name is named."""
    scale = {"logit": "log-odds", "log": "the log prediction", "centered": "the centred prediction"}
    unit = "the prediction" if link is None else scale.get(link, f"probability ({link})")
    if len(outputs) != 1 or re.fullmatch(r"y\d+|overall", str(outputs[0])):
        return unit
    return f"{unit} for {'' if isinstance(outputs[0], str) else 'class '}{outputs[0]!r}"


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

        Loading checks them, so that a damaged file fails there and not at a later use. This may
        also raise for anything else that does not fit.
        """
        return ()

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


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its `save` method wrote. Loading runs no code from the file.

    Raises:
        ValueError: If the file is truncated, damaged, not a result, or from a newer release.

    Examples:
        >>> import jaxpale, numpy as np, tempfile
        >>> result = jaxpale.importance(lambda X: X[:, 0], np.eye(2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.json")
        ...     print(jaxpale.load(f"{folder}/result.json").main)
        [0.5 0. ]
    """
    path = os.fspath(path)
    try:
        stored = storage.read(path)
        if not isinstance(stored, Saved):
            raise ValueError("it holds no result")
        _check(stored)
        repr(stored)
    except ValueError as error:
        raise ValueError(f"Cannot load {path!r}: {error}.") from None
    except (TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise ValueError(f"Cannot load {path!r}: it is damaged ({cause}).") from None
    return stored


def require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"it is damaged: its {what} do not fit the rest")


def _check(stored: Saved) -> None:
    for name in ("features", "outputs", "_labels"):
        names = getattr(stored, name, None)
        is_optional = names is None and (name == "_labels" or not hasattr(stored, name))
        require(
            is_optional or (type(names) is tuple and names and hash(names) is not None), "names"
        )
    if (variables := getattr(stored, "_variables", None)) is not None:
        require(set(getattr(stored, "features", ())) <= set(variables.names), "names")
        require(variables.is_consistent(), "names")
    stacks = set()
    for arrays, shape in stored._shapes():
        for array in jax.tree.leaves(arrays):
            require(is_concrete(array) and array.ndim >= len(shape), "arrays")
            stacks.add(stack := array.shape[: array.ndim - len(shape)])
            lengths = zip(array.shape[len(stack) :], shape, strict=True)
            require(0 not in stack and all(want in (None, own) for own, want in lengths), "arrays")
    require(len(stacks) <= 1, "arrays")
    for part in jax.tree.leaves(vars(stored), is_leaf=lambda own: isinstance(own, Saved)):
        if isinstance(part, Saved):
            _check(part)
