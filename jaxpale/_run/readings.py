"""What a group's journeys say, once the model has been asked along them."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Float, Int

from jaxpale._ale import safe_divide, safe_sqrt, unit_of
from jaxpale._ale.local_effects import Predictor
from jaxpale._engine.ops import Array, namespace, pytree, stop_gradient, sum_by
from jaxpale._plans.ends import Group, Journeys, Population


class GroupSummary(NamedTuple):
    value: Float[Array, "... outputs"]
    stderr: Float[Array, "... outputs"]
    overall_stderr: Float[Array, "..."]
    finite: Any


class Reading(Protocol):
    """A pytree."""

    def on_scale(self, predicted: Float[Array, "outputs ..."]) -> Array:
        """The predictions, on the scale on which steps are added up."""

    def ask_further(
        self, predictor: Predictor, group: Group, journeys: Journeys, population: Population
    ) -> Any:
        """What it needs of the model beyond the steps, in at most one row for each journey."""

    def summarise(
        self,
        sums: Float[Array, "outputs journeys"],
        further: Any,
        journeys: Journeys,
        unit: Int[Array, " rows"],
    ) -> Any:
        """A named tuple with a field `finite`. `unit` says which rows were sampled together."""


@pytree
class Total:
    """total² = mean over journeys of sum² / 2."""

    def on_scale(self, predicted: Array) -> Array:
        return predicted

    def ask_further(self, *_: Any) -> None:
        return None

    def summarise(
        self, sums: Array, further: None, journeys: Journeys, unit: Array
    ) -> GroupSummary:
        xp, size = namespace(sums), unit_of(sums)
        halves = (sums / size[:, None]) ** 2 / 2
        together = (halves * (size / size.max())[:, None] ** 2).sum(0)

        def root(values: Array) -> Array:
            return safe_sqrt((journeys.weight * values).mean(-1))

        def error_of_root(values: Array) -> Array:
            return safe_divide(
                error_of_mean(values, journeys, unit), 2 * root(stop_gradient(values))
            )

        return GroupSummary(
            value=size * root(halves),
            stderr=size * error_of_root(halves),
            overall_stderr=size.max() * error_of_root(together),
            finite=xp.isfinite(sums).all(),
        )


def error_of_mean(
    values: Float[Array, "*outputs journeys"], journeys: Journeys, unit: Array
) -> Array:
    """Of their weighted mean. Journeys that touch the same unit are correlated, and no others."""
    xp, values, units = namespace(values), stop_gradient(values), len(unit)
    weight = journeys.weight / journeys.weight.mean()
    centred = weight * (values - (weight * values).mean(-1, keepdims=True))
    start, end = unit[journeys.start], unit[journeys.end]
    spans_two = start != end
    by_unit = sum_by(start, units, centred) + sum_by(end, units, centred * spans_two)
    variance = (by_unit**2).sum(-1) - (centred**2 * spans_two).sum(-1)
    return safe_sqrt(xp.maximum(variance, (centred**2).sum(-1))) / values.shape[-1]
