"""Results with one number for each group of columns, and `GroupImportance`, which has totals."""

import abc
import dataclasses
import math
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxpale._ale import norm
from jaxpale._checks import check_count, is_integer, suggestion
from jaxpale._data.groups import Grid
from jaxpale._engine.ops import Array, namespace
from jaxpale._results import (
    Shapes,
    Tabular,
    derived,
    draw,
    is_concrete,
    normal_quantile,
    require,
    result,
    static,
    storage,
    write_page,
)
from jaxpale._results.importance import OUTPUTS_SHOWN, Interval
from jaxpale._results.outputs import by_output, every_output, logged, output_axis, units
from jaxpale._results.stacks import stacked_table
from jaxpale._results.tables import Table, long_columns, make_frame, ranked_table

storage.register(Grid)


class ByGroup(Tabular):
    """What the totals of groups and their increases in the loss share."""

    _measure: ClassVar[str]  # the name of the field that has the values
    _entry: ClassVar[type[Any]]  # one group's value and standard error
    stderr: Array
    groups: tuple[Hashable, ...]
    outputs: tuple[Hashable, ...]
    _link: str | None
    _library: str | None
    _grid: Grid | None

    @property
    def features(self) -> tuple[Hashable, ...]:  # type: ignore[override]
        return self.groups

    def __getitem__(self, name: Any) -> Any:
        if name in self.groups:
            return self._of_groups(self.groups.index(name))
        if is_integer(name) and -len(self.groups) <= name < len(self.groups):
            return self._of_groups(name)
        raise KeyError(f"There is no group {name!r}. {suggestion(name, self.groups)}")

    @property
    @abc.abstractmethod
    def overall(self) -> Self: ...

    def top(self, k: int) -> Self:
        """The `k` groups of the largest value, in that order. Several outputs count together."""
        if not is_concrete(self._values):
            raise TypeError("A traced result cannot be ranked by name. Return it from jit first.")
        sizes = np.nan_to_num(np.asarray(self.overall._values)).reshape(-1, len(self.groups))
        return self._only(np.argsort(-sizes.max(0), stable=True)[: check_count("k", k)])

    def shaped(self) -> Array:
        """The values of [`slices`][jaxpale.slices] in their grid. An axis of outputs stays last."""
        if self._grid is None:
            raise ValueError("These groups have no grid. Pass all that jaxpale.slices returned.")
        tail = output_axis(self.outputs)
        shape = (*self._values.shape[: -1 - len(tail)], *self._grid.shape, *tail)
        return derived(lambda values: values.reshape(shape), self._values)

    def interval(self, level: float = 0.95) -> Interval:
        """Each value less and plus a normal quantile times its standard error."""
        z = normal_quantile(level, self.stderr)
        both = self._values, self.stderr
        return derived(lambda both: Interval(both[0] - z * both[1], both[0] + z * both[1]), both)

    def to_frame(self, library: str | None = None, *, steps: Any = None) -> Any:
        """A row for each group, output and stacked step.

        The arguments are as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        return make_frame(self._columns(steps), library, self._library)

    def _columns(self, steps: Any) -> dict[str, Any]:
        values = {
            name: by_output(getattr(self, name), self.outputs) for name in self._entry._fields
        }
        return long_columns({"group": self.groups}, self.outputs, values, steps)

    def to_dict(self) -> dict[str, Any]:
        """A flat dict for loggers, as [`Importance.to_dict`][jaxpale.Importance.to_dict] gives."""
        return logged(self._measure, self.groups, self.outputs, self._values)

    def plot(self, **options: Any) -> Any:
        """Draw it with [`plot.groups`][jaxpale.plot.groups], and return the axes.

        A stacked result is drawn by [`plot.history`][jaxpale.plot.history].
        """
        return draw(self, **options)

    @property
    def _values(self) -> Array:
        return getattr(self, self._measure)

    @property
    def _stacked(self) -> bool:
        return self._values.ndim > 1 + (len(self.outputs) > 1)

    def _computed(self) -> dict[str, Array]:
        return {self._measure: self._values}

    def _of_groups(self, index: int | np.ndarray) -> Any:
        place = (..., index, *every_output(self.outputs))
        both = self._values, self.stderr
        return derived(lambda both: self._entry(both[0][place], both[1][place]), both)

    def _only(self, order: np.ndarray) -> Self:
        names = tuple(self.groups[index] for index in order)
        changes = self._of_groups(order)._asdict() | {"groups": names, "_grid": None}
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _shapes(self) -> Shapes:
        require(self._grid is None or math.prod(self._grid.shape) == len(self.groups), "slices")
        yield (self._values[...], self.stderr[...]), (len(self.groups), *output_axis(self.outputs))


class GroupTotal(NamedTuple):
    """One group's total, and its standard error."""

    total: Array
    stderr: Array

    def __float__(self) -> float:
        return float(self.total)


