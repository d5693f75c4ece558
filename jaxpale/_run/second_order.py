"""Surfaces and importances of pairs."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxpale import _checks
from jaxpale._ale.arrays import ratio, root, weighted_moments
from jaxpale._ale.bins import Bins, Shape, at_rows, select
from jaxpale._ale.pairs import PairSummary, surface_at_rows
from jaxpale._data.names import as_list
from jaxpale._data.prepare import pair_shapes, rebin
from jaxpale._data.prepared import Prepared
from jaxpale._run import diagnose
from jaxpale._run.first_order import PathOptions, mean_prediction, predictions, run_features
from jaxpale._run.schedule import Schedule
from jaxpale._run.stages import Differences, Surfaces, weight_or_ones

PairShapes = tuple[Shape, Shape]


class PairPlan(NamedTuple):
    pair_bins: int
    groups: dict[PairShapes, np.ndarray]  # the pairs of each shape, as indices of features

    def model_rows(self, rows: int) -> int:
        return rows * sum(Differences(s).passes * len(jobs) for s, jobs in self.groups.items())


class Explained(NamedTuple):
    """All pairs together. Every array has its outputs last."""

    pair_variance: Array
    pairs: Array
    second_order_variance: Array
    second_order: Array
    r2: Array
    main_at_edges: Array  # each feature's main effect at its pair edges


class PairResults(NamedTuple):
    bins: Bins
    summaries: list[PairSummary]
    explained: Explained
    mean: Array


def plan_pairs(data: Prepared, pairs: Any, pair_bins: Any) -> PairPlan:
    if pair_bins is None:
        pair_bins = min(max(round(data.layout.rows ** (1 / 3)), 2), 40)
    pair_bins = _checks.check_count("pair_bins", pair_bins, most=_checks.MAX_PAIR_BINS)
    shapes = pair_shapes(data, pair_bins)
    groups: dict[PairShapes, list[tuple[int, int]]] = {}
    for pair in _all_pairs(data) if pairs is None else _listed_pairs(data, pairs):
        # One orientation for each pair, so that swapping it gives an exact transpose.
        first, second = sorted(pair, key=lambda f: (shapes[f], data.layout.explained[f]))
        if shapes[first].bins * shapes[second].bins > _checks.MAX_CELLS:
            raise ValueError(
                f"The pair {data.features[first]!r}, {data.features[second]!r} has over "
                f"{_checks.MAX_CELLS:,} cells. Merge rare levels, or leave it out of pairs."
            )
        groups.setdefault((shapes[first], shapes[second]), []).append((first, second))
    return PairPlan(pair_bins, {key: np.array(jobs, np.int32) for key, jobs in groups.items()})


def _all_pairs(data: Prepared) -> list[tuple[int, ...]]:
    features = len(data.features)
    if features < 2:
        raise ValueError("There is one feature, so no pair. Pass two or more in features.")
    if (count := features * (features - 1) // 2) > _checks.MAX_UNLISTED_PAIRS:
        raise ValueError(
            f"{features:,} features make {count:,} pairs, over the limit of "
            f"{_checks.MAX_UNLISTED_PAIRS:,}. Choose features, or list the pairs that you want."
        )
    return list(itertools.combinations(range(features), 2))


def _listed_pairs(data: Prepared, pairs: Any) -> list[tuple[int, ...]]:
    layout, found = data.layout, []
    for pair in as_list(pairs):
        variables = {layout.variables.locate("pairs", key) for key in as_list(pair)}
        if len(as_list(pair)) != 2 or len(variables) != 2:
            raise ValueError(
                f"pairs holds {pair!r}. Pass a list of pairs of different features, such as "
                "[('a', 'b')]."
            )
        if not variables <= set(layout.explained):
            raise ValueError(f"pairs holds {pair!r}, which is not within features. Add it there.")
        found.append(tuple(sorted(map(layout.explained.index, variables))))
    if not found:
        raise ValueError("pairs is empty. List at least one pair, or leave it out for all.")
    return list(dict.fromkeys(found))


def run_pairs(schedule: Schedule, data: Prepared, plan: PairPlan) -> PairResults:
    layout, xp = data.layout, schedule.xp
    mains = run_features(schedule, data, PathOptions())
    edges = data.bins.donor.shape[1]
    padded = [g.curve[:, np.minimum(np.arange(edges), g.curve.shape[1] - 1)] for g in mains.groups]
    predicted = predictions(schedule, data)
    mean = mean_prediction(schedule, data, predicted)

    x, fine, coarse, weight = schedule.place(
        (data.x, data.bins, rebin(data, plan.pair_bins), data.weight)
    )
    summaries = [
        schedule.run(
            jobs,
            (
                max(layout.rows, shapes[0].bins * shapes[1].bins)
                * len(schedule.connection.outputs),
                16,
            ),
            Differences(shapes),
            (x, coarse),
            Surfaces(shapes, layout.within_bin, schedule.axes, schedule.tuning.vectorise),
            (coarse, weight),
            functools.partial(diagnose.refuse_job, schedule, data, coarse, shapes),
        )
        for shapes, jobs in plan.groups.items()
    ]
    explained = schedule.call(
        Together(tuple(plan.groups), layout.within_bin),
        mains.stacked(xp, padded),
        [
            (jobs, s.surface, s.variance)
            for jobs, s in zip(plan.groups.values(), summaries, strict=True)
        ],
        predicted - mean[None],
        fine,
        coarse,
        weight,
    )
    if not schedule.traced:
        diagnose.check_finite(jax.device_get(explained.second_order_variance))
    return PairResults(coarse, summaries, explained, mean)


@dataclasses.dataclass(frozen=True)
class Together:
    """Add up main effects and surfaces row by row, one pair at a time."""

    groups: tuple[PairShapes, ...]
    within_bin: str

    def __call__(
        self, curves: Array, groups: Any, predicted: Array, fine: Bins, coarse: Bins, weight: Any
    ) -> Explained:
        features, dtype = len(curves), curves.dtype
        weight = weight_or_ones(weight, len(predicted)).astype(dtype)
        fine = fine._replace(bin=fine.bin.astype(jnp.int32))
        own = jax.vmap(lambda curve, bins: at_rows(curve, bins, self.within_bin))(curves, fine)
        sums = own, predicted.astype(dtype) - own.sum(0)
        matrix = jnp.full((features, features, curves.shape[-1]), jnp.nan, dtype)
        matrix = matrix.at[jnp.diag_indices(features)].set(0)
        for shapes, (jobs, surfaces, variance) in zip(self.groups, groups, strict=True):
            sums = lax.scan(functools.partial(self._add, coarse, shapes), sums, (jobs, surfaces))[0]
            matrix = matrix.at[jobs[:, 0], jobs[:, 1]].set(variance)
            matrix = matrix.at[jobs[:, 1], jobs[:, 0]].set(variance)

        def variance_of(values: Array) -> Array:
            return weighted_moments(values, weight)[1]

        def at_pair_edges(curve: Array, bins: Bins, donor: Array) -> Array:
            at_donors = bins._replace(bin=bins.bin[donor], position=bins.position[donor])
            return at_rows(curve, at_donors, "linear")

        second_order = jax.vmap(variance_of)(sums[0])
        unexplained = variance_of(sums[1])
        r2 = 1 - ratio(unexplained, variance_of(predicted.astype(dtype))) + 0 * unexplained
        main = jax.vmap(at_pair_edges)(curves, fine, coarse.donor)
        return Explained(matrix, root(matrix), second_order, root(second_order), r2, main)

    def _add(self, bins: Bins, shapes: PairShapes, sums: Any, item: Any) -> tuple[Any, None]:
        (by_feature, residual), (job, surface) = sums, item
        pair = select(bins, job[0], shapes[0]), select(bins, job[1], shapes[1])
        value = surface_at_rows(surface, pair, self.within_bin)
        return (by_feature.at[job[0]].add(value).at[job[1]].add(value), residual - value), None
