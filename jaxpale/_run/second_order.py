"""The driver for pairs: main effects, each pair's surface, and what they explain together."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpale._ale import sums
from jaxpale._ale.bins import Features, members_at
from jaxpale._ale.edges import EdgeRule
from jaxpale._ale.local_effects import Predictor
from jaxpale._ale.pairs import (
    Pair,
    Pairs,
    PairShape,
    PairSummary,
    noise_of_pair,
    second_differences,
    summarise_pair,
)
from jaxpale._data import coarser_features
from jaxpale._data.prepared import features_of
from jaxpale._engine.ops import Array, namespace, set_at
from jaxpale._engine.protocol import Cost, Summaries, Task
from jaxpale._options import PairPlan
from jaxpale._run import Run, diagnose


class PairResults(NamedTuple):
    features: Features  # with the edges for pairs
    plan: PairPlan
    summaries: Summaries
    together: sums.SecondOrder
    mean: Array


def ask(predictor: Predictor, pair: Pair, rows: Array | None) -> Array:
    if rows is None:
        return second_differences(predictor, pair)
    count = len(pair[0].bins.bin)
    needed = set_at(namespace(rows).zeros(count, bool), rows, True)
    return members_at(second_differences(predictor, pair, needed), rows, count)


def summarise(effects: Array, pair: Pair, rows: Array | None) -> PairSummary:
    return summarise_pair(effects, pair if rows is None else (pair[0].at(rows), pair[1].at(rows)))


def summarise_with_noise(effects: Array, pair: Pair, _: None) -> PairSummary:
    return summarise_pair(effects, pair)._replace(noise=noise_of_pair(effects, pair))


def features_for_pairs(run: Run, rule: EdgeRule) -> Features:
    features = coarser_features(run.data, rule, run.engine)
    diagnose.warn_of_skipped_codes(run, features.bins)
    return features


def run_pairs(
    run: Run,
    features: Features,
    plan: PairPlan,
    summarise: Callable[..., PairSummary] = summarise,
    rows: np.ndarray | None = None,
) -> Summaries:
    """Each pair's surface, from all rows or from a sample of them."""
    if not plan.shapes:
        return Summaries([])
    engine = run.engine
    pairs = Pairs(features, engine.place(plan.pairs), plan.shapes)
    cost = functools.partial(_cost, run.data.layout.rows, len(run.facts.outputs))
    return run.map(Task("pairs", ask, summarise, pairs, engine.place(rows)), cost)


def add_up(
    run: Run, mains: Summaries, features: Features, plan: PairPlan, summaries: Summaries
) -> PairResults:
    engine, predicted = run.engine, run.predict_table()
    together = engine.compute(
        sums.second_order,
        features_of(run.data),
        mains.stacked(lambda own: own.estimate.curve),
        Pairs(features, engine.place(plan.pairs), plan.shapes),
        [(block.jobs, block.summaries) for block in summaries.blocks],
        predicted,
        shapes=tuple(block.shape for block in summaries.blocks),
    )
    together = engine.fetch(together)
    if not run.facts.traced:
        diagnose.check_range(run, together.second_order)
    return PairResults(features, plan, summaries, together, run.mean_of(predicted))


def _cost(rows: int, outputs: int, shape: PairShape) -> Cost:
    grid, passes = shape.first.bins * shape.second.bins, shape.first.visits * shape.second.visits
    return Cost((passes * rows,), 48 * passes * max(rows, grid) * outputs + 4 * min(grid**2, 2**22))
