"""The driver for pairs: main effects, each pair's surface, and what they explain together."""

import dataclasses
import functools
from typing import Any, NamedTuple

from jaxpale._ale import bootstrap, sums
from jaxpale._ale.bins import Features, members_at
from jaxpale._ale.edges import EdgeRule
from jaxpale._ale.grids import GridEffects, ask_grid, guides_for_a_grid
from jaxpale._ale.local_effects import Predictor
from jaxpale._ale.pairs import (
    Pair,
    PairEffects,
    Pairs,
    PairShape,
    PairSummary,
    noise_of_pair,
    reweighted_roots,
    second_differences,
    summarise_pair,
    weight_in_cells,
)
from jaxpale._data import coarser_features
from jaxpale._data.prepared import features_of
from jaxpale._engine.ops import Array, in_batches, namespace, pytree, set_at, static, stop_gradient
from jaxpale._engine.protocol import Cost, Summaries, Task
from jaxpale._options import PairPlan
from jaxpale._run import Run, diagnose


class PairResults(NamedTuple):
    features: Features  # with the edges for pairs
    plan: PairPlan
    summaries: Summaries
    together: sums.SecondOrder
    mean: Array


@pytree
class PairOptions:
    counts_gaps: bool = static()
    trial: Array | None = None  # a sample of rows, for a quick look
    draws: bootstrap.Draws | None = None
    noise_draws: Array | None = None


def ask(predictor: Predictor, pair: Pair, options: PairOptions) -> PairEffects:
    count, shape = len(pair[0].bins.bin), PairShape(pair[0].shape, pair[1].shape)
    if shape.has_many_levels:
        guides = guides_for_a_grid(count if options.trial is None else 0, *shape)
        return ask_grid(predictor, *pair, weight_in_cells(pair), guides)
    if (rows := options.trial) is None:
        return second_differences(predictor, pair)
    needed = set_at(namespace(rows).zeros(count, bool), rows, True)
    return members_at(second_differences(predictor, pair, needed), rows, count)


def summarise(effects: PairEffects, pair: Pair, options: PairOptions) -> PairSummary:
    if options.trial is not None and not isinstance(effects, GridEffects):
        pair = pair[0].at(options.trial), pair[1].at(options.trial)
    found = summarise_pair(effects, pair, options.counts_gaps)
    if options.noise_draws is not None:
        noise = noise_of_pair(effects, pair, options.counts_gaps, options.noise_draws)
        found = found._replace(noise=noise)
    if options.draws is None:
        return found
    held, root = stop_gradient((effects, found.root))
    drawn = functools.partial(reweighted_roots, held, pair, options.counts_gaps)
    cells = found.surface.size
    stderr = bootstrap.standard_errors(
        lambda weight: in_batches(drawn, weight, cells).T, root, options.draws
    )
    return found._replace(stderr=stderr)


def features_for_pairs(run: Run, mains: Summaries, rule: EdgeRule) -> Features:
    """In a trace, a feature that has no main effect has no pairs either."""
    features = coarser_features(run.table, rule, run.engine)
    if run.facts.traced:
        usable = features.bins.usable & mains.stacked(lambda summary: summary.finite)
        features = dataclasses.replace(features, bins=features.bins._replace(usable=usable))
    return dataclasses.replace(features, weight=run.data.weight)


def run_pairs(run: Run, features: Features, plan: PairPlan, **options: Any) -> Summaries:
    """Each pair's surface. `options` are those of `PairOptions`."""
    if not plan.shapes:
        return Summaries([])
    engine, layout = run.engine, run.data.layout
    pairs = Pairs(features, engine.place(plan.pairs), plan.shapes)
    how = engine.place(PairOptions(layout.with_spurs, **options))
    task = Task("pairs", ask, summarise, pairs, how)
    return run.map(task, functools.partial(_cost, layout.rows, len(run.facts.outputs)))


def add_up(
    run: Run, mains: Summaries, features: Features, plan: PairPlan, summaries: Summaries
) -> PairResults:
    engine, predicted = run.engine, run.predict_table()
    together = engine.compute(
        sums.second_order,
        features_of(run.data),
        mains.stacked(lambda summary: summary.estimate.curve),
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
    if shape.has_many_levels:
        asked = guides_for_a_grid(rows, *shape) * (shape.first.bins + 1) * (shape.second.bins + 1)
        return Cost((asked,), 48 * (asked + passes * rows) * outputs, alone=True)
    return Cost((passes * rows,), 48 * passes * max(rows, grid) * outputs + 4 * min(grid**2, 2**22))
