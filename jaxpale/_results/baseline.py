"""`Baseline`: permutation or Shapley importance."""

from collections.abc import Hashable
from typing import Any

from jaxpale._data.variables import Variables
from jaxpale._engine.ops import Array
from jaxpale._results import (
    Shapes,
    Tabular,
    derived,
    draw,
    find_feature,
    is_concrete,
    result,
    static,
)
from jaxpale._results.outputs import by_output, every_output, output_axis, units
from jaxpale._results.tables import Table, long_columns, make_frame, ranked_table


@result
class Baseline(Tabular):
    """Importances by another method, as square roots in the units of the prediction.

    Attributes:
        values: Of shape `(features,)` or `(features, outputs)`.
        features: The features' names, or with `groups` the groups'.
        outputs: The names of the model's outputs.
        method: `"permutation"` or `"shapley"`.
        backend: `"jax"` or `"host"`, whichever ran.
    """

    values: Array
    features: tuple[Hashable, ...] = static()
    outputs: tuple[Hashable, ...] = static()
    method: str = static()
    backend: str = static()
    _library: str | None = static()
    _link: str | None = static(default=None)
    _variables: Variables | None = static(default=None)  # None for groups

    def __getitem__(self, feature: Any) -> Array:
        index = find_feature(feature, self._variables, self.features)
        return derived(lambda values: values[..., index, *every_output(self.outputs)], self.values)

    def plot(self, **options: Any) -> Any:
        """Draw bars with [`plot.compare`][jaxpale.plot.compare], and return the axes."""
        return draw(self, **options)

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each feature and output.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        values = {self.method: by_output(self.values, self.outputs)}
        columns = long_columns({"feature": self.features}, self.outputs, values)
        return make_frame(columns, library, self._library)

    def _shapes(self) -> Shapes:
        yield self.values[...], (len(self.features), *output_axis(self.outputs))

    def _table(self) -> Table | None:
        if not is_concrete(self.values) or self.values.ndim > 1 + (len(self.outputs) > 1):
            return None
        values, unit = by_output(self.values, self.outputs), units(self._link, self.outputs)
        title = f"{self.method.capitalize()} importance, in units of {unit}"
        columns = {self.method: values}
        return ranked_table(title, "feature", self.features, self.outputs, columns, values)
