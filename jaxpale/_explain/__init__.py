"""`explain`'s driver. The same local effects serve the ranking, the partners and the regions."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpale._ale import mean_and_deviation, norm
from jaxpale._ale.bins import Bins
from jaxpale._ale.pairs import noise_draws
from jaxpale._engine.protocol import Summaries
from jaxpale._explain.explanation import Explanation
from jaxpale._explain.predictions import Memory, Recipe
from jaxpale._explain.redundant import redundant_sets
from jaxpale._loss import default_journeys, run_loss
from jaxpale._loss.targets import Targets
from jaxpale._models.connect import ModelOptions
from jaxpale._models.meaning import Kind
from jaxpale._options import (
    GroupPlan,
    Method,
    read_members,
    read_pair_bins,
    read_pairs,
    read_search,
)
from jaxpale._regions import Limits
from jaxpale._results.axes import Axis
from jaxpale._results.effects import Effects
from jaxpale._results.groups import GroupImportance
from jaxpale._results.loss import LossImportance
from jaxpale._results.regions import Regions
from jaxpale._rows import forms
from jaxpale._run import Run, assemble, diagnose, partners, second_order
from jaxpale._run.first_order import MainEffects, run_features, summarise_and_keep
from jaxpale._run.groups import run_groups
from jaxpale._run.regional import find_regions

FEATURES_WITH_REGIONS = 4


@dataclasses.dataclass(frozen=True)
class Questions:
    method: Method
    pairs: Any  # as it was passed, since which features have levels is settled later
    journeys: GroupPlan  # its members are the user's groups, if there are any
    y: Targets | None
    loss: Any
    leaders: dict[tuple[Hashable, ...], Hashable]  # of the sets that have become one feature


def run_explanation(
    run: Run, asked: Questions, model: Any, options: ModelOptions
) -> tuple[Explanation, Memory]:
    found = run_features(run, asked.method, summarise_and_keep, keeps_paths=True)
    run, mains = found.run, found.summaries
    effects, pairs = assemble.effects(found, {}), _confirmed_pairs(found, asked)
    predicted, weight = np.asarray(run.predict_table()), run.features_on_host.weight
    mean, spread = mean_and_deviation(predicted, weight)
    layout, sets = run.data.layout, _redundant(run, mains)
    memory = Memory.of(run, model, options)
    dtypes = forms.described(memory.form, layout.variables, layout.explained)
    explanation = Explanation(
        effects=effects,
        pairs=assemble.interactions(run, pairs),
        regions=_regions(run, mains, effects),
        groups=run_groups(run, asked.journeys) if asked.journeys.members else None,
        redundant=_totals_of_sets(run, asked, sets),
        _led=tuple(asked.leaders.items()),
        loss=None if asked.y is None else _loss(run, asked, sets),
        _recipe=Recipe.of(options, run.facts.backend, dtypes),
        _is_saturated=diagnose.saturated_share(predicted, weight) > diagnose.MOST_SATURATED,
        _pooled=_pooled(run),
        _mean=mean if len(mean) > 1 else mean[0],
        _main_r2=assemble.reported(run, pairs.together.main_r2),
        _unpinned=assemble.reported(run, mains.stacked(lambda summary: summary.unpinned), axis=1),
        _spread=assemble.reported(run, spread),
        _curve_axes=_axes(run, run.data.bins),
        _pair_axes=_axes(run, pairs.features.bins),
        _rows=run.data.layout.rows,
        _scale=_scale(run, predicted),
    )
    return explanation, memory


def _confirmed_pairs(found: MainEffects, asked: Questions) -> second_order.PairResults:
    run, how, mains = found
    edges = read_pair_bins(run.data.layout, None)
    plan = read_pairs(run.data.layout, asked.pairs, edges, least=0)
    coarse = second_order.features_for_pairs(run, mains, edges)
    if isinstance(plan, int):
        plan = partners.strongest_pairs(run, mains, coarse, edges, plan)
    noise = run.engine.compute(noise_draws, np.zeros(2, np.uint32), rows=run.data.layout.rows)
    surfaces = second_order.run_pairs(run, coarse, plan, noise_draws=noise, draws=how.draws)
    kept = partners.confirmed(run, mains, coarse, plan, surfaces)
    return second_order.add_up(run, mains, coarse, plan.only(kept), surfaces.only(kept))


def _regions(run: Run, mains: Summaries, effects: Effects) -> Regions:
    interaction = norm(mains.stacked(lambda summary: summary.estimate.roots["interaction"]))
    has_many_levels = [shape.has_many_levels for shape in run.data.layout.shapes]
    chosen = np.lexsort(np.array([-interaction, has_many_levels]))[:FEATURES_WITH_REGIONS].tolist()
    curves = {index: effects._curves[index] for index in chosen}
    # A rule would show values of its column, so columns that were left out are not split on.
    search = read_search(run.table, None, Limits(), among=run.data.layout.explained)
    return find_regions(run, mains, curves, search)


def _redundant(run: Run, mains: Summaries) -> list[np.ndarray]:
    total = norm(mains.stacked(lambda summary: summary.estimate.roots["guided"]))
    by_total = [run.data.layout.explained[feature] for feature in np.argsort(-total, stable=True)]
    return redundant_sets(run.table, by_total)


def _totals_of_sets(run: Run, asked: Questions, sets: list[np.ndarray]) -> GroupImportance | None:
    plan, names = asked.journeys.of_sets(sets, run.data.layout), run.data.layout.variables.names
    led: Any = {
        members: np.array([names.index(leader)]) for members, leader in asked.leaders.items()
    }
    return run_groups(run, plan._replace(members=led | plan.members)) if led or sets else None


def _loss(run: Run, asked: Questions, redundant: list[np.ndarray]) -> LossImportance:
    assert asked.y is not None
    layout, plan = run.data.layout, asked.journeys
    journeys = default_journeys(layout.rows, len(layout.explained), plan.steps)
    plan = plan._replace(members=read_members(layout, None, None), grid=None, journeys=journeys)
    return run_loss(
        run, plan, asked.y, asked.loss, plan.of_sets(redundant, layout) if redundant else None
    )


def _pooled(run: Run) -> tuple[Any, ...]:
    """The rough features that have rows between their edges."""
    layout, position = run.data.layout, run.features_on_host.bins.position
    features = zip(layout.features, layout.shapes, position, strict=True)
    return tuple(
        name for name, shape, positions in features if shape.is_rough and (positions % 1).any()
    )


def _axes(run: Run, bins: Bins) -> tuple[Axis, ...]:
    """Each feature's, in the units and labels of the table, and not those of `display`."""
    assert run.data.original is not None
    donors, n_bins = run.engine.fetch((bins.donor, bins.n_bins))
    axes = []
    for variable, donor, last in zip(run.data.layout.explained, donors, n_bins, strict=True):
        column = run.data.original.columns[variable]
        held: Any = column.values[donor[: last + 1]]
        labels = column.labels and tuple(column.labels[code] for code in held)
        axes.append(Axis(None, labels) if labels else Axis(held, None, column.strays, column.unit))
    return tuple(axes)


def _scale(run: Run, predicted: np.ndarray) -> str | None:
    counted = predicted[np.isfinite(predicted)]
    is_bounded = run.facts.link is None and 0 <= counted.min() < counted.max() <= 1
    kind = run.facts.meaning.kind
    if run.facts.link in ("sigmoid", "softmax") or (is_bounded and kind.is_probability):
        return "probability"
    return "from 0 to 1" if is_bounded and kind is Kind.QUANTITIES else None
