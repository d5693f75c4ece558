"""`Importance`: main and total importance of each feature."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpale._ale import norm
from jaxpale._checks import check_count, suggestion
from jaxpale._data.variables import Variables
from jaxpale._engine.ops import Array, namespace
from jaxpale._results import (
    Saved,
    Shapes,
    Tabular,
    derived,
    draw,
    find_feature,
    is_concrete,
    normal_quantile,
    require,
    result,
    static,
)
from jaxpale._results.outputs import by_output, every_output, logged, output_axis, units
from jaxpale._results.stacks import stacked_table
from jaxpale._results.tables import (
    Table,
    long_columns,
    make_frame,
    number_format,
    ranked_table,
)

MEASURES = ("main", "quantile", "connected", "guided", "custom", "total", "interaction")
STORED = tuple(name for name in MEASURES if name != "total")
TOTAL_PREFERENCE = ("guided", "connected", "quantile", "custom")
OUTPUTS_SHOWN = 6


def preferred_rule(rules: Iterable[str]) -> str:
    """The rule whose total to report."""
    return min(rules, key=TOTAL_PREFERENCE.index)


@result
class Measures(Saved):
    """One array for each measure, of shape `(features,)` or `(features, outputs)`.

    Attributes:
        main: The main effect alone.
        quantile: The total along quantile paths, or None if not computed.
        connected: The total along connected paths, or None.
        guided: The total along guided paths, or None.
        custom: The total along your own paths, or None.
        interaction: What `total` holds beyond `main`, or None.
    """

    main: Array
    quantile: Array | None
    connected: Array | None
    custom: Array | None
    interaction: Array | None
    guided: Array | None = dataclasses.field(default=None, kw_only=True)

    @staticmethod
    def _named(values: Mapping[str, Array]) -> "Measures":
        return Measures(**{name: values.get(name) for name in STORED})  # type: ignore[arg-type]

    @property
    def rule(self) -> str | None:
        """The paths that `total` comes from: guided, else connected, else quantile, else custom."""
        return next((rule for rule in TOTAL_PREFERENCE if getattr(self, rule) is not None), None)

    @property
    def total(self) -> Array | None:
        """The total to report: that of `rule`, or None if no paths were asked for."""
        return None if self.rule is None else getattr(self, self.rule)

    def _computed(self) -> dict[str, Any]:
        return {name: values for name in MEASURES if (values := getattr(self, name)) is not None}

    def _shapes(self) -> Shapes:
        yield self._computed(), self.main.shape

    def __repr__(self) -> str:
        return f"Measures({', '.join(f'{k}={v}' for k, v in self._computed().items())})"


@result
class FeatureMeasures(Measures):
    """One feature's [`Measures`][jaxpale.Measures]. As a float it is `total`, or else `main`.

    Attributes:
        stderr: The standard error of that, or None without `bootstrap`.
    """

    stderr: Array | None

    def __float__(self) -> float:
        return float(self.main if self.total is None else self.total)


@result
class ShapedMeasures(Measures):
    """[`Measures`][jaxpale.Measures] in the shape of a row of one array."""

    outputs: tuple[Hashable, ...] = static()
    _axes: int = static()  # of a row
    _link: str | None = static()

    def plot(self, **options: Any) -> Any:
        """Draw a heat map with [`plot.shaped`][jaxpale.plot.shaped], and return the axes."""
        return draw(self, **options)


class Interval(NamedTuple):
    """The two ends of a confidence interval."""

    low: Any
    high: Any


@result
class Importance(Tabular, Measures):
    """Importances as square roots, in the units of the prediction and the order of `features`.

    It has the fields of [`Measures`][jaxpale.Measures]; `interaction` is the root of
    total² - main². `result["hour"]` is one feature's `Measures`. Results stacked by `scan` or
    `vmap` have leading axes.

    Attributes:
        variance: The same measures as variances.
        stderr: Their standard errors, or None without `bootstrap`.
        missing: For each feature, the number of rows in which it is missing.
        features: The features' names.
        outputs: The names of the model's outputs.
        backend: `"jax"` or `"host"`, whichever ran.
        center: That of `total`: `"path"`, `"optimal"` or `"mean"`. It is None without paths, and in
            a file from before 0.5.0.
    """

    variance: Measures
    stderr: Measures | None
    missing: Array
    features: tuple[Hashable, ...] = static()
    outputs: tuple[Hashable, ...] = static()
    backend: str = static()
    _library: str | None = static()
    _overall_stderr: Measures | None = dataclasses.field(default=None, kw_only=True)
    _groups: Array | None = dataclasses.field(default=None, kw_only=True)
    _groups_stderr: Array | None = dataclasses.field(default=None, kw_only=True)
    _overall_groups_stderr: Array | None = dataclasses.field(default=None, kw_only=True)
    _group_names: tuple[Hashable, ...] = static(default=(), kw_only=True)
    _variables: Variables = static(kw_only=True)
    _is_clustered: bool = static(default=False, kw_only=True)
    _link: str | None = static(default=None, kw_only=True)
    center: str | None = static(default=None, kw_only=True)
    _pinned: tuple[str, ...] = static(default=(), kw_only=True)  # the rules whose paths are
    _mark: Array | None = dataclasses.field(default=None, kw_only=True)  # see `stacks.mark`

    def __getitem__(self, feature: Any) -> FeatureMeasures:
        index, stderr = find_feature(feature, self._variables, self.features), self.stderr
        both = self._roots, stderr and (stderr.main if stderr.total is None else stderr.total)
        roots, stderr = self._of_features(both, index)
        return FeatureMeasures(**vars(roots), stderr=stderr)

    @property
    def overall(self) -> "Importance":
        """One value a feature, for all outputs together: the root of their variances' sum."""
        if len(self.outputs) == 1:
            return self
        roots, groups = derived(lambda tree: jax.tree.map(norm, tree), (self._roots, self._groups))
        return dataclasses.replace(
            self,
            **vars(roots),
            variance=derived(lambda tree: jax.tree.map(lambda v: v.sum(-1), tree), self.variance),
            stderr=self._overall_stderr,
            outputs=("overall",),
            _groups=groups,
            _groups_stderr=self._overall_groups_stderr,
        )

    @property
    def groups(self) -> dict[Hashable, Array]:
        """The main importance of each of `groups`, by name."""
        return self._by_group(self._groups)

    @property
    def groups_stderr(self) -> dict[Hashable, Array] | None:
        """Their standard errors, or None without `bootstrap`."""
        return None if self.stderr is None else self._by_group(self._groups_stderr)

    def top(self, k: int) -> "Importance":
        """The `k` features of the largest total (or main effect), in that order.

        Several outputs count together, and a stacked result goes by each feature's highest entry.
        """
        order = self._ranking()[: check_count("k", k)]
        rest = (self.missing, self._overall_stderr)
        missing, errors = derived(lambda tree: jax.tree.map(lambda a: a[..., order], tree), rest)
        return dataclasses.replace(
            self,
            **vars(self._of_features(self._roots, order)),
            variance=self._of_features(self.variance, order),
            stderr=self._of_features(self.stderr, order),
            missing=missing,
            features=tuple(self.features[index] for index in order),
            _overall_stderr=errors,
        )

    def shaped(self, array: str = "x") -> ShapedMeasures:
        """The measures of one array of `X`, in the shape of a row of it, such as an image's.

        An axis of outputs stays last. Numbers that were not explained are NaN. Its `plot()` draws a
        heat map.
        """
        variables = self._variables
        arrays = {named.name: named for named in variables.arrays}
        if array not in arrays:
            advice = suggestion(array, list(arrays)) if arrays else "It was a plain table."
            raise KeyError(f"X has no array {array!r}. {advice}")
        place = {name: index for index, name in enumerate(self.features)}
        names = [variables.names[variables.of_column[column]] for column in arrays[array].columns]
        index = np.reshape([place.get(name, -1) for name in names], arrays[array].shape)
        tail = every_output(self.outputs)
        place_of: Any = (..., index, *tail)

        def arranged(values: Array) -> Array:
            known = (index >= 0).reshape(index.shape + (1,) * len(tail))
            xp, taken = namespace(values), values[place_of]
            return xp.where(xp.broadcast_to(known, taken.shape), taken, np.nan)

        roots = derived(lambda tree: jax.tree.map(arranged, tree), self._roots)
        return ShapedMeasures(
            **vars(roots), outputs=self.outputs, _axes=index.ndim, _link=self._link
        )

    def interval(self, level: float = 0.95) -> Interval:
        """Each measure less and plus a normal quantile times its standard error, but not below 0.

        Returns:
            `low` and `high`, each a [`Measures`][jaxpale.Measures].
        """
        z = normal_quantile(level, self.stderr)

        def ends(both: tuple[Measures, Measures]) -> Interval:
            low = jax.tree.map(lambda v, error: namespace(v).maximum(v - z * error, 0), *both)
            return Interval(low, jax.tree.map(lambda v, error: v + z * error, *both))

        return derived(ends, (self._roots, self.stderr))

    def to_frame(self, library: str | None = None, *, steps: Any = None) -> Any:
        """A row for each feature, output and stacked step.

        Args:
            library: `"pandas"`, `"polars"` or `"pyarrow"`. By default that of `X`, or else the
                first that is installed.
            steps: The step of each entry of a stacked result; 0, 1, ... by default.
        """
        values = self._arrays(self)
        if self.stderr is not None:
            values |= {f"{name}_stderr": v for name, v in self._arrays(self.stderr).items()}
        values["missing"] = by_output(self.missing, ())
        columns = long_columns({"feature": self.features}, self.outputs, values, steps)
        return make_frame(columns, library, self._library)

    def to_dict(self) -> dict[str, Any]:
        """A flat dict for loggers, keyed `"measure/feature"` or `"measure/feature/output"`.

        Groups are under `"group/name"`. Values are floats; arrays for a stacked result; and
        tracers under `jit`.
        """
        flat: dict[str, Any] = {}
        for measure, values in self._computed().items():
            flat |= logged(measure, self.features, self.outputs, values)
        return flat | logged("group", self._group_names, self.outputs, self._groups)

    def plot(self, **options: Any) -> Any:
        """Draw bars, or lines over the steps of a stacked result, and return the axes.

        Takes the options of [`plot.importance`][jaxpale.plot.importance], or if stacked those of
        [`plot.history`][jaxpale.plot.history].
        """
        return draw(self, **options)

    def _shapes(self) -> Shapes:
        features = len(self.features)
        groups = len(self._group_names)
        tail = output_axis(self.outputs)
        for measures in filter(None, (self.variance, self.stderr, self._overall_stderr)):
            require(measures._computed().keys() == self._computed().keys(), "measures")
        require(
            self.main.size and self.variance and (self._groups is None) == (not groups), "parts"
        )
        yield (self._roots, self.variance, self.stderr), (features, *tail)
        yield (self.missing[...], self._overall_stderr), (features,)
        yield (self._groups, self._groups_stderr), (groups, *tail)
        yield self._overall_groups_stderr, (groups,)

    @property
    def _roots(self) -> Measures:
        return Measures._named({k: v for k, v in self._computed().items() if k != "total"})

    @property
    def _stacked(self) -> bool:
        return self.main.ndim > 1 + (len(self.outputs) > 1)

    def _of_features(self, tree: Any, index: int | np.ndarray) -> Any:
        place = (..., index, *every_output(self.outputs))
        return derived(lambda parts: jax.tree.map(lambda values: values[place], parts), tree)

    def _by_group(self, values: Array | None) -> dict[Hashable, Array]:
        names = () if values is None else self._group_names
        return {name: self._of_features(values, index) for index, name in enumerate(names)}

    def _ranking(self) -> np.ndarray:
        if not is_concrete(self.main):
            raise TypeError("A traced result cannot be ranked by name. Return it from jit first.")
        by = by_output(self.main if self.total is None else self.total, self.outputs)
        highest = norm(np.nan_to_num(by)).reshape(-1, len(self.features)).max(0)
        return np.argsort(-highest, stable=True)

    def _arrays(self, measures: Measures) -> dict[str, np.ndarray]:
        return {name: by_output(v, self.outputs) for name, v in measures._computed().items()}

    def _shown(self, of_errors: bool) -> dict[str, np.ndarray]:
        """The table's columns, with all outputs together before each one's own."""
        parts = [self.overall, self] if 1 < len(self.outputs) <= OUTPUTS_SHOWN else [self.overall]
        arrays = [part._arrays(part.stderr or part if of_errors else part) for part in parts]
        names = dict.fromkeys(("main", "total", "interaction", *arrays[0]))
        return {
            name: np.concatenate([of_part[name] for of_part in arrays], axis=1)
            for name in names
            if name in arrays[0] and name != self.rule
        }

    def _table(self) -> Table | None:
        if not is_concrete(self.main):
            return None
        title = f"ALE importance, in units of {units(self._link, self.outputs)}"
        if self._stacked:
            overall = self.overall
            shown = {name: getattr(overall, name) for name in ("total", "main", "interaction")}
            return stacked_table(title, "feature", self.features, shown, self.outputs, self._mark)
        columns, errors = self._shown(False), None if self.stderr is None else self._shown(True)
        outputs = self.outputs if len(self.outputs) <= OUTPUTS_SHOWN else ()
        outputs = ("overall", *outputs) if len(self.outputs) > 1 else outputs
        by = np.broadcast_to(columns.get("total", columns["main"])[:, :1], columns["main"].shape)
        title += ", ± standard error" * (errors is not None)
        return ranked_table(
            title, "feature", self.features, outputs, columns, by, errors, self._notes()
        )

    def _notes(self) -> list[str]:
        notes = []
        if self.rule is not None:
            notes.append(f"Report total, which is from {self.rule} paths and includes main.")
        if self._pinned:
            notes.append(f"The paths of {' and '.join(self._pinned)} are pinned, as in the paper.")
        if len(self.outputs) > OUTPUTS_SHOWN:
            notes.append(f"Over all {len(self.outputs):,} outputs; to_frame() has each one.")
        if self._groups is not None:
            values = norm(by_output(self._groups, self.outputs))
            both = zip(self._group_names, values, strict=True)
            listed = ", ".join(f"{name} {value:{number_format(values)}}" for name, value in both)
            notes.append(f"Main importance of groups: {listed}")
        counts = zip(self.features, self.missing.tolist(), strict=True)
        if gaps := [f"{name} ({count:,})" for name, count in counts if count]:
            notes.append(f"Missing values: {', '.join(gaps)}")
        return notes
