"""`Effects` and `Curve`: main effects, and the paths about them."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxpale._checks import listing
from jaxpale._data.variables import Variables
from jaxpale._engine.ops import Array
from jaxpale._results import (
    Saved,
    Shapes,
    Tabular,
    draw,
    find_feature,
    is_concrete,
    normal_quantile,
    require,
    result,
    static,
)
from jaxpale._results.axes import Axis, Places, as_values, interpolated
from jaxpale._results.importance import Importance, Interval
from jaxpale._results.outputs import by_output, every_output, output_axis
from jaxpale._results.tables import Table, long_columns, make_frame


def label_array(labels: tuple[Any, ...]) -> np.ndarray:
    if all(isinstance(label, int | float) for label in labels):
        return np.array(labels)
    return np.fromiter(labels, object, len(labels))


def head(array: Any, outputs: tuple[Hashable, ...], *lengths: int) -> Any:
    """The first entries along the axes before that of the outputs."""
    if array is None:
        return None
    return array[(..., *map(slice, lengths), *every_output(outputs))]


def bins_in_use(n_bins: Any, feature: int, padded: int) -> int:
    """Traced shapes cannot depend on ties, so padding is cut off once the values are known."""
    return int(np.max(jax.device_get(n_bins)[..., feature])) if is_concrete(n_bins) else padded


@result
class Curve(Saved):
    """One feature's main effect, centred so that it averages 0 over the rows.

    Attributes:
        values: The effect at each point of `grid`, of shape `(points,)` or `(points, outputs)`.
        counts: Rows in each bin of a numeric feature, or at each level of a categorical one.
            With `sample_weight`, the sums of their weights.
        stderr: Standard errors of `values`, or None without `bootstrap`.
        feature: The feature's name.
        outputs: The names of the model's outputs.
    """

    values: Array
    counts: Array
    stderr: Array | None
    _edges: Array | None
    _paths: dict[str, Array]
    feature: Hashable = static()
    outputs: tuple[Hashable, ...] = static()
    _labels: tuple[Any, ...] | None = static()
    _link: str | None = static(default=None)
    _library: str | None = static(default=None)
    _missing_effect: Array | None = None
    _missing_stderr: Array | None = None
    _missing_count: Array | None = None

    @property
    def missing_effect(self) -> Array | None:
        """The effect of lacking a number, on the scale of `values`; None if no row lacks one.

        Under `jit`, and for some entries of a stacked result, it is 0 in that case.
        """
        count = self._missing_count
        return None if is_concrete(count) and not np.any(count) else self._missing_effect

    @property
    def categorical(self) -> bool:
        """Whether `grid` holds levels."""
        return self._labels is not None

    @property
    def grid(self) -> Any:
        """The edges, or the levels in their order. The level of missing values is None."""
        return self._edges if self._labels is None else label_array(self._labels)

    def __call__(self, values: Any) -> np.ndarray:
        """The effect at these values, which are in the units and labels of `grid`.

        It is linear between edges, and keeps the outer edges' values beyond them. A missing number
        gets `missing_effect`. What never occurred, such as a new level, gets 0.
        """
        values = as_values(values)
        places = Axis(self._edges, self._labels).places_of(self.feature, values)
        return self._at(places).reshape(values.shape + output_axis(self.outputs))

    def _at(self, places: Places) -> np.ndarray:
        effect = interpolated(by_output(self.values, self.outputs), places)
        if self.missing_effect is not None:
            effect[~places.known] = by_output(self.missing_effect, self.outputs)
        return effect

    def paths(self, rule: str) -> Array:
        """The paths of `"guided"`, `"quantile"`, `"connected"` or `"custom"`, one row each.

        They average to the curve. If they are pinned, all meet it there.
        """
        if rule not in self._paths:
            kept = listing(list(self._paths)) or "the curve"
            raise ValueError(
                f"No {rule!r} paths were computed, only {kept}. Ask for them in paths."
            )
        return self._paths[rule]

    def interval(self, level: float = 0.95) -> Interval:
        """A band, point by point: `values` less and plus a normal quantile times `stderr`."""
        margin = normal_quantile(level, self.stderr) * self.stderr  # type: ignore[operator]
        return Interval(self.values - margin, self.values + margin)

    def to_frame(self, library: str | None = None) -> Any:
        """This feature's rows of [`Effects.to_frame`][jaxpale.Effects.to_frame]."""
        return make_frame(_curve_columns(self), library, self._library)

    def plot(self, **options: Any) -> Any:
        """Draw the curve with [`plot.curve`][jaxpale.plot.curve], and return the axes."""
        return draw(self, **options)

    def __repr__(self) -> str:
        return f"Curve of {self.feature!r}, with values of shape {np.shape(self.values)}"

    def _shapes(self) -> Shapes:
        points, tail = self.grid.shape[-1], output_axis(self.outputs)
        yield (self.values[...], self.stderr), (points, *tail)
        yield self.counts[...], (points - 1 + self.categorical,)
        yield (self._missing_effect, self._missing_stderr), tail
        yield self._missing_count, ()
        yield dict(self._paths), (None, points, *tail)

    def _cut(self, bins: int) -> "Curve":
        return dataclasses.replace(
            self,
            values=head(self.values, self.outputs, bins + 1),
            counts=self.counts[..., : bins + self.categorical],
            stderr=head(self.stderr, self.outputs, bins + 1),
            _edges=None if self._edges is None else self._edges[..., : bins + 1],
            _paths={rule: head(p, self.outputs, bins + 1) for rule, p in self._paths.items()},
        )


