"""From a run's arrays to the result types. Both engines' results get the same arrays and dtypes."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpale._ale import sums
from jaxpale._ale.bins import Bins
from jaxpale._ale.pairs import PairShape
from jaxpale._data.packing import Matrices
from jaxpale._data.prepared import Layout, features_of
from jaxpale._engine.ops import Array, namespace
from jaxpale._engine.protocol import Summaries
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.importance import Importance, Measures, preferred_rule
from jaxpale._results.interactions import Interactions, PairVariances
from jaxpale._results.stacks import mark
from jaxpale._run import Run
from jaxpale._run.first_order import Estimator, MainEffects
from jaxpale._run.second_order import PairResults

T = TypeVar("T")
Groups = dict[Hashable, list[int]]


def _rounded(run: Run, tree: T) -> T:
    with np.errstate(over="ignore"):  # a variance may, where its root does not
        return jax.tree.map(lambda leaf: leaf.astype(run.facts.dtype), tree)


def reported(run: Run, tree: T, axis: int = 0) -> T:
    """In the result's dtype, with the `axis` of outputs last, or gone if there is one output."""

    def arranged(leaf: Array) -> Array:
        leaf = namespace(leaf).moveaxis(leaf, axis, -1)
        return leaf if leaf.shape[-1] > 1 else leaf[..., 0]

    return _rounded(run, jax.tree.map(arranged, tree))


def _squared(tree: T) -> T:
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda root: root * root, tree)


def in_user_weights(run: Run, counts: Array) -> Array:
    if run.data.weight_unit is None:
        return counts.astype(np.int32)
    return _rounded(run, counts) * _rounded(run, run.engine.fetch(run.data.weight_unit))


def importance(mains: MainEffects, groups: Groups) -> Importance:
    run, how, summaries = mains

    def measures(by_name: dict[str, Array] | None) -> Measures | None:
        return Measures._named(reported(run, by_name, axis=1)) if by_name else None

    roots = summaries.stacked(lambda summary: summary.estimate.roots)
    errors = summaries.stacked(
        lambda summary: summary.stderr and summary.stderr._replace(curve=None)
    )
    of_groups = _groups(run, how, summaries, groups) if groups else (None, None, None)
    centers = {rule.name: rule.center(how.center) for rule in how.rules}
    result = Importance(
        **vars(measures(roots)),
        variance=Measures._named(reported(run, _squared(roots), axis=1)),
        stderr=measures(errors and errors.roots),
        missing=run.engine.fetch(run.data.bins.missing),
        features=run.data.features,
        outputs=run.facts.outputs,
        backend=run.facts.backend,
        _library=run.data.layout.library,
        _overall_stderr=measures(errors and errors.overall),
        _groups=of_groups[0],
        _groups_stderr=of_groups[1],
        _overall_groups_stderr=of_groups[2],
        _group_names=tuple(groups),
        _variables=run.data.layout.variables,
        center=centers[preferred_rule(centers)] if centers else None,
        _pinned=tuple(name for name, center in centers.items() if center != "path"),
        _mark=mark(roots["main"]),
        _link=run.facts.link,
        _is_clustered=how.draws is not None and how.draws.clusters is not None,
    )
    return run.engine.deliver(result)


def _groups(
    run: Run, how: Estimator, summaries: Summaries, groups: Groups
) -> tuple[Array, Array | None, Array | None]:
    """Their main importances, with standard errors by output and for all outputs together."""
    engine, features, count = run.engine, features_of(run.data), len(groups)
    feature_of = {variable: feature for feature, variable in enumerate(run.data.layout.explained)}
    entries = np.array(
        [(g, feature_of[v]) for g, members in enumerate(groups.values()) for v in members]
    )
    curves = summaries.stacked(lambda summary: summary.estimate.curve)
    roots = engine.compute(
        sums.group_main_importance, features, curves, entries, features.weight, groups=count
    )
    if how.draws is None:
        return reported(run, engine.fetch(roots), axis=1), None, None
    drawn = summaries.stacked(lambda summary: summary.curve_replicates)
    both = engine.compute(sums.group_errors, features, drawn, entries, how.draws, groups=count)
    by_output = reported(run, engine.fetch((roots, both[0])), axis=1)
    return *by_output, _rounded(run, engine.fetch(both[1])) if len(run.facts.outputs) > 1 else None


def _resized(array: Array, *lengths: int) -> Array:
    """Cut or extended along its last axes, by repeating their ends."""
    for axis, length in enumerate(lengths, -len(lengths)):
        array = array.take(np.minimum(np.arange(length), array.shape[axis] - 1), axis)
    return array


