"""`explain`'s driver. The same local effects serve the ranking, the partners and the regions."""

import dataclasses
from typing import Any

import numpy as np

from jaxpale._ale import mean_and_deviation, norm
from jaxpale._ale.bins import Bins
from jaxpale._ale.edges import EdgeRule
from jaxpale._engine.protocol import Summaries
from jaxpale._explain.explanation import Explanation
from jaxpale._options import GroupPlan, Method, PairPlan
from jaxpale._regions import Search
from jaxpale._results.axes import Axis
from jaxpale._results.effects import Effects
from jaxpale._results.regions import Regions
from jaxpale._run import Run, assemble, partners, second_order
from jaxpale._run.first_order import estimator_for, run_features, summarise_and_keep
from jaxpale._run.groups import run_groups
from jaxpale._run.regional import find_regions

FEATURES_WITH_REGIONS = 4


@dataclasses.dataclass(frozen=True)
class Questions:
    method: Method
    pairs: PairPlan | int
    pair_edges: EdgeRule
    search: Search
    groups: GroupPlan | None


def run_explanation(run: Run, asked: Questions) -> Explanation:
    how = estimator_for(run, asked.method, keeps_paths=True)
    mains = run_features(run, how, summarise_and_keep)
    effects, pairs = assemble.effects(run, how, mains, {}), _confirmed_pairs(run, mains, asked)
    predicted = np.asarray(run.predict_table())
    spread = mean_and_deviation(predicted, run.engine.fetch(run.data.weight))[1]
    return Explanation(
        effects=effects,
        pairs=assemble.interactions(run, pairs),
        regions=_regions(run, mains, effects, asked.search),
        groups=None if asked.groups is None else run_groups(run, asked.groups),
        _main_r2=assemble.reported(run, pairs.together.main_r2),
        _unpinned=assemble.reported(run, mains.stacked(lambda own: own.unpinned), axis=1),
        _spread=assemble.reported(run, spread),
        _curve_axes=_axes(run, run.data.bins),
        _pair_axes=_axes(run, pairs.features.bins),
        _rows=run.data.layout.rows,
        _scale=_scale(run, predicted),
    )


def _confirmed_pairs(run: Run, mains: Summaries, asked: Questions) -> second_order.PairResults:
    coarse, plan = second_order.features_for_pairs(run, asked.pair_edges), asked.pairs
    if isinstance(plan, int):
        plan = partners.strongest_pairs(run, mains, coarse, asked.pair_edges, plan)
    surfaces = second_order.run_pairs(run, coarse, plan, second_order.summarise_with_noise)
    return second_order.add_up(run, mains, coarse, *partners.without_noise(run, plan, surfaces))


def _regions(run: Run, mains: Summaries, effects: Effects, search: Search) -> Regions:
    interaction = norm(mains.stacked(lambda own: own.estimate.roots["interaction"]))
    chosen = np.argsort(-interaction, stable=True)[:FEATURES_WITH_REGIONS].tolist()
    return find_regions(run, mains, {index: effects._curves[index] for index in chosen}, search)


def _axes(run: Run, bins: Bins) -> tuple[Axis, ...]:
    """Each feature's, in the units and labels of the table, and not those of `display`."""
    assert run.data.original is not None
    donors, n_bins = run.engine.fetch((bins.donor, bins.n_bins))
    axes = []
    for variable, donor, last in zip(run.data.layout.explained, donors, n_bins, strict=True):
        column = run.data.original.columns[variable]
        held: Any = column.values[donor[: last + 1]]
        labels = column.labels and tuple(column.labels[code] for code in held)
        axes.append(Axis(held, None, column.strays) if labels is None else Axis(None, labels))
    return tuple(axes)


def _scale(run: Run, predicted: np.ndarray) -> str | None:
    counted = predicted[np.isfinite(predicted)]
    is_bounded = run.facts.link is None and 0 <= counted.min() < counted.max() <= 1
    if run.facts.link in ("sigmoid", "softmax") or (is_bounded and run.facts.classes):
        return "probability"
    return "from 0 to 1" if is_bounded else None
