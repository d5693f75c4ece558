"""The driver for pairs: main effects, each pair's surface, and what they explain together."""

import functools
from typing import NamedTuple

from jaxpale._ale import sums
from jaxpale._ale.local_effects import Predictor
from jaxpale._ale.pairs import (
    Pair,
    Pairs,
    PairShape,
    PairSummary,
    second_differences,
    summarise_pair,
)
from jaxpale._data import coarser_features
from jaxpale._data.prepared import features_of
from jaxpale._engine.ops import Array
from jaxpale._engine.protocol import Cost, Summaries, Task
from jaxpale._options import PairPlan
from jaxpale._run import Run, diagnose


class PairResults(NamedTuple):
    pairs: Pairs
    summaries: Summaries
    together: sums.SecondOrder
    mean: Array


def ask(predictor: Predictor, pair: Pair, _: None) -> Array:
    return second_differences(predictor, pair)


def summarise(effects: Array, pair: Pair, _: None) -> PairSummary:
    return summarise_pair(effects, pair)


def run_pairs(run: Run, plan: PairPlan, mains: Summaries) -> PairResults:
    engine, predicted = run.engine, run.predict_table()
    coarse = coarser_features(run.data, plan.rule, engine)
    pairs = Pairs(coarse, engine.place(plan.pairs), plan.shapes)
    cost = functools.partial(_cost, run.data.layout.rows, len(run.facts.outputs))
    summaries = run.map(Task("pairs", ask, summarise, pairs, None), cost)
    together = engine.compute(
        sums.second_order,
        features_of(run.data),
        mains.stacked(lambda own: own.estimate.curve),
        pairs,
        [(block.jobs, block.summaries) for block in summaries.blocks],
        predicted,
        shapes=tuple(block.shape for block in summaries.blocks),
    )
    together = engine.fetch(together)
    if not run.facts.traced:
        diagnose.check_range(run, together.second_order)
    diagnose.warn_of_skipped_codes(run, coarse.bins)
    return PairResults(pairs, summaries, together, run.mean_of(predicted))


def _cost(rows: int, outputs: int, shape: PairShape) -> Cost:
    grid, passes = shape.first.bins * shape.second.bins, shape.first.visits * shape.second.visits
    return Cost((passes * rows,), 48 * passes * max(rows, grid) * outputs + 4 * min(grid**2, 2**22))
