"""Mark the features whose curves guides may have to carry, so that all others stay cheap."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from jaxpale._ale.bins import Bins, Feature, Features, Shape, guide_count
from jaxpale._data.prepared import Layout
from jaxpale._engine.ops import Array, for_each, namespace
from jaxpale._plans.carrying import count_copies, is_tied, thin_bins
from jaxpale._plans.scores import Sample, ScoredTable, Scores


def marked(layout: Layout, is_thin: Iterable[bool], may_have_copies: Iterable[bool]) -> Layout:
    """Thin bins rest on their guides, so a long table gives them more."""

    def mark(shape: Shape, is_thin: bool, may_have_copies: bool) -> Shape:
        if is_thin and not (shape.has_shared_members or shape.is_rough):
            shape = shape._replace(
                guides=int(guide_count(layout.rows, shape.intended, 16, 2 * layout.rows))
            )
        return shape._replace(
            may_be_carried=bool(shape.may_be_carried or is_thin or may_have_copies)
        )

    if layout.level_rule == "paper":
        return layout
    return layout._replace(shapes=tuple(map(mark, layout.shapes, is_thin, may_have_copies)))


def have_thin_bins(layout: Layout, bins: Bins, weight: Array | None) -> Bool[Array, " features"]:
    features = Features(bins, weight, layout.within_bin, layout.shapes)

    def has_them(feature: Feature) -> Array:
        return thin_bins(feature, feature.members())[1]

    if (xp := namespace(bins.bin)) is np:
        return np.array([has_them(features.job(*job)) for job in enumerate(layout.shapes)])
    widest = max(layout.shapes)  # all are numeric
    every = xp.arange(len(layout.shapes))
    return for_each(lambda index: has_them(features.job(index, widest)), every, layout.rows)


def are_tied(scores: Scores, variables: Array) -> Bool[Array, " features"]:
    """From the sorted table, on its device."""
    shared = scores.shared_at_rank[variables]
    values = 1 + (shared[:, 1:] > shared[:, :-1]).sum(1)
    return is_tied(values, (shared == shared).sum(1))


def have_copies(
    table: ScoredTable, weight: np.ndarray | None, variables: Iterable[int], asked: Iterable[bool]
) -> list[bool]:
    sample = Sample.of(table.scores, weight)
    return [
        is_asked and bool((count_copies(sample, np.array(variable))[table.may_follow] > 1).any())
        for variable, is_asked in zip(variables, asked, strict=True)
    ]
