"""Followers of one ordered column: each one's centre and scale, as broken lines in its score.

A line is given by its heights at the knots. All columns share one design, so that fitting them
all is a few matrix products and two tridiagonal systems.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import safe_divide
from jaxpale._engine.ops import Array, namespace, positions_of, solve_tridiagonal, two_a_row
from jaxpale._plans.scores import F32, Sample

PIECES = (1, 2, 4, 8, 16, 32)
KNOTS = np.linspace(-3.2, 3.2, PIECES[-1] + 1, dtype=F32)  # the outer pieces go on beyond them
KNOT_PRICE_OF_A_CENTRE, KNOT_PRICE_OF_A_SCALE = 4, 6
ROWS_A_KNOT = 5  # at least
LEAST_SCALE = 0.15  # of the mean absolute residual
LEAST_RESIDUAL = 1e-5  # as a share of the variance: float32 cannot tell closer fits apart


class Followers(NamedTuple):
    """Columns whose score is `basis @ centre + residual * (basis @ scale)`.

    The *basis* describes the columns that lead. Its first entry says that they are missing. The
    scale reads only as many of its entries as it has heights.
    """

    variable: Int[Array, " followers"]  # it ends in a leader, which also pads it
    centre: Float[Array, "basis followers"]
    scale: Float[Array, "heights followers"]

    @classmethod
    def among(
        cls, follows: Bool[Array, " variables"], centre: Array, scale: Array, leader: Array
    ) -> "Followers":
        variable = listed_before(follows, leader)
        return cls(variable, centre[:, variable], scale[:, variable])

    @property
    def exist(self) -> Bool[Array, ""]:
        return self.variable[0] != self.variable[-1]

    def carried(
        self, score: Float[Array, "rows followers"], origin: Array, goal: Array
    ) -> Float[Array, "... rows followers"]:
        """The scores of rows whose leaders have gone from the basis `origin` to `goal`."""
        residual = (score - origin @ self.centre) / self._scale_at(origin)
        return goal @ self.centre + residual * self._scale_at(goal)

    def _scale_at(self, basis: Array) -> Array:
        scale = basis[..., : len(self.scale)] @ self.scale
        return namespace(scale).maximum(scale, self.scale.min(0))


def listed_before(mask: Bool[Array, " variables"], leader: Array) -> Int[Array, " listed"]:
    """Where `mask` holds, and then a leader. So the list is never empty, and padding is idle."""
    return namespace(mask).append(positions_of(mask, filler=leader), leader)


def _places(score: Float[Array, "*rows"]) -> tuple[Int[Array, "*rows"], Float[Array, "*rows"]]:
    """Each score's piece, and how far along that it lies. NaN is at the start of piece -1."""
    xp = namespace(score)
    place = (score - KNOTS[0]) / (KNOTS[1] - KNOTS[0])
    piece = xp.where(xp.isnan(score), -1, xp.clip(xp.floor(place), 0, PIECES[-1] - 1))
    return piece.astype(np.int32), xp.where(piece < 0, 0, place - piece).astype(F32)


def basis_of(score: Float[Array, "*rows"]) -> Float[Array, "*rows basis"]:
    """Whether the leader is missing, and then each knot's *hat*: its share in the score."""
    xp, (piece, along) = namespace(score), _places(score.ravel())
    basis = two_a_row(piece + 1, xp.stack([1 - along, along]), len(KNOTS) + 1)
    return (basis.toarray() if xp is np else basis).reshape(*score.shape, -1)


def fit_lines(
    sample: Sample, leader: Array, may_follow: Array, copies: Float[Array, " variables"]
) -> Followers:
    """A column follows unless its centre and its scale are both flat."""
    score = sample.shared[:, leader]
    xp = namespace(score)
    lacks = xp.isnan(score)
    line_fit = LineFit.of(xp.where(lacks, 0, score), sample.effective_weight(~lacks), sample.known)
    centre, slopes = line_fit.fit(sample.score, KNOT_PRICE_OF_A_CENTRE, copies)
    distance = abs(sample.score - line_fit.hats @ centre) * sample.known
    scale, widens = line_fit.fit(distance, KNOT_PRICE_OF_A_SCALE, copies)
    usual = safe_divide(line_fit.weight @ distance, line_fit.rows)
    scale = xp.maximum(scale, LEAST_SCALE * usual + F32(1e-5))
    centre_of_gaps, scale_of_gaps = _centre_and_scale(sample, sample.effective_weight(lacks))
    return Followers.among(
        may_follow & (slopes | widens),
        xp.vstack([centre_of_gaps, centre]),
        xp.vstack([scale_of_gaps, scale]),
        leader,
    )


