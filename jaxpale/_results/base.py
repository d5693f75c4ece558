"""What all result types share: being immutable pytrees, and showing themselves as tables."""

import abc
import dataclasses
from collections.abc import Hashable, Sequence
from statistics import NormalDist
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxpale._checks import listing, suggestion
from jaxpale._placement import is_traced
from jaxpale._results.tables import Table

T = TypeVar("T")


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def result(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)
    )


def is_concrete(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic | jax.Array) and not is_traced(array)


def by_output(array: Any, outputs: Sequence[Hashable]) -> np.ndarray:
    """The values with an axis of outputs at the end, even if there is only one."""
    values = np.asarray(jax.device_get(array))
    return values if len(outputs) > 1 else values[..., None]


def find_output(output: Any, outputs: Sequence[Hashable]) -> int:
    if output in outputs:
        return outputs.index(output)
    if isinstance(output, int) and 0 <= output < len(outputs):
        return output
    raise ValueError(f"There is no output {output!r}. {suggestion(output, outputs)}")


def normal_quantile(level: float, stderr: Any) -> float:
    if stderr is None:
        raise ValueError("This result has no standard errors. Compute it with bootstrap=200.")
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} is not between 0 and 1. Pass a share, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Tabular(abc.ABC):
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
