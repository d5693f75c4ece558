"""Curves, main importances and totals of all features."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._ale.arrays import weighted_moments
from jaxpale._ale.bins import Shape
from jaxpale._ale.candidates import SHORTLIST
from jaxpale._ale.feature import Plan, Shared, Summary
from jaxpale._data.prepared import Prepared
from jaxpale._models.connect import Connection
from jaxpale._placement import to_host
from jaxpale._run import diagnose
from jaxpale._run.custom import Scorer, custom_scores, read_paths
from jaxpale._run.keys import of_default_kind, read_key
from jaxpale._run.schedule import Schedule
from jaxpale._run.stages import Differences, Gradients, Paths, Slopes, WholeTable, weight_or_ones


class PathOptions(NamedTuple):
    rules: tuple[str, ...] = ()
    scorer: Scorer | None = None
    center: str = "optimal"
    gradient: bool = False
    replicates: int = 0
    key: Any = None


class Summaries(NamedTuple):
    """Summaries stacked in groups of one shape, and the features in each group."""

    groups: list[Summary]
    features: list[np.ndarray]

    def of(self, feature: int) -> Summary:
        for group, features in zip(self.groups, self.features, strict=True):
            if feature in features:
                index = int(np.searchsorted(features, feature))
                return jax.tree.map(lambda leaf, index=index: leaf[index], group)
        raise IndexError(feature)

    def stacked(self, xp: Any, parts: Sequence[Any]) -> Any:
        """One part of each group, joined in the order of the features."""
        order = np.argsort(np.concatenate(self.features))
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves)[order], *parts)


def read_path_options(
    paths: Any, center: Any, local_effects: Any, bootstrap: Any, key: Any
) -> PathOptions:
    _checks.check_choice("center", center, ("optimal", "mean"))
    _checks.check_choice("local_effects", local_effects, ("difference", "gradient"))
    replicates = _checks.check_count("bootstrap", bootstrap, least=0)
    if replicates == 1:
        raise ValueError("bootstrap=1 has no spread. Pass 0, or enough replicates, such as 200.")
    key = of_default_kind(read_key(key)) if replicates else None
    return PathOptions(*read_paths(paths), center, local_effects == "gradient", replicates, key)


def model_rows(data: Prepared) -> int:
    return data.layout.rows * sum(shape.visits for shape in data.layout.shapes)


def check_tree_size(data: Prepared, options: PathOptions) -> None:
    layout = data.layout
    members = layout.rows * (max(shape.visits for shape in layout.shapes) - 1)
    entries = members * min(len(layout.variables.names) - 1, SHORTLIST)
    if "connected" in options.rules and entries > _checks.MAX_LIST_ENTRIES:
        raise ValueError(
            f"Connected paths on {layout.rows:,} rows need lists of {entries:,} entries, over the "
            f"limit of {_checks.MAX_LIST_ENTRIES:,}. Explain a sample, or pass paths='quantile'."
        )


def run_features(
    schedule: Schedule, data: Prepared, options: PathOptions, keep_paths: bool = False
) -> Summaries:
    layout, connection = data.layout, schedule.connection
    plan = Plan(options.rules, layout.within_bin, options.center, options.replicates, keep_paths)
    scores = None
    if options.scorer is not None:
        scores = custom_scores(options.scorer, data, schedule.traced)
    candidates = data.candidates if "connected" in options.rules else None
    key = None if options.key is None else jax.random.key_data(options.key)
    x, bins, shared, scores = schedule.place(
        (data.x, data.bins, Shared(data.weight, candidates, key), scores)
    )
    slopes = _slopes(schedule, connection, x) if options.gradient else None
    lists = 1 if candidates is None else min(len(candidates.order), SHORTLIST)

    found = Summaries([], [])
    for shape in dict.fromkeys(layout.shapes):
        features = np.flatnonzero([other == shape for other in layout.shapes]).astype(np.int32)
        measure: Differences = Differences((shape,))
        measure_args: tuple[Any, ...] = (x, bins)
        if slopes is not None and shape.visits == 2:
            measure = Gradients((shape,), layout.bins, layout.variables.first_columns)
            measure_args = (x, bins, slopes, shared.weight)
        summary = schedule.run(
            features[:, None],
            (_cells(shape, layout.rows) * len(connection.outputs), max(lists, 4)),
            measure,
            measure_args,
            Paths(shape, plan, schedule.axes, schedule.tuning.vectorise),
            (bins, shared, scores),
            functools.partial(diagnose.refuse_job, schedule, data, bins, (shape,)),
        )
        found.groups.append(summary)
        found.features.append(features)

    main = None
    if not schedule.traced:
        variances = found.stacked(np, [group.variance for group in found.groups])
        diagnose.check_finite(np.stack(list(variances.values())))
        main = np.sqrt(variances["main"])
    if not options.gradient:
        diagnose.warn_of_rounding(connection, layout.bins, main)
    return found


def _cells(shape: Shape, rows: int) -> int:
    return max(rows * (shape.visits - 1), shape.bins * shape.paths)


def _slopes(schedule: Schedule, connection: Connection, x: Any) -> Any:
    if connection.backend == "host":
        raise ValueError(
            "local_effects='gradient' needs a model that JAX can differentiate, but this one runs "
            "on the host. Use local_effects='difference'."
        )
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return None  # whole numbers have no slope, and keep differences
    return schedule.call(Slopes(), schedule.model.runner(1, slopes=True), x)


def predictions(schedule: Schedule, data: Prepared) -> Any:
    """The model's predictions for the rows as they stand."""
    rows = data.layout.rows
    found = schedule.call(WholeTable(rows), schedule.model.runner(1), data.x)
    if schedule.traced:
        return found
    found = to_host(found)
    if not np.isfinite(found).all():
        counted = np.ones(rows, bool) if data.weight is None else to_host(data.weight) > 0
        nothing = np.zeros((1, 0), np.int32), np.zeros((1, 0, rows), np.int32)
        diagnose.refuse_passes(schedule, data, *nothing, counted, "of X")
    schedule.advance(rows)
    return found


def mean_prediction(schedule: Schedule, data: Prepared, predicted: Any) -> Any:
    if schedule.traced:
        weight = weight_or_ones(data.weight, data.layout.rows).astype(predicted.dtype)
        return weighted_moments(predicted, weight)[0]
    weights = None if data.weight is None else to_host(data.weight)
    return np.average(predicted.astype(float), axis=0, weights=weights).astype(predicted.dtype)
