"""Find the numeric features whose effects swing within their bins, as codes and cycles do."""

import numpy as np

from jaxpale._ale import mean_and_deviation
from jaxpale._ale.edges import AdaptiveEdges
from jaxpale._ale.local_effects import probed_rows
from jaxpale._engine.protocol import Summaries
from jaxpale._run import Run, diagnose

OF_PREDICTION, OF_MAIN = 0.25, 0.5


def rough_variables(run: Run, summaries: Summaries) -> frozenset[int]:
    """A feature is *rough* if rows' own predictions lie far from the chords across their bins.

    The deviation of that gap must exceed a quarter of the prediction's, and half the feature's
    main importance. Fitted trees and forests stay below that.
    """
    layout = run.data.layout
    if run.facts.traced or run.table.reread is None or layout.level_rule == "paper":
        return frozenset()
    chords = {
        feature: chord
        for feature, rule in enumerate(layout.edge_rules)
        if isinstance(rule, AdaptiveEdges) and layout.labels[feature] is None
        if np.isfinite(chord := summaries.of(feature).chord).any()
    }
    if not chords:
        return frozenset()
    rows = probed_rows(layout.rows)
    predicted = run.engine.fetch(diagnose.predict_probed(run, run.model))
    weight = np.isfinite(predicted).all(0).astype(float)
    if run.data.weight is not None:
        weight *= run.engine.fetch(run.data.weight)[rows]
    least = OF_PREDICTION * mean_and_deviation(predicted.astype(float), weight)[1]

    def is_rough(feature: int) -> bool:
        gap = np.where(np.isfinite(chords[feature]), predicted - chords[feature], 0)
        main = summaries.of(feature).estimate.roots["main"]
        return bool((mean_and_deviation(gap, weight)[1] > np.maximum(least, OF_MAIN * main)).any())

    with np.errstate(all="ignore"):
        return frozenset(layout.explained[feature] for feature in chords if is_rough(feature))
