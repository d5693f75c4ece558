"""Second-order effects: a pair's surface and its importance."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxpale._ale.bins import Bins, Shape, member_bins, positions
from jaxpale._ale.moments import weighted_moments
from jaxpale._engine import control
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    as_index,
    counting,
    namespace,
    product,
    put_into,
    ratio,
    root,
    sum_by,
    take,
    take_at,
    unit_of,
    where_true,
)

TIED_DISTANCES = 1e-6
DISTANCES_AT_ONCE = 2**20
BATCHES = 16


class PairSummary(NamedTuple):
    surface: Float[Array, "first_edges second_edges outputs"]
    counts: Float[Array, "first_bins second_bins"]
    occurrences: Float[Array, "first_edges second_edges"]  # rows at each two levels
    variance: Float[Array, " outputs"]
    root: Float[Array, " outputs"]
    finite: Bool[Array, ""]


def summarise_pair(
    effects: Float[Array, "first_steps second_steps rows outputs"],
    pair: tuple[Bins, Bins],
    shapes: tuple[Shape, Shape],
    weight: Float[Array, " rows"],
    within_bin: str,
) -> PairSummary:
    """The pure interaction of two features, from each member's second difference.

    H is the running sum, along both axes, of the cells' means E_kq. The surface is H less its own
    two main effects and its mean, and the pair's importance is its variance over the rows.
    """
    xp, (first, second) = namespace(effects), pair
    weight = xp.where((first.bin >= 0) & (second.bin >= 0), weight.astype(effects.dtype), 0)
    means, counts = _cell_means(effects, pair, shapes, weight)
    finite = xp.isfinite(means).all((0, 1)) & first.usable & second.usable
    varies = (first.n_bins > 0) & (second.n_bins > 0)
    means = _fill_empty(xp.where((finite & varies)[None, None], means, 0), counts > 0, pair)

    unit = unit_of(means, (0, 1))
    raw = accumulate(accumulate(means / unit[None, None], axis=0), axis=1)
    own_first = _own_main_effect(raw, first, second, shapes[0], weight, within_bin)
    own_second = _own_main_effect(raw.swapaxes(0, 1), second, first, shapes[1], weight, within_bin)
    surface = raw - own_first[:, None] - own_second[None]
    mean, variance = weighted_moments(surface_at_rows(surface, pair, within_bin), weight)
    surface = xp.where(finite[None, None], (surface - mean[None, None]) * unit[None, None], xp.nan)
    variance = xp.where(finite, variance, xp.nan)
    occurrences = _occurrences(pair, shapes, weight)
    return PairSummary(
        surface, counts, occurrences, variance * unit * unit, root(variance) * unit, finite.all()
    )


def _occurrences(pair: tuple[Bins, Bins], shapes: tuple[Shape, Shape], weight: Array) -> Array:
    xp, (height, length) = namespace(weight), (shape.bins + 1 for shape in shapes)

    def count() -> Array:
        down, across = (xp.maximum(bins.bin + as_index(bins.position), 0) for bins in pair)
        return sum_by(down * length + across, weight, height * length)

    both = pair[0].categorical & pair[1].categorical
    counts = control.either(both, count, lambda: xp.zeros(height * length, weight.dtype))
    return counts.reshape(height, length)


def surface_at_rows(
    surface: Float[Array, "first_edges second_edges outputs"],
    pair: tuple[Bins, Bins],
    within_bin: str,
) -> Float[Array, "rows outputs"]:
    """Each row's bilinear value on a surface, and 0 where either feature is missing."""
    xp, (first, second) = namespace(surface), pair
    bin = xp.maximum(first.bin, 0)
    lower, upper = (_along_second(surface, edge, second, within_bin) for edge in (bin, bin + 1))
    value = lower + positions(first, within_bin).astype(surface.dtype)[:, None] * (upper - lower)
    return xp.where(((first.bin >= 0) & (second.bin >= 0))[:, None], value, 0)


