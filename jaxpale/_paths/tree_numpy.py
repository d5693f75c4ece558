"""The tree of `tree.py` again, several times as fast on NumPy.

Each candidate column has a *list* of the members. In every list a region fills the same run of
slots, sorted by that list's column, so a region's left side is a prefix of its run and its sum is a
difference of running sums. After a cut, all left sides move to the front of each list and all
right sides to the back, in their order. The regions so stay a grid, node by node and bin by bin,
with the left children's nodes before the right ones'.

An entry of a list is one integer: the member's residual in fixed point, with its number in the
lowest bits. So nothing is looked up to score a list, and NumPy sums integers five times as fast.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum
from jaxpale._ale.bins import Members
from jaxpale._ale.slabs import widths
from jaxpale._engine.ops import Array
from jaxpale._paths.tree import TIED_SCORES

AT_ONCE = 2**18  # entries of the lists: threads take turns at the interpreter between operations

Lists = Int[np.ndarray, "candidates slots"]


class Depth(NamedTuple):
    first_path: np.ndarray  # by node
    end_path: np.ndarray
    best: np.ndarray  # by node, the candidate that its members are in the order of
    start: np.ndarray  # of each region, by node and bin
    size: np.ndarray
    before: np.ndarray  # the width that lies before each region in its bin

    @property
    def is_cut(self) -> np.ndarray:
        return self.end_path - self.first_path > 1

    @property
    def cut_path(self) -> np.ndarray:
        return np.where(self.is_cut, (self.first_path + self.end_path) // 2, self.end_path)


class Cut(NamedTuple):
    best: Int[np.ndarray, " nodes"]
    left: Int[np.ndarray, "nodes bins"]  # the members on the left
    left_width: np.ndarray


def leaf_order(
    residual: Float[Array, " members"],
    members: Members,
    by_bin: Int[Array, " members"],
    orders: Int[Array, "candidates rows"],
    allowed: Bool[Array, " candidates"],
    n_paths: Int[Array, ""],
    paths: int,
) -> Int[Array, " members"]:
    """The members, bin by bin, in the order of the tree's leaves."""
    count, paths = int(members.count.sum()), int(n_paths)
    if count == 0:
        return by_bin
    number_mask = (1 << (len(residual) - 1).bit_length()) - 1
    lists = _lists(_entries(np.asarray(residual), members, number_mask), members, orders, allowed)
    # As one complex number, width and area take one gather and one running sum.
    width_and_area = None if members.weight is None else widths(members) * (1 + 1j * residual)

    size, zero = np.asarray(members.count[None, members.count > 0]), np.zeros(1, int)
    depth = Depth(zero, zero + paths, zero, _starts(size), size, np.zeros_like(size))
    for remaining in reversed(range((paths - 1).bit_length())):
        # A member whose middle is exactly on the cut goes right, whichever way that was rounded.
        target = size * (depth.cut_path[:, None] / paths) - min(1e-4, 0.25 / paths) - depth.before
        if width_and_area is None:
            cut = _cut_by_count(depth, target, lists, number_mask)
        else:
            cut = _cut_by_width(depth, target, lists & number_mask, np.asarray(width_and_area))
        start = depth.start + cut.best[:, None] * count  # in the flattened lists
        if remaining:
            goes_right = np.zeros(len(residual), bool)
            goes_right[_runs(lists, start + cut.left, depth.size - cut.left) & number_mask] = True
            _partition(lists, goes_right, number_mask)
            depth = _children(depth, cut)
    by_path = np.argsort(depth.first_path, stable=True)
    leaves = _runs(lists, start[by_path].T, depth.size[by_path].T) & number_mask
    return np.concatenate([leaves, by_bin[count:]])


def _entries(residual: np.ndarray, members: Members, number_mask: int) -> np.ndarray:
    """Scaled so that any sum within a bin fits. Running sums may wrap around, but not their gaps.

    The numbers in the lowest bits then disturb a score less than float32 would.
    """
    scaled = residual / (np.bincount(members.bin, np.abs(residual)).max() or 1) * 2.0**61
    return scaled.astype(np.int64) & ~number_mask | np.arange(len(residual))


def _lists(entries: np.ndarray, members: Members, orders: Array, allowed: Array) -> Lists:
    count = int(members.count.sum())
    chosen = np.flatnonzero(allowed) if allowed.any() else np.arange(1)
    bin = members.bin.astype(np.min_scalar_type(members.bins))  # for NumPy's counting sort
    lists = np.empty((len(chosen), count), np.int64)
    for part in _parts(lists):
        order = np.asarray(members.like_rows(orders[chosen[part]].astype(np.intp)))
        slots = bin.take(order, mode="clip").argsort(axis=1, stable=True)[:, :count]
        slots += np.arange(len(order))[:, None] * order.shape[1]
        entries.take(order, mode="clip").take(slots, mode="clip", out=lists[part])
    return lists


