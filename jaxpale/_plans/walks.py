"""From *references* to a row, along a straight line in normal scores, one term after another.

A *term* is a feature or a group. The changes that its moves make are its credit. All changes
telescope, so the credits add up to the row's prediction less the reference's.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import safe_divide
from jaxpale._engine.ops import Array, namespace, pytree, static
from jaxpale._plans.scores import F32, Scores

SETS = 8  # of references, whose spread gives the standard error
CANDIDATES, BALANCED_COLUMNS = 32, 256
OCTILES = np.arange(1, 8) / 8


@pytree
class Walks:
    """All rows share these, so a row's result does not depend on the others."""

    reference: Int[Array, " references"]
    weight: Float[Array, " references"]  # which sum to 1
    turn: Int[Array, "references terms"]  # of each term in a step. The next step reverses them.
    switch_step: Int[Array, "references terms"]
    term_of: Int[Array, " variables"]
    switches: Bool[Array, " variables"]  # whether it has no values between two others
    steps: int = static()

    @classmethod
    def drawn(
        cls,
        random: np.random.Generator,
        reference: np.ndarray,
        weight: np.ndarray,
        term_of: np.ndarray,
        switches: np.ndarray,
        steps: int,
    ) -> "Walks":
        shape = len(reference), term_of.max() + 1
        turn = random.random(shape).argsort(1).argsort(1)
        switch_step = random.integers(steps, size=shape)
        return cls(reference.astype(np.int32), weight, turn, switch_step, term_of, switches, steps)

    def turns_in(self, step: Array) -> Int[Array, "references terms"]:
        return namespace(self.turn).where(step % 2, self.turn.shape[1] - 1 - self.turn, self.turn)

    def donors_after(
        self,
        steps: Array,
        rows: Int[Array, " rows"],
        goal: Float[Array, "rows variables"],
        scores: Scores,
    ) -> Int[Array, "rows references variables"]:
        """Where all walks stand after so many steps. `goal` has the rows' scores.

        A column that switches, or that is missing at either end, does so in its term's step. The
        last step ends on the row itself.
        """
        xp, origin = namespace(goal), scores.untied(self.reference)
        start, end, way = self.reference[:, None], rows[:, None, None], goal[:, None] - origin
        time = (steps / self.steps).astype(F32)
        between = scores.donors(origin + time * way, xp.arange(len(self.term_of)))
        switched = xp.where(self.switch_step[:, self.term_of] < steps, end, start)
        donors = xp.where(self.switches | xp.isnan(way), switched, between)
        return xp.where(steps == 0, start, xp.where(steps == self.steps, end, donors))


def draw_references(
    random: np.random.Generator,
    predicted: Float[np.ndarray, "outputs rows"],
    weight: Float[np.ndarray, " rows"],
    count: int,
) -> tuple[Int[np.ndarray, "references candidates"], np.ndarray, Float[np.ndarray, " rows"]]:
    """Candidates for each reference; the standardised predictions; and each row's *boost*.

    Half the chances go by a prediction's distance from the mean, so that a rare event is met. Every
    eighth reference belongs to one set, which has one from each equal part of the chances, in the
    order of the predictions.
    """
    share = weight / weight.sum(dtype=float)
    gap = predicted.T - predicted @ share
    gap = np.asarray(safe_divide(gap, np.sqrt(share @ gap**2)))
    distance = np.linalg.norm(gap, axis=1)
    boost = 0.5 + 0.5 * np.asarray(safe_divide(distance, share @ distance))
    order = np.argsort(gap[:, 0], stable=True)
    running = np.cumsum((share * boost)[order])
    places = random.random((count, CANDIDATES))
    for first in range(min(SETS, count)):
        parts = len(places[first::SETS])
        places[first::SETS] = (random.permutation(parts)[:, None] + places[first::SETS]) / parts
    slot = np.searchsorted(running, places * running[-1], "right")
    return order[np.minimum(slot, len(order) - 1)], gap, boost


def best_balanced(
    typical: Float[np.ndarray, "pool columns"],
    score: Float[np.ndarray, "references candidates columns"],
    gap: Float[np.ndarray, "references candidates outputs"],
    boost: Float[np.ndarray, "references candidates"],
) -> Int[np.ndarray, " references"]:
    """The candidates that keep each set's octiles and mean prediction closest to the table's."""
    typical, score = np.nan_to_num(typical, nan=9), np.nan_to_num(score, nan=9)
    octiles = np.quantile(typical, OCTILES, axis=0)
    usual = (typical[:, None] <= octiles).mean(0)
    imbalance, chosen = np.zeros((SETS, usual.size + gap.shape[2])), []
    for reference in range(len(score)):
        is_below = score[reference, :, None] <= octiles
        below = np.asarray(safe_divide(is_below - usual, np.sqrt(usual * (1 - usual))))
        traits = np.hstack([below.reshape(CANDIDATES, -1), gap[reference]])
        tried = imbalance[reference % SETS] + traits / boost[reference, :, None]
        chosen.append(np.einsum("ij,ij->i", tried, tried).argmin())
        imbalance[reference % SETS] = tried[chosen[-1]]
    return np.array(chosen)


def calibrated(
    weight: Float[np.ndarray, " references"], gap: Float[np.ndarray, "references outputs"]
) -> Float[np.ndarray, " references"]:
    """w (1 - (g - ḡ)ᵀ C⁻¹ ḡ), under which the references have the table's mean prediction.

    With few references beside the outputs, some would be negative. Then they stay as they are.
    """
    weight = weight / weight.sum()
    mean = weight @ gap
    centred = gap - mean
    exact = weight * (1 - centred @ np.linalg.pinv((centred.T * weight) @ centred, 1e-9) @ mean)
    return exact if (exact > 0).all() else weight
