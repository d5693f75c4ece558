"""A partner's trend: a broken line in the feature, along which guides carry that column.

Without it a guide would stand still within a window while its real partners move on.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import safe_divide
from jaxpale._ale.bins import distinct_first
from jaxpale._engine.ops import Array, for_each, namespace, sum_by
from jaxpale._engine.sorting import sort_by

KNOTS = 33
KNOT_STEPS = (32, 16, 8, 4, 2, 1)  # a line of 1, 2, 4, ... pieces takes every so many knots
COST_OF_A_KNOT = 4
LEAST_RESIDUAL = 1e-5  # as a share of the variance: float32 cannot tell closer fits apart


class Places(NamedTuple):
    """Where points lie among knots."""

    piece: Int[Array, " points"]
    along: Float[Array, " points"]

    @classmethod
    def of(cls, x: Float[Array, " points"], knots: Float[Array, " knots"]) -> "Places":
        """Only the last of the knots may repeat."""
        xp, x = namespace(x, knots), x.clip(knots[0], knots[-1])
        piece = xp.maximum(xp.searchsorted(knots, x), 1) - 1
        return cls(piece, safe_divide(x - knots[piece], xp.diff(knots)[piece]))

    def on(self, line: Float[Array, "... knots"]) -> Float[Array, "... points"]:
        return line[..., self.piece] + self.along * namespace(line).diff(line)[..., self.piece]


class Design(NamedTuple):
    """What the fits of all columns share. Any line is given by its heights at the finest knots."""

    knots: Float[Array, " knots"]
    sample: Places
    bases: Float[Array, "fits knots knots"]  # for each number of pieces, lines that span its own
    sizes: Int[Array, " fits"]  # their distinct knots

    @classmethod
    def of(cls, x: Float[Array, " sample"], weight: Float[Array, " sample"]) -> "Design":
        """The knots are at the quantiles 3u² - 2u³ of x, for u = 0, 1/32, ..., 1."""
        xp, u = namespace(x), np.linspace(0, 1, KNOTS)
        order = sort_by(xp.arange(len(x)), x.astype(np.float32))
        running = xp.cumsum(weight[order])
        wanted = xp.clip(u * u * (3 - 2 * u) * running[-1], 0.5, running[-1])
        quantiles = x[order[xp.searchsorted(running, wanted)]]
        knots = quantiles[distinct_first(quantiles, KNOTS)[0]]

        def basis(step: Array) -> tuple[Array, Array]:
            own = quantiles[xp.minimum(step * xp.arange(KNOTS), KNOTS - 1)]
            distinct, last = distinct_first(own, KNOTS)
            return Places.of(knots, own[distinct]).on(xp.eye(KNOTS)), last + 1

        return cls(knots, Places.of(x, knots), *for_each(basis, xp.array(KNOT_STEPS), KNOTS**2))


def fit_trend(
    design: Design, y: Float[Array, " sample"], weight: Float[Array, " sample"]
) -> tuple[Float[Array, " knots"], Bool[Array, ""]]:
    """The line of least `n log(mean square residual) + 4 knots`, and whether that is not flat.

    The weights sum to n.
    """
    xp, (piece, t), n = namespace(y), design.sample, weight.sum()
    mean = safe_divide((weight * y).sum(), n)
    y, s = y - mean, 1 - t
    ss, st, tt, sy, ty = sum_by(piece, KNOTS, xp.stack([s * s, s * t, t * t, s * y, t * y]), weight)
    # The normal equations of the finest line. A piece joins its own knot and the next.
    between = xp.diag(st[:-1], 1)
    gram, moments = xp.diag(ss + xp.roll(tt, 1)) + between + between.T, sy + xp.roll(ty, 1)

    ridge = 1e-9 * xp.eye(KNOTS)  # for a knot that no row is near
    own_gram = design.bases @ gram @ design.bases.swapaxes(1, 2)
    heights = xp.linalg.solve(
        own_gram * (1 + 1e-6 * xp.eye(KNOTS)) + ridge, design.bases @ moments[:, None]
    )
    lines = (heights * design.bases).sum(1)
    left = 1 - safe_divide(lines @ moments, (weight * y * y).sum())
    scores = n * xp.log(xp.maximum(left, LEAST_RESIDUAL)) + COST_OF_A_KNOT * design.sizes
    best = xp.nan_to_num(scores, nan=np.inf).argmin()
    return mean + lines[best], scores[best] < COST_OF_A_KNOT  # a flat line has one knot
