"""`Terms`: why a row got its prediction."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from jaxpale._checks import listing
from jaxpale._data.groups import Grid
from jaxpale._results import draw
from jaxpale._results.axes import Over, Under
from jaxpale._results.outputs import find_output, units
from jaxpale._results.tables import Table, make_frame, name_of, number_format

TERMS_SHOWN = 10
NO_MODEL = "Pass it again, as in terms(rows, model=model)."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Terms:
    """Why rows got their predictions. `terms[i]` is one row's.

    From [`attribute`][jaxpale.attribute] they add up exactly. From `Explanation.terms` they are the
    rows' values on each curve and each confirmed surface, and leave a remainder.

    `base + values.sum(-1) + remainder` is `prediction`. With several outputs, each array has one
    more axis at the end.

    Attributes:
        values: Of shape `(rows, terms)`, or for one row `(terms,)`.
        base: The mean prediction over the table, or over the references of `attribute`.
        prediction: The model's, or None if there is no model.
        outputs: The names of the model's outputs.
        stderr: The standard errors of attributions, or None.
        index: The rows' labels if they came in a pandas frame, or None.
    """

    values: np.ndarray
    base: np.ndarray
    prediction: np.ndarray | None
    outputs: tuple[Hashable, ...]
    _features: tuple[Hashable, ...]
    _pairs: tuple[tuple[int, int], ...]
    _inputs: np.ndarray  # the rows' values by feature, as `display` would have them
    _link: str | None
    _library: str | None
    stderr: np.ndarray | None = None
    index: Any = None
    _grid: Grid | None = None
    _is_new: np.ndarray | None = None  # by feature, whether its value lies outside the table

    @property
    def _is_exact(self) -> bool:
        return self.stderr is not None

    def shaped(self) -> np.ndarray:
        """The attributions of [`slices`][jaxpale.slices] in their grid, after the axis of rows."""
        if self._grid is None:
            raise ValueError("These terms have no grid. Pass all that jaxpale.slices returned.")
        axis = self._inputs.ndim - 1
        values = self.values.take(np.arange(math.prod(self._grid.shape)), axis)
        return values.reshape(*values.shape[:axis], *self._grid.shape, *values.shape[axis + 1 :])

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The features, and then the pairs as `"hour : workingday"`."""
        pairs = (f"{self._features[a]} : {self._features[b]}" for a, b in self._pairs)
        return *self._features, *pairs

    @property
    def remainder(self) -> np.ndarray | None:
        """What the terms leave of the prediction, or None if there is no model."""
        if self.prediction is None:
            return None
        if self._is_exact:
            return np.zeros_like(self.prediction)
        return self.prediction - self.base - self.values.sum(self._inputs.ndim - 1)

    def __len__(self) -> int:
        if self._inputs.ndim == 1:
            raise TypeError(
                "These are the terms of one row, so they have no rows to count or pick."
            )
        return len(self._inputs)

    def __getitem__(self, rows: Any) -> "Terms":
        return self._of_rows(np.arange(len(self))[rows])

    def __iter__(self) -> Iterator["Terms"]:
        return (self[row] for row in range(len(self)))

    def to_frame(self, library: str | None = None, *, index: bool = False) -> Any:
        """A row for each row and output, with `base`, each term, `remainder` and `prediction`.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame]. With `index`, a
        pandas frame has the rows' own labels, and not 0, 1, 2.
        """
        table, outputs = self._as_rows(), len(self.outputs)
        values = table.values.reshape(len(table), len(self.names), outputs)
        columns: list[tuple[Hashable, Any]] = [("base", np.tile(self.base, len(table)))]
        columns += [(name, values[:, term].ravel()) for term, name in enumerate(self.names)]
        for name in "remainder", "prediction":
            figures = getattr(table, name)
            flat = np.full(len(table) * outputs, np.nan) if figures is None else figures.ravel()
            columns.append((name, flat))
        if outputs > 1:
            rows = np.arange(len(table)).repeat(outputs)
            columns[:0] = ("row", rows), ("output", [*self.outputs] * len(table))
        names = _distinct([str(name) for name, _ in columns])
        by_name = {name: values for name, (_, values) in zip(names, columns, strict=True)}
        frame = make_frame(by_name, library, self._library)
        if not index:
            return frame
        if table.index is None or not hasattr(frame, "iloc"):
            raise ValueError("index=True needs rows that came in a pandas frame. Leave it out.")
        return frame.set_axis(table.index.repeat(outputs), axis=0)

    def to_shap(self) -> Any:
        """A `shap.Explanation`, for shap's plots. These are not Shapley values.

        Each pair is halved between its two features, and any remainder is the last column.
        """
        import shap

        table, count = self._as_rows(), len(self._features)
        if table.remainder is None:
            raise ValueError(
                f"shap's plots add up to the prediction, which needs the model. {NO_MODEL}"
            )
        values = np.concatenate([table.values[:, :count], table.remainder[:, None]], axis=1)
        for term, pair in enumerate(self._pairs, count):
            values[:, pair] += table.values[:, term, None] / 2
        inputs = np.pad(table._inputs, [(0, 0), (0, 1)], constant_values="")
        kept = slice(count + (not self._is_exact))
        explanation = shap.Explanation(
            values[:, kept],
            base_values=np.broadcast_to(self.base, table.remainder.shape).copy(),
            data=np.stack([_as_numbers(column) for column in inputs.T[kept]], axis=1),
            display_data=np.stack([_as_shown(column) for column in inputs.T[kept]], axis=1),
            feature_names=[*map(name_of, self._features), "remainder"][kept],
            output_names=[*map(str, self.outputs)] if len(self.outputs) > 1 else None,
        )
        return explanation if table is self else explanation[0]

    def plot(self, **options: Any) -> Any:
        """Draw one row with [`plot.waterfall`][jaxpale.plot.waterfall], and return the axes.

        The attributions of slices are a heat map or a line, by [`plot.row`][jaxpale.plot.row].
        """
        return draw(self, **options)

    def __repr__(self) -> str:
        if self._inputs.ndim > 1 and len(self) != 1:
            return f"Terms({len(self):,} rows, {len(self.names):,} terms)"
        row = self._one(None)
        lines = [("base", float(row.base)), *row._steps(TERMS_SHOWN)]
        lines += [] if row.prediction is None else [("prediction", float(row.prediction))]
        style = number_format(np.array([value for _, value in row._steps(TERMS_SHOWN)]))
        kind = "Attributions" if self._is_exact else "ALE terms"
        title = f"{kind}, in units of {units(self._link, self.outputs)}"
        title += f", for output {row.outputs[0]!r}" * (len(self.outputs) > 1)
        notes = []
        if row.remainder is None:
            notes.append(f"The remainder is unknown without the model. {NO_MODEL}")
        elif abs(row.remainder) > abs(row.values).max():
            notes.append(row._about_the_remainder())
        rows = [[name, format(value, "z" + style)] for name, value in lines]
        return Table(title, ["term", "value"], rows, 1, notes).text()

    def _about_the_remainder(self) -> str:
        new = [self._features[feature] for feature in np.flatnonzero(self._is_new)]  # type: ignore[arg-type]
        cause = f" The table has no such value of {listing(new, 3)}." * bool(new)
        return f"The remainder is the largest term.{cause} jaxpale.attribute leaves none."

    def _of_rows(self, rows: Any) -> "Terms":
        by_row = "values", "prediction", "stderr", "_inputs", "_is_new"
        picked = {
            name: values[rows] for name in by_row if (values := getattr(self, name)) is not None
        }
        if self.index is not None and rows is not np.newaxis:
            picked["index"] = self.index[np.ravel(rows)]
        return dataclasses.replace(self, **picked)

    def _as_rows(self) -> "Terms":
        return self if self._inputs.ndim > 1 else self._of_rows(np.newaxis)

    def _of_output(self, index: int) -> "Terms":
        if len(self.outputs) == 1:
            return self
        return dataclasses.replace(
            self,
            values=self.values[..., index],
            base=self.base[..., index],
            prediction=None if self.prediction is None else self.prediction[..., index],
            outputs=(self.outputs[index],),
            stderr=None if self.stderr is None else self.stderr[..., index],
        )

    def _one(self, output: Any) -> "Terms":
        """Of one row and one output, which is by default the row's highest."""
        if len(table := self._as_rows()) != 1:
            raise ValueError(f"These terms are of {len(table):,} rows. Pick one, as in terms[0].")
        row = table[0]
        reached = row.base + row.values.sum(0) if row.prediction is None else row.prediction
        highest = np.argmax(reached)
        return row._of_output(int(highest) if output is None else find_output(output, self.outputs))

    def _steps(self, most: int | None) -> list[tuple[str, float]]:
        """One row's largest terms, the sum of the others, and the remainder."""
        both = zip(self._features, self._inputs, strict=True)
        labels = [
            name_of(name) + (f" = {text}" if (text := _as_text(value)) else "")
            for name, value in both
        ]
        labels += [f"{labels[first]} with {labels[second]}" for first, second in self._pairs]
        order = np.argsort(-abs(self.values), stable=True)
        shown = len(order) if most is None or most + 1 >= len(order) else most
        steps = [(labels[term], float(self.values[term])) for term in order[:shown]]
        if others := len(order) - shown:
            steps.append((f"{others:,} other terms", float(self.values[order[shown:]].sum())))
        if self.remainder is not None and not self._is_exact:
            steps.append(("remainder", float(self.remainder)))
        return steps


def _as_text(value: Any) -> str:
    if isinstance(value, Under | Over):
        return f"{type(value).__name__.lower()} {_as_text(float(value))}"
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, float | np.floating):
        return f"{value:z,.0f}" if 1e3 <= abs(float(value)) < 1e12 else f"{value:z.4g}"
    return "(missing)" if value is None else str(value)


def _is_number(value: Any) -> bool:
    is_number = isinstance(value, int | float | np.integer | np.floating | None)
    return is_number and not isinstance(value, bool | np.timedelta64)


def _as_numbers(column: np.ndarray) -> np.ndarray:
    """shap places a level by a number, and labels it by its text."""
    if all(map(_is_number, column)):
        return column.astype(float)
    return np.unique(_as_shown(column), return_inverse=True)[1].astype(float)


def _as_shown(column: np.ndarray) -> np.ndarray:
    if all(map(_is_number, column)):
        return np.fromiter(column.astype(float), object)
    return np.array([_as_text(value) for value in column], object)


def _distinct(names: list[str]) -> list[str]:
    """A feature may be called "base". The later of two equal names gets an underscore."""
    made: dict[str, None] = {}
    for name in names:
        while name in made:
            name += "_"
        made[name] = None
    return list(made)
