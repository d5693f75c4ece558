"""Two kinds of loss, and how sure its rise is: a mean over rows, and a figure for a whole table.

Both take predictions by output and row, on the scale on which steps add up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale import mean_and_deviation, safe_divide
from jaxpale._engine.ops import Array, namespace, stop_gradient
from jaxpale._engine.sorting import shuffled
from jaxpale._loss.scales import Scale
from jaxpale._plans.ends import Journeys
from jaxpale._run.readings import error_of_mean

CAPS = np.array([1, 4, 16, 1e9], np.float32)[:, None]  # in mean absolute rises
BLOCKS = 16  # of journeys

Summed = Float[Array, "outputs some"]


class Rise(NamedTuple):
    mean: Array
    stderr: Array
    certainty: Array  # by how many standard errors it lies above 0, or if negative below


class MeanLoss(NamedTuple):
    name: str
    scale: Scale
    of_rows: Callable[[Summed, Int[Array, " some"]], Float[Array, " some"]]
    baseline: Callable[[Array | None], Any] | None = None  # of the best constant, from the weights

    def of_table(self, summed: Summed, weight: Array | None) -> Array:
        return mean_and_deviation(self.difficulty(summed), weight)[0]

    def difficulty(self, summed: Summed) -> Float[Array, " rows"]:
        """Large for the rows that journeys should not miss."""
        return self.of_rows(summed, namespace(summed).arange(summed.shape[1]))

    def rise(self, kept: Summed, redrawn: Summed, journeys: Journeys, unit: Array) -> Rise:
        """A few huge rises make a mean uncertain, but not its sign.

        A cap only lowers a mean. So if the capped rises are clearly above 0, the rises are.
        """
        rises = self.of_rows(redrawn, journeys.start) - self.of_rows(kept, journeys.start)
        xp, mean = namespace(rises), (journeys.weight * rises).mean()
        sign, rises = stop_gradient(xp.sign(mean)), stop_gradient(rises)
        capped = xp.minimum(sign * rises, CAPS * (journeys.weight * xp.abs(rises)).mean())
        errors = error_of_mean(capped, journeys, unit)
        certainty = _in_errors((journeys.weight * capped).mean(-1), errors).max()
        return Rise(mean, error_of_mean(rises, journeys, unit), sign * xp.maximum(certainty, 0))


class TableLoss(NamedTuple):
    """Such as 1 - AUC. It runs on NumPy alone."""

    name: str
    scale: Scale
    of_sample: Callable[[Summed, Int[Array, " some"], Float[Array, " some"]], float]  # with weights
    rarity: Float[Array, " rows"]  # of each row's target
    baseline: Callable[[Array | None], Any] | None = None

    def of_table(self, summed: Summed, weight: Array | None) -> Array:
        weight = np.ones(summed.shape[1]) if weight is None else weight
        rows = np.flatnonzero(weight)
        return np.asarray(self.of_sample(summed[:, rows], rows, weight[rows]))

    def difficulty(self, summed: Summed) -> Float[Array, " rows"]:
        return self.rarity

    def rise(self, kept: Summed, redrawn: Summed, journeys: Journeys, unit: Array) -> Rise:
        """Its standard error is the jackknife's, over blocks of the journeys' first units."""
        if np.array_equal(kept, redrawn):
            return Rise(*np.zeros(3))

        def among(some: Array) -> float:
            rows, weight = journeys.start[some], journeys.weight[some]
            after = self.of_sample(redrawn[:, some], rows, weight)
            return after - self.of_sample(kept[:, some], rows, weight)

        number = np.unique(unit[journeys.start], return_inverse=True)[1]
        block = shuffled(int(number.max()) + 1)[number] % BLOCKS
        without_one = np.array([among(block != left_out) for left_out in np.unique(block)])
        mean = np.asarray(among(block >= 0))
        stderr = np.sqrt((len(without_one) - 1) * without_one.var())
        return Rise(mean, stderr, _in_errors(mean, stderr))


Loss = MeanLoss | TableLoss


def _in_errors(mean: Array, stderr: Array) -> Array:
    return safe_divide(mean, namespace(mean).maximum(stderr, 1e-6 * namespace(mean).abs(mean)))
