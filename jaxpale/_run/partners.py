"""The driver for the strongest pairs: screen all, try the best on a sample, and keep a few."""

import numpy as np

from jaxpale import _checks
from jaxpale._ale import mean_and_deviation, norm, screen, unit_of
from jaxpale._ale.bins import Feature, Features, members_at
from jaxpale._ale.edges import EdgeRule
from jaxpale._ale.local_effects import LocalEffects
from jaxpale._ale.pairs import Pairs, surface_at_rows
from jaxpale._ale.sums import main_effect_at_rows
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
    roots = run_pairs(run, coarse, tried, trial=sample).stacked(lambda summary: summary.root)
    return tried.only(np.argsort(-norm(roots), stable=True)[:wanted].tolist())


def _sample(run: Run, size: int) -> np.ndarray:
    rows, weight = shuffled(run.data.layout.rows), run.engine.fetch(run.data.weight)
    return np.sort((rows if weight is None else rows[weight[rows] > 0])[:size])


def _screened(run: Run, mains: Summaries) -> np.ndarray:
    progress.say("screening pairs")
    features, rows = run.features_on_host, _sample(run, SCREENED_ROWS)
    unevenness = norm(mains.stacked(lambda summary: summary.unevenness))
    chosen = np.sort(np.argsort(-unevenness, stable=True)[:SCREENED_FEATURES])
    unit = float(unit_of(unevenness))
    sampled = [features.job(index, features.shapes[index]).at(rows) for index in chosen]
    classes = np.stack([screen.classes_of(feature) for feature in sampled], 1).astype(
        np.float32, order="C"
    )

    def side(index: int, feature: Feature) -> np.ndarray:
        kept = members_at(mains.of(index).local_effects, rows, run.data.layout.rows)
        local = LocalEffects.of(feature, kept.astype(float) / unit)
        return screen.scores_from_one_side(local, feature, classes)

    return chosen[screen.pairs_by_score([*map(side, chosen.tolist(), sampled)])]


def confirmed(
    run: Run, mains: Summaries, coarse: Features, plan: PairPlan, surfaces: Summaries
) -> list[int]:
    """The pairs that are more than sampling and rounding would make, and that fit the table.

    They are taken in order of size. Each must lower the variance of the remainder.
    """
    predicted, features = run.predict_table(), run.features_on_host
    mean, spread = mean_and_deviation(predicted, features.weight)
    eps = float(np.finfo(np.result_type(run.facts.coarsest, "f4")).eps)
    least = np.maximum(LEAST_SHARE * spread, ABOVE_ROUNDING * eps * np.hypot(mean, spread))
    found = [surfaces.of(job) for job in range(len(plan.shapes))]
    bounds = [np.maximum(ABOVE_NOISE * summary.noise, least) for summary in found]
    large = [job for job, summary in enumerate(found) if (summary.root > bounds[job]).any()]
    if not large:
        return []
    curves, remainder = (
        mains.stacked(lambda summary: summary.estimate.curve),
        predicted - mean[:, None],
    )
    for feature in range(len(curves)):
        remainder -= main_effect_at_rows(features, curves, feature)
    pairs, kept = Pairs(run.engine.fetch(coarse), plan.pairs, plan.shapes), list[int]()
    without_pairs = left = mean_and_deviation(remainder, features.weight)[1]
    for job in sorted(large, key=lambda job: -norm(found[job].root)):
        tried = remainder - surface_at_rows(found[job].surface, pairs.job(job, plan.shapes[job]))
        after = mean_and_deviation(tried, features.weight)[1]
        harms_an_output = (after > without_pairs + ABOVE_ROUNDING * eps * spread).any()
        if norm(after) < norm(left) and not harms_an_output:
            remainder, left, kept = tried, after, [*kept, job]
    return sorted(kept)
