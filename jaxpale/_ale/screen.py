"""The screen for partners: a rough pair importance for all pairs, from local effects alone.

It runs on NumPy, as what follows from it is chosen by its values.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum, safe_divide
from jaxpale._ale.bins import Feature, middle_shares, windows_of
from jaxpale._ale.local_effects import LocalEffects

WINDOWS = CLASSES = 6
SWEEPS = 8  # of taking out the margins in turn


def classes_of(feature: Feature) -> Bool[np.ndarray, "rows classes"]:
    """Of about equal size, by each row's nearest edge. A row that lacks a number has none."""
    bins = feature.bins
    has_one = (bins.bin >= 0) & (bins.bin < bins.n_bins)
    edge = np.where(has_one, bins.bin + (bins.position > 0.5), 0)
    class_of_row = windows_of(middle_shares(np.bincount(edge, has_one)), CLASSES)[edge]
    return np.asarray((class_of_row == np.arange(CLASSES)[:, None]) & has_one).T


def scores_from_one_side(
    local: LocalEffects, feature: Feature, classes: Float[np.ndarray, "rows columns classes"]
) -> Float[np.ndarray, " columns"]:
    """How far a feature's curves differ between the classes of each column, as a deviation."""
    members, n_bins, rows = local.members, int(feature.bins.n_bins), len(classes)
    in_window = (
        windows_of(middle_shares(members.size[:n_bins]), WINDOWS) == np.arange(WINDOWS)[:, None]
    )
    # In a window's mean step, each of its bins counts alike.
    of_bin = np.pad(safe_divide(in_window, members.size[:n_bins]), [(0, 0), (0, 1)])
    share = of_bin.take(members.bin, 1, mode="clip") * members.counted_weight
    in_class = classes_of(feature).T * (1.0 if feature.weight is None else feature.weight)

    by_member = [share, *(share * residual for residual in local.residual)]
    by_row = [in_class, *(part.reshape(WINDOWS, -1, rows).sum(1) for part in by_member)]
    sums = np.concatenate(by_row, dtype=classes.dtype) @ classes.reshape(rows, -1)
    weight, shares, *residuals = sums.astype(float).reshape(len(by_row), -1, *classes.shape[1:])
    steps = safe_divide(np.array(residuals), shares)

    mean_place = safe_divide(
        (in_class * (feature.bins.bin + feature.position)).sum(1), in_class.sum(1)
    )
    lengths = in_window.sum(1)
    bins_crossed = np.clip(mean_place[:, None] - running_sum(lengths)[:-1], 0, lengths)
    curves = np.einsum("aw,owmc->omac", bins_crossed, steps)
    variance = _variance_without_margins(curves, weight.swapaxes(0, 1))
    return np.sqrt((local.unit[:, None] ** 2 * variance).sum(0))


def _variance_without_margins(table: np.ndarray, weight: np.ndarray) -> np.ndarray:
    for axis in (-1, -2) * SWEEPS:
        margin = (weight * table).sum(axis, keepdims=True)
        table = table - safe_divide(margin, weight.sum(axis, keepdims=True))
    return np.asarray(safe_divide((weight * table**2).sum((-1, -2)), weight.sum((-1, -2))))


def pairs_by_score(sides: Sequence[np.ndarray]) -> Int[np.ndarray, "pairs 2"]:
    """The best first. A bystander that is correlated with a partner shows on one side alone."""
    scores, (first, second) = np.array(sides), np.triu_indices(len(sides), 1)
    lesser = np.minimum(scores[first, second], scores[second, first])
    return np.stack([first, second], 1)[np.argsort(-lesser, stable=True)]
