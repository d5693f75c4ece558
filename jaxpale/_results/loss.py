"""`LossImportance`: what a model's accuracy rests on."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxpale._data.groups import Grid
from jaxpale._engine.ops import Array
from jaxpale._results import Shapes, is_concrete, result, static
from jaxpale._results.groups import ByGroup
from jaxpale._results.tables import Table, name_of, number_format, stacked_table

# For a change to count. With two standard errors, one noise column in twenty would.
STANDARD_ERRORS, LEAST_SHARE = 3, 0.005  # the second is of the loss


class GroupIncrease(NamedTuple):
    """One group's increase in the loss, and its standard error."""

    increase: Array
    stderr: Array

    def __float__(self) -> float:
        return float(self.increase)


@result
class LossImportance(ByGroup):
    """How much the loss would rise if each feature or group were drawn afresh.

    It is indexed, ranked and logged as [`GroupImportance`][jaxpale.GroupImportance] is.

    Attributes:
        increase: Of shape `(groups,)`. It is negative where the model's use of a group does harm.
        stderr: Its standard error, from the sampling of both rows and journeys.
        loss: The model's own mean loss.
        with_partners: The same for sets of closely correlated features, each named by a tuple, or
            None. Judge those features by their set, as its table does.
        groups: The names of the features or groups.
        backend: `"jax"` or `"host"`, whichever ran.
    """

    _measure: ClassVar[str] = "increase"
    _entry: ClassVar[type[Any]] = GroupIncrease
    _link: ClassVar[None] = None  # type: ignore[misc]
    outputs: ClassVar[tuple[Hashable, ...]] = ("overall",)  # type: ignore[misc]
    increase: Array
    stderr: Array
    loss: Array
    with_partners: "LossImportance | None"
    groups: tuple[Hashable, ...] = static()
    backend: str = static()
    _name: str = static()  # of the loss
    _library: str | None = static()
    _grid: Grid | None = static()
    _is_clustered: bool = static()

    @property
    def overall(self) -> "LossImportance":
        """Itself, as all outputs have one loss."""
        return self

    def _judged(self) -> "LossImportance":
        """With each set of close partners in place of its features."""
        if (sets := self.with_partners) is None:
            return self
        names: tuple[Any, ...] = sets.groups
        sets = sets._only(np.flatnonzero([bool(set(own) & set(self.groups)) for own in names]))
        in_sets = set().union(*names)
        alone = self._only(np.flatnonzero([name not in in_sets for name in self.groups]))
        both: dict[str, Any] = {"groups": alone.groups + sets.groups, "with_partners": None}
        for name in GroupIncrease._fields:
            both[name] = np.concatenate([getattr(alone, name), getattr(sets, name)], -1)
        return dataclasses.replace(alone, **both)

    def _verdicts(self) -> list[str]:
        least = np.maximum(
            STANDARD_ERRORS * np.asarray(self.stderr), LEAST_SHARE * abs(float(self.loss))
        )
        increase = np.asarray(self.increase)
        return np.select([increase > least, increase < -least], ["helps", "does harm"], "").tolist()

    def _shapes(self) -> Shapes:
        yield from super()._shapes()
        yield self.loss[...], ()

    def _table(self) -> Table | None:
        if not is_concrete(self.increase):
            return None
        title = f"Increase in the {self._name} when drawn afresh"
        if self._stacked:
            return stacked_table(title, "group", self.groups, self._computed(), self.outputs)
        shown = self._judged()
        increase = np.asarray(shown.increase)
        stderr = np.asarray(shown.stderr)
        verdicts = shown._verdicts()
        style, rows = "z" + number_format(increase, np.asarray(self.increase)), []
        for own in np.argsort(-increase, stable=True):
            cell = f"{increase[own]:{style}} ± {stderr[own]:{style}}"
            rows.append([name_of(shown.groups[own]), cell, verdicts[own]])
        notes = [f"The model's own {self._name} is {float(self.loss):.4g}."]
        if shown is not self:
            notes.append("Close partners are judged together. to_frame() has each alone.")
        header = ["group", "increase", ""]
        return Table(f"{title}, ± standard error", header, rows, 1, notes, remarks=1)
