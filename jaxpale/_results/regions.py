"""`Regions`: the sets of rows in which a feature has one curve."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpale._ale import norm
from jaxpale._data.sources import as_source
from jaxpale._data.variables import Variables
from jaxpale._engine.ops import Array
from jaxpale._results import Saved, Shapes, Tabular, draw, find_feature, require, result, static
from jaxpale._results.axes import check_same_kind, numbers_in
from jaxpale._results.effects import Curve
from jaxpale._results.outputs import by_output, output_axis, units
from jaxpale._results.tables import Table, long_columns, make_frame, number_format

OPERATORS = ("<=", ">", "in", "not in")
Condition = tuple[Hashable, str, Any]


@result
class Region(Saved):
    """A set of rows, and a feature's curve in it.

    Attributes:
        curve: The main effect from these rows alone. Where its `counts` are 0 it has no data.
        main: The feature's main importance in these rows.
        conditions: Tuples of a column, one of `"<="`, `">"`, `"in"` and `"not in"`, and a value or
            a tuple of labels, in the units of `X`.
        rule: The same as text, in the units of `display`.
        share: The region's share of the rows, or of their weight.
    """

    curve: Curve
    main: Array
    conditions: tuple[Condition, ...] = static()
    rule: str = static()
    share: float = static()
    _takes_missing: tuple[bool, ...] = static()  # for each condition on a number
    _variables: Variables = static()

    def contains(self, X: Any) -> np.ndarray:
        """A mask of the rows of `X` in this region, for any table that has the rule's columns."""
        source = as_source(X)
        inside = np.ones(source.shape[0], bool)
        if len(inside) == 0:
            return inside
        for condition, takes_missing in zip(self.conditions, self._takes_missing, strict=True):
            name, operator, value = condition
            of_levels = operator in ("in", "not in")
            column = self._variables.read(source, self._variables.names.index(name), of_levels)
            if column.labels is not None and of_levels:
                check_same_kind(name, column.labels, value)
                listed = np.array([label in value for label in column.labels])[column.values]
                inside &= listed == (operator == "in")
            else:
                below = column.absent.all() or numbers_in(column, name) <= value
                inside &= np.where(column.absent, takes_missing, below == (operator == "<="))
        return inside

    def _shapes(self) -> Shapes:
        require(isinstance(self.rule, str) and 0 <= self.share <= 1, "rules")
        for (name, operator, _), _ in zip(self.conditions, self._takes_missing, strict=True):
            require(operator in OPERATORS and name in self._variables.names, "conditions")
        yield self.main[...], output_axis(self.curve.outputs)

    def __repr__(self) -> str:
        return f"Region({self.rule}, {self.share:.0%} of rows)"


@result
class FeatureRegions(Tabular, Sequence[Region]):
    """One feature's [`Region`][jaxpale.Region]s, as a sequence. Each row is in exactly one.

    Attributes:
        curve: The feature's main effect over all rows.
        explained: The share of the local effects' spread within bins that the regions remove.
    """

    curve: Curve
    _regions: tuple[Region, ...]
    explained: float = static()
    _library: str | None = static()

    @property
    def features(self) -> tuple[Hashable, ...]:  # type: ignore[override]
        return (self.curve.feature,)

    def __getitem__(self, index: Any) -> Any:
        return self._regions[index]

    def __iter__(self) -> Iterator[Region]:
        return iter(self._regions)

    def __len__(self) -> int:
        return len(self._regions)

    def to_frame(self, library: str | None = None) -> Any:
        """As [`Regions.to_frame`][jaxpale.Regions.to_frame], for this feature."""
        return _frame([self], library)

    def plot(self, **options: Any) -> Any:
        """Draw the curves with [`plot.regions`][jaxpale.plot.regions], and return the axes."""
        return draw(self, **options)

    def _table(self) -> Table:
        return _table([self])


@result
class Regions(Tabular):
    """Each feature's [`FeatureRegions`][jaxpale.FeatureRegions], by name or position."""

    _by_feature: tuple[FeatureRegions, ...]
    _variables: Variables = static()

    @property
    def features(self) -> tuple[Hashable, ...]:  # type: ignore[override]
        """The features' names."""
        return tuple(found.curve.feature for found in self._by_feature)

    def __getitem__(self, feature: Any) -> FeatureRegions:
        return self._by_feature[find_feature(feature, self._variables, self.features)]

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each feature, region and output, with `rule`, `share`, `main` and `explained`.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        return _frame(self._by_feature, library)

    def plot(self, **options: Any) -> Any:
        """Draw a panel for each feature with [`plot.regions`][jaxpale.plot.regions]."""
        return draw(self, **options)

    def _table(self) -> Table:
        return _table(self._by_feature)


def _frame(features: Sequence[FeatureRegions], library: str | None) -> Any:
    rows, outputs = (
        [(found, region) for found in features for region in found],
        features[0].curve.outputs,
    )
    labels: dict[str, list[Any]] = {
        "feature": [found.curve.feature for found, _ in rows],
        "rule": [r.rule for _, r in rows],
    }
    values = {
        "main": np.stack([by_output(region.main, outputs) for _, region in rows]),
        "share": np.array([[region.share] for _, region in rows]),
        "explained": np.array([[found.explained] for found, _ in rows]),
    }
    return make_frame(long_columns(labels, outputs, values), library, features[0]._library)


def _table(features: Sequence[FeatureRegions]) -> Table:
    outputs, lines = features[0].curve.outputs, []
    mains = [np.array([norm(by_output(r.main, outputs)) for r in found]) for found in features]
    style = number_format(*mains)
    for found, main in zip(features, mains, strict=True):
        for index, region in enumerate(found):
            first, size = index == 0, format(main[index], style)
            name, explained = str(found.curve.feature) * first, f"{found.explained:.0%}" * first
            lines.append([name, region.rule, f"{region.share:.0%}", size, explained])
    unit = units(features[0].curve._link, outputs)
    title = f"ALE regions, with main importance in units of {unit}"
    notes = [f"Importances are over all {len(outputs)} outputs."] * (len(outputs) > 1)
    return Table(title, ["feature", "region", "rows", "main", "explained"], lines, 2, notes)