def _along_second(table: Array, index: Array, second: Bins, within_bin: str) -> Array:
    """`table[index]` of each row, interpolated at its place in the second feature."""
    bin = namespace(table).maximum(second.bin, 0)
    lower, upper = take_at(table, index, bin), take_at(table, index, bin + 1)
    return lower + positions(second, within_bin).astype(table.dtype)[:, None] * (upper - lower)


def _means_by(group: Array, values: Array, weight: Array, groups: int) -> tuple[Array, Array]:
    """Means and total weights by group, for `values[..., rows, outputs]` and `weight[rows]`."""
    xp = namespace(values)
    weight = xp.tile(weight, group.size // len(weight))[:, None]
    values = xp.where(weight == 0, 0, values.reshape(group.size, -1))
    sums = sum_by(group.ravel(), xp.concatenate([weight, weight * values], axis=1), groups)
    return ratio(sums[:, 1:], sums[:, :1]), sums[:, 0]


def _cell_means(
    effects: Array, pair: tuple[Bins, Bins], shapes: tuple[Shape, Shape], weight: Array
) -> tuple[Array, Array]:
    height, length = shapes[0].bins, shapes[1].bins
    down, across = member_bins(pair[0], shapes[0])[:, None], member_bins(pair[1], shapes[1])[None]
    inside = (down < height) & (across < length)
    cell = namespace(effects).where(inside, down * length + across, height * length)
    means, counts = _means_by(cell, effects, weight, height * length)
    return means.reshape(height, length, -1), counts.reshape(height, length)


def _fill_empty(means: Array, occupied: Array, pair: tuple[Bins, Bins]) -> Array:
    """Give each empty cell the mean of the occupied cells nearest to it."""
    xp, (cells, outputs) = namespace(means), (occupied.size, means.shape[2])
    down, across = (_squared_gaps(bins, means) for bins in pair)
    line, place = xp.divmod(counting(cells, means), occupied.shape[1])
    is_empty = ~occupied.ravel() & (line < pair[0].n_bins) & (place < pair[1].n_bins)
    flat = means.reshape(cells, outputs)
    with_ones = xp.concatenate([flat, xp.ones_like(flat[:, :1])], axis=1)

    def from_nearest(empty: Array) -> Array:
        empty = xp.minimum(empty, cells - 1)
        squared = (
            take(down, take(line, empty))[:, :, None] + take(across, take(place, empty))[:, None]
        )
        squared = xp.where(occupied[None], squared, xp.inf).reshape(len(empty), cells)
        near = squared <= squared.min(1, keepdims=True) * (1 + TIED_DISTANCES) ** 2
        sums = product(near.astype(flat.dtype), with_ones)
        return sums[:, :-1] / sums[:, -1:]

    def unless_done(empty: Array) -> Array:
        nothing = xp.zeros((len(empty), outputs), flat.dtype)
        return control.shortcut(empty[0] == cells, lambda: nothing, lambda: from_nearest(empty))

    # The empty cells are listed first, so the batches after them can be skipped.
    empty = where_true(is_empty, cells)
    if len(empty) == 0:
        return means
    at_once = min(-(-cells // BATCHES), max(1, DISTANCES_AT_ONCE // cells))
    return put_into(flat, empty, control.in_batches(unless_done, empty, at_once)).reshape(
        means.shape
    )


def _squared_gaps(bins: Bins, like: Array) -> Array:
    """Squared distances between the bins' centres, as shares of the feature's range."""
    # Subtracting before dividing keeps equal gaps between whole numbers exactly equal.
    offset = bins.offset.astype(like.dtype)
    doubled = offset[1:] + offset[:-1]
    return ratio(doubled[:, None] - doubled[None], 2 * offset[-1]) ** 2


def _own_main_effect(
    raw: Array, first: Bins, second: Bins, shape: Shape, weight: Array, within_bin: str
) -> Array:
    """The main effect, in the first feature, of a surface itself."""
    xp, bin = namespace(raw), member_bins(first, shape)
    steps = xp.diff(raw, axis=0)
    inside = xp.minimum(bin, shape.bins - 1)
    effects = xp.stack([_along_second(steps, index, second, within_bin) for index in inside])
    return accumulate(_means_by(bin, effects, weight, shape.bins)[0])
