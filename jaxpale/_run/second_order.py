"""The driver for pairs: main effects, each pair's surface, and what they explain together."""

import functools
from typing import NamedTuple

from jaxpale._ale.bins import Bins, select, weight_or_ones
from jaxpale._ale.differences import passes_of
from jaxpale._ale.pairs import PairSummary, summarise_pair
from jaxpale._ale.second_order import Explained, PairShapes, add_up
from jaxpale._data.prepare import rebin
from jaxpale._engine.arrays import Array, widened
from jaxpale._engine.executors import Stage, Step, Task
from jaxpale._engine.placement import Team
from jaxpale._engine.tuning import Cost
from jaxpale._models.predictor import Model, Run
from jaxpale._run import diagnose
from jaxpale._run.first_order import run_features
from jaxpale._run.local_effects import Effects, differences
from jaxpale._run.options import Estimation, PairPlan
from jaxpale._run.whole_table import predict_table


class PairResults(NamedTuple):
    bins: Bins
    summaries: list[PairSummary]
    explained: Explained
    mean: Array


def run_pairs(run: Run, plan: PairPlan) -> PairResults:
    data, executor, layout = run.data, run.executor, run.data.layout
    mains = run_features(run, Estimation(), Estimation().plan(layout))
    curves = mains.padded([summary.curve for summary in mains.by_shape])
    predicted, mean = predict_table(run)

    def all_shapes() -> PairResults:
        coarse = executor.place(rebin(data, plan.rule, executor))

        def step_for(shapes: PairShapes, size: int) -> Step:
            passes, stage = size * passes_of(shapes), Stage(_second_differences, shapes)
            effects_of = run.predictor.bind(stage, passes, layout.rows)
            stage = Stage(_summarise_block, shapes, layout.within_bin, executor.team)
            return lambda block: executor.call(
                stage, effects_of(block, coarse), block, coarse, data.weight
            )

        summaries = executor.run(
            [
                Task(
                    jobs,
                    functools.partial(step_for, shapes),
                    _cost(shapes, layout.rows, len(run.facts.outputs)),
                    diagnose.checker(run, coarse, shapes, layout.rows * passes_of(shapes)),
                )
                for shapes, jobs in plan.jobs.items()
            ]
        )
        pairs = list(zip(plan.jobs.values(), summaries, strict=True))
        together = Stage(add_up, tuple(plan.jobs), layout.within_bin)
        centred = predicted - mean[None]
        explained = executor.call(together, curves, pairs, centred, data.bins, coarse, data.weight)
        return PairResults(coarse, summaries, explained, mean)

    results = executor.fetch(executor.fitted(all_shapes))
    executor.inspect(functools.partial(diagnose.check_range, run), results.explained.second_order)
    diagnose.warn_of_skipped_codes(run, results.bins)
    return results


def _cost(shapes: PairShapes, rows: int, outputs: int) -> Cost:
    grid = shapes[0].bins * shapes[1].bins
    cells, distances = max(rows, grid) * outputs, min(grid**2, 2**23)
    return Cost(cells, 48 * passes_of(shapes) * cells + distances)


def _second_differences(
    shapes: PairShapes, model: Model, _: object, block: Array, bins: Bins
) -> Effects:
    return differences(shapes, model, bins, block)


def _summarise_block(
    shapes: PairShapes,
    within_bin: str,
    team: Team,
    effects: Array,
    block: Array,
    bins: Bins,
    weight: Array | None,
) -> PairSummary:
    def one(item: tuple[Array, Array]) -> PairSummary:
        own, job = widened(item[0]), item[1]
        pair = select(bins, job[0], shapes[0]), select(bins, job[1], shapes[1])
        return summarise_pair(own, pair, shapes, weight_or_ones(weight, bins, own), within_bin)

    return team.each(one, (effects, block))
