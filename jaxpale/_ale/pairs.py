"""Second-order effects: a pair's surface and its importance."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import norm, running_sum, safe_divide, safe_sqrt, unit_of
from jaxpale._ale.bins import Feature, Features, Members, Shape, middle_shares, windows_of
from jaxpale._ale.cells import Cells
from jaxpale._ale.grids import GridEffects
from jaxpale._ale.local_effects import Predictor, edge_donors
from jaxpale._engine.ops import (
    Array,
    exponentials,
    namespace,
    pytree,
    replace_where,
    static,
    sum_by,
)

TIED_DISTANCES = 1e-6
NOISE_DRAWS = 16

Pair = tuple[Feature, Feature]
PairEffects = Array | GridEffects  # second differences by output and member, or those of guides


class PairShape(NamedTuple):
    first: Shape
    second: Shape

    @property
    def family(self) -> tuple[tuple[int, ...], ...]:
        return tuple((*side.family, side.has_many_levels) for side in self)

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
    variables = xp.array([feature.bins.variable for feature in features])
    return xp.tile(variables, (len(donors), 1)), donors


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
    xp, members = namespace(weight), _cell_members(pair, weight)
    means = _mean_effects(effects, pair, members)
    finite = xp.isfinite(means).all((1, 2)) & first.bins.usable & second.bins.usable
    surface, root = _surface(xp.where(finite[:, None, None], means, 0), pair, counts_gaps)
    return PairSummary(
        surface=xp.where(finite[:, None, None], surface, np.nan),
        counts=members.size.reshape(means.shape[1:]),
        occurrences=_occurrences(pair, weight),
        root=xp.where(finite, root, np.nan),
        finite=finite.all(),
    )


def reweighted_roots(
    effects: PairEffects, pair: Pair, counts_gaps: bool, weight: Float[Array, "replicates rows"]
) -> Float[Array, "replicates outputs"]:
    pair = pair[0]._replace(weight=weight), pair[1]
    means = _mean_effects(effects, pair, _cell_members(pair, weight_in_cells(pair)))
    return _surface(means, pair, counts_gaps)[1].T


def noise_draws(key: Array, rows: int) -> Float[Array, "draws rows"]:
    """Of mean 0 and variance 1."""
    return exponentials(key, namespace(key).arange(NOISE_DRAWS), rows) - 1


def noise_of_pair(
    effects: PairEffects, pair: Pair, counts_gaps: bool, draws: Float[Array, "draws rows"]
) -> Float[Array, " outputs"]:
    """The importance of surfaces from each cell's residuals, times their rows' random `draws`.

    Third features make second differences vary inside a cell, and so a surface out of nothing.
    """
    xp, weight = namespace(draws), weight_in_cells(pair)
    members = _cell_members(pair, weight)
    if isinstance(effects, GridEffects):
        residual = effects.values - effects.means(weight)[..., None]
        drawn = residual @ (effects.shares(weight) * draws[:, effects.seed]).T
        means = xp.moveaxis(drawn, -1, 1)
    else:
        values = xp.where(members.bin < members.bins, effects.astype(float), 0)
        unbiased = xp.sqrt(safe_divide(members.count, xp.maximum(members.count - 1, 0)))
        residual = (values - members.from_bins(members.means(values))) * members.from_bins(unbiased)
        factors = xp.tile(weight * draws, len(members.bin) // len(weight))
        means = _mean_effects(residual, pair, members._replace(weight=factors))
    return norm(_surface(means, pair, counts_gaps)[1]) / len(draws) ** 0.5


def _mean_effects(
    effects: PairEffects, pair: Pair, members: Members
) -> Float[Array, "outputs ... height length"]:
    """E_kq, the mean second difference in each cell."""
    if isinstance(effects, GridEffects):
        return effects.means(weight_in_cells(pair))
    means, shape = members.means(effects.astype(float)), (pair[0].shape.bins, pair[1].shape.bins)
    filled = fill_empty_cells(means.reshape(-1, *shape), members.count.reshape(shape) > 0, pair)
    return filled.reshape(*means.shape[:-1], *shape)


def _surface(
    means: Float[Array, "outputs ... height length"], pair: Pair, counts_gaps: bool
) -> tuple[Array, Array]:
    """H, the running sum of E_kq along both axes, less its own main effects; and its deviation."""
    (first, second), weight = pair, weight_in_cells(pair)
    xp, cells = namespace(weight), Cells.of(first, second, weight)
    means = xp.where((first.bins.n_bins > 0) & (second.bins.n_bins > 0), means, 0)
    unit = unit_of(means, (-1, -2))
    raw = running_sum(running_sum(means / unit[..., None, None], axis=-2))
    of_first = _own_main_effect(raw, first, cells)
    of_second = _own_main_effect(raw.swapaxes(-1, -2), second, cells.swapped())
    surface = raw - of_first[..., :, None] - of_second[..., None, :]
    surface -= cells.mean(surface)[..., None, None]
    variance = cells.mean_square(surface)
    if counts_gaps:
        everyone = weight.shape[-1] if first.weight is None else first.weight.sum(-1)
        variance *= weight.sum(-1) / everyone
    return unit[..., None, None] * surface, unit * safe_sqrt(variance)


def _own_main_effect(raw: Array, first: Feature, cells: Cells) -> Float[Array, "... edges"]:
    """Each step is a mean over its bin's members, or with many levels over its window's rows."""
    xp, lower, upper = namespace(raw), cells.along_second(0), cells.along_second(1)
    shares = summed = lower + upper
    if first.shape.has_shared_members:  # the rows of its lower level are in the bin below
        below = xp.concatenate([xp.zeros_like(upper[..., :1, :]), upper[..., :-1, :]], -2)
        shares = summed + below * (xp.arange(first.shape.bins) < first.bins.n_bins)[:, None]
    if first.shape.has_many_levels:
        windows = first.shape.window_count(len(first.bins.bin))
        in_window = windows_of(middle_shares(shares.sum(-1)), windows)[..., None] == xp.arange(
            windows
        )
        shares = in_window.astype(float) @ (in_window.swapaxes(-1, -2).astype(float) @ summed)
    steps = safe_divide((xp.diff(raw, axis=-2) * shares).sum(-1), shares.sum(-1))
    return running_sum(steps)


def weight_in_cells(pair: Pair) -> Float[Array, "... rows"]:
    first, second = pair
    weight = 1.0 if first.weight is None else first.weight
    return weight * ((first.bins.bin >= 0) & (second.bins.bin >= 0)).astype(float)


def _cell_members(pair: Pair, weight: Float[Array, "... rows"]) -> Members:
    xp, height, length = namespace(weight), pair[0].shape.bins, pair[1].shape.bins
    down, across = pair[0].member_bins[:, None], pair[1].member_bins[None]
    cell = xp.where((down < height) & (across < length), down * length + across, height * length)
    return Members.of(cell.ravel(), height * length, xp.tile(weight, cell.size // cell.shape[-1]))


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
    xp, (height, length) = namespace(weight), (feature.shape.bins + 1 for feature in pair)
    down, across = (xp.maximum(feature.point, 0) for feature in pair)
    return sum_by(down * length + across, height * length, weight=weight).reshape(height, length)