@result
class GroupImportance(ByGroup):
    """Each group's total importance, as a square root in the units of the prediction.

    `result["wind"]` has one group's `total` and `stderr`. Results stacked by `scan` or `vmap` have
    leading axes.

    Attributes:
        total: Of shape `(groups,)` or `(groups, outputs)`.
        stderr: Its standard error, from the sampling of both rows and journeys.
        groups: The groups' names.
        outputs: The names of the model's outputs.
        backend: `"jax"` or `"host"`, whichever ran.
    """

    _measure: ClassVar[str] = "total"
    _entry: ClassVar[type[Any]] = GroupTotal
    total: Array
    stderr: Array
    _overall_stderr: Array
    groups: tuple[Hashable, ...] = static()
    outputs: tuple[Hashable, ...] = static()
    backend: str = static()
    _library: str | None = static()
    _link: str | None = static()
    _grid: Grid | None = static()
    _is_clustered: bool = static(default=False)
    _mark: Array | None = None  # see `stacks.mark`

    @property
    def variance(self) -> Array:
        """The square of `total`. With a new key each time, it is unbiased however few journeys."""
        return derived(lambda total: total * total, self.total)

    @property
    def overall(self) -> "GroupImportance":
        """One value a group, for all outputs together: the root of their variances' sum."""
        if len(self.outputs) == 1:
            return self
        total = derived(norm, self.total)
        return dataclasses.replace(
            self, total=total, stderr=self._overall_stderr, outputs=("overall",)
        )

    def interval(self, level: float = 0.95) -> Interval:
        """The total less and plus a normal quantile times its standard error, but not below 0."""
        ends = super().interval(level)
        return ends._replace(low=derived(lambda low: namespace(low).maximum(low, 0), ends.low))

    def to_html(self, path: Any = None, *, output: Any = None, title: str | None = None) -> str:
        """A page for these groups, as [`Explanation.to_html`][jaxpale.Explanation.to_html]."""
        return write_page(self, path, output=output, title=title)

    def _only(self, order: np.ndarray) -> "GroupImportance":
        errors = derived(lambda values: values[..., order], self._overall_stderr)
        return dataclasses.replace(super()._only(order), _overall_stderr=errors)

    def _shapes(self) -> Shapes:
        yield from super()._shapes()
        yield self._overall_stderr[...], (len(self.groups),)

    def _table(self) -> Table | None:
        if not is_concrete(self.total):
            return None
        title = f"Total importance, in units of {units(self._link, self.outputs)}"
        if self._stacked:
            return stacked_table(
                title, "group", self.groups, self.overall._computed(), self.outputs, self._mark
            )
        parts = [self.overall, *[self] * (1 < len(self.outputs) <= OUTPUTS_SHOWN)]
        total = np.concatenate([by_output(part.total, part.outputs) for part in parts], axis=1)
        stderr = np.concatenate([by_output(part.stderr, part.outputs) for part in parts], axis=1)
        notes = [f"Over all {len(self.outputs):,} outputs; to_frame() has each one."]
        return ranked_table(
            f"{title}, ± standard error",
            "group",
            self.groups,
            [name for part in parts for name in part.outputs],
            {"total": total},
            np.broadcast_to(total[:, :1], total.shape),
            {"total": stderr},
            notes * (len(self.outputs) > OUTPUTS_SHOWN),
        )
