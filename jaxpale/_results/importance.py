"""`Importance`: main and total importance of each feature."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpale._ale.feature import TOTAL_PREFERENCE
from jaxpale._results.base import Tabular, by_output, is_concrete, normal_quantile, result, static
from jaxpale._results.tables import Table, long_columns, make_frame, ranked_table

MEASURES = ("main", "quantile", "connected", "custom", "total", "interaction")


@result
class Measures:
    """One array for each measure, of shape `(features,)` or `(features, outputs)`.

    Attributes:
        main: The main effect alone.
        quantile: The total along quantile paths, or None if not computed.
        connected: The total along connected paths, or None.
        custom: The total along your own paths, or None.
        interaction: What `total` holds beyond `main`, or None.
    """

    main: Array
    quantile: Array | None
    connected: Array | None
    custom: Array | None
    interaction: Array | None

    @property
    def total(self) -> Array | None:
        """`connected`, else `quantile`, else `custom`, else None."""
        found = (getattr(self, rule) for rule in TOTAL_PREFERENCE)
        return next((values for values in found if values is not None), None)

    def _computed(self) -> dict[str, Any]:
        return {name: found for name in MEASURES if (found := getattr(self, name)) is not None}

    def __repr__(self) -> str:
        return f"Measures({', '.join(f'{k}={v}' for k, v in self._computed().items())})"


class Interval(NamedTuple):
    """The two ends of a confidence interval."""

    low: Any
    high: Any


@result
class Importance(Tabular, Measures):
    """Importances as square roots, in the units of the prediction and the order of `features`.

    It has the fields of [`Measures`][jaxpale.Measures]; `interaction` is the root of
    total² - main². Results stacked by `scan` or `vmap` have leading axes.

    Attributes:
        variance: The same measures as variances.
        stderr: Their standard errors, or None without `bootstrap`.
        missing: For each feature, the number of rows in which it is missing.
        features: The features' names.
        outputs: The names of the model's outputs.
        backend: `"jax"` or `"host"`, whichever ran.
    """

    variance: Measures
    stderr: Measures | None
    missing: Array
    features: tuple[Hashable, ...] = static()
    outputs: tuple[Hashable, ...] = static()
    backend: str = static()
    _library: str | None = static()

    def interval(self, level: float = 0.95) -> Interval:
        """Each measure less and plus a normal quantile times its standard error, but not below 0.

        Returns:
            `low` and `high`, each a [`Measures`][jaxpale.Measures].
        """
        z = normal_quantile(level, self.stderr)
        roots = Measures(self.main, self.quantile, self.connected, self.custom, self.interaction)
        return Interval(
            jax.tree.map(
                lambda value, error: jnp.maximum(value - z * error, 0), roots, self.stderr
            ),
            jax.tree.map(lambda value, error: value + z * error, roots, self.stderr),
        )

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each feature, output and stacked step.

        Args:
            library: `"pandas"`, `"polars"` or `"pyarrow"`. By default that of `X`, or else the
                first that is installed.
        """
        values = self._arrays(self)
        if self.stderr is not None:
            values |= {f"{name}_stderr": v for name, v in self._arrays(self.stderr).items()}
        values["missing"] = np.asarray(self.missing)[..., None]
        columns = long_columns({"feature": self.features}, self.outputs, values)
        return make_frame(columns, library, self._library)

    def to_dict(self) -> dict[str, Any]:
        """A flat dict for loggers, keyed `"measure/feature"` or `"measure/feature/output"`.

        Values are floats; arrays for a stacked result; and tracers under `jit`.
        """
        several, flat = len(self.outputs) > 1, {}
        for measure, values in self._computed().items():
            concrete = is_concrete(values)
            values = jax.device_get(values) if concrete else values
            values = values if several else values[..., None]
            for index, feature in enumerate(self.features):
                for output, label in enumerate(self.outputs):
                    key = f"{measure}/{feature}" + (f"/{label}" if several else "")
                    value = values[..., index, output]
                    flat[key] = float(value) if concrete and value.ndim == 0 else value
        return flat

    def plot(self, **options: Any) -> Any:
        """Draw bars, or lines over the steps of a stacked result, and return the axes.

        Takes the options of [`plot.importance`][jaxpale.plot.importance], or if stacked those of
        [`plot.history`][jaxpale.plot.history].
        """
        from jaxpale import plot

        return (plot.history if self._stacked else plot.importance)(self, **options)

    @property
    def _stacked(self) -> bool:
        return self.main.ndim > 1 + (len(self.outputs) > 1)

    def _arrays(self, measures: Measures) -> dict[str, np.ndarray]:
        return {name: by_output(v, self.outputs) for name, v in measures._computed().items()}

    def _table(self) -> Table | None:
        if not is_concrete(self.main) or self._stacked:
            return None
        columns, notes = self._arrays(self), []
        by = columns.pop("total", columns["main"])
        gaps = [
            f"{n} ({c:,})" for n, c in zip(self.features, self.missing.tolist(), strict=True) if c
        ]
        if gaps:
            notes.append(f"Missing values: {', '.join(gaps)}")
        errors = None if self.stderr is None else self._arrays(self.stderr)
        title = "ALE importance, in units of the prediction" + (
            ", ± standard error" if errors else ""
        )
        return ranked_table(
            title, "feature", self.features, self.outputs, columns, by, errors, notes
        )