@result
class Effects(Tabular):
    """Every feature's [`Curve`][jaxpale.Curve], by name or position: `effects["hour"]`.

    Attributes:
        importance: The importances from the same pass.
        mean: The mean prediction.
    """

    importance: Importance
    mean: Array
    _curves: tuple[Curve, ...]
    _n_bins: Array
    _variables: Variables = static()

    @property
    def features(self) -> tuple[Hashable, ...]:  # type: ignore[override]
        """The features' names."""
        return self.importance.features

    def __getitem__(self, feature: Any) -> Curve:
        return self._curve(find_feature(feature, self._variables, self.features))

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each feature, grid point, output and stacked step.

        `grid` holds the edge or level, or nothing for missing values, and `effect` the curve's
        value. `count` is that of the level, or of the bin that ends at the edge. `library` is as
        for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        parts = [_curve_columns(self._curve(index)) for index in range(len(self))]
        return make_frame(_joined(parts), library, self.importance._library)

    def plot(self, **options: Any) -> Any:
        """Draw a grid of curves with [`plot.curves`][jaxpale.plot.curves], and return the axes."""
        return draw(self, **options)

    def _curve(self, index: int) -> Curve:
        curve = self._curves[index]
        if curve.categorical:
            return curve
        return curve._cut(bins_in_use(self._n_bins, index, curve.counts.shape[-1]))

    def _shapes(self) -> Shapes:
        require(tuple(curve.feature for curve in self._curves) == self.features, "curves")
        yield self.mean[...], output_axis(self.importance.outputs)
        yield self._n_bins[...], (len(self.features),)

    def _table(self) -> Table | None:
        return self.importance._table()


def _curve_columns(curve: Curve) -> dict[str, Any]:
    grid, counts = np.asarray(curve.grid), np.asarray(curve.counts)
    values = {"effect": by_output(curve.values, curve.outputs)}
    if curve.stderr is not None:
        values["stderr"] = by_output(curve.stderr, curve.outputs)
    if not curve.categorical:
        counts = np.pad(counts, [(0, 0)] * (counts.ndim - 1) + [(1, 0)])
    values = {"grid": grid[..., None], **values, "count": counts[..., None]}
    parts = [values]
    if curve.missing_effect is not None:
        of_gaps = {"effect": curve._missing_effect, "stderr": curve._missing_stderr}
        point = {
            k: by_output(of_gaps[k], curve.outputs)[..., None, :] for k in of_gaps if k in values
        }
        count = np.asarray(curve._missing_count)[..., None, None]
        parts.append({"grid": np.array(None), **point, "count": count})
    return _joined([_point_columns(curve, part) for part in parts])


def _point_columns(curve: Curve, values: dict[str, np.ndarray]) -> dict[str, Any]:
    shape = values["effect"].shape
    values["grid"] = np.broadcast_to(values["grid"], shape)
    columns = long_columns({"feature": [curve.feature] * shape[-2]}, curve.outputs, values)
    return columns | {"grid": grid_column(columns["grid"])}


def _joined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        name: [value for part in parts for value in part[name]]
        if isinstance(parts[0][name], list)
        else np.concatenate([part[name] for part in parts])
        for name in parts[0]
    }


def grid_column(grid: np.ndarray) -> list[Any]:
    return list(grid) if grid.dtype.kind in "mM" else grid.tolist()
