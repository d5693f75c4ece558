"""The driver for single features: local effects, an order for each path rule, variances."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxpale._ale.bins import Shape, select
from jaxpale._ale.bootstrap import Draws
from jaxpale._ale.feature import Plan, Summary, Table, summarise
from jaxpale._data.prepared import features_by_shape, table_of
from jaxpale._engine import control
from jaxpale._engine.arrays import Array
from jaxpale._engine.executors import Stage, Step, Task
from jaxpale._engine.placement import Team
from jaxpale._models.predictor import Run
from jaxpale._run import diagnose
from jaxpale._run.options import Estimation


class Summaries(NamedTuple):
    """Summaries stacked by shape, and the features of each shape."""

    by_shape: list[Summary]
    features: list[np.ndarray]
    draws: Draws | None

    def of(self, feature: int) -> Summary:
        shape = next(index for index, own in enumerate(self.features) if feature in own)
        return control.entry(
            self.by_shape[shape], int(np.searchsorted(self.features[shape], feature))
        )

    def in_order(self, parts: list[PyTree]) -> PyTree:
        """A part of each shape's summary, joined in the order of the features."""
        return control.entry(control.joined(parts), np.argsort(np.concatenate(self.features)))

    def padded(self, curves: list[Array]) -> Array:
        """The same for arrays that end in edges and outputs, with the last edge repeated."""
        edge = np.arange(max(curve.shape[-2] for curve in curves))
        return self.in_order([c[..., np.minimum(edge, c.shape[-2] - 1), :] for c in curves])


def run_features(run: Run, how: Estimation, plan: Plan) -> Summaries:
    executor, layout, table = run.executor, run.data.layout, table_of(run.data)
    draws, shapes = how.draws(run), features_by_shape(run.data, executor.pads_shapes)
    for rule in how.rules:
        rule.start(run)

    def all_shapes() -> list[Summary]:
        local_effects = how.local_effects(run)

        def step_for(shape: Shape, size: int) -> Step:
            effects_of = local_effects.for_blocks((shape,), size)
            gatherers = [rule.gatherer(run, shape, size) for rule in how.rules]
            stage = Stage(_summarise_block, shape, plan, executor.team)

            def step(block: Array) -> Summary:
                effects = effects_of(block)
                evidence = tuple(gather(block) for gather in gatherers)
                return executor.call(stage, effects, evidence, block, table, draws)

            return step

        return executor.run(
            [
                Task(
                    features[:, None],
                    functools.partial(step_for, shape),
                    how.cost(layout, shape, len(run.facts.outputs)),
                    diagnose.checker(run, run.data.bins, (shape,), how.model_rows(layout, shape)),
                )
                for shape, features in shapes.items()
            ]
        )

    summaries = Summaries(executor.fitted(all_shapes), list(shapes.values()), draws)
    diagnose.review(run, summaries.in_order([own.root for own in summaries.by_shape]), how)
    return summaries


def _summarise_block(
    shape: Shape,
    plan: Plan,
    team: Team,
    effects: Array,
    evidence: PyTree,
    block: Array,
    table: Table,
    draws: Draws | None,
) -> Summary:
    def one(item: tuple[Array, PyTree, Array]) -> Summary:
        own_effects, own_evidence, feature = item
        bins = select(table.bins, feature, shape)
        return summarise(own_effects, bins, own_evidence, table, draws, shape, plan)

    return team.each(one, (effects, evidence, block[:, 0]))
