"""`compare`: what changed between two fits, or two periods."""

import dataclasses
import os
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpale import plot
from jaxpale._ale import norm
from jaxpale._checks import listing
from jaxpale._explain.explanation import Explanation
from jaxpale._results import Shapes, Tabular, find_feature, require, result, static, write_page
from jaxpale._results.axes import Axis
from jaxpale._results.baseline import Baseline
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.groups import ByGroup
from jaxpale._results.importance import Importance
from jaxpale._results.interactions import Interactions
from jaxpale._results.outputs import by_output, units
from jaxpale._results.tables import Table, make_frame, name_of, number_format

REVERSED = -0.5  # the correlation of two curves
LEAST_OVERLAP = 0.1  # of each table's rows


class Compared(NamedTuple):
    """One feature's entries of a `Comparison`, by result."""

    value: np.ndarray
    stderr: np.ndarray
    difference: np.ndarray
    curve_gap: np.ndarray | None


@result
class Comparison(Tabular):
    """Several results, matched by the names of their features. Outputs count together.

    Attributes:
        value: Of shape `(features, results)`: each total, or increase in the loss. It is NaN where
            a result lacks the feature.
        stderr: Its standard error, or NaN.
        curve_gap: How far each curve lies from the first result's, or None if there are no curves.
            It is NaN where the two tables barely overlap.
        features: The features of all results.
        results: The results' names.
    """

    value: np.ndarray
    stderr: np.ndarray
    curve_gap: np.ndarray | None
    _is_reversed: np.ndarray
    _ranked: tuple[Any, ...]  # each result's importances
    _curves: tuple[tuple[Curve, ...], ...]
    features: tuple[Hashable, ...] = static()
    results: tuple[Hashable, ...] = static()
    _redundant: tuple[tuple[Hashable, ...], ...] = static()  # sets, in any of the results

    def __getitem__(self, feature: Any) -> Compared:
        row = self.features.index(feature) if feature in self.features else None
        row = find_feature(feature, None, self.features) if row is None else row
        gap = None if self.curve_gap is None else self.curve_gap[row]
        return Compared(self.value[row], self.stderr[row], self.difference[row], gap)

    @property
    def difference(self) -> np.ndarray:
        """Each value less that of the first result."""
        return self.value - self.value[:, :1]

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each feature and result. `library` is as for `Importance.to_frame`."""
        columns: dict[str, Any] = {
            "feature": [name for name in self.features for _ in self.results],
            "result": [*self.results] * len(self.features),
        }
        for name in "value", "stderr", "difference", "curve_gap":
            columns |= {} if (values := getattr(self, name)) is None else {name: values.ravel()}
        return make_frame(columns, library, self._ranked[0]._library)

    def plot(self, feature: Any = None, **options: Any) -> Any:
        """Draw bars, or one `feature`'s curves, with [`plot.compare`][jaxpale.plot.compare]."""
        if feature is None:
            return plot.compare(dict(zip(self.results, self._ranked, strict=True)), **options)
        if not (curves := self._curves_of(feature)):
            raise KeyError(f"No result has a curve of {feature!r}.")
        return plot.compare(curves, **options)

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str | None = None,
        top: int | None = 15,
    ) -> str:
        """A page, as [`Explanation.to_html`][jaxpale.Explanation.to_html] makes one."""
        return write_page(self, path, title=title, top=top)

    def _curves_of(self, feature: Any) -> dict[Hashable, Curve]:
        both = zip(self.results, self._curves, strict=True)
        return {
            name: curve for name, curves in both for curve in curves if curve.feature == feature
        }

    @property
    def _order(self) -> list[int]:
        return np.argsort(-np.nanmax(abs(self.value), axis=1), stable=True).tolist()

    @property
    def _measure(self) -> str:
        first = self._ranked[0]
        if hasattr(first, "increase"):
            return f"increase in the {first._name}"
        return f"importance, in units of {units(first._link)}"

    def _shapes(self) -> Shapes:
        require(len(self._ranked) == len(self._curves) == len(self.results), "results")
        arrays = self.value[...], self.stderr[...], self.curve_gap, self._is_reversed[...]
        yield arrays, (len(self.features), len(self.results))

    def _table(self) -> Table:
        style, rows = "z" + number_format(self.value), []

        def cell(value: float, stderr: float = np.nan) -> str:
            error = "" if np.isnan(stderr) else f" ± {stderr:{style}}"
            return "" if np.isnan(value) else f"{value:{style}}{error}"

        for feature in self._order:
            cells = [*map(cell, self.value[feature].tolist(), self.stderr[feature].tolist())]
            if self.curve_gap is not None:
                cells.append(cell(float(np.fmax.reduce(self.curve_gap[feature, 1:]))))
            remark = "reversed" if self._is_reversed[feature].any() else ""
            rows.append([name_of(self.features[feature]), *cells, remark])
        of_curves = [] if self.curve_gap is None else ["curve gap"]
        header = ["feature", *map(str, self.results), *of_curves, ""]
        notes = [
            f"{listing(names)} determine each other, so only their joint total means something."
            for names in self._redundant
        ]
        return Table(f"Comparison of {self._measure}", header, rows, 1, notes, remarks=1)


