"""`LossImportance`: what a model's accuracy rests on."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxpale._data.groups import Grid
from jaxpale._engine.ops import Array
from jaxpale._results import Shapes, derived, is_concrete, result, static, write_page
from jaxpale._results.groups import ByGroup
from jaxpale._results.stacks import stacked_table
from jaxpale._results.tables import Table, make_frame, name_of, number_format

STANDARD_ERRORS = 3  # for a sign to be sure. With two, that of one noise column in twenty would be.
LEAST_SHARE, LITTLE = 0.005, 0.02  # of the loss
WORSE = "The model predicts these rows worse than a constant would."
HELPS, HARMS, MAKES_LITTLE_DIFFERENCE, CANNOT_TELL = (
    "helps",
    "does harm",
    "makes little difference",
    "cannot tell",
)


class GroupIncrease(NamedTuple):
    """One group's increase in the loss, and its standard error."""

    increase: Array
    stderr: Array

    def __float__(self) -> float:
        return float(self.increase)


class LossLine(NamedTuple):
    name: Any  # a feature's or a group's, or a tuple of those of a set's features
    increase: float
    stderr: float
    verdict: str


@result
class LossImportance(ByGroup):
    """How much the loss would rise if each feature or group were drawn afresh.

    It is indexed, ranked and logged as [`GroupImportance`][jaxpale.GroupImportance] is.

    Attributes:
        increase: Of shape `(groups,)`. It is negative where the model's use of a group does harm.
        stderr: Its standard error, from the sampling of both rows and journeys.
        loss: The model's own mean loss.
        baseline: That of the best constant prediction, or None if the loss is a function.
        with_partners: From `explain`, the same for its redundant sets, each named by a tuple, or
            None. Judge their features by the set, as its table does.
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
    baseline: Array | None = None
    _is_sure: Array | None = None  # of each increase's sign
    _mark: Array | None = None  # see `stacks.mark`

    @property
    def overall(self) -> "LossImportance":
        """Itself, as all outputs have one loss."""
        return self

    def to_frame(self, library: str | None = None, *, steps: Any = None) -> Any:
        """A row for each group and stacked step, with its `increase`, `stderr` and `verdict`.

        The arguments are as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        columns = self._columns(steps) | {"verdict": np.ravel(self._verdicts()).tolist()}
        return make_frame(columns, library, self._library)

    def to_html(self, path: Any = None, *, title: str | None = None, top: int | None = 15) -> str:
        """A page, as [`Explanation.to_html`][jaxpale.Explanation.to_html] makes one."""
        return write_page(self, path, title=title, top=top)

    def _only(self, order: np.ndarray) -> "LossImportance":
        is_sure = derived(lambda flags: flags[..., order], self._signs_are_sure())
        return dataclasses.replace(super()._only(order), _is_sure=is_sure)

    def _judged(self) -> "LossImportance":
        """With each redundant set in place of its features."""
        if (sets := self.with_partners) is None:
            return self
        names: tuple[Any, ...] = sets.groups
        sets = sets._only(
            np.flatnonzero([bool(set(members) & set(self.groups)) for members in names])
        )
        in_sets = set().union(*names)
        alone = self._only(np.flatnonzero([name not in in_sets for name in self.groups]))
        both: dict[str, Any] = {"groups": alone.groups + sets.groups, "with_partners": None}
        for name in GroupIncrease._fields:
            both[name] = np.concatenate([getattr(alone, name), getattr(sets, name)], -1)
        both["_is_sure"] = np.concatenate([alone._signs_are_sure(), sets._signs_are_sure()], -1)
        return dataclasses.replace(alone, **both)

    def _lines(self) -> list[LossLine]:
        """The largest increase first, with a set as one line."""
        shown = self._judged()
        figures = np.asarray(shown.increase).tolist(), np.asarray(shown.stderr).tolist()
        lines = map(LossLine, shown.groups, *figures, shown._verdicts())
        return sorted(lines, key=lambda line: -line.increase)

    def _signs_are_sure(self) -> Array:
        """A file of format 3 has only the standard errors to go by."""
        if self._is_sure is None:
            return abs(np.asarray(self.increase)) > STANDARD_ERRORS * np.asarray(self.stderr)
        return self._is_sure

    def _verdicts(self) -> list[Any]:
        increase, loss = np.asarray(self.increase), abs(np.asarray(self.loss))[..., None]
        counts = np.asarray(self._signs_are_sure()) & (abs(increase) > LEAST_SHARE * loss)
        is_little = abs(increase) + 2 * np.asarray(self.stderr) <= LITTLE * loss
        cases = [counts & (increase > 0), counts, is_little]
        return np.select(cases, [HELPS, HARMS, MAKES_LITTLE_DIFFERENCE], CANNOT_TELL).tolist()

    @property
    def _is_worse_than_a_constant(self) -> bool:
        return self.baseline is not None and float(self.loss) > float(self.baseline) * (1 + 1e-4)

    def _beside_the_baseline(self) -> str:
        sentence = f"The model's {self._name} is {float(self.loss):.4g}"
        if self.baseline is None:
            return f"{sentence}."
        return f"{sentence}, and that of the best constant is {float(self.baseline):.4g}."

    def _shapes(self) -> Shapes:
        yield from super()._shapes()
        yield (self.loss[...], self.baseline), ()
        yield self._is_sure, (len(self.groups),)

    def _table(self) -> Table | None:
        if not is_concrete(self.increase):
            return None
        title = f"Increase in the {self._name} when drawn afresh"
        if self._stacked:
            return stacked_table(
                title, "group", self.groups, self._computed(), self.outputs, self._mark
            )
        lines = self._lines()
        style = "z" + number_format(np.array([line.increase for line in lines]))
        rows = [
            [name_of(line.name), f"{line.increase:{style}} ± {line.stderr:{style}}", line.verdict]
            for line in lines
        ]
        notes = [self._beside_the_baseline()]
        if self.with_partners is not None:
            notes.append("A set's features are judged together. to_frame() has each alone.")
        header = ["group", "increase", "verdict"]
        if self._is_worse_than_a_constant:
            title = f"{WORSE}\n{title}"
        return Table(f"{title}, ± standard error", header, rows, 1, notes, remarks=1)