def _centre_and_scale(sample: Sample, weight: Float[Array, " sample"]) -> tuple[Array, Array]:
    """Of some rows, with two typical rows added, since they may be few or none."""
    xp = namespace(weight)
    if xp is np:  # as a rule, few rows lack the leader
        sample, weight = Sample(*(part[weight > 0] for part in sample)), weight[weight > 0]
    rows = weight @ sample.known + 2
    centre = weight @ sample.score / rows
    typical = F32((2 / np.pi) ** 0.5)
    distance = namespace(centre).abs(sample.score - centre)
    return centre, (weight @ (distance * sample.known) + 2 * typical) / rows


@functools.cache
def _candidates() -> tuple[np.ndarray, np.ndarray]:
    """The hats of the lines of 1, 2, 4, ... pieces at the finest knots, and each hat's line."""
    coarse = [KNOTS[:: PIECES[-1] // pieces] for pieces in PIECES]
    hats = [np.interp(KNOTS, knots, hat) for knots in coarse for hat in np.eye(len(knots))]
    return np.array(hats, F32), np.eye(len(PIECES), dtype=F32).repeat(np.add(PIECES, 1), axis=1)


class LineFit(NamedTuple):
    """The normal equations of all candidate lines, end to end. A hat overlaps only the next."""

    hats: Any  # by sample and knot
    weighted_hats: Any  # by knot and sample
    weight: Float[Array, " sample"]
    rows: Float[Array, " #variables"]  # that have each column
    diagonal: Float[Array, "hats #variables"]
    beside: Float[Array, "hats #variables"]
    knots: Float[Array, "lines #variables"]  # that have rows near them

    @classmethod
    def of(cls, score: Array, weight: Array, known: Array) -> "LineFit":
        xp, (coarse, of_line), (piece, t) = namespace(score), _candidates(), _places(score)

        def by_knot(lower: Array, upper: Array) -> Any:
            return two_a_row(piece, xp.stack([lower, upper]) * weight, len(KNOTS)).T

        squares, rows = by_knot((1 - t) ** 2, t**2) @ known, weight @ known
        products = (by_knot((1 - t) * t, 0 * t) @ known)[:-1]

        def inner(left: np.ndarray, right: np.ndarray) -> Array:
            crossed = left[:, :-1] * right[:, 1:] + left[:, 1:] * right[:, :-1]
            return (left * right) @ squares + crossed @ products

        has_next = (of_line * np.roll(of_line, -1, 1)).sum(0)[:, None]
        diagonal, beside = inner(coarse, coarse), inner(coarse, np.roll(coarse, -1, 0) * has_next)
        # A slight tie between neighbouring heights settles the knots that no row is near.
        tie = has_next * (F32(1e-5) * rows + F32(1e-3))
        tied = diagonal + tie + xp.roll(tie, 1, 0) + F32(1e-6)
        hats = two_a_row(piece, xp.stack([1 - t, t]), len(KNOTS))
        knots = of_line @ (diagonal > 0).astype(F32)
        return cls(hats, by_knot(1 - t, t), weight, rows, tied, beside - tie, knots)

    def fit(
        self, y: Float[Array, "sample variables"], price: int, copies: Array
    ) -> tuple[Float[Array, "knots variables"], Bool[Array, " variables"]]:
        """The lines of least `n log(mean square residual) + price * knots`, and which are not flat.

        A line is flat unless it explains over max(0.01, 15 / n) of the variance. Rows that are
        `copies` of each other count as one in n.
        """
        xp, (coarse, of_line), n = namespace(y), _candidates(), self.rows
        moments = self.weighted_hats @ y
        mean = safe_divide(moments.sum(0), n)
        moments = coarse @ moments
        heights = solve_tridiagonal(self.diagonal, self.beside, moments)
        between = of_line @ (heights * moments) - n * mean**2
        explained = safe_divide(between, self.weight @ (y * y) - n * mean**2)
        n = n / copies
        cost = n * xp.log(xp.maximum(1 - explained, LEAST_RESIDUAL)) + price * self.knots
        is_sound = (n * explained > xp.maximum(n / 100, 15)) & (ROWS_A_KNOT * self.knots <= n)
        cost = xp.where(is_sound, cost, np.inf)
        is_best = (xp.arange(len(PIECES))[:, None] == cost.argmin(0)).astype(F32)
        slopes = cost.min(0) < price  # a flat line has one knot
        return xp.where(slopes, coarse.T @ (heights * (of_line.T @ is_best)), mean), slopes
