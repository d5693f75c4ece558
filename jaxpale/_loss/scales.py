"""The scales on which a journey's steps add up, so that the sum is still a possible prediction."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxpale._engine.ops import Array, namespace, pytree, static, stop_gradient

HIGHEST_FLOOR = 0.01
ROUNDING = 1e-3  # by which probabilities may miss a sum of 1

Predictions = Float[Array, "outputs ..."]


@pytree
class AsTheyAre:
    def forward(self, predicted: Predictions) -> Predictions:
        return predicted

    def back(self, summed: Predictions) -> Predictions:
        return summed


@pytree
class Logarithms:
    """Of rates, of probabilities that add up to 1, or of the odds of independent labels.

    Its flags are arrays, since under `jit` they follow from traced values.
    """

    is_logged: Bool[Array, " outputs"]  # the others stay as they are
    is_label: Bool[Array, " outputs"]
    adds_up_to_one: Bool[Array, ""]
    floor: Float[Array, " outputs"]
    are_logits: bool = static(default=False)  # whether the model itself gives the logarithms

    @classmethod
    def of_rates(cls, predicted: Predictions) -> "Logarithms":
        yes = np.ones(len(predicted), bool)
        return cls(yes, ~yes, np.array(False), _half_the_least(predicted))

    @classmethod
    def of_probabilities(cls, predicted: Predictions, adds_up_to_one: Any) -> "Logarithms":
        xp, yes = namespace(predicted, adds_up_to_one), np.ones(len(predicted), bool)
        least = _half_the_least(xp.concatenate([predicted, 1 - predicted][: 1 + (len(yes) == 1)]))
        floor = xp.broadcast_to(xp.minimum(least.min(), HIGHEST_FLOOR), yes.shape)
        return cls(yes, xp.logical_not(adds_up_to_one) & yes, xp.asarray(adds_up_to_one), floor)

    @classmethod
    def of_logits(cls, outputs: int, adds_up_to_one: Any) -> "Logarithms":
        xp, yes = namespace(adds_up_to_one), np.ones(outputs, bool)
        is_label = xp.logical_not(adds_up_to_one) & yes
        return cls(yes, is_label, xp.asarray(adds_up_to_one), np.zeros(outputs), True)

    @classmethod
    def by_values(cls, predicted: Predictions) -> "Logarithms":
        """Each output stays from 0 to 1, or above 0, if it is so on all rows."""
        xp, are_shares = namespace(predicted), is_probability(predicted)
        adds_up = are_shares.all() & sums_to_one(predicted)
        of_shares = cls.of_probabilities(predicted, adds_up).floor
        floor = xp.where(are_shares, of_shares, _half_the_least(predicted))
        return cls(are_shares | (predicted > 0).all(1), are_shares & ~adds_up, adds_up, floor)

    def forward(self, predicted: Predictions) -> Predictions:
        if self.are_logits:
            return predicted
        xp, (is_logged, is_label, floor) = namespace(predicted, self.floor), self._along(predicted)
        against = xp.where(is_label, xp.maximum(1 - predicted, floor), 1)
        return xp.where(
            is_logged, xp.log(xp.maximum(predicted, floor)) - xp.log(against), predicted
        )

    def back(self, summed: Predictions) -> Predictions:
        xp, is_logged = namespace(summed, self.floor), self._along(summed)[0]
        return xp.where(is_logged, xp.exp(xp.where(is_logged, self.logarithm(summed), 0)), summed)

    def logarithm(self, summed: Predictions) -> Predictions:
        """Of the predictions, without the rounding that they would have near 1."""
        xp, is_label = namespace(summed, self.floor), self._along(summed)[1]
        shifted = summed - summed.max(0)
        renormalised = shifted - xp.log(xp.exp(shifted).sum(0))
        alone = xp.where(is_label, -xp.logaddexp(0, -summed), summed)
        return xp.where(self.adds_up_to_one, renormalised, alone)

    def _along(self, predicted: Array) -> list[Array]:
        shape = (-1, *[1] * (predicted.ndim - 1))
        return [part.reshape(shape) for part in (self.is_logged, self.is_label, self.floor)]


Scale = AsTheyAre | Logarithms


def is_probability(predicted: Float[Array, "outputs rows"]) -> Bool[Array, " outputs"]:
    return namespace(predicted).all((predicted >= 0) & (predicted <= 1 + 1e-6), axis=1)


def sums_to_one(shares: Float[Array, "outputs rows"]) -> Any:
    return (abs(shares.sum(0) - 1) < ROUNDING).all() & (len(shares) > 1)


def _half_the_least(predicted: Float[Array, "outputs rows"]) -> Float[Array, " outputs"]:
    """An exact 0 has no logarithm, so it is raised to half the least positive value."""
    xp = namespace(predicted)
    least = xp.where(predicted > 0, stop_gradient(predicted), np.inf).min(1)
    return xp.where(xp.isfinite(least), xp.maximum(least / 2, 1e-37), 1e-37)
