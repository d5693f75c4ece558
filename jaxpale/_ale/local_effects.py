"""Local effects: all that the statistics know of the model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import norm, safe_divide, sum_from_the_top, unit_of
from jaxpale._ale.bins import Feature, Members, Shape
from jaxpale._engine.ops import Array, cond, namespace, pytree, stop_gradient
from jaxpale._engine.sorting import shuffled

FEW_MEMBERS = 8
PROBED_ROWS, TRIED_ROWS = 1_000, 128
SWINGS = 0.3  # of the local effects' size: how far rows may lie off their chords, for slopes to do


class Mixtures(NamedTuple):
    """Rows that are made up of other rows' values.

    A *base* is a real row, its seed, with some variables from donor rows. Each row is a base with
    one variable moved again.
    """

    seed: Int[Array, " bases"]
    moved: Int[Array, " moved"]  # the variables that have donors
    donors: Int[Array, "moved bases"]
    base: Int[Array, " rows"]
    variable: Int[Array, ""]
    donor: Int[Array, " rows"]
    needed: Bool[Array, " rows"]  # the others may get any prediction


class ModelFailure(Exception):
    """A host model raised on the mixtures of the feature named. Its own error is the cause."""


@runtime_checkable
class Predictor(Protocol):
    """A model that is bound to a table."""

    @property
    def outputs(self) -> int: ...

    @property
    def variables(self) -> int: ...

    def moved(
        self,
        variables: Int[Array, "passes moved"],
        donors: Int[Array, "passes moved rows"],
        needed: Bool[Array, " rows"] | None = None,
    ) -> Float[Array, "outputs passes rows"]:
        """Predictions for the table, with each pass's variables taken from donor rows.

        Rows that are not `needed` may get any prediction.
        """

    def mixed(self, mixtures: Mixtures) -> Float[Array, "outputs rows"]:
        """Such a row may be new to the model. If it predicts no number, it has no derivative."""

    def assembled(
        self, donors_at: Callable[[Array], Array], needed: Bool[Array, " rows"]
    ) -> Float[Array, "outputs passes rows"]:
        """Predictions for rows that take each variable from a donor of its own.

        The donors would be too many to hold, so `donors_at(some rows)` gives them, in the shape
        (passes, rows, variables). Each pass is a batch of its own, so that a row which is the same
        in two passes is rounded the same.
        """


class Occupancy(NamedTuple):
    """How the rows lie in the bins: all that a variance over rows needs to know of them."""

    share: Float[Array, "... bins"]  # of the weight
    beyond: Float[Array, "... bins"]  # the share that has crossed the whole bin, so that u_ik = 1
    position_mean: Float[Array, "... bins"]
    position_variance: Float[Array, "... bins"]
    fork: Int[Array, ""]
    spur: Int[Array, ""]

    @property
    def before(self) -> Float[Array, "... bins"]:
        """The share that does not reach the bin."""
        return namespace(self.share).maximum(1 - self.share - self.beyond, 0)

    @property
    def mean_u(self) -> Float[Array, "... bins"]:
        return self.beyond + self.share * self.position_mean

    def for_paths(self) -> "Occupancy":
        return Occupancy._make([*(part[..., None, :] for part in self[:4]), self.fork, self.spur])

    @classmethod
    def of(cls, feature: Feature, members: Members, weight: Array | None) -> "Occupancy":
        if feature.shape.has_shared_members:  # here a row counts in its own bin alone
            members = Members.of(feature.own_bin, feature.shape.bins, weight)
        xp, rest = namespace(members.bin), 1 - feature.position  # 0 for rows on the upper edge
        mean, square = members.means(xp.stack([rest, rest * rest]))
        share = safe_divide(members.size, members.size.sum(-1, keepdims=True))
        bin, fork, spur = xp.arange(members.bins), feature.bins.fork, feature.bins.spur
        in_spur = xp.where(bin == spur, share, 0)
        beyond = sum_from_the_top(share - in_spur)[..., 1:]
        beyond += (bin < fork) * in_spur.sum(-1, keepdims=True)
        return cls(share, beyond, 1 - mean, xp.maximum(square - mean**2, 0), fork, spur)


class LocalEffects(NamedTuple):
    """One feature's local effects e_ik, and their mean and variance in each bin.

    They are in units of `unit`, a power of two near the largest, so that squares stay in range.
    """

    values: Float[Array, "*outputs members"]  # 0 for placeholders
    residual: Float[Array, "*outputs members"]  # e_ik - m_k, under the table's own weights
    means: Float[Array, "... bins"]  # m_k, by output and replicate
    variance: Float[Array, "... bins"]
    unit: Float[Array, "*outputs"]
    finite: Bool[Array, "*outputs"]  # or else all values have been set to 0
    members: Members
    rows: Occupancy

    @classmethod
    def of(cls, feature: Feature, values: Float[Array, "outputs members"]) -> "LocalEffects":
        members = feature.members()
        return cls.among(members, Occupancy.of(feature, members, feature.weight), feature, values)

    @classmethod
    def among(
        cls,
        members: Members,
        rows: Occupancy,
        feature: Feature,
        values: Float[Array, "outputs members"],
    ) -> "LocalEffects":
        xp = namespace(values)
        # The one bin of a constant column has no width, and so no effect.
        counted = (members.bin < members.bins) & (members.bin >= (feature.bins.n_bins == 0))
        values = xp.where(counted, values.astype(float), 0)
        largest = xp.where(xp.isnan(values), np.inf, abs(stop_gradient(values))).max(-1)
        finite = xp.isfinite(largest) & feature.bins.usable
        unit = unit_of(largest[:, None])
        values = xp.where(finite[:, None], values, 0) / unit[:, None]
        means = members.exact_means(values)
        residual = values - members.from_bins(means)
        return cls(values, residual, means, members.means(residual**2), unit, finite, members, rows)

    def reweighted(
        self, feature: Feature, weight: Float[Array, "replicates rows"]
    ) -> "LocalEffects":
        xp, members = namespace(weight), self.members.reweighted(weight)
        shift, square = members.means(xp.stack([self.residual, self.residual**2]))
        return self._replace(
            means=self.means[:, None] + shift,
            variance=xp.maximum(square - shift**2, 0),
            members=members,
            rows=Occupancy.of(feature, members, weight),
        )

    def of_output(self, output: Array | int) -> "LocalEffects":
        by_output = "values", "residual", "means", "variance", "unit", "finite"
        return self._replace(**{name: getattr(self, name)[output] for name in by_output})

    def rescaled(self, values: Float[Array, "outputs ..."]) -> Float[Array, "outputs ..."]:
        """From `unit` to the units of the prediction; NaN for an output that was not finite."""
        return namespace(values).where(self.finite, values.T * self.unit, np.nan).T


def edge_donors(feature: Feature) -> Int[Array, "visits rows"]:
    """The rows that hold the edges which each row visits.

    A row that is on an edge already is its own donor, which can save its prediction.
    """
    xp, bins, edge = namespace(feature.bins.bin), feature.bins, feature.visited_edges
    donor = bins.donor.take(xp.where(feature.in_spur, bins.fork, edge), mode="clip")
    return xp.where(edge - bins.bin == bins.position, xp.arange(len(bins.bin)), donor)


def at_edges(
    predictor: Predictor,
    feature: Feature,
    donors: Int[Array, "visits rows"],
    needed: Bool[Array, " rows"] | None = None,
) -> Float[Array, "outputs visits rows"]:
    variables = namespace(donors).full((len(donors), 1), feature.bins.variable)
    return predictor.moved(variables, donors[:, None], needed)


def differences(predicted: Float[Array, "outputs visits rows"]) -> Float[Array, "outputs members"]:
    """e_ik = f(i; z_k) - f(i; z_{k-1}), and in the spur f(i; missing) - f(i; z_fork)."""
    return (predicted[:, 1:] - predicted[:, :-1]).reshape(len(predicted), -1)


def probed_rows(rows: int) -> np.ndarray:
    return np.sort(shuffled(rows)[:PROBED_ROWS])


def chords(
    predicted: Float[Array, "outputs visits rows"], feature: Feature, is_known: Array | bool = True
) -> Float[Array, "outputs probed"]:
    """f(i; z_{k-1}) + t e_ik for some rows. It is NaN for those that lie on an edge."""
    xp, rows = namespace(predicted), probed_rows(predicted.shape[-1])
    lower, upper = predicted[:, 0, rows], predicted[:, 1, rows]
    position = xp.where(is_known & (feature.bins.bin >= 0), feature.bins.position, 0)[rows]
    return xp.where(position % 1 > 0, lower + position * (upper - lower), np.nan)


def from_slopes(
    slope: Float[Array, "outputs rows"], feature: Feature
) -> Float[Array, "outputs rows"]:
    """e_ik = (df/dx at row i) (z_k - z_{k-1}), less the bin's least-squares line in t_i.

    Curvature makes slopes vary along a bin, which would otherwise pass for interaction.
    """
    xp, members = namespace(slope), feature.members()
    width = xp.diff(feature.bins.offset).astype(float)
    position = feature.bins.position.astype(float)
    effect = slope * members.from_bins(width)
    position -= members.from_bins(members.means(position))
    centred = effect - members.from_bins(members.means(effect))
    trend = safe_divide(members.means(position * centred), members.means(position**2))
    return (
        effect - members.from_bins(_with_borrowed_curvature(trend, width, members.count)) * position
    )


def _with_borrowed_curvature(
    trend: Float[Array, "outputs bins"], width: Float[Array, " bins"], count: Int[Array, " bins"]
) -> Float[Array, "outputs bins"]:
    """A line through a few members would erase their spread, so they take a neighbour's curvature.

    It may explain part of the bin's own trend, but never more than all of it.
    """
    xp, width = namespace(trend), safe_divide(width, width.max())
    curvature = safe_divide(trend, width**2)
    large = count >= FEW_MEMBERS
    bin = xp.arange(len(width))
    nearest = xp.where(large, abs(bin[:, None] - bin), len(bin)).argmin(1)
    share = count * width**2
    pooled = safe_divide((share * curvature).sum(-1, keepdims=True), share.sum())
    borrowed = xp.where(large.any(), curvature[:, nearest], pooled) * width**2
    return xp.where(large, trend, xp.clip(borrowed, xp.minimum(trend, 0), xp.maximum(trend, 0)))


@pytree
class ByDifferences:
    def further_questions(self, shape: Shape, rows: int) -> tuple[int, ...]:
        """The model rows in each, beyond those of the members at their edges."""
        return ()

    def __call__(
        self, predictor: Predictor, feature: Feature, donors: Array
    ) -> tuple[Array, Array]:
        """The members' local effects, and their `chords`. `donors` are the `edge_donors`."""
        predicted = at_edges(predictor, feature, donors)
        return differences(predicted), chords(predicted, feature)