def compare(results: Mapping[Any, Any]) -> Comparison:
    """Match explanations, or other results of one type, by the names of their features.

    An importance has no sign, so it cannot show that an effect has reversed. The *curve gap* can.
    It is the root mean square distance from the first result's curve where both tables have rows,
    once both are centred there. Outputs and pairs are matched by name.

    Args:
        results: Two or more, by name. The others are compared with the first.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 1))
        >>> before, after = jaxpale.effects(lambda X: X, X), jaxpale.effects(lambda X: -X, X)
        >>> print(jaxpale.compare({"before": before, "after": after}).curve_gap.round())
        [[0. 2.]]
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise TypeError(
            "compare needs a dict of two or more results, such as {'old': a, 'new': b}."
        )
    if len(kinds := {type(found).__name__ for found in results.values()}) > 1:
        raise TypeError(
            f"results has the types {listing(sorted(kinds))}. Pass results of one type."
        )
    parts: list[Any] = [
        found.effects if isinstance(found, Explanation) else found for found in results.values()
    ]
    ranked = tuple(map(_ranking, parts))
    ranked = _with_pairs_alike(parts, ranked) if isinstance(parts[0], Interactions) else ranked
    _refuse_unlike(ranked)
    curves = tuple(_curves(part) if isinstance(part, Effects) else () for part in parts)
    features = tuple(dict.fromkeys(name for ranking in ranked for name in ranking.features))
    row = {name: index for index, name in enumerate(features)}
    value, stderr, gap, alike = np.full((4, len(features), len(ranked)), np.nan)
    firsts = {curve.feature: curve for curve in curves[0]}
    for column, (ranking, of_result) in enumerate(zip(ranked, curves, strict=True)):
        rows = [row[name] for name in ranking.features]
        value[rows, column], stderr[rows, column] = _values_and_errors(ranking)
        for curve in (curve for curve in of_result if curve.feature in firsts):
            place = row[curve.feature], column
            gap[place], alike[place] = _gap_and_correlation(firsts[curve.feature], curve)
    sets = (getattr(found, "_loose_sets", ()) for found in results.values())
    redundant = tuple(dict.fromkeys(names for of_result in sets for names in of_result))
    is_alone = np.array([all(name not in names for names in redundant) for name in features])
    is_reversed = (alike < REVERSED) & (gap > 0.05 * np.nanmax(value)) & is_alone[:, None]
    gaps = gap if curves[0] else None
    return Comparison(
        value, stderr, gaps, is_reversed, ranked, curves, features, tuple(results), redundant
    )


def _ranking(found: Any) -> Any:
    if isinstance(found, Interactions):
        values = np.asarray(found.pairs)[tuple(found._pair_indices())]
        about = found.outputs, "pair", found.backend, found._library, found._link
        return Baseline(values, found._pair_names, *about)
    found = found.importance if isinstance(found, Effects) else found
    if not isinstance(found, Importance | ByGroup | Baseline) or getattr(found, "_stacked", False):
        raise TypeError(
            f"A {'stacked ' * hasattr(found, '_stacked')}{type(found).__name__} cannot be "
            "compared. Pass single explanations, effects or importances."
        )
    return found


def _with_pairs_alike(parts: list[Interactions], ranked: tuple[Any, ...]) -> tuple[Any, ...]:
    """A pair has the name that it first had, whatever the order of a table's columns."""
    first: dict[frozenset[Hashable], Hashable] = {}

    def renamed(found: Interactions, ranking: Baseline) -> Baseline:
        names = map(first.setdefault, map(frozenset, found), ranking.features)
        return dataclasses.replace(ranking, features=tuple(names))

    return tuple(map(renamed, parts, ranked))


