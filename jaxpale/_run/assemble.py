"""From a run's arrays to the result types."""

from typing import Any

import jax
import numpy as np

from jaxpale._ale.bins import Bins
from jaxpale._data.prepared import Prepared
from jaxpale._placement import is_traced, to_host
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.importance import MEASURES, Importance, Measures
from jaxpale._results.interactions import Interactions, PairVariances
from jaxpale._run.first_order import Summaries
from jaxpale._run.schedule import Schedule
from jaxpale._run.second_order import PairPlan, PairResults


def _squeezed(schedule: Schedule, tree: Any) -> Any:
    """Without the axis of outputs, if there is one output."""
    if len(schedule.connection.outputs) > 1:
        return tree
    return jax.tree.map(lambda leaf: leaf[..., 0], tree)


def _fetched(schedule: Schedule, tree: Any) -> Any:
    return tree if schedule.traced else jax.tree.map(to_host, tree)


def _in_user_weights(schedule: Schedule, data: Prepared, counts: Any) -> Any:
    if data.weight_unit is None:
        return counts.astype(np.int32)
    return counts * _fetched(schedule, data.weight_unit).astype(counts.dtype)


def _edges(schedule: Schedule, data: Prepared, bins: Bins) -> tuple[Any, ...]:
    """Each numeric feature's edges, in the column's own dtype unless the run is traced."""
    layout, original = data.layout, None if schedule.traced else data.original
    donor = _fetched(schedule, bins.donor)
    if original is None:
        columns = np.take(layout.variables.first_columns, layout.explained)
        found = _fetched(schedule, data.x)[donor, columns[:, None]]
    else:
        found = [original.columns[v].values[donor[f]] for f, v in enumerate(layout.explained)]
    return tuple(found[f] if labels is None else None for f, labels in enumerate(layout.labels))


def importance(schedule: Schedule, data: Prepared, found: Summaries) -> Importance:
    def measures(field: str) -> dict[str, Any]:
        parts = [{k: v for k, v in getattr(g, field).items() if k != "curve"} for g in found.groups]
        stacked = _squeezed(schedule, found.stacked(schedule.xp, parts))
        return {name: stacked.get(name) for name in MEASURES if name != "total"}

    built = Importance(
        **measures("root"),
        variance=Measures(**measures("variance")),
        stderr=Measures(**measures("stderr")) if found.groups[0].stderr else None,
        missing=_fetched(schedule, data.bins.missing),
        features=data.features,
        outputs=schedule.connection.outputs,
        backend=schedule.connection.backend,
        _library=data.layout.library,
    )
    return built if is_traced(built) else jax.device_put(built)


def effects(schedule: Schedule, data: Prepared, found: Summaries, mean: Any) -> Effects:
    layout, curves = data.layout, []
    for feature, edges in enumerate(_edges(schedule, data, data.bins)):
        summary, labels = found.of(feature), layout.labels[feature]
        paths = {rule: every[: layout.paths[feature]] for rule, every in summary.paths.items()}
        values, stderr, paths = _squeezed(
            schedule, (summary.curve, summary.stderr.get("curve"), paths)
        )
        counts = _in_user_weights(schedule, data, summary.counts)
        name, outputs = data.features[feature], schedule.connection.outputs
        curve = Curve(values, counts, stderr, edges, paths, name, outputs, labels)
        curves.append(curve._cut(layout.bins if labels is None else len(labels) - 1))
    n_bins = _fetched(schedule, data.bins.n_bins)
    ranking = importance(schedule, data, found)
    return Effects(ranking, _squeezed(schedule, mean), tuple(curves), n_bins, layout.variables)


def interactions(
    schedule: Schedule, data: Prepared, plan: PairPlan, found: PairResults
) -> Interactions:
    explained = _squeezed(schedule, _fetched(schedule, found.explained))
    measures = explained if schedule.traced else jax.device_put(explained)
    return Interactions(
        pairs=measures.pairs,
        second_order=measures.second_order,
        r2=measures.r2,
        variance=PairVariances(measures.pair_variance, measures.second_order_variance),
        _surfaces=_squeezed(schedule, tuple(summary.surface for summary in found.summaries)),
        _counts=tuple(_in_user_weights(schedule, data, s.counts) for s in found.summaries),
        _main=explained.main_at_edges,
        _mean=_squeezed(schedule, found.mean),
        _edges=_edges(schedule, data, found.bins),
        _n_bins=_fetched(schedule, found.bins.n_bins),
        features=data.features,
        outputs=schedule.connection.outputs,
        backend=schedule.connection.backend,
        _computed=tuple(tuple(map(tuple, jobs.tolist())) for jobs in plan.groups.values()),
        _labels=data.layout.labels,
        _variables=data.layout.variables,
        _library=data.layout.library,
    )
