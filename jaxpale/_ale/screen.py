"""The screen for partners: a rough pair importance for all pairs, from local effects alone.

It runs on NumPy, as what follows from it is chosen by its values.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._ale import running_sum, safe_divide
from jaxpale._ale.bins import Feature, windows_of
from jaxpale._ale.local_effects import LocalEffects

WINDOWS = CLASSES = 6
SWEEPS = 8  # of taking out the margins in turn


def classes_of(
    feature: Feature, rows: Int[np.ndarray, " sample"]
) -> Bool[np.ndarray, "sample classes"]:
    """Of about equal size, by each row's nearest edge. A row that lacks a number has none."""
    bin = feature.bins.bin[rows]
    has_one = (bin >= 0) & (bin < feature.bins.n_bins)
    edge = np.where(has_one, bin + (feature.bins.position[rows] > 0.5), 0)
    own = windows_of(np.bincount(edge, has_one), CLASSES)[edge]
    return np.asarray((own[:, None] == np.arange(CLASSES)) & has_one[:, None])


def scores_from_one_side(
    local: LocalEffects,
    feature: Feature,
    rows: Int[np.ndarray, " sample"],
    classes: Float[np.ndarray, "sample columns classes"],
) -> Float[np.ndarray, " columns"]:
    """How far a feature's curves differ between the classes of each column, as a deviation."""

    def sums_by_class(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, len(rows)).astype(classes.dtype) @ classes.reshape(len(rows), -1)
        return flat.reshape(*values.shape[:-1], *classes.shape[1:]).astype(float)

    # In a window's mean step, each of its bins counts alike.
    members, n_bins = local.members, int(feature.bins.n_bins)
    in_window = windows_of(members.size[:n_bins], WINDOWS) == np.arange(WINDOWS)[:, None]
    of_bin = np.pad(safe_divide(in_window, members.size[:n_bins]), [(0, 0), (0, 1)])
    chosen = rows + np.arange(0, len(members.bin), len(feature.bins.bin))[:, None]
    share = of_bin.take(members.bin[chosen], 1, mode="clip") * members.counted_weight[chosen]
    residuals = (share * local.residual[:, None, chosen]).sum(2)
    steps = safe_divide(sums_by_class(residuals), sums_by_class(share.sum(1)))

    own = classes_of(feature, rows).T * (1.0 if feature.weight is None else feature.weight[rows])
    mean_place = safe_divide((own * (feature.bins.bin + feature.position)[rows]).sum(1), own.sum(1))
    lengths = in_window.sum(1)
    bins_crossed = np.clip(mean_place[:, None] - running_sum(lengths)[:-1], 0, lengths)
    curves = np.einsum("aw,owmc->omac", bins_crossed, steps)
    variance = _variance_without_margins(curves, sums_by_class(own).swapaxes(0, 1))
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
