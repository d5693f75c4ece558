"""How a categorical column follows on a journey: by its levels' shares.

A line through its scores would switch it too early or too late. So a row keeps its place in the
column's distribution, which is read at an *index*. That is the leader's score, or for a larger
group the column's own fitted score. At every index, travelling rows have the levels of real ones.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum, safe_divide
from jaxpale._engine.ops import Array, namespace, special
from jaxpale._plans.lines import KNOTS, Followers, basis_of
from jaxpale._plans.scores import F32, Sample, Scores
from jaxpale._plans.windows import uniform_of

CLASSES = 32  # of rank. A level lies whole in one of them, and rare neighbours share one.
FADING = 1e-4  # by which a knot counts at the next, so that one without rows has its neighbour's


class Index(NamedTuple):
    slopes: Float[Array, "basis columns"]
    marks_gaps: Bool[Array, ""]  # whether rows that lack the leader have shares of their own

    @classmethod
    def of_leader(cls, columns: int) -> "Index":
        return cls(np.tile(np.r_[F32(0), KNOTS][:, None], columns), np.array(True))

    @classmethod
    def of_fits(cls, followers: Followers, variable: Array) -> "Index":
        is_same = (followers.variable[:, None] == variable[None]).astype(F32)
        return cls(followers.centre @ is_same, np.array(False))

    def hats(self, basis: Float[Array, "*rows basis"]) -> Float[Array, "*rows columns hats"]:
        xp = namespace(basis)
        index = xp.clip(basis @ self.slopes, KNOTS[0], KNOTS[-1])
        return basis_of(xp.where(self.marks_gaps & (basis[..., :1] > 0), np.nan, index))


class LevelShares(NamedTuple):
    variable: Int[Array, " columns"]
    index_of: Index
    below: Float[Array, "columns hats bounds"]  # the weight of the classes under each bound
    donor: Int[Array, "columns classes"]

    @classmethod
    def of(
        cls, sample: Sample, scores: Scores, basis: Array, index: Index, variable: Array
    ) -> "LevelShares":
        xp = namespace(sample.shared, basis)
        score = xp.nan_to_num(sample.shared[:, variable].T)
        member = (_class_of(score)[..., None] == np.arange(CLASSES)).astype(F32)
        member *= sample.effective_weight()[None, :, None]
        hat = np.arange(len(KNOTS) + 1)
        fading = np.maximum(FADING ** abs(hat - hat[:, None]), 1e-30).astype(F32)
        near = fading @ (xp.moveaxis(index.hats(basis), 0, -1) @ member)
        middle = safe_divide((score[..., None] * member).sum(1), member.sum(1))
        return cls(variable, index, running_sum(near), scores.donors(middle, variable[:, None]))

    def only(self, kept: Bool[np.ndarray, " columns"]) -> "LevelShares":
        index = self.index_of._replace(slopes=self.index_of.slopes[:, kept])
        return LevelShares(self.variable[kept], index, self.below[kept], self.donor[kept])

    def donors(
        self, row: Int[Array, "some 1"], origin: Array, ends: Array, scores: Scores
    ) -> Int[Array, "some columns"]:
        """For rows that have gone from the basis `origin` to halfway between two `ends`."""
        xp, score = namespace(row), scores.shared(row, self.variable)
        at_home, there = (
            (hats.swapaxes(0, 1) @ self.below).swapaxes(0, 1)
            for hats in (self.index_of.hats(origin), self.index_of.hats(ends).mean(0))
        )
        home = _class_of(xp.nan_to_num(score))
        low, high = (xp.take_along_axis(at_home, home[..., None] + side, 2) for side in (0, 1))
        share = safe_divide(low + uniform_of(row)[..., None] * (high - low), at_home[..., -1:])
        reached = (there[..., 1:-1] <= share * there[..., -1:] * F32(1 - 2**-20)).sum(2)
        donor = self.donor[xp.arange(len(self.variable))[None], reached]
        return xp.where((reached == home) | xp.isnan(score), row, donor)


def _class_of(score: Array) -> Array:
    share = special(score).ndtr(score)
    return namespace(score).minimum(share * F32(CLASSES), CLASSES - 1).astype(np.int32)
