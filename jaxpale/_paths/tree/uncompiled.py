"""The tree on NumPy. One step of a loop cuts every node of a depth.

Each candidate column has a *list* of the members. In every list a region fills the same run of
slots, sorted by that list's column, so a region's left side is a prefix of its run and its sum is a
difference of running sums. After a cut, all left sides move to the front of each list and all
right sides to the back, in their order. The regions so stay a grid, node by node and bin by bin,
with the left children's nodes before the right ones'.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale.bins import Members
from jaxpale._ale.slabs import widths
from jaxpale._engine.arrays import Array, accumulate
from jaxpale._paths.tree.nodes import TIED_SCORES
from jaxpale._paths.tree.shortlist import Shortlist

IN_CACHE = 2**16  # entries of the lists that are worked on at once


class Depth(NamedTuple):
    first_path: np.ndarray  # by node
    end_path: np.ndarray
    best: np.ndarray  # by node, the candidate that its members are in the order of
    size: np.ndarray  # of each region, by node and bin
    before: np.ndarray  # the width that lies before each region in its bin

    @property
    def start(self) -> np.ndarray:
        return self.size.cumsum().reshape(self.size.shape) - self.size

    @property
    def is_cut(self) -> np.ndarray:
        return self.end_path - self.first_path > 1

    @property
    def cut_path(self) -> np.ndarray:
        return np.where(self.is_cut, (self.first_path + self.end_path) // 2, self.end_path)


def leaf_order(
    residual: Float[Array, " members"],
    members: Members,
    by_bin: Int[Array, " members"],
    candidates: Shortlist,
    n_paths: Int[Array, ""],
    paths: int,
    weighted: bool,
) -> Int[Array, " members"]:
    """The members, bin by bin, in the order of the tree's leaves."""
    count, paths = int(members.first[-2]), int(n_paths)
    if paths == 1 or len(candidates.order) == 0 or count == 0:
        return by_bin
    orders = (
        candidates.order[candidates.allowed] if candidates.allowed.any() else candidates.order[:1]
    )
    bin = members.bin.astype(np.min_scalar_type(members.bins))
    lists = np.empty((len(orders), count), np.intp)
    for own, order in zip(lists, orders, strict=True):
        order = np.asarray(members.like_rows(order.astype(np.intp)))
        order.take(bin.take(order, mode="clip").argsort(stable=True)[:count], out=own, mode="clip")

    size = np.diff(members.first)[:-1]
    size = size[size > 0]
    depth = Depth(np.array([0]), np.array([paths]), np.array([0]), size[None], 0.0 * size[None])
    width, spare = np.asarray(widths(members)) if weighted else None, np.empty_like(lists)
    while True:
        target = size[None] * depth.cut_path[:, None] / paths - depth.before
        # A member whose middle is exactly on the cut goes right, whichever way that was rounded.
        target -= min(1e-4, 0.25 / paths)
        depth, chosen = _cut(depth, target, lists, np.asarray(residual), width)
        goes_right = np.repeat(np.tile([False, True], depth.size.size // 2), _sides(depth))
        if not depth.is_cut.any():
            break
        side = np.zeros(len(residual), bool)
        side[chosen] = goes_right
        _partition(lists, side, spare)
        lists, spare = spare, lists
    leaves = np.concatenate([chosen.compress(~goes_right), chosen.compress(goes_right)])
    return np.concatenate([_bin_by_bin(leaves, depth), by_bin[count:]])


def _sides(children: Depth) -> np.ndarray:
    """The sizes of the left and right side of each parent's region, in the parents' order."""
    return children.size.reshape(2, -1).T.ravel()


def _cut(
    depth: Depth,
    target: np.ndarray,
    lists: np.ndarray,
    residual: np.ndarray,
    width: np.ndarray | None,
) -> tuple[Depth, np.ndarray]:
    """The children, and each node's members in the order of its best candidate.

    `target` is the width that belongs on the left in each region.
    """
    start, nodes = depth.start, len(depth.size)
    if width is None:
        left = np.clip(np.ceil(target - 0.5), 0, depth.size).astype(int)
        left[~depth.is_cut] = depth.size[~depth.is_cut]
        scores, left_width = _scores_by_count(lists, residual, start, left, depth.size), left
    else:
        # As one complex number, width and area take one gather and one running sum.
        both = width * (1 + 1j * residual)
        each = [
            _scores_by_width(both.take(own, mode="clip"), depth, start, target) for own in lists
        ]
        scores, lefts, left_widths = map(np.stack, zip(*each, strict=True))
    # Running sums carry the rounding of all that came before.
    noise = 1e-12 * depth.size.shape[1]
    best = (scores >= scores.max(0) * (1 - TIED_SCORES) - noise).argmax(0)
    best = np.where(depth.is_cut, best, depth.best)
    if width is not None:
        left, left_width = lefts[best, np.arange(nodes)], left_widths[best, np.arange(nodes)]
    count = lists.shape[1]
    chosen = lists.take(np.repeat(best * count, depth.size.sum(1)) + np.arange(count), mode="clip")
    children = Depth(
        first_path=np.concatenate([depth.first_path, depth.cut_path]),
        end_path=np.concatenate([depth.cut_path, depth.end_path]),
        best=np.concatenate([best, best]),
        size=np.concatenate([left, depth.size - left]),
        before=np.concatenate([depth.before, depth.before + left_width]),
    )
    return children, chosen


def _scores_by_count(
    lists: np.ndarray, residual: np.ndarray, start: np.ndarray, left: np.ndarray, size: np.ndarray
) -> Float[Array, "candidates nodes"]:
    """Sum over bins of |left sum / left count - right sum / right count|."""
    right = size - left
    counts = (left > 0) & (right > 0)
    per_left, per_right = counts / np.maximum(left, 1), counts / np.maximum(right, 1)
    running = accumulate(residual.take(lists[0], mode="clip"))
    whole = running[start + size] - running[start]  # the same in every list
    # Long runs are summed fastest one by one, and short ones by running sums.
    in_runs, last = size.size * 16 < lists.shape[1], lists.shape[1] - 1
    if in_runs:
        bounds = np.minimum(np.stack([start, start + left], axis=-1).ravel(), last)
    else:
        bounds = np.maximum(start + left - 1, 0)
    factor, scores = per_left + per_right, []
    offset = whole * per_right + (0 if in_runs else running[start] * factor)
    for part in _parts(lists):
        values = residual.take(lists[part], mode="clip")
        if in_runs:
            gaps = np.add.reduceat(values, bounds, axis=1)[:, ::2].reshape(-1, *size.shape)
        else:
            gaps = values.cumsum(1, out=values).take(bounds, axis=1, mode="clip")
        gaps *= factor
        gaps -= offset
        scores.append(np.abs(gaps, out=gaps).sum(2))
    return np.concatenate(scores)


def _scores_by_width(
    width_and_area: np.ndarray, depth: Depth, start: np.ndarray, target: np.ndarray
) -> tuple[Array, Array, Array]:
    """The same with weights for one list, and the count and width of each left side."""
    own, end, running = width_and_area.real, start + depth.size, accumulate(width_and_area)
    reach, area = running.real, running.imag
    cut = np.clip(np.searchsorted(reach[1:] - own / 2, reach[start] + target), start, end)
    cut[~depth.is_cut] = end[~depth.is_cut]
    counts, left_width = (cut > start) & (cut < end), reach[cut] - reach[start]
    left_mean = (area[cut] - area[start]) / np.where(counts, left_width, np.inf)
    right_mean = (area[end] - area[cut]) / np.where(counts, reach[end] - reach[cut], np.inf)
    return np.abs(np.nan_to_num(left_mean - right_mean, copy=False)).sum(1), cut - start, left_width


def _parts(lists: np.ndarray) -> list[slice]:
    step = max(IN_CACHE // lists.shape[1], 1)
    return [slice(first, first + step) for first in range(0, len(lists), step)]


def _partition(lists: np.ndarray, side: np.ndarray, into: np.ndarray) -> None:
    """Write each list with its left members first, keeping their order otherwise."""
    for part in _parts(lists):
        right, rows = side.take(lists[part], mode="clip").ravel(), len(lists[part])
        slots = [own.nonzero()[0].reshape(rows, -1) for own in (~right, right)]
        lists[part].take(np.concatenate(slots, axis=1), mode="clip", out=into[part])


def _bin_by_bin(members: np.ndarray, leaves: Depth) -> np.ndarray:
    """From regions node by node to regions bin by bin, each bin's in the order of their paths."""
    by_path = np.argsort(leaves.first_path, stable=True)
    start, size = leaves.start[by_path].T.ravel(), leaves.size[by_path].T.ravel()
    return members[np.repeat(start - accumulate(size)[:-1], size) + np.arange(len(members))]
