"""Second-order effects: a pair's surface and its importance."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import mean_and_deviation, norm, running_sum, safe_divide, unit_of
from jaxpale._ale.bins import Feature, Features, Members, Shape, windows_of
from jaxpale._ale.grids import GridEffects
from jaxpale._ale.local_effects import Predictor, edge_donors
from jaxpale._engine.ops import (
    Array,
    exponentials,
    for_each,
    namespace,
    pytree,
    replace_where,
    static,
    sum_by,
)

TIED_DISTANCES = 1e-6
NOISE_DRAWS, DRAWS_AT_ONCE = 16, 4

Pair = tuple[Feature, Feature]
PairEffects = Array | GridEffects  # second differences by output and member, or those of guides


class PairShape(NamedTuple):
    first: Shape
    second: Shape

    @property
    def family(self) -> tuple[tuple[int, ...], ...]:
        return self.first.family, self.second.family

    @property
    def has_many_levels(self) -> bool:
        return self.first.has_many_levels or self.second.has_many_levels


@pytree
class Pairs:
    """Pairs of features, as jobs for an engine."""

    features: Features
    index: Int[Array, "pairs 2"]
    shapes: tuple[PairShape, ...] = static()

    def exact_shapes(self) -> Sequence[PairShape]:
        """The same, so that results for different tables stack."""
        return self.shapes

    def job(self, index: Array | int, shape: PairShape) -> Pair:
        first, second = self.index[index]
        return self.features.job(first, shape.first), self.features.job(second, shape.second)


class PairSummary(NamedTuple):
    surface: Float[Array, "outputs first_edges second_edges"]
    counts: Float[Array, "first_bins second_bins"]
    occurrences: Float[Array, "first_edges second_edges"]  # rows by level, or by bin
    root: Float[Array, " outputs"]
    finite: Bool[Array, ""]
    noise: Float[Array, " outputs"] | None = None  # the root that sampling alone would give
    stderr: Float[Array, " outputs"] | None = None


def moves_to_corners(
    *features: Feature,
) -> tuple[Int[Array, "passes moved"], Int[Array, "passes moved rows"]]:
    """The passes of `Predictor.moved` that put each row at every corner of its bin or cell."""
    xp = namespace(features[0].bins.bin)
    donors = xp.array(list(itertools.product(*map(edge_donors, features))))
    return xp.tile(xp.array([own.bins.variable for own in features]), (len(donors), 1)), donors


def second_differences(
    predictor: Predictor, pair: Pair, needed: Bool[Array, " rows"] | None = None
) -> Float[Array, "outputs members"]:
    """f(i; z_k, w_q) - f(i; z_k, w_{q-1}) - f(i; z_{k-1}, w_q) + f(i; z_{k-1}, w_{q-1})."""
    at_corners = predictor.moved(*moves_to_corners(*pair), needed)
    xp, outputs = namespace(at_corners), len(at_corners)
    at_corners = at_corners.reshape(outputs, pair[0].shape.visits, pair[1].shape.visits, -1)
    return xp.diff(xp.diff(at_corners, axis=1), axis=2).reshape(outputs, -1)


def summarise_pair(effects: PairEffects, pair: Pair, counts_gaps: bool) -> PairSummary:
    """The pure interaction of two features, and its standard deviation over the rows.

    With `counts_gaps`, a row that lacks either number counts too, with its term of 0.
    """
    (first, second), weight = pair, weight_in_cells(pair)
    xp = namespace(weight)
    members = _cell_members(pair, weight)
    shape = (first.shape.bins, second.shape.bins)
    counts = members.size.reshape(shape)
    if isinstance(effects, GridEffects):
        means, is_known = effects.means(weight), xp.ones(shape, bool)
    else:  # E_kq, the mean second difference in each cell
        means, is_known = members.means(effects.astype(float)).reshape(-1, *shape), counts > 0
    finite = xp.isfinite(means).all((1, 2)) & first.bins.usable & second.bins.usable
    varies = finite & (first.bins.n_bins > 0) & (second.bins.n_bins > 0)
    means = xp.where(varies[:, None, None], means, 0)
    unit = unit_of(means, (1, 2))[:, None, None]
    surface = unit * pure_interaction(fill_empty_cells(means / unit, is_known, pair), pair, weight)
    mean, root = mean_and_deviation(surface_at_rows(surface, pair), weight)
    if counts_gaps:
        everyone = len(weight) if first.weight is None else first.weight.sum()
        root = root * xp.sqrt(weight.sum() / everyone)
    return PairSummary(
        surface=xp.where(finite[:, None, None], surface - mean[:, None, None], np.nan),
        counts=counts,
        occurrences=_occurrences(pair, weight),
        root=xp.where(finite, root, np.nan),
        finite=finite.all(),
    )


def noise_of_pair(effects: PairEffects, pair: Pair, counts_gaps: bool) -> Float[Array, " outputs"]:
    """The importance of surfaces from each cell's residuals, given random signs and sizes.

    Third features make second differences vary inside a cell, and so a surface out of nothing.
    """
    rows, weight = len(pair[0].bins.bin), weight_in_cells(pair)
    xp = namespace(weight)
    if isinstance(effects, GridEffects):
        residual, row = effects.values - effects.means(weight)[..., None], effects.seed
    else:
        members = _cell_members(pair, weight)
        values = xp.where(members.bin < members.bins, effects.astype(float), 0)
        unbiased = xp.sqrt(safe_divide(members.count, xp.maximum(members.count - 1, 0)))
        residual = (values - members.own(members.means(values))) * members.own(unbiased)
        row = xp.arange(len(members.bin)) % rows

    def roots_of(draws: Array) -> Array:
        values = xp.concatenate([own[row] * residual for own in draws])
        drawn = effects._replace(values=values) if isinstance(effects, GridEffects) else values
        return summarise_pair(drawn, pair, counts_gaps).root.reshape(len(draws), -1)

    draws = exponentials(xp.zeros(2, np.uint32), xp.arange(NOISE_DRAWS), rows) - 1
    roots = for_each(roots_of, draws.reshape(-1, DRAWS_AT_ONCE, rows)).reshape(NOISE_DRAWS, -1)
    return norm(roots, axis=0) / NOISE_DRAWS**0.5


def weight_in_cells(pair: Pair) -> Float[Array, " rows"]:
    first, second = pair
    weight = 1.0 if first.weight is None else first.weight
    return namespace(first.bins.bin).where(
        (first.bins.bin >= 0) & (second.bins.bin >= 0), weight, 0.0
    )


def _cell_members(pair: Pair, weight: Float[Array, " rows"]) -> Members:
    xp, height, length = namespace(weight), pair[0].shape.bins, pair[1].shape.bins
    down, across = pair[0].member_bins[:, None], pair[1].member_bins[None]
    cell = xp.where((down < height) & (across < length), down * length + across, height * length)
    return Members.of(cell.ravel(), height * length, xp.broadcast_to(weight, cell.shape).ravel())


def fill_empty_cells(
    means: Float[Array, "outputs height length"], occupied: Bool[Array, "height length"], pair: Pair
) -> Float[Array, "outputs height length"]:
    """Give each empty cell the mean of the occupied cells nearest to it."""
    xp, by_cell = namespace(means), means.reshape(len(means), -1).T
    down, across = map(_squared_gaps, pair)
    row, column = xp.divmod(xp.arange(occupied.size), occupied.shape[1])

    def from_nearest(empty: Array) -> Array:
        squared = down[row[empty], :, None] + across[column[empty], None, :]
        squared = xp.where(occupied, squared, np.inf).reshape(len(empty), -1)
        near = (squared <= squared.min(1, keepdims=True) * (1 + TIED_DISTANCES) ** 2).astype(float)
        return near @ by_cell / near.sum(1, keepdims=True)

    is_empty = ~occupied.ravel() & (row < pair[0].bins.n_bins) & (column < pair[1].bins.n_bins)
    return replace_where(by_cell, is_empty, from_nearest, occupied.size).T.reshape(means.shape)


def _squared_gaps(feature: Feature) -> Float[Array, "bins bins"]:
    """Squared distances between the bins' centres, as shares of the feature's range."""
    # Subtracting before dividing keeps equal gaps between whole numbers exactly equal.
    offset = feature.bins.offset.astype(float)
    doubled = offset[1:] + offset[:-1]
    return safe_divide(doubled[:, None] - doubled, 2 * offset[-1]) ** 2


def pure_interaction(
    means: Float[Array, "outputs height length"], pair: Pair, weight: Float[Array, " rows"]
) -> Array:
    """H, the running sum of E_kq along both axes, less its own two main effects."""
    raw = running_sum(running_sum(means, axis=1), axis=2)
    of_first = _own_main_effect(raw, *pair, weight)
    of_second = _own_main_effect(raw.swapaxes(1, 2), *pair[::-1], weight)
    return raw - of_first[:, :, None] - of_second[:, None, :]


def _own_main_effect(raw: Array, first: Feature, second: Feature, weight: Array) -> Array:
    """Each step is a mean over its bin's members, or with many levels over its window's."""
    xp, bin, steps = namespace(raw), first.member_bins, namespace(raw).diff(raw, axis=1)
    members = Members.of(bin.ravel(), first.shape.bins, weight)
    if not first.shape.has_many_levels:
        at_members = _along_second(steps, xp.minimum(bin, first.shape.bins - 1), second)
        return running_sum(members.means(at_members.reshape(len(raw), -1)))
    windows, edges = first.shape.window_count(len(weight)), steps.shape[2]
    window = windows_of(members.size, windows)
    cell = window[xp.maximum(first.bins.bin, 0)] * edges + xp.maximum(second.bins.bin, 0)
    sizes = sum_by(cell, windows * edges, 1 - second.position, weight)
    sizes = (sizes + sum_by(cell + 1, windows * edges, second.position, weight)).reshape(-1, edges)
    shares = safe_divide(sizes, sizes.sum(1, keepdims=True))
    return running_sum((steps * shares[window]).sum(2))


def surface_at_rows(
    surface: Float[Array, "outputs first_edges second_edges"], pair: Pair
) -> Float[Array, "outputs rows"]:
    """Each row's bilinear value on a surface, and 0 where either feature is missing."""
    xp, (first, second) = namespace(surface), pair
    bin = xp.maximum(first.bins.bin, 0)
    lower, upper = _along_second(surface, bin, second), _along_second(surface, bin + 1, second)
    inside = (first.bins.bin >= 0) & (second.bins.bin >= 0)
    return xp.where(inside, lower + first.position * (upper - lower), 0)


def _along_second(table: Array, line: Array, second: Feature) -> Array:
    """Each row's line of a table, read at its place in the second feature."""
    flat = table.reshape(len(table), -1)
    cell = line * table.shape[2] + namespace(table).maximum(second.bins.bin, 0)
    lower, upper = flat.take(cell, 1), flat.take(cell + 1, 1)
    return lower + second.position * (upper - lower)


def _occurrences(pair: Pair, weight: Array) -> Array:
    xp, (height, length) = namespace(weight), (own.shape.bins + 1 for own in pair)
    down, across = (xp.maximum(own.point, 0) for own in pair)
    return sum_by(down * length + across, height * length, weight=weight).reshape(height, length)
