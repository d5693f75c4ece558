"""The driver for the strongest pairs: screen all, try the best on a sample, and keep a few."""

import numpy as np

from jaxpale import _checks
from jaxpale._ale import mean_and_deviation, norm, screen, unit_of
from jaxpale._ale.bins import Feature, Features, members_at
from jaxpale._ale.edges import EdgeRule
from jaxpale._ale.local_effects import LocalEffects
from jaxpale._data.prepared import features_of
from jaxpale._engine import progress
from jaxpale._engine.protocol import Summaries
from jaxpale._engine.sorting import shuffled
from jaxpale._options import PairPlan, plan_pairs
from jaxpale._run import Run
from jaxpale._run.second_order import run_pairs

SCREENED_FEATURES, SCREENED_ROWS = 128, 10_000
TRIED_FOR_EACH, TRIED_ROWS = 5, 1_500
ABOVE_NOISE = 3  # times a pair's own noise
ABOVE_ROUNDING = 100  # times the step between floats at the size of the predictions
LEAST_SHARE = 1e-3  # of the prediction's standard deviation


def strongest_pairs(
    run: Run, mains: Summaries, coarse: Features, rule: EdgeRule, wanted: int
) -> PairPlan:
    """`mains` has the local effects, and `coarse` the features with the edges of `rule`."""
    layout, bins = run.data.layout, np.array([shape.bins for shape in coarse.shapes])
    pairs = _screened(run, mains) if wanted else np.zeros((0, 2), int)
    pairs = pairs[bins[pairs].prod(1) <= _checks.MAX_CELLS][: TRIED_FOR_EACH * wanted]
    tried = plan_pairs(layout, pairs.tolist(), rule)
    if len(pairs) <= wanted:
        return tried
    sample = _sample(run, max(TRIED_ROWS, layout.rows // 20))
    roots = run_pairs(run, coarse, tried, rows=sample).stacked(lambda own: own.root)
    return tried.only(np.argsort(-norm(roots), stable=True)[:wanted].tolist())


def _sample(run: Run, size: int) -> np.ndarray:
    rows, weight = shuffled(run.data.layout.rows), run.engine.fetch(run.data.weight)
    return np.sort((rows if weight is None else rows[weight[rows] > 0])[:size])


def _screened(run: Run, mains: Summaries) -> np.ndarray:
    progress.say("screening pairs")
    features, rows = run.engine.fetch(features_of(run.data)), _sample(run, SCREENED_ROWS)
    unevenness = norm(mains.stacked(lambda own: own.unevenness))
    chosen = np.sort(np.argsort(-unevenness, stable=True)[:SCREENED_FEATURES])
    unit = float(unit_of(unevenness))
    sampled = [features.job(index, features.shapes[index]).at(rows) for index in chosen]
    classes = np.stack([screen.classes_of(own) for own in sampled], 1).astype(np.float32, order="C")

    def side(index: int, feature: Feature) -> np.ndarray:
        kept = members_at(mains.of(index).local_effects, rows, run.data.layout.rows)
        local = LocalEffects.of(feature, kept.astype(float) / unit)
        return screen.scores_from_one_side(local, feature, classes)

    return chosen[screen.pairs_by_score([*map(side, chosen.tolist(), sampled)])]


def without_noise(run: Run, plan: PairPlan, summaries: Summaries) -> tuple[PairPlan, Summaries]:
    """The pairs that are more than sampling and rounding would make."""
    mean, spread = mean_and_deviation(run.predict_table(), run.engine.fetch(run.data.weight))
    eps = float(np.finfo(np.result_type(run.facts.coarsest, "f4")).eps)
    least = np.maximum(LEAST_SHARE * spread, ABOVE_ROUNDING * eps * np.hypot(mean, spread))
    kept = [
        job
        for job, own in enumerate(map(summaries.of, range(len(plan.shapes))))
        if (own.root > np.maximum(ABOVE_NOISE * own.noise, least)).any()
    ]
    return plan.only(kept), summaries.only(kept)
