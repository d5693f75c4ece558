"""`Interactions` and `Surface`: second-order effects."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from jaxpale._data.variables import Variables
from jaxpale._engine.ops import Array
from jaxpale._results import (
    Saved,
    Shapes,
    Tabular,
    draw,
    find_feature,
    is_concrete,
    require,
    result,
    static,
)
from jaxpale._results.axes import Axis, Places, as_values, interpolated
from jaxpale._results.effects import bins_in_use, grid_column, head, label_array
from jaxpale._results.outputs import by_output, every_output, output_axis, units
from jaxpale._results.tables import Table, long_columns, make_frame, number_format, ranked_table

PAIRS_SHOWN = 15


@result
class Surface(Saved):
    """The interaction of two features, the first along the first axis.

    Attributes:
        values: The pure interaction on `grids`, with no main effect of its own and mean 0. It has
            a last axis of outputs if there are several.
        joint: The mean prediction, plus both main effects, plus `values`.
        counts: The members of each cell between grid points. An empty cell borrowed its local
            effect from the nearest occupied one.
        features: The two names.
        outputs: The names of the model's outputs.
    """

    values: Array
    joint: Array
    counts: Array
    _edges: tuple[Any, Any]
    features: tuple[Hashable, Hashable] = static()
    outputs: tuple[Hashable, ...] = static()
    _labels: tuple[Any, Any] = static()
    _link: str | None = static(default=None)
    _library: str | None = static(default=None)
    # If a feature is categorical, the rows at each of its levels by level or bin of the other.
    _occurrences: Array | None = None

    @property
    def grids(self) -> tuple[Any, ...]:
        """Each feature's edges, or its levels in their order."""
        both = zip(self._edges, self._labels, strict=True)
        return tuple(edges if labels is None else label_array(labels) for edges, labels in both)

    def __call__(self, first: Any, second: Any) -> np.ndarray:
        """The interaction at these values, which are broadcast together.

        They are read as a [`Curve`][jaxpale.Curve] reads them, but a missing number gets 0.
        """
        both = np.broadcast_arrays(*map(as_values, (first, second)))
        axes = map(Axis, self._edges, self._labels)
        places = map(Axis.places_of, axes, self.features, both)
        return self._at(*places).reshape(both[0].shape + output_axis(self.outputs))

    def _at(self, first: Places, second: Places) -> np.ndarray:
        return interpolated(by_output(self.values, self.outputs), first, second)

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each grid point, output and stacked step.

        `first` and `second` hold the two features' edges or levels, `effect` the interaction and
        `joint` the joint effect. `count` is that of the cell that ends at the point. `library` is
        as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        effect, (down, across) = by_output(self.values, self.outputs), map(np.asarray, self.grids)
        counts = np.asarray(self.counts)
        counts = np.pad(counts, [(0, 0)] * (counts.ndim - 2) + [(1, 0), (1, 0)])
        arrays = {
            "first": down[..., None, None],
            "second": across[..., None, :, None],
            "effect": effect,
            "joint": by_output(self.joint, self.outputs),
            "count": counts[..., None],
        }
        flat = (*effect.shape[:-3], -1, effect.shape[-1])
        arrays = {
            name: np.broadcast_to(a, effect.shape).reshape(flat) for name, a in arrays.items()
        }
        columns = long_columns({}, self.outputs, arrays)
        columns |= {name: grid_column(columns[name]) for name in ("first", "second")}
        return make_frame(columns, library, self._library)

    def plot(self, **options: Any) -> Any:
        """Draw the surface with [`plot.surface`][jaxpale.plot.surface], and return the axes."""
        return draw(self, **options)

    def _shapes(self) -> Shapes:
        down, across = (grid.shape[-1] for grid in self.grids)
        require(len(self.features) == 2, "features")
        yield (self.values[...], self.joint[...]), (down, across, *output_axis(self.outputs))
        yield self.counts[...], (down - 1, across - 1)
        yield self._occurrences, (down, across)

    def __repr__(self) -> str:
        return f"Surface of {self.features!r}, with values of shape {np.shape(self.values)}"


