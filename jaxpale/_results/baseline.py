"""`Baseline`: permutation or Shapley importance."""

from collections.abc import Hashable
from typing import Any

from jaxtyping import Array

from jaxpale._results.base import Tabular, by_output, is_concrete, result, static
from jaxpale._results.tables import Table, long_columns, make_frame, ranked_table


@result
class Baseline(Tabular):
    """Importances by another method, as square roots in the units of the prediction.

    Attributes:
        values: Of shape `(features,)` or `(features, outputs)`.
        features: The features' names.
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

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each feature and output.

        `library` is as for [`Importance.to_frame`][jaxpale.Importance.to_frame].
        """
        values = {self.method: by_output(self.values, self.outputs)}
        columns = long_columns({"feature": self.features}, self.outputs, values)
        return make_frame(columns, library, self._library)

    def _table(self) -> Table | None:
        if (
            not is_concrete(self.values)
            or (values := by_output(self.values, self.outputs)).ndim > 2
        ):
            return None
        title = f"{self.method.capitalize()} importance, in units of the prediction"
        return ranked_table(
            title, "feature", self.features, self.outputs, {self.method: values}, values
        )
