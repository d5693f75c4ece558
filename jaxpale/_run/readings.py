"""What a group's journeys say, once the model has been asked along them."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale import safe_divide, safe_sqrt, unit_of
from jaxpale._engine.ops import Array, namespace, pytree, stop_gradient, sum_by
from jaxpale._plans.ends import Journeys


class GroupSummary(NamedTuple):
    value: Float[Array, "... outputs"]
    stderr: Float[Array, "... outputs"]
    overall_stderr: Float[Array, "..."]
    finite: Any


class Reading(Protocol):
    """A pytree."""

    def on_scale(self, predicted: Float[Array, "outputs ..."]) -> Array:
        """The predictions, on the scale on which steps are added up."""

    def summarise(
        self, sums: Float[Array, "outputs journeys"], ends: Journeys, unit: Int[Array, " rows"]
    ) -> Any:
        """A named tuple with a field `finite`. `unit` says which rows were sampled together."""


@pytree
class Total:
    """total² = mean over journeys of sum² / 2."""

    def on_scale(self, predicted: Array) -> Array:
        return predicted

    def summarise(self, sums: Array, ends: Journeys, unit: Array) -> GroupSummary:
        xp, size = namespace(sums), unit_of(sums)
        halves = ends.weight * (sums / size[:, None]) ** 2 / 2
        together = (halves * (size / size.max())[:, None] ** 2).sum(0)

        def error_of_root(values: Array) -> Array:
            root = safe_sqrt(stop_gradient(values).mean(-1))
            return safe_divide(error_of_mean(values, ends, unit), 2 * root)

        return GroupSummary(
            value=size * safe_sqrt(halves.mean(-1)),
            stderr=size * error_of_root(halves),
            overall_stderr=size.max() * error_of_root(together),
            finite=xp.isfinite(sums).all(),
        )


def error_of_mean(values: Float[Array, "*outputs journeys"], ends: Journeys, unit: Array) -> Array:
    """Journeys that touch the same unit are correlated, and all others independent."""
    xp, values, units = namespace(values), stop_gradient(values), len(unit)
    centred = values - values.mean(-1, keepdims=True)
    start, end = unit[ends.start], unit[ends.end]
    spans_two = start != end
    by_unit = sum_by(start, units, centred) + sum_by(end, units, centred * spans_two)
    variance = (by_unit**2).sum(-1) - (centred**2 * spans_two).sum(-1)
    return safe_sqrt(xp.maximum(variance, np.float32(0))) / values.shape[-1]