def curves(mains: MainEffects) -> tuple[Curve, ...]:
    run, how, summaries = mains
    layout, facts, made = run.data.layout, run.facts, []
    n_bins = run.engine.fetch(run.data.bins.n_bins)
    for feature, edges in enumerate(_edges(run, run.data.bins)):
        labels, shape, summary = (
            layout.labels[feature],
            layout.shapes[feature],
            summaries.of(feature),
        )
        paths = {
            rule.name: summary.estimate.curve[:, None]
            + rule.drawn(summary.gaps[rule.name], layout, shape)
            for rule in how.rules
            if how.keeps_paths
        }
        # A curve has as many points as it could have, so that results for different tables stack.
        point = np.arange(layout.edge_rules[feature].bins + 1 if labels is None else len(labels))
        arrays = (
            summary.estimate.curve,
            summary.counts,
            summary.stderr and summary.stderr.curve,
            paths,
        )
        fields = curve_fields(run, labels is None, n_bins[feature], point, *arrays)
        if edges is not None:
            edges = edges[namespace(edges, n_bins).minimum(point, n_bins[feature])]
        fields |= {"feature": layout.features[feature], "outputs": facts.outputs, "_edges": edges}
        made.append(Curve(**fields, _labels=labels, _link=facts.link, _library=layout.library))
    return tuple(made)


def curve_fields(
    run: Run,
    numeric: bool,
    n_bins: Array,
    point: np.ndarray,
    values: Array,
    counts: Array,
    stderr: Array | None = None,
    paths: dict[str, Array] | None = None,
) -> dict[str, Any]:
    """A `Curve`'s arrays at so many points. The spur is taken out, and kept apart."""
    xp = namespace(values, n_bins)
    edge, spur = xp.minimum(point, n_bins), xp.maximum(n_bins, 1)
    at_edges = jax.tree.map(lambda part: part[..., edge], (values, stderr, paths or {}))
    fields: dict[str, Any] = {}
    fields["values"], fields["stderr"], fields["_paths"] = reported(run, at_edges)
    is_used = point < spur + int(not numeric)
    own_counts = xp.where(is_used, counts[xp.minimum(point, len(counts) - 1)], 0)
    fields["counts"] = in_user_weights(run, own_counts[: len(point) - numeric])
    if numeric and run.data.layout.with_spurs:
        end, is_met = xp.minimum(spur + 1, len(counts) - 1), counts[spur] > 0
        at_end = jax.tree.map(lambda part: xp.where(is_met, part[..., end], 0), (values, stderr))
        fields["_missing_effect"], fields["_missing_stderr"] = reported(run, at_end)
        fields["_missing_count"] = in_user_weights(run, xp.asarray(counts[spur]))
    return fields


def effects(mains: MainEffects, groups: Groups) -> Effects:
    run = mains.run
    ranking, mean = importance(mains, groups), run.mean_of(run.predict_table())
    n_bins, variables = run.engine.fetch(run.data.bins.n_bins), run.data.layout.variables
    return Effects(ranking, reported(run, mean), curves(mains), n_bins, variables)


def interactions(run: Run, results: PairResults) -> Interactions:
    layout, bins, plan = run.data.layout, results.features.bins, results.plan
    by_shape: dict[PairShape, list[int]] = {}
    for job, shape in enumerate(plan.shapes):
        by_shape.setdefault(shape, []).append(job)
    surfaces, counts, occurrences = [], [], []
    for (first, second), jobs in by_shape.items():
        summary, edges = results.summaries.of(jobs), (first.bins + 1, second.bins + 1)
        surfaces.append(reported(run, _resized(summary.surface, *edges), axis=1))
        counts.append(in_user_weights(run, _resized(summary.counts, first.bins, second.bins)))
        occurrences.append(in_user_weights(run, _resized(summary.occurrences, *edges)))
    pairs, stderr, second_order, r2, _, main = results.together
    measures = pairs, second_order, r2, PairVariances(*_squared((pairs, second_order)))
    return Interactions(
        *run.engine.deliver(reported(run, measures)),
        _surfaces=tuple(surfaces),
        _counts=tuple(counts),
        _main=reported(run, main),
        _mean=reported(run, results.mean),
        _edges=_edges(run, bins),
        _n_bins=run.engine.fetch(bins.n_bins),
        features=layout.features,
        outputs=run.facts.outputs,
        backend=run.facts.backend,
        _computed=tuple(tuple(map(tuple, plan.pairs[jobs].tolist())) for jobs in by_shape.values()),
        _labels=layout.labels,
        _variables=layout.variables,
        _library=layout.library,
        _link=run.facts.link,
        _occurrences=tuple(occurrences),
        stderr=run.engine.deliver(reported(run, stderr)),
    )


def _edges(run: Run, bins: Bins) -> tuple[Array | None, ...]:
    """Each numeric feature's edges as shown, in their own dtype unless the run is traced."""
    data, layout, engine = run.data, run.data.layout, run.engine
    if data.original is None or run.facts.traced:
        edges = engine.compute(_edges_in_jax, data.x, data.shown, bins.donor, layout=layout)
        return engine.fetch(edges)
    features = zip(layout.explained, layout.labels, engine.fetch(bins.donor), strict=True)
    shown = data.original.shown
    return tuple(None if labels else shown[v].values[donor] for v, labels, donor in features)


def _edges_in_jax(
    x: Matrices, shown: Mapping[int, Array], donor: Array, layout: Layout
) -> tuple[Array | None, ...]:
    first_columns = layout.variables.first_columns

    def of(feature: int) -> Array:
        assert layout.packing is not None
        if feature in shown:
            return shown[feature][donor[feature]]
        matrix, place = layout.packing.locate(first_columns[layout.explained[feature]])
        return x[matrix][donor[feature], place]

    return tuple(of(f) if labels is None else None for f, labels in enumerate(layout.labels))
