"""Followers of a group: a regression on the principal components of its scores and levels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import safe_divide
from jaxpale._engine.ops import Array, for_each, namespace, sum_by
from jaxpale._plans.lines import Followers
from jaxpale._plans.scores import F32, Sample

MOST_COMPONENTS, ROWS_A_COMPONENT = 256, 20
SPARE_COMPONENTS, ITERATIONS = 8, 3
MOST_INDICATORS = 2_048
FEW_ROWS = 10  # too few to have a scale of their own


class Components(NamedTuple):
    """From the shared scores of a group's members to the basis of its followers."""

    levelled: Int[Array, " levelled"]  # the places among the members of those that have no order
    level: Float[Array, "levelled levels"]  # the commonest, by their scores; NaN for padding
    mean: Float[Array, " regressors"]
    loadings: Float[Array, "regressors components"]

    def basis_of(self, score: Float[Array, "*rows members"]) -> Float[Array, "*rows basis"]:
        """Whether a member is missing, whether none is, and the components."""
        xp = namespace(score)
        lacks = xp.isnan(score).any(-1, keepdims=True).astype(F32)
        components = (_regressors(score, self.levelled, self.level) - self.mean) @ self.loadings
        return xp.concatenate([lacks, 1 - lacks, components], axis=-1)


def _regressors(score: Array, levelled: Array, level: Array) -> Float[Array, "*rows regressors"]:
    """The indicators of levels, and then the scores. A missing value counts as the median."""
    xp = namespace(score)
    indicators = (score[..., levelled, None] == level).reshape(*score.shape[:-1], level.size)
    return xp.concatenate([indicators.astype(F32), xp.where(xp.isnan(score), 0, score)], axis=-1)


def fit_components(
    sample: Sample,
    score: Float[Array, "sample members"],
    has_order: Bool[Array, " members"],
    levelled: Int[Array, " levelled"],
) -> Components:
    """Up to 256 components, and one for each 20 rows. Each has a weighted sum of squares of 1."""
    xp, weight = namespace(score), sample.effective_weight()
    most = min(max(len(weight) // ROWS_A_COMPONENT, 1), MOST_COMPONENTS)
    level = _commonest_levels(score.T[levelled], weight, most + 1)
    regressors = _regressors(score, levelled, level)
    mean = safe_divide(weight @ regressors, weight.sum())
    is_used = xp.append(xp.ones(level.size, bool), has_order) & (regressors != regressors[0]).any(0)
    axes, spread = _principal_axes((regressors - mean) * is_used * xp.sqrt(weight)[:, None], most)
    allowed = xp.maximum(weight.sum() / ROWS_A_COMPONENT, 1)
    is_kept = (spread > 1e-5 * spread[0]) & (xp.arange(1, len(spread) + 1) < allowed + 1e-3)
    loadings = axes * is_used[:, None] * is_kept / xp.sqrt(xp.where(is_kept, spread, 1))
    return Components(levelled, level, mean, loadings.astype(F32))


def _commonest_levels(score: Float[Array, "levelled sample"], weight: Array, most: int) -> Array:
    xp, (columns, rows) = namespace(score), score.shape
    if columns == 0:
        return xp.zeros((0, 0), F32)
    most = min(most, max(MOST_INDICATORS // columns, 2), rows)

    def of_column(of_rows: Array) -> Array:
        rising = xp.sort(of_rows)  # a level is known by its first place here
        size = sum_by(xp.searchsorted(rising, of_rows), rows, weight=weight)
        first = xp.argsort(-size, stable=True)[:most]
        return xp.where(size[first] > 0, rising[first], np.nan)

    return for_each(of_column, score, rows)


def _principal_axes(matrix: Float[Array, "rows columns"], most: int) -> tuple[Array, Array]:
    """The leading ones and their sums of squares.

    For a patch of thousands of pixels, they are looked for in a subspace that iteration finds.
    """
    xp, columns, width = namespace(matrix), matrix.shape[1], most + SPARE_COMPONENTS
    if columns <= 2 * width:
        spread, axes = xp.linalg.eigh(matrix.T @ matrix)
    else:
        # NumPy never changes the stream of RandomState.
        basis = xp.asarray(np.random.RandomState(0).normal(size=(columns, width)), F32)
        for _ in range(ITERATIONS):
            basis = xp.linalg.qr(matrix.T @ (matrix @ basis))[0]
        projected = matrix @ basis
        spread, turn = xp.linalg.eigh(projected.T @ projected)
        axes = basis @ turn
    return axes[:, ::-1][:, :most], spread[::-1][:most]


def regress_on_components(
    sample: Sample, basis: Float[Array, "sample basis"], may_follow: Array, leader: Array
) -> Followers:
    """With k components, a column follows if its chi-square exceeds k + 3 sqrt(2k).

    Its slopes are shrunk by what k components would explain by chance. Rows that lack a member
    lie further from the fit, and so have a scale of their own.
    """
    xp, weight, components = namespace(basis), sample.effective_weight(), basis[:, 2:]
    rows = weight @ sample.known
    present = safe_divide(rows, weight.sum())
    used = (components != 0).any(0).sum().astype(F32)

    # The mean is taken out of the sums, since a centred copy of many images would be large.
    mean = safe_divide(weight @ sample.score, rows)
    total = xp.einsum("i,ij,ij->j", weight, sample.score, sample.score) - rows * mean**2
    weighted = components.T * weight
    slopes = safe_divide(weighted @ sample.score - weighted @ sample.known * mean, present)

    explained = present * (slopes**2).sum(0)
    chi = explained / xp.maximum(total - explained, 1e-6) * xp.maximum(rows - used - 1, 0)
    follows = (chi > used + 3 * xp.sqrt(2 * used)) & (explained > total / 100)
    centre = xp.vstack([mean, mean, slopes * xp.where(follows, 1 - safe_divide(used, chi), 0)])

    by_gaps = basis[:, :2].T * weight
    sizes = by_gaps @ sample.known
    scale = safe_divide(by_gaps @ (abs(basis @ centre - sample.score) * sample.known), sizes)
    scale = xp.where((sizes > FEW_ROWS).all(0), xp.maximum(scale, 1e-5), 1)
    return Followers.among(may_follow & follows, centre, scale, leader)
