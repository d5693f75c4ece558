"""From a run's arrays to the result types. Both engines' results get the same arrays and dtypes."""

import operator
from collections.abc import Hashable, Mapping
from typing import TypeVar

import jax
import numpy as np

from jaxpale._ale.bins import Bins
from jaxpale._ale.groups import group_importance
from jaxpale._data.packing import Matrices
from jaxpale._data.prepared import Layout
from jaxpale._engine.arrays import Array, or_zero
from jaxpale._engine.executors import Stage
from jaxpale._engine.placement import is_traced
from jaxpale._models.predictor import Run
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.importance import STORED, Importance, Measures
from jaxpale._results.interactions import Interactions, PairVariances
from jaxpale._run.first_order import Summaries
from jaxpale._run.options import PairPlan
from jaxpale._run.second_order import PairResults

T = TypeVar("T")


def _rounded(run: Run, tree: T) -> T:
    with np.errstate(over="ignore"):  # a variance may, where its root does not
        return jax.tree.map(lambda leaf: leaf.astype(run.facts.dtype), tree)


def reported(run: Run, tree: T) -> T:
    """In the result's dtype, and without the axis of outputs if there is one output."""
    tree = _rounded(run, run.executor.fetch(tree))
    return tree if len(run.facts.outputs) > 1 else jax.tree.map(lambda leaf: leaf[..., 0], tree)


def _in_jax(tree: T) -> T:
    return tree if is_traced(tree) else jax.device_put(tree)


def in_user_weights(run: Run, counts: Array) -> Array:
    if run.data.weight_unit is None:
        return counts.astype(np.int32)
    return _rounded(run, counts) * _rounded(run, run.executor.fetch(run.data.weight_unit))


def _edges(run: Run, bins: Bins) -> tuple[Array | None, ...]:
    """Each numeric feature's edges as shown, in their own dtype unless the run is traced."""
    data, layout, executor = run.data, run.data.layout, run.executor
    if data.original is None or run.facts.traced:
        return executor.fetch(
            executor.call(Stage(_edges_in_jax, layout), data.x, data.shown, bins.donor)
        )
    features = zip(layout.explained, layout.labels, executor.fetch(bins.donor), strict=True)
    shown = data.original.shown
    return tuple(
        shown[v].values[donor] if labels is None else None for v, labels, donor in features
    )


def _edges_in_jax(
    layout: Layout, x: Matrices, shown: Mapping[int, Array], donor: Array
) -> tuple[Array | None, ...]:
    first_columns = layout.variables.first_columns

    def of(feature: int) -> Array:
        assert layout.packing is not None
        if feature in shown:
            return shown[feature][donor[feature]]
        matrix, place = layout.packing.locate(first_columns[layout.explained[feature]])
        return x[matrix][donor[feature], place]

    return tuple(of(f) if labels is None else None for f, labels in enumerate(layout.labels))


def importance(run: Run, summaries: Summaries, groups: dict[Hashable, list[int]]) -> Importance:
    def measures(field: str) -> Measures | None:
        parts = [
            {k: v for k, v in getattr(s, field).items() if k in STORED} for s in summaries.by_shape
        ]
        values = summaries.in_order(parts)
        values = _rounded(run, values) if field == "overall_stderr" else reported(run, values)
        return Measures(**{name: values.get(name) for name in STORED}) if values else None

    group_roots, group_errors = _groups(run, summaries, groups) if groups else (None, None)
    variance = measures("variance")
    assert variance is not None
    return _in_jax(
        Importance(
            **vars(measures("root")),
            variance=variance,
            stderr=measures("stderr"),
            missing=run.executor.fetch(run.data.bins.missing),
            features=run.data.features,
            outputs=run.facts.outputs,
            backend=run.facts.backend,
            _library=run.data.layout.library,
            _overall_stderr=measures("overall_stderr") if len(run.facts.outputs) > 1 else None,
            _groups=group_roots,
            _groups_stderr=group_errors,
            _group_names=tuple(groups),
            _variables=run.data.layout.variables,
            _link=run.facts.link,
        )
    )


def _groups(
    run: Run, summaries: Summaries, groups: dict[Hashable, list[int]]
) -> tuple[Array, Array | None]:
    data, feature_of = run.data, {v: f for f, v in enumerate(run.data.layout.explained)}
    entries = [(group, feature_of[v]) for group, own in enumerate(groups.values()) for v in own]
    curves = summaries.padded([summary.curve for summary in summaries.by_shape])
    drawn = [s.curve_replicates for s in summaries.by_shape if s.curve_replicates is not None]
    arrays = np.array(entries, np.int32), curves, summaries.padded(drawn) if drawn else None
    stage = Stage(group_importance, len(groups), data.layout.within_bin)
    shared = data.bins, data.weight, summaries.draws
    return reported(run, run.executor.fitted(lambda: run.executor.call(stage, *arrays, *shared)))


def curves(run: Run, summaries: Summaries) -> tuple[Curve, ...]:
    layout, facts, made = run.data.layout, run.facts, []
    for feature, edges in enumerate(_edges(run, run.data.bins)):
        summary, labels = summaries.of(feature), layout.labels[feature]
        # A curve has as many points as it could have, so that results for different tables stack.
        bins = layout.edge_rules[feature].bins if labels is None else len(labels) - 1
        point, last = np.arange(bins + 1), len(summary.curve) - 1
        paths = {rule: every[: layout.paths[feature]] for rule, every in summary.paths.items()}
        at_points = jax.tree.map(
            operator.itemgetter((..., np.minimum(point, last), slice(None))),
            (summary.curve, summary.stderr.get("curve"), paths),
        )
        values, stderr, paths = reported(run, at_points)
        counts = in_user_weights(run, or_zero(summary.counts, np.minimum(point, last + 1)))
        name, about = layout.features[feature], (facts.outputs, labels, facts.link, layout.library)
        made.append(Curve(values, counts, stderr, edges, paths, name, *about)._cut(bins))
    return tuple(made)


def effects(run: Run, summaries: Summaries, ranking: Importance, mean: Array) -> Effects:
    n_bins, variables = run.executor.fetch(run.data.bins.n_bins), run.data.layout.variables
    return Effects(ranking, reported(run, mean), curves(run, summaries), n_bins, variables)


def interactions(run: Run, plan: PairPlan, results: PairResults) -> Interactions:
    explained, layout = reported(run, results.explained), run.data.layout
    measures = _in_jax(explained)
    return Interactions(
        pairs=measures.pairs,
        second_order=measures.second_order,
        r2=measures.r2,
        variance=PairVariances(measures.pair_variance, measures.second_order_variance),
        _surfaces=reported(run, tuple(summary.surface for summary in results.summaries)),
        _counts=tuple(in_user_weights(run, summary.counts) for summary in results.summaries),
        _main=explained.main_at_edges,
        _mean=reported(run, results.mean),
        _edges=_edges(run, results.bins),
        _n_bins=results.bins.n_bins,
        features=layout.features,
        outputs=run.facts.outputs,
        backend=run.facts.backend,
        _computed=tuple(tuple(map(tuple, jobs.tolist())) for jobs in plan.jobs.values()),
        _labels=layout.labels,
        _variables=layout.variables,
        _library=layout.library,
        _link=run.facts.link,
        _occurrences=tuple(in_user_weights(run, own.occurrences) for own in results.summaries),
    )
