"""`Explanation`: what `explain` found."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxpale._data.sources import Source
from jaxpale._engine.ops import Array
from jaxpale._explain import figures, predictions
from jaxpale._explain.findings import Findings, Shares
from jaxpale._explain.predictions import Memory, Recipe
from jaxpale._results import (
    Saved,
    Shapes,
    find_feature,
    page_of,
    require,
    result,
    static,
    write_page,
)
from jaxpale._results.axes import Axis, Scale
from jaxpale._results.effects import Effects
from jaxpale._results.groups import GroupImportance
from jaxpale._results.importance import FeatureMeasures, Importance
from jaxpale._results.interactions import Interactions
from jaxpale._results.loss import LossImportance
from jaxpale._results.outputs import by_output, find_output, output_axis
from jaxpale._results.regions import Regions
from jaxpale._results.tables import make_frame
from jaxpale._results.terms import Terms
from jaxpale._rows import forms

MEMORY = "_memory"  # an attribute and not a field, so that no file, pickle or pytree holds it


@result
class Explanation(Saved):
    """What matters, with whom, where, and why a row got its prediction.

    Printed, it is a table. In a notebook it shows the page of `to_html`.

    Attributes:
        effects: Every feature's curve.
        pairs: The confirmed pairs, without those that are only noise.
        regions: Those of the four features that interact most.
        groups: The totals of `groups`, or None.
        redundant: The totals of the sets of features that determine each other, each named by a
            tuple of its features, or None. A set that has a leader is also a feature of that name.
        loss: What each feature does for the loss, or None without `y`.
    """

    effects: Effects
    pairs: Interactions
    regions: Regions
    groups: GroupImportance | None
    _main_r2: Array
    _unpinned: Array  # each feature's interaction, on the scale of pairs
    _spread: Array  # the prediction's standard deviation
    _curve_axes: tuple[Axis, ...]
    _pair_axes: tuple[Axis, ...]
    _rows: int = static()
    _scale: str | None = static()  # "probability", or "from 0 to 1" if it only may be
    _recipe: Recipe | None = static(default=None)
    _warnings: tuple[str, ...] = static(default=())
    redundant: GroupImportance | None = None
    loss: LossImportance | None = None
    _is_saturated: bool = static(default=False)  # whether it often predicts exactly 0 or 1
    _pooled: tuple[Hashable, ...] = static(default=())  # rough features with too many values
    _mean: Array | None = None  # in 64 bits, as it may be large beside the terms
    _led: tuple[Any, ...] = static(default=())  # each set that is one feature, and its leader

    def __getitem__(self, feature: Any) -> FeatureMeasures:
        return self.importance[feature]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def _loose_sets(self) -> list[tuple[Hashable, ...]]:
        """The redundant sets that have no leader."""
        return [names for names in self.redundant or () if names not in dict(self._led)]

    @property
    def importance(self) -> Importance:
        """That of `importance(paths="guided")`."""
        return self.effects.importance

    @property
    def shares(self) -> Shares:
        """Of the prediction's variance: `main`, `pairs` and `rest`, which add up to 1."""
        main, both = np.asarray(self._main_r2, float), np.asarray(self.pairs.r2, float)
        return Shares(main[()], both - main, 1 - both)

    def partners(self, feature: Any, *, output: Any = None) -> dict[Hashable, float]:
        """The importance of each confirmed pair that holds this feature, the strongest first.

        Several outputs count together, unless `output` picks one.
        """
        index = find_feature(feature, self.effects._variables, self.effects.features)
        return self._findings(output).partners(index)

    def terms(
        self,
        rows: Any,
        model: Any = None,
        *,
        output: Any = None,
        params: Any = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> Terms:
        """Why these rows got their predictions: their values on each curve and surface.

        Args:
            rows: Any rows with the columns of the table, in its units and not those of `display`.
            model: By default the one that was explained. A file holds none, so after loading there
                is no `prediction` or `remainder` unless you pass it.
            output: One of several outputs. If `explain` got a function as `output`, pass that after
                loading.
            params: As for `explain`. Needed after loading, if that got any.
            kwargs: Likewise.
        """
        features, outputs = self.effects.features, self.pairs.outputs
        variables, memory = self.effects._variables, vars(self).get(MEMORY)
        assert self._recipe is not None
        dtypes, library = self._recipe.dtypes, self.pairs._library
        form = memory.form if memory else forms.from_description(dtypes, variables, library)
        passed = forms.open_rows(rows, variables)
        source = forms.in_form(passed, variables, form)
        values, inputs, is_new = self._read(source, memory.scales if memory else {})
        given = {"params": params, "kwargs": kwargs, "output": output if callable(output) else None}
        prediction = self._predict(source, model, memory, given)
        each = slice(None) if len(outputs) > 1 else 0
        terms = Terms(
            values[..., each],
            np.asarray(self.effects.mean if self._mean is None else self._mean, float)[()],
            None if prediction is None else prediction[:, each],
            outputs,
            features,
            tuple(self._findings(None).pairs),
            inputs,
            self.pairs._link,
            passed.library or library,
            index=forms.index_of(passed),
            _is_new=is_new,
        )
        picks = output is not None and not callable(output)
        return terms._of_output(find_output(output, outputs)) if picks else terms

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each feature, with what the printed table has, and in its order.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        return make_frame(self._findings(None).columns(), library, self.pairs._library)

    def plot(self, *, output: Any = None) -> Any:
        """One figure of the ranking, the shares, and the leading curves and pairs. It is returned.

        Of several outputs it shows `output`. By default the ranking is over all of them, and the
        curves and pairs are those of the one that varies most.
        """
        return figures.overview(self._findings(output), self._findings(self._one_output(output)))

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        output: Any = None,
        title: str | None = None,
        top: int | None = 15,
        rows: Terms | None = None,
    ) -> str:
        """A report, as one page that needs no network and no script.

        Args:
            path: Where to write it. If that fails, an old file is kept.
            output: As for `plot`.
            title: Its heading.
            top: The most lines in a table; None shows all.
            rows: The terms or attributions of up to 50 rows, whose pictures are added.
        """
        return write_page(self, path, output=output, title=title, top=top, rows=rows)

    def __repr__(self) -> str:
        return self._findings(None).table().text()

    def _repr_html_(self) -> str:
        return page_of(self, whole_page=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != MEMORY}

    def _keep(self, memory: Memory) -> "Explanation":
        object.__setattr__(self, MEMORY, memory)
        return self

    def _findings(self, output: Any) -> Findings:
        outputs = self.pairs.outputs
        return Findings(self, None if output is None else find_output(output, outputs))

    def _one_output(self, output: Any) -> Hashable:
        """By default the one that varies most, and so of two classes the second."""
        spread = by_output(self._spread, self.pairs.outputs)
        most = np.flatnonzero(spread >= 0.999 * spread.max())[-1]
        return self.pairs.outputs[most] if output is None else output

    def _read(self, source: Source, scales: dict[int, Scale]) -> tuple[np.ndarray, ...]:
        """The terms, the rows' values as they are shown, and which of those the table lacks."""
        variables, features = self.effects._variables, self.effects.features
        values, inputs, columns, is_new = [], [], [], []
        for index, (name, axis) in enumerate(zip(features, self._curve_axes, strict=True)):
            column = variables.read(source, variables.names.index(name), axis.labels is not None)
            column = axis.as_before(name, column)
            curve, places = self.effects._curve(index), axis.places(name, column)
            columns.append(column)
            values.append(curve._at(places))
            scale = scales.get(index, Scale(axis, np.asarray(curve.grid)))
            inputs.append(scale.shown(name, column))
            lacks_effect = ~places.known & (curve.missing_effect is None)
            is_new.append(lacks_effect | (abs(places.part - 0.5) > 0.501))
        for pair in self._findings(None).pairs:
            both = (
                self._pair_axes[feature].places(features[feature], columns[feature])
                for feature in pair
            )
            values.append(self.pairs._of(*pair)._at(*both))
        return tuple(np.stack(parts, axis=1) for parts in (values, inputs, is_new))

    def _predict(
        self, source: Source, model: Any, memory: Memory | None, given: dict[str, Any]
    ) -> np.ndarray | None:
        assert self._recipe is not None
        if model is None and memory is None:
            return None
        options = self._recipe.options(memory and memory.options, given)
        if model is None and memory is not None:
            memory.check_the_model(self._recipe.options(memory.options, {}))
            model = memory.model
        predicted = predictions.predict(model, options, source)
        if predicted.shape[1] != len(self.pairs.outputs):
            raise ValueError(
                f"The model gives {predicted.shape[1]} outputs, but {len(self.pairs.outputs)} were "
                "explained. Pass the model that was explained."
            )
        return predicted

    def _shapes(self) -> Shapes:
        count, tail = len(self.effects), output_axis(self.pairs.outputs)
        require(self.pairs.features == self.effects.features and self._recipe, "parts")
        require(len(self._curve_axes) == len(self._pair_axes) == count, "axes")
        yield (self._main_r2[...], self._spread[...], self._mean), tail
        yield self._unpinned[...], (count, *tail)