def _parts(lists: Lists) -> list[slice]:
    step = max(AT_ONCE // lists.shape[1], 1)
    return [slice(first, first + step) for first in range(0, len(lists), step)]


def _starts(size: np.ndarray) -> np.ndarray:
    return size.cumsum().reshape(size.shape) - size


def _runs(lists: Lists, start: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Runs of the flattened lists, one after another."""
    slots = (start - _starts(size)).repeat(size.ravel())
    slots += np.arange(len(slots))
    return lists.take(slots, mode="clip")


def _children(depth: Depth, cut: Cut) -> Depth:
    size, cut_path = np.concatenate([cut.left, depth.size - cut.left]), depth.cut_path
    return Depth(
        first_path=np.concatenate([depth.first_path, cut_path]),
        end_path=np.concatenate([cut_path, depth.end_path]),
        best=np.concatenate([cut.best, cut.best]),
        start=_starts(size),
        size=size,
        before=np.concatenate([depth.before, depth.before + cut.left_width]),
    )


def _best(depth: Depth, scores: Float[Array, "candidates nodes"], noise: float) -> np.ndarray:
    """The first of the best. Each bin's term of a score may be off by `noise`."""
    near_best = scores >= scores.max(0) * (1 - TIED_SCORES) - noise * depth.size.shape[1]
    return np.where(depth.is_cut, near_best.argmax(0), depth.best)


def _cut_by_count(depth: Depth, target: np.ndarray, lists: Lists, number_mask: int) -> Cut:
    """`target` is the width that belongs on the left in each region.

    With l of a region's n members on the left, the gap between the means of its sides is
    |left sum - whole sum l / n| n / (l (n - l)).
    """
    start, size = depth.start, depth.size
    left = np.minimum(np.ceil(target - 0.5).astype(int), size)
    both = left * (size - left)
    factor = size * (both > 0) / np.maximum(both, 1)
    share, scores = left / np.maximum(size, 1), []
    for part in _parts(lists):
        # Summed as one, since NumPy holds the interpreter lock while it sums along an axis.
        running = running_sum(lists[part].ravel())
        sums = running[:-1].reshape(-1, lists.shape[1])
        at_start = running.take(start)  # at the ends of regions, the same in every list
        level = at_start + ((running.take(start + size) - at_start) * share).astype(np.int64)
        gaps = sums.take(start + left, axis=1, mode="clip")
        gaps -= level
        gaps -= sums[:, :1, None]  # the lists before this one
        scores.append(np.einsum("cnb,nb->cn", np.abs(gaps, out=gaps).astype(float), factor))
    return Cut(_best(depth, np.concatenate(scores), noise=2.0 * number_mask + 2**10), left, left)


def _cut_by_width(
    depth: Depth, target: np.ndarray, lists: Lists, width_and_area: np.ndarray
) -> Cut:
    """The same with weights, where the cut depends on the candidate."""
    each = [
        _scores_by_width(width_and_area.take(ranked, mode="clip"), depth, target)
        for ranked in lists
    ]
    scores, lefts, left_widths = map(np.stack, zip(*each, strict=True))
    best = _best(depth, scores, noise=1e-12)  # running sums carry the rounding of all before them
    node = np.arange(len(best))
    return Cut(best, lefts[best, node], left_widths[best, node])


def _scores_by_width(
    width_and_area: np.ndarray, depth: Depth, target: np.ndarray
) -> tuple[Array, Array, Array]:
    """For one list, each node's score, and the count and width of each left side."""
    start, end, running = depth.start, depth.start + depth.size, running_sum(width_and_area)
    of_member, reach, area = width_and_area.real, running.real, running.imag
    cut = np.clip(np.searchsorted(reach[1:] - of_member / 2, reach[start] + target), start, end)
    cut[~depth.is_cut] = end[~depth.is_cut]
    counts, left_width = (cut > start) & (cut < end), reach[cut] - reach[start]
    left_mean = (area[cut] - area[start]) / np.where(counts, left_width, np.inf)
    right_mean = (area[end] - area[cut]) / np.where(counts, reach[end] - reach[cut], np.inf)
    return np.abs(np.nan_to_num(left_mean - right_mean, copy=False)).sum(1), cut - start, left_width


def _partition(lists: Lists, goes_right: Bool[np.ndarray, " members"], number_mask: int) -> None:
    """Put each list's left members first, keeping their order otherwise."""
    for part in _parts(lists):
        some = lists[part]
        right = goes_right.take(some & number_mask, mode="clip").ravel()
        sides = [some.take(side.nonzero()[0], mode="clip") for side in (~right, right)]
        np.concatenate([side.reshape(len(some), -1) for side in sides], axis=1, out=some)
