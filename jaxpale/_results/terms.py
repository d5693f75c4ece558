"""`Terms`: why a row got its prediction, as far as main effects and pairs can say."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpale._results import draw, find_output, units
from jaxpale._results.axes import Axis, Places
from jaxpale._results.effects import Curve
from jaxpale._results.tables import Table, make_frame, number_format

TERMS_SHOWN = 10
NO_MODEL = "Pass it again, as in terms(rows, model=model)."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Terms:
    """Rows' values on each curve and each confirmed surface. `terms[i]` is one row's.

    `base + values.sum(-1) + remainder` is `prediction`. With several outputs, each array has one
    more axis at the end.

    Attributes:
        values: Of shape `(rows, terms)`, or for one row `(terms,)`.
        base: The mean prediction over the table that was explained.
        prediction: The model's, or None if there is no model.
        outputs: The names of the model's outputs.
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

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each row and output, with `base`, each term, `remainder` and `prediction`.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        table, outputs = self._as_rows(), len(self.outputs)
        values = table.values.reshape(len(table), len(self.names), outputs)
        columns: list[tuple[Hashable, Any]] = [("base", np.tile(self.base, len(table)))]
        columns += [(name, values[:, term].ravel()) for term, name in enumerate(self.names)]
        for name in "remainder", "prediction":
            own = getattr(table, name)
            columns += [
                (name, np.full(len(table) * outputs, np.nan) if own is None else own.ravel())
            ]
        if outputs > 1:
            rows = np.arange(len(table)).repeat(outputs)
            columns[:0] = ("row", rows), ("output", [*self.outputs] * len(table))
        names = _distinct([str(name) for name, _ in columns])
        return make_frame(
            dict(zip(names, (own for _, own in columns), strict=True)), library, self._library
        )

    def to_shap(self) -> Any:
        """A `shap.Explanation`, for shap's plots. These are ALE terms, and not Shapley values.

        Each pair is halved between its two features, and the remainder is the last column.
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
        explanation = shap.Explanation(
            values,
            base_values=np.broadcast_to(self.base, table.remainder.shape).copy(),
            data=np.vectorize(_as_number, otypes=[float])(inputs),
            display_data=np.vectorize(_as_text, otypes=[object])(inputs),
            feature_names=[*map(str, self._features), "remainder"],
            output_names=[*map(str, self.outputs)] if len(self.outputs) > 1 else None,
        )
        return explanation if table is self else explanation[0]

    def plot(self, **options: Any) -> Any:
        """Draw one row with [`plot.waterfall`][jaxpale.plot.waterfall], and return the axes."""
        return draw(self, **options)

    def __repr__(self) -> str:
        if self._inputs.ndim > 1 and len(self) != 1:
            return f"Terms({len(self):,} rows, {len(self.names):,} terms)"
        own = self._one(None)
        lines = [("base", float(own.base)), *own._steps(TERMS_SHOWN)]
        lines += [] if own.prediction is None else [("prediction", float(own.prediction))]
        style = number_format(np.array([value for _, value in lines]))
        title = f"ALE terms, in units of {units(self._link, self.outputs)}"
        title += f", for output {own.outputs[0]!r}" * (len(self.outputs) > 1)
        notes = [f"The remainder is unknown without the model. {NO_MODEL}"] * (
            own.prediction is None
        )
        rows = [[name, format(value, "z" + style)] for name, value in lines]
        return Table(title, ["term", "value"], rows, 1, notes).text()

    def _of_rows(self, rows: Any) -> "Terms":
        prediction = None if self.prediction is None else self.prediction[rows]
        return dataclasses.replace(
            self, values=self.values[rows], prediction=prediction, _inputs=self._inputs[rows]
        )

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
        )

    def _one(self, output: Any) -> "Terms":
        """Of one row and one output, which is by default the row's highest."""
        if len(table := self._as_rows()) != 1:
            raise ValueError(f"These terms are of {len(table):,} rows. Pick one, as in terms[0].")
        row = table[0]
        highest = np.argmax(
            row.base + row.values.sum(0) if row.prediction is None else row.prediction
        )
        return row._of_output(int(highest) if output is None else find_output(output, self.outputs))

    def _steps(self, most: int | None) -> list[tuple[str, float]]:
        """One row's largest terms, the sum of the others, and the remainder."""
        both = zip(self._features, self._inputs, strict=True)
        labels = [f"{name} = {_as_text(value)}" for name, value in both]
        labels += [f"{labels[first]} with {labels[second]}" for first, second in self._pairs]
        order = np.argsort(-abs(self.values), stable=True)
        shown = len(order) if most is None or most + 1 >= len(order) else most
        steps = [(labels[term], float(self.values[term])) for term in order[:shown]]
        if others := len(order) - shown:
            steps.append((f"{others:,} other terms", float(self.values[order[shown:]].sum())))
        return steps + ([] if self.remainder is None else [("remainder", float(self.remainder))])


def shown_values(curve: Curve, axis: Axis, places: Places, raw: Sequence[Any]) -> np.ndarray:
    """`raw` values in the units and labels of the curve. A display's numbers are interpolated."""
    grid, shown = np.asarray(curve.grid), np.fromiter(raw, object, len(raw))
    if axis.labels is not None:
        shown[places.known] = grid[places.lower[places.known]]
    elif grid.dtype != axis.edges.dtype or not np.array_equal(grid, axis.edges):
        lower, part = places.lower[places.known], places.part[places.known]
        step = np.diff(grid if grid.dtype.kind in "mM" else grid.astype(float), append=grid[-1:])
        shown[places.known] = list(grid[lower] + part * step[lower])
    return shown


def _as_text(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, float | np.floating):
        return f"{value:z,.0f}" if 1e3 <= abs(float(value)) < 1e12 else f"{value:z.4g}"
    return "(missing)" if value is None else str(value)


def _as_number(value: Any) -> float:
    is_number = isinstance(value, int | float | np.bool_ | np.integer | np.floating)
    return float(value) if is_number and not isinstance(value, np.timedelta64) else np.nan


def _distinct(names: list[str]) -> list[str]:
    """A feature may be called "base". The later of two equal names gets an underscore."""
    made: dict[str, None] = {}
    for name in names:
        while name in made:
            name += "_"
        made[name] = None
    return list(made)