@pytree
class ByGradient:
    """One backward pass serves all features. Those whose slopes say little do without."""

    slopes: Float[Array, "columns outputs rows"]
    column: Int[Array, " variables"]  # -1 for integers, which have no slope

    def further_questions(self, shape: Shape, rows: int) -> tuple[int, ...]:
        return (3 * min(rows, TRIED_ROWS),)

    def __call__(
        self, predictor: Predictor, feature: Feature, donors: Array
    ) -> tuple[Array, Array]:
        if feature.shape.has_shared_members or feature.shape.is_rough:
            return ByDifferences()(predictor, feature, donors)
        column = self.column[feature.bins.variable]
        has_slope = feature.bins.smooth & (column >= 0)
        has_slope &= ~_swings(predictor, feature, donors, has_slope)
        sloped = has_slope & ~feature.in_spur
        predicted = at_edges(predictor, feature, donors, needed=~sloped)
        values = differences(predicted).astype(float)

        def with_slopes() -> Array:
            effects = from_slopes(self.slopes[column], feature.only(sloped))
            return namespace(effects).where(sloped, effects, values)

        return cond(has_slope, with_slopes, lambda: values), chords(predicted, feature, ~sloped)


def _swings(predictor: Predictor, feature: Feature, donors: Array, is_needed: Array) -> Any:
    """Whether a few rows lie far off their chords, as beside a jump or in a fast cycle."""
    xp, rows = namespace(donors), shuffled(donors.shape[1])[:TRIED_ROWS]
    seed, variable = xp.asarray(rows, donors.dtype), xp.asarray(feature.bins.variable)
    at_edges_and_as_they_stand = Mixtures(
        seed=seed,
        moved=variable[None],
        donors=seed[None],
        base=xp.tile(xp.arange(len(rows)), 3),
        variable=variable,
        donor=xp.concatenate([donors[0, rows], donors[1, rows], seed]),
        needed=xp.broadcast_to(is_needed, 3 * len(rows)),
    )
    predicted = stop_gradient(predictor.mixed(at_edges_and_as_they_stand)).astype(float)
    counts = (feature.bins.bin[rows] >= 0) & ~feature.in_spur[rows]
    lower, upper, between = xp.split(xp.where(xp.tile(counts, 3), predicted, 0), 3, axis=1)
    gap = between - lower - feature.bins.position[rows] * (upper - lower)
    return (norm(gap) > SWINGS * norm(upper - lower)).any()
