"""A pair in which a feature has many levels: a few rows visit every point of its grid.

Most cells have no member, and the errors of the others would add up along both axes. Those of the
same few *guides* cancel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale import safe_divide
from jaxpale._ale.bins import Feature, Shape
from jaxpale._ale.local_effects import Predictor
from jaxpale._engine.ops import Array, namespace
from jaxpale._engine.sorting import shuffled

FEWEST_GUIDES, MOST_GUIDES, ROWS_FOR_A_ROW = 16, 256, 16


class GridEffects(NamedTuple):
    values: Float[Array, "outputs height length guides"]  # second differences
    seed: Int[Array, " guides"]
    per_weight: Float[Array, " guides"]  # 1 / the seed's weight in the table

    def shares(self, weight: Float[Array, "... rows"]) -> Float[Array, "... guides"]:
        share = self.per_weight * weight[..., self.seed]
        return safe_divide(share, share.sum(-1, keepdims=True))

    def means(self, weight: Float[Array, "... rows"]) -> Float[Array, "outputs ... height length"]:
        means = self.values @ self.shares(weight).T
        return namespace(means).moveaxis(means, (1, 2), (-2, -1))


def guides_for_a_grid(rows: int, first: Shape, second: Shape) -> int:
    affordable = ROWS_FOR_A_ROW * rows // ((first.bins + 1) * (second.bins + 1))
    return min(max(affordable, FEWEST_GUIDES), MOST_GUIDES)


def ask_grid(
    predictor: Predictor,
    first: Feature,
    second: Feature,
    weight: Float[Array, " rows"],
    guides: int,
) -> GridEffects:
    """The guides are real rows, drawn evenly by weight. Their other columns stay as they are."""
    xp, order = namespace(weight), shuffled(len(weight))
    running = xp.cumsum(weight[order])
    seed = xp.asarray(order)[
        xp.searchsorted(running, (xp.arange(guides) + 0.499) / guides * running[-1])
    ]
    grid = len(first.bins.donor), len(second.bins.donor), guides
    variable = xp.arange(predictor.variables)

    def donors_at(index: Array) -> Array:
        down, across, guide = (point[:, None] for point in xp.unravel_index(index, grid))
        donors = xp.where(variable == first.bins.variable, first.bins.donor[down], seed[guide])
        return xp.where(variable == second.bins.variable, second.bins.donor[across], donors)[None]

    predicted = predictor.assembled(donors_at, xp.ones(np.prod(grid), bool)).reshape(-1, *grid)
    values = xp.diff(xp.diff(predicted.astype(float), axis=1), axis=2)
    return GridEffects(values, seed, safe_divide(1.0, weight[seed]))
