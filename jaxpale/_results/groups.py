"""`GroupImportance`: the total importance of groups of columns."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpale._ale import norm
from jaxpale._checks import check_count, is_integer, suggestion
from jaxpale._data.groups import Grid
from jaxpale._engine.ops import Array, namespace
from jaxpale._results import (
    Shapes,
    Tabular,
    by_output,
    derived,
    draw,
    every_output,
    is_concrete,
    normal_quantile,
    output_axis,
    require,
    result,
    static,
    storage,
    units,
)
from jaxpale._results.importance import OUTPUTS_SHOWN, Interval
from jaxpale._results.tables import Table, long_columns, make_frame, ranked_table

storage.register(Grid)


class GroupTotal(NamedTuple):
    """One group's total, and its standard error."""

    total: Array
    stderr: Array

    def __float__(self) -> float:
        return float(self.total)


@result
class GroupImportance(Tabular):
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

    total: Array
    stderr: Array
    _overall_stderr: Array
    groups: tuple[Hashable, ...] = static()
    outputs: tuple[Hashable, ...] = static()
    backend: str = static()
    _library: str | None = static()
    _link: str | None = static()
    _grid: Grid | None = static()

    @property
    def features(self) -> tuple[Hashable, ...]:  # type: ignore[override]
        return self.groups

    def __getitem__(self, name: Any) -> GroupTotal:
        if name in self.groups:
            return self._of_groups(self.groups.index(name))
        if is_integer(name) and -len(self.groups) <= name < len(self.groups):
            return self._of_groups(name)
        raise KeyError(f"There is no group {name!r}. {suggestion(name, self.groups)}")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.groups)

    @property
    def overall(self) -> "GroupImportance":
        """One value a group, for all outputs together: the root of their variances' sum."""
        if len(self.outputs) == 1:
            return self
        total = derived(norm, self.total)
        return dataclasses.replace(
            self, total=total, stderr=self._overall_stderr, outputs=("overall",)
        )

    def top(self, k: int) -> "GroupImportance":
        """The `k` groups of the largest total, in that order. Several outputs count together."""
        if not is_concrete(self.total):
            raise TypeError("A traced result cannot be ranked by name. Return it from jit first.")
        sizes = norm(np.nan_to_num(by_output(self.total, self.outputs)))
        order = np.argsort(-sizes.reshape(-1, len(self.groups)).max(0), stable=True)
        order = order[: check_count("k", k)]
        return dataclasses.replace(
            self,
            **self._of_groups(order)._asdict(),
            _overall_stderr=derived(lambda own: own[..., order], self._overall_stderr),
            groups=tuple(self.groups[index] for index in order),
            _grid=None,
        )

    def shaped(self) -> Array:
        """The totals of [`slices`][jaxpale.slices] in their grid. An axis of outputs stays last."""
        if self._grid is None:
            raise ValueError("These groups have no grid. Pass all that jaxpale.slices returned.")
        tail = output_axis(self.outputs)
        shape = (*self.total.shape[: -1 - len(tail)], *self._grid.shape, *tail)
        return derived(lambda total: total.reshape(shape), self.total)

    def interval(self, level: float = 0.95) -> Interval:
        """The total less and plus a normal quantile times its standard error, but not below 0."""
        z = normal_quantile(level, self.stderr)

        def ends(own: GroupTotal) -> Interval:
            low = namespace(own.total).maximum(own.total - z * own.stderr, 0)
            return Interval(low, own.total + z * own.stderr)

        return derived(ends, GroupTotal(self.total, self.stderr))

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each group, output and stacked step.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        values = {name: by_output(getattr(self, name), self.outputs) for name in GroupTotal._fields}
        columns = long_columns({"group": self.groups}, self.outputs, values)
        return make_frame(columns, library, self._library)

    def plot(self, **options: Any) -> Any:
        """Draw it with [`plot.groups`][jaxpale.plot.groups], and return the axes.

        A stacked result is drawn by [`plot.history`][jaxpale.plot.history].
        """
        return draw(self, **options)

    @property
    def _stacked(self) -> bool:
        return self._overall_stderr.ndim > 1

    def _computed(self) -> dict[str, Array]:
        return {"total": self.total}

    def _of_groups(self, index: int | np.ndarray) -> GroupTotal:
        place, both = (..., index, *every_output(self.outputs)), GroupTotal(self.total, self.stderr)
        return derived(lambda own: jax.tree.map(lambda values: values[place], own), both)

    def _shapes(self) -> Shapes:
        require(self._grid is None or math.prod(self._grid.shape) == len(self.groups), "slices")
        yield (self.total[...], self.stderr[...]), (len(self.groups), *output_axis(self.outputs))
        yield self._overall_stderr[...], (len(self.groups),)

    def _table(self) -> Table | None:
        if not is_concrete(self.total) or self._stacked:
            return None
        parts = [self.overall, *[self] * (1 < len(self.outputs) <= OUTPUTS_SHOWN)]
        total = np.concatenate([by_output(own.total, own.outputs) for own in parts], axis=1)
        stderr = np.concatenate([by_output(own.stderr, own.outputs) for own in parts], axis=1)
        title = f"Total importance, in units of {units(self._link, self.outputs)}, ± standard error"
        notes = [f"Over all {len(self.outputs):,} outputs; to_frame() has each one."]
        return ranked_table(
            title,
            "group",
            self.groups,
            [name for own in parts for name in own.outputs],
            {"total": total},
            np.broadcast_to(total[:, :1], total.shape),
            {"total": stderr},
            notes * (len(self.outputs) > OUTPUTS_SHOWN),
        )
