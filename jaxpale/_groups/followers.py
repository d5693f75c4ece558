"""How the other columns' scores move with a group's: a regression on its principal components."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import safe_divide
from jaxpale._engine.ops import Array, namespace
from jaxpale._groups.scores import Scores

MOST_COMPONENTS, ROWS_A_COMPONENT = 16, 20
SPARE_COMPONENTS, ITERATIONS = 8, 4


def fit_followers(
    scores: Scores,
    members: Int[Array, " members"],
    inside: Bool[Array, " variables"],
    effective_rows: Float[Array, ""],
) -> Float[Array, "rows variables"]:
    """The fitted scores; 0 for variables that do not follow. `members` may repeat its last."""
    xp, rows = namespace(scores.score), len(scores.row)
    is_first = xp.diff(members, prepend=-1) > 0
    indicators = scores.indicators * inside[scores.levelled, None, None]
    regressors = xp.concatenate(
        [scores.shared_score[members] * is_first[:, None], indicators.reshape(-1, rows)]
    )
    components, spread = _principal_components(regressors.T)
    allowed = xp.maximum(effective_rows // ROWS_A_COMPONENT, 1)
    is_used = (spread > 1e-5 * spread[0]) & (xp.arange(len(spread)) < allowed)
    components, used = components * is_used, is_used.sum().astype(components.dtype)

    slopes = components.T @ scores.score
    explained = (slopes**2).sum(0)
    residual = xp.maximum((scores.score[:, 0] ** 2).sum() - explained, 1e-6)
    chi = explained / residual * xp.maximum(effective_rows - used - 1, 0)
    follows = scores.is_ordered & ~inside & (chi > used + 3 * xp.sqrt(2 * used))
    shrunk = slopes * xp.where(follows, 1 - safe_divide(used, chi), 0)
    return components @ shrunk.astype(components.dtype)


def _principal_components(matrix: Float[Array, "rows columns"]) -> tuple[Array, Array]:
    """The leading ones and their sums of squares, by iterating on a subspace.

    An exact decomposition would take minutes for a patch of thousands of pixels.
    """
    xp, rows = namespace(matrix), len(matrix)
    width = min(MOST_COMPONENTS + SPARE_COMPONENTS, rows)
    # NumPy never changes the stream of RandomState.
    basis = xp.asarray(np.random.RandomState(0).normal(size=(rows, width)), matrix.dtype)
    for _ in range(ITERATIONS):
        basis = xp.linalg.qr(matrix @ (matrix.T @ basis))[0]
    projected = basis.T @ matrix
    spread, turn = xp.linalg.eigh(projected @ projected.T)
    leading = slice(None, -MOST_COMPONENTS - 1, -1)
    return basis @ turn[:, leading], spread[leading]
