"""Second-order effects: a pair's surface, and what all surfaces explain together."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpale._ale.arrays import accumulate, ratio, sum_by, take_at, weighted_moments
from jaxpale._ale.bins import Bins, Shape, member_bins, positions

TIED_DISTANCES = 1e-6
DISTANCES_AT_ONCE = 2**20
BATCHES = 16


class PairSummary(NamedTuple):
    surface: Float[Array, "first_edges second_edges outputs"]
    counts: Float[Array, "first_bins second_bins"]
    variance: Float[Array, " outputs"]
    finite: Bool[Array, ""]


def summarise_pair(
    effects: Float[Array, "first_steps second_steps rows outputs"],
    pair: tuple[Bins, Bins],
    shapes: tuple[Shape, Shape],
    weight: Float[Array, " rows"],
    within_bin: str,
) -> PairSummary:
    """The pure interaction of two features, from each member's second difference."""
    first, second = pair
    weight = jnp.where((first.bin >= 0) & (second.bin >= 0), weight.astype(effects.dtype), 0)
    means, counts = _cell_means(effects, pair, shapes, weight)
    finite = jnp.isfinite(means).all((0, 1)) & first.usable & second.usable
    varies = (first.n_bins > 0) & (second.n_bins > 0)
    means = _fill_empty(jnp.where((finite & varies)[None, None], means, 0), counts > 0, pair)

    raw = accumulate(accumulate(means, axis=0), axis=1)
    own_first = _own_main_effect(raw, first, second, shapes[0], weight, within_bin)
    own_second = _own_main_effect(raw.swapaxes(0, 1), second, first, shapes[1], weight, within_bin)
    surface = raw - own_first[:, None] - own_second[None]
    mean, variance = weighted_moments(surface_at_rows(surface, pair, within_bin), weight)
    surface = jnp.where(finite[None, None], surface - mean[None, None], jnp.nan)
    return PairSummary(surface, counts, jnp.where(finite, variance, jnp.nan), finite.all())


def surface_at_rows(
    surface: Float[Array, "first_edges second_edges outputs"],
    pair: tuple[Bins, Bins],
    within_bin: str,
) -> Float[Array, "rows outputs"]:
    """Each row's bilinear value on a surface, and 0 where either feature is missing."""
    first, second = pair
    bin = jnp.maximum(first.bin, 0)
    lower, upper = (_along_second(surface, edge, second, within_bin) for edge in (bin, bin + 1))
    value = lower + positions(first, within_bin).astype(surface.dtype)[:, None] * (upper - lower)
    return jnp.where(((first.bin >= 0) & (second.bin >= 0))[:, None], value, 0)


def _along_second(table: Array, index: Array, second: Bins, within_bin: str) -> Array:
    """`table[index]` of each row, interpolated at its place in the second feature."""
    bin = jnp.maximum(second.bin, 0)
    lower, upper = take_at(table, index, bin), take_at(table, index, bin + 1)
    return lower + positions(second, within_bin).astype(table.dtype)[:, None] * (upper - lower)


def _means_by(group: Array, values: Array, weight: Array, groups: int) -> tuple[Array, Array]:
    """Means and total weights by group, for `values[..., rows, outputs]` and `weight[rows]`."""
    weight = jnp.tile(weight, group.size // len(weight))[:, None]
    values = jnp.where(weight == 0, 0, values.reshape(group.size, -1))
    sums = sum_by(group.ravel(), jnp.concatenate([weight, weight * values], axis=1), groups)
    return ratio(sums[:, 1:], sums[:, :1]), sums[:, 0]


def _cell_means(
    effects: Array, pair: tuple[Bins, Bins], shapes: tuple[Shape, Shape], weight: Array
) -> tuple[Array, Array]:
    height, length = shapes[0].bins, shapes[1].bins
    down, across = member_bins(pair[0], shapes[0])[:, None], member_bins(pair[1], shapes[1])[None]
    cell = jnp.where((down < height) & (across < length), down * length + across, height * length)
    means, counts = _means_by(cell, effects, weight, height * length)
    return means.reshape(height, length, -1), counts.reshape(height, length)


def _fill_empty(means: Array, occupied: Array, pair: tuple[Bins, Bins]) -> Array:
    """Give each empty cell the mean of the occupied cells nearest to it."""
    down, across = (_squared_gaps(bins).astype(means.dtype) for bins in pair)
    cells, outputs = occupied.size, means.shape[2]
    line, place = jnp.divmod(jnp.arange(cells, dtype=jnp.int32), occupied.shape[1])
    is_empty = ~occupied.ravel() & (line < pair[0].n_bins) & (place < pair[1].n_bins)
    flat = means.reshape(cells, outputs)
    with_ones = jnp.concatenate([flat, jnp.ones_like(flat[:, :1])], axis=1)

    def from_nearest(empty: Array) -> Array:
        squared = down[line[empty]][:, :, None] + across[place[empty]][:, None]
        squared = jnp.where(occupied[None], squared, jnp.inf).reshape(len(empty), cells)
        near = squared <= squared.min(1, keepdims=True) * (1 + TIED_DISTANCES) ** 2
        sums = jnp.matmul(near.astype(flat.dtype), with_ones, precision="highest")
        return sums[:, :-1] / sums[:, -1:]

    def unless_done(empty: Array) -> Array:
        nothing = jnp.zeros((len(empty), outputs), flat.dtype)
        return lax.cond(empty[0] < cells, from_nearest, lambda _: nothing, empty)

    # The empty cells are listed first, so the batches after them can be skipped.
    at_once = min(-(-cells // BATCHES), max(1, DISTANCES_AT_ONCE // cells))
    (empty,) = jnp.nonzero(is_empty, size=cells + -cells % at_once, fill_value=cells)
    filled = lax.map(unless_done, empty.reshape(-1, at_once)).reshape(len(empty), outputs)
    return flat.at[empty].set(filled, mode="drop").reshape(means.shape)


def _squared_gaps(bins: Bins) -> Array:
    """Squared distances between the bins' centres, as shares of the feature's range."""
    # Subtracting before dividing keeps equal gaps between whole numbers exactly equal.
    doubled = bins.offset[1:] + bins.offset[:-1]
    return ratio(doubled[:, None] - doubled[None], 2 * bins.offset[-1]) ** 2


def _own_main_effect(
    raw: Array, first: Bins, second: Bins, shape: Shape, weight: Array, within_bin: str
) -> Array:
    """The main effect, in the first feature, of a surface itself."""
    bin = member_bins(first, shape)
    steps = jnp.diff(raw, axis=0)
    inside = jnp.minimum(bin, shape.bins - 1)
    effects = jnp.stack([_along_second(steps, index, second, within_bin) for index in inside])
    return accumulate(_means_by(bin, effects, weight, shape.bins)[0])