def _refuse_unlike(ranked: tuple[Any, ...]) -> None:
    if len({(ranking._link, getattr(ranking, "_name", None)) for ranking in ranked}) > 1:
        raise ValueError(
            "The results are in different units. Compute all with one link and one loss."
        )
    measures = {
        getattr(ranking, "rule", getattr(ranking, "method", "")) or "main" for ranking in ranked
    }
    if len(measures) > 1:
        raise ValueError(
            f"The results hold different measures: {listing(sorted(measures))}. Compute all with "
            "the same call and the same paths."
        )
    # A file from before 0.5.0 does not say, and then totals were pinned by default.
    centres = {ranking.center or "optimal" for ranking in ranked if getattr(ranking, "rule", None)}
    if len(centres) > 1:
        raise ValueError(
            f"The totals have different centres: {listing(sorted(centres))}. Compute all with one "
            "center. Results from before 0.5.0 count as having center='optimal'."
        )
    first = ranked[0].outputs
    for outputs in (ranking.outputs for ranking in ranked):
        is_plain = len(first) == len(outputs) == 1 and "y0" in (*first, *outputs)
        if set(outputs) != set(first) and not is_plain:
            raise ValueError(
                f"The results are of different outputs or classes: {listing(first)} and "
                f"{listing(outputs)}. Pick the same with output, or name them alike with "
                "output_names."
            )


def _curves(effects: Effects) -> tuple[Curve, ...]:
    return tuple(
        dataclasses.replace(effects._curve(feature), _paths={}) for feature in range(len(effects))
    )


def _values_and_errors(ranking: Any) -> tuple[Any, Any]:
    if isinstance(ranking, Baseline):
        return norm(by_output(ranking.values, ranking.outputs)), np.nan
    if isinstance(overall := ranking.overall, ByGroup):
        return overall._values, overall.stderr
    measure = "main" if overall.total is None else "total"
    return getattr(overall, measure), getattr(overall.stderr, measure, np.nan)


def _gap_and_correlation(first: Curve, other: Curve) -> tuple[float, float]:
    """At the points of both grids, each weighted by the lesser of the two tables' shares."""
    if first.categorical != other.categorical:
        return np.nan, np.nan
    points, shares = (_common_levels if first.categorical else _common_range)(first, other)
    both = [by_output(curve(points), curve.outputs) for curve in (first, other)]
    if first.missing_effect is not None and other.missing_effect is not None:
        lacking = [np.asarray(curve._missing_count) / _rows(curve) for curve in (first, other)]
        shares = np.c_[shares, lacking]
        gaps = np.asarray(first.missing_effect), np.asarray(other.missing_effect)
        both = [np.vstack(parts) for parts in zip(both, gaps, strict=True)]
    if (weight := shares.min(0)).sum() < LEAST_OVERLAP:
        return np.nan, np.nan
    if len(first.outputs) > 1:
        both[1] = both[1][:, [other.outputs.index(name) for name in first.outputs]]
    share = weight / weight.sum()
    a, b = (np.sqrt(share)[:, None] * (values - share @ values) for values in both)
    sizes = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.linalg.norm(a - b)), float((a * b).sum() / (sizes or 1))


def _rows(curve: Curve) -> float:
    return float(
        np.sum(curve.counts) + (0 if curve._missing_count is None else curve._missing_count)
    )


def _common_levels(*curves: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Those levels, and each table's share of rows at them."""
    counts = [
        dict(zip(curve._labels or (), np.asarray(curve.counts), strict=True)) for curve in curves
    ]
    levels = [label for label in counts[0] if label in counts[1]]
    shares = [
        [at[label] / _rows(curve) for label in levels]
        for at, curve in zip(counts, curves, strict=True)
    ]
    return np.fromiter(levels, object, len(levels)), np.array(shares)


def _common_range(*curves: Curve) -> tuple[np.ndarray, np.ndarray]:
    """The edges of both that lie in both ranges, and each table's share of rows near them."""
    grids = [np.asarray(curve.grid) for curve in curves]
    if len({grid.dtype.kind if grid.dtype.kind in "mM" else "" for grid in grids}) > 1:
        return grids[0][:0], np.zeros((2, 0))
    points = np.unique(np.concatenate(grids))
    points = points[np.all([(grid.min() <= points) & (points <= grid.max()) for grid in grids], 0)]

    def shares(curve: Curve) -> np.ndarray:
        lower, part, _ = Axis(curve.grid, None).places_of(curve.feature, points)
        counts = np.r_[np.asarray(curve.counts, float), 0]
        below = np.cumsum(counts)[lower] - (1 - part) * counts[lower]
        between = abs(np.diff(below)) / _rows(curve)  # which count half at each end
        return np.convolve(between, [0.5, 0.5]) if len(between) else np.zeros(len(points))

    return points, np.array([shares(curve) for curve in curves])