@result
class PairVariances:
    """The measures of [`Interactions`][jaxpale.Interactions] as variances.

    Attributes:
        pairs: The variance of each pair's surface over the rows.
        second_order: The variance of each feature's main effect plus its surfaces.
    """

    pairs: Array
    second_order: Array

    def __repr__(self) -> str:
        return f"PairVariances(pairs={self.pairs}, second_order={self.second_order})"


@result
class Interactions(Tabular):
    """Second-order importances. `result["a", "b"]` is that pair's [`Surface`][jaxpale.Surface].

    Arrays have a last axis of outputs if there are several.

    Attributes:
        pairs: A symmetric matrix of square roots, 0 on the diagonal and NaN where not computed.
        second_order: For each feature, the root of the variance of its main effect plus its
            computed surfaces.
        r2: The share of the prediction's variance that main effects and computed surfaces explain.
        stderr: The standard errors of `pairs`, or None without `bootstrap`.
        variance: `pairs` and `second_order` as variances.
        features: The features' names.
        outputs: The names of the model's outputs.
        backend: `"jax"` or `"host"`, whichever ran.
    """

    pairs: Array
    second_order: Array
    r2: Array
    variance: PairVariances
    _surfaces: tuple[Any, ...]  # stacked in groups of one shape, as `_computed` lists them
    _counts: tuple[Array, ...]
    _main: Array
    _mean: Array
    _edges: tuple[Any, ...]
    _n_bins: Array
    features: tuple[Hashable, ...] = static()
    outputs: tuple[Hashable, ...] = static()
    backend: str = static()
    _computed: tuple[tuple[tuple[int, int], ...], ...] = static()
    _labels: tuple[Any, ...] = static()
    _variables: Variables = static()
    _library: str | None = static()
    _link: str | None = static(default=None)
    _occurrences: tuple[Array, ...] | None = None
    stderr: Array | None = None

    def __getitem__(self, pair: tuple[Any, Any]) -> Surface:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise KeyError(f"{pair!r} is not a pair. Index with two features: result['a', 'b'].")
        return self._of(*(find_feature(key, self._variables, self.features) for key in pair))

    def __iter__(self) -> Iterator[tuple[Hashable, Hashable]]:
        return ((self.features[a], self.features[b]) for a, b in self._pair_indices().T)

    def __len__(self) -> int:
        return sum(map(len, self._computed))

    def _of(self, first: int, second: int) -> Surface:
        for group, computed in enumerate(self._computed):
            for stored in {(first, second), (second, first)}.intersection(computed):
                return self._surface(first, second, group, computed.index(stored))
        pair = self.features[first], self.features[second]
        raise KeyError(f"The pair {pair!r} was not computed. List it in pairs.")

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each computed pair, output and stacked step.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        first, second = self._pair_indices()
        names = {
            "first": [self.features[i] for i in first],
            "second": [self.features[i] for i in second],
        }
        values = self._of_pairs(importance=self.pairs, stderr=self.stderr)
        return make_frame(long_columns(names, self.outputs, values), library, self._library)

    def plot(self, **options: Any) -> Any:
        """Draw the matrix with [`plot.pairs`][jaxpale.plot.pairs], and return the axes."""
        return draw(self, **options)

    def _shapes(self) -> Shapes:
        count, tail = len(self.features), output_axis(self.outputs)
        yield self.r2[...], tail
        yield (self.pairs[...], self.variance.pairs, self.stderr), (count, count, *tail)
        yield (self.second_order[...], self.variance.second_order), (count, *tail)
        for group, computed in enumerate(self._computed):
            for index, (first, second) in enumerate(computed):
                yield from self._surface(first, second, group, index)._shapes()

    def _pair_indices(self) -> np.ndarray:
        pairs = sorted(sorted(pair) for group in self._computed for pair in group)
        return np.array(pairs, int).reshape(-1, 2).T

    def _of_pairs(self, **matrices: Array | None) -> dict[str, np.ndarray]:
        """The computed entries of those that are not None, by pair and output."""
        place = (..., *self._pair_indices(), slice(None))
        return {k: by_output(v, self.outputs)[place] for k, v in matrices.items() if v is not None}

    @property
    def _pair_names(self) -> tuple[str, ...]:
        return tuple(f"{self.features[a]} : {self.features[b]}" for a, b in self._pair_indices().T)

    def _surface(self, first: int, second: int, group: int, index: int) -> Surface:
        several, tail = len(self.outputs) > 1, every_output(self.outputs)
        values = self._surfaces[group][(..., index, slice(None), slice(None), *tail)]
        counts = self._counts[group][..., index, :, :]
        occurrences = None
        if self._occurrences and (self._labels[first] or self._labels[second]):
            occurrences = self._occurrences[group][..., index, :, :]
        if self._computed[group][index] != (first, second):
            occurrences = None if occurrences is None else occurrences.swapaxes(-1, -2)
            values, counts = values.swapaxes(-1 - several, -2 - several), counts.swapaxes(-1, -2)
        down, across = (
            bins_in_use(self._n_bins, feature, padded) if labels is None else len(labels) - 1
            for feature, padded in zip((first, second), counts.shape[-2:], strict=True)
            for labels in [self._labels[feature]]
        )
        values = head(values, self.outputs, down + 1, across + 1)
        joint = (
            values
            + self._mean[(..., None, None, *tail)]
            + self._main[(..., first, slice(down + 1), None, *tail)]
            + self._main[(..., second, None, slice(across + 1), *tail)]
        )
        edges = [
            None if self._edges[feature] is None else self._edges[feature][..., : bins + 1]
            for feature, bins in ((first, down), (second, across))
        ]
        return Surface(
            values,
            joint,
            counts[..., :down, :across],
            (edges[0], edges[1]),
            (self.features[first], self.features[second]),
            self.outputs,
            (self._labels[first], self._labels[second]),
            self._link,
            self._library,
            None if occurrences is None else occurrences[..., : down + 1, : across + 1],
        )

    def _table(self) -> Table | None:
        if not is_concrete(self.r2) or self.r2.ndim > (len(self.outputs) > 1):
            return None
        columns, names = self._of_pairs(importance=self.pairs), self._pair_names
        second_order, r2 = (by_output(a, self.outputs) for a in (self.second_order, self.r2))
        notes, style = [], number_format(second_order)
        if len(names) > PAIRS_SHOWN:
            notes.append(
                f"The strongest {PAIRS_SHOWN} of {len(names):,} pairs; to_frame() has all."
            )
        for output, label in enumerate(self.outputs):
            of = f" of {label}" if len(self.outputs) > 1 else ""
            order = np.argsort(-second_order[:, output], kind="stable")
            shown = [f"{self.features[i]} {second_order[i, output]:{style}}" for i in order[:5]]
            notes.append(f"Second order{of}: {', '.join(shown)}{', ...' * (len(order) > 5)}")
            notes.append(f"R²{of} from main effects and pairs: {r2[output]:.4f}")
        possible = len(self.features) * (len(self.features) - 1) // 2
        if len(names) < possible:
            notes.append(
                f"Second order and R² cover only the {len(names):,} of {possible:,} pairs computed."
            )
        if len(self.features) < (count := len(self._variables.names)):
            notes.append(
                f"R² covers only {len(self.features):,} of {count:,} features. What the others "
                "do counts as unexplained."
            )
        title = f"ALE pair importance, in units of {units(self._link, self.outputs)}"
        errors, by = self._of_pairs(importance=self.stderr), columns["importance"]
        title += ", ± standard error" * bool(errors)
        return ranked_table(
            title, "pair", names, self.outputs, columns, by, errors, notes, PAIRS_SHOWN
        )
