"""From *references* to a row, along a straight line in normal scores, one term after another.

A *term* is a feature or a group. The changes that its moves make are its credit. All changes
telescope, so the credits add up to the row's prediction less the reference's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import safe_divide
from jaxpale._followers.routes import Ground
from jaxpale._followers.scores import F32

SETS = 8  # of references, whose spread gives the standard error
CANDIDATES, BALANCED_COLUMNS = 32, 256
OCTILES = np.arange(1, 8) / 8


class Walks(NamedTuple):
    """All rows share these, so a row's result does not depend on the others."""

    reference: Int[np.ndarray, " references"]
    order: Int[np.ndarray, "references terms"]  # of the moves in a step, which the next reverses
    switch_step: Int[np.ndarray, "references terms"]
    term_of: Int[np.ndarray, " variables"]
    switches: Bool[np.ndarray, " variables"]  # whether it has no values between two others
    steps: int

    @classmethod
    def drawn(
        cls,
        random: np.random.Generator,
        reference: np.ndarray,
        term_of: np.ndarray,
        ground: Ground,
        steps: int,
    ) -> "Walks":
        shape = len(reference), term_of.max() + 1
        order, switch_step = random.random(shape).argsort(1), random.integers(steps, size=shape)
        switches = ~ground.has_order | ground.scores.has_two_values(np.arange(len(term_of)))
        return cls(reference, order, switch_step, term_of, np.asarray(switches), steps)

    def moves(
        self,
        rows: Int[np.ndarray, " rows"],
        goal: Float[np.ndarray, "rows variables"],
        ground: Ground,
    ) -> Iterator[tuple[np.ndarray | None, Int[np.ndarray, "rows references variables"]]]:
        """The term that each reference moves next, and all donors after that move.

        The first move is of no term. `goal` has the rows' scores. A column that switches, or that
        is missing at either end, does so in its term's step. The last step ends on the row itself.
        """
        start, end = self.reference[:, None].astype(np.int32), rows[:, None, None].astype(np.int32)
        origin, variables = ground.own[self.reference], np.arange(len(self.term_of))
        way = goal[:, None] - origin
        switches, donors = self.switches | np.isnan(way), np.broadcast_to(start, way.shape).copy()
        yield None, donors
        for step in range(self.steps):
            reached = end
            if step < self.steps - 1:
                between = ground.scores.donors(
                    origin + F32((step + 1) / self.steps) * way, variables
                )
                switched = np.where(self.switch_step[:, self.term_of] <= step, end, start)
                reached = np.where(switches, switched, between)
            for term in self.order.T[:: -1 if step % 2 else 1]:
                np.copyto(donors, reached, where=self.term_of == term[:, None])
                yield term, donors


def balanced_references(
    random: np.random.Generator,
    score: Float[np.ndarray, "pool variables"],
    predicted: Float[np.ndarray, "outputs pool"],
    count: int,
) -> Int[np.ndarray, " references"]:
    """Places in a pool of rows, of which every eighth belongs to one set.

    In each set, the shares below each column's octiles and the mean prediction are close to the
    pool's. Each reference is the best of 32 random rows for that.
    """
    score = np.nan_to_num(score[:, :: -(-score.shape[1] // BALANCED_COLUMNS)], nan=9)
    below = score[:, None] <= np.quantile(score, OCTILES, axis=0)
    traits = np.hstack([below.reshape(len(score), -1), predicted.T])
    traits = np.asarray(safe_divide(traits - traits.mean(0), traits.std(0)), F32)
    gaps, chosen = np.zeros((SETS, traits.shape[1]), F32), []
    for turn, candidates in enumerate(random.integers(len(score), size=(count, CANDIDATES))):
        tried = gaps[turn % SETS] + traits[candidates]
        best = np.einsum("ij,ij->i", tried, tried).argmin()
        gaps[turn % SETS] = tried[best]
        chosen.append(candidates[best])
    return np.array(chosen)
