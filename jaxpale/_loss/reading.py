"""What the loss asks along journeys: their sums, and a check that a feature helps by itself.

A tree's roughness adds up over a journey's steps, so noise that has a partner seems to help. The
check needs no steps. It redraws only that part of a feature which the other columns leave open.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpale._ale.local_effects import Predictor
from jaxpale._engine.ops import Array, namespace, pytree
from jaxpale._loss.scales import Scale
from jaxpale._plans.ends import Group, Journeys, Population

DEPENDENT = 0.1  # R² from the other columns, beyond what chance gives
RIDGE = 1e-3
MOST_CHECKED = 2_000  # columns


class Alone(NamedTuple):
    redrawn: Float[Array, "outputs journeys"]  # on the scale
    is_needed: Bool[Array, ""]


class Travelled(NamedTuple):
    sums: Float[Array, "outputs journeys"]
    journeys: Journeys
    alone: Alone
    finite: Any


def precision_of(population: Population) -> Float[Array, "variables variables"]:
    """Q = (ZᵀZ / n + 0.001 I)⁻¹, for the scores Z."""
    sample, xp = population.sample, namespace(population.weight)
    score = (
        sample.score * population.has_order * xp.sqrt(sample.weight / sample.weight.sum())[:, None]
    )
    products = (score.T @ score).astype(float) + RIDGE * xp.eye(score.shape[1])
    return xp.linalg.inv(products).astype(np.float32)


@pytree
class Redrawn:
    """The loss may be the user's function, so it is never compiled here."""

    scale: Scale
    precision: Float[Array, "variables variables"] | None

    def on_scale(self, predicted: Array) -> Array:
        return self.scale.forward(predicted)

    def ask_further(
        self, predictor: Predictor, group: Group, journeys: Journeys, population: Population
    ) -> Alone | None:
        """Column j goes to the score z_start - u_start + u_end, where u = Z Q[:, j] / Q_jj."""
        if self.precision is None or len(group.members) > 1:
            return None
        xp, variable = namespace(journeys.start), group.members[0]
        precision, score = self.precision[variable], population.score
        by_chance = len(precision) / len(population.sample.row)
        is_needed = 1 - 1 / precision[variable] > DEPENDENT + by_chance

        def donors_at(some: Array) -> Array:
            start, end = journeys.start[some], journeys.end[some]
            way = xp.nan_to_num(score[end]) - xp.nan_to_num(score[start])
            goal = score[start, variable] + way @ precision / precision[variable]
            is_known = ~xp.isnan(goal + score[end, variable])
            donor = xp.where(is_known, population.scores.donors(xp.nan_to_num(goal), variable), end)
            return xp.where(xp.arange(len(precision)) == variable, donor[:, None], start[:, None])[
                None
            ]

        if xp is np and not is_needed:
            return Alone(np.zeros((predictor.outputs, len(journeys.start))), is_needed)
        needed = xp.broadcast_to(is_needed, journeys.start.shape)
        return Alone(self.on_scale(predictor.assembled(donors_at, needed)[:, 0]), is_needed)

    def summarise(self, sums: Array, further: Any, journeys: Journeys, unit: Array) -> Travelled:
        xp = namespace(sums)
        if further is None:  # groups of all sizes are stacked
            further = Alone(xp.zeros_like(sums), xp.asarray(False))
        return Travelled(sums, journeys, further, xp.isfinite(sums).all())
