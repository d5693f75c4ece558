"""The driver for regions: the main effects' own local effects, and a search among them."""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpale import _checks
from jaxpale._ale.bins import counts_of, select, weight_or_ones
from jaxpale._ale.moments import weighted_moments
from jaxpale._data.binning import sorted_rows
from jaxpale._data.prepared import Prepared
from jaxpale._engine import progress, tuning
from jaxpale._engine.arrays import unit_of
from jaxpale._engine.placement import is_staging, is_traced, to_host
from jaxpale._engine.sorting import shuffled
from jaxpale._engine.threads import in_threads
from jaxpale._models.predictor import Run
from jaxpale._regions.search import Greedy, Limits, Search, Side, Subgroups
from jaxpale._regions.subsets import Feature, Subset, pooled_spread
from jaxpale._regions.wording import described
from jaxpale._results.effects import Curve
from jaxpale._results.regions import FeatureRegions, Region, Regions
from jaxpale._run import assemble
from jaxpale._run.first_order import run_features
from jaxpale._run.options import Estimation
from jaxpale._run.whole_table import predict_table

MAX_DEPTH, MAX_SUBGROUPS = 4, 50
_EAGER_ONLY = "regions cannot run under jit, vmap or grad. Call it outside them."


def read_limits(max_depth: Any, min_share: Any, min_gain: Any) -> Limits:
    if not (isinstance(min_share, numbers.Real) and 0 < float(min_share) <= 0.5):
        raise ValueError(f"min_share={min_share!r} is not in (0, 0.5]. Pass a share, such as 0.05.")
    if not (isinstance(min_gain, numbers.Real) and 0 <= float(min_gain) <= 1):
        raise ValueError(f"min_gain={min_gain!r} is not in [0, 1]. Pass a share, such as 0.05.")
    depth = _checks.check_count("max_depth", max_depth, least=0, most=MAX_DEPTH)
    return Limits(depth, float(min_share), float(min_gain))


def with_original(data: Prepared) -> Prepared:
    if is_staging() or is_traced(data):
        raise TypeError(_EAGER_ONLY)
    data = data if data.reread is None else data.reread()
    if data.original is None:
        raise TypeError(
            "This prepared data has been through a JAX transformation, which keeps too little "
            "for regions. Pass what jaxpale.prepare returned."
        )
    return data


def read_search(data: Prepared, by: Any, limits: Limits) -> Search:
    assert data.original is not None and data.partners is not None
    columns, order = data.original.columns, to_host(data.partners.order)
    if by is None:
        allowed = np.flatnonzero(to_host(data.partners.allowed)).tolist()
        return Greedy(
            columns, {variable: order[variable].astype(int) for variable in allowed}, limits
        )
    if not isinstance(by, Hashable):
        raise TypeError(
            f"by is a {type(by).__name__}. Name one column of X, or pass the subgroups as a column."
        )
    column = columns[variable := data.layout.variables.locate("by", by)]
    if column.fault is not None:
        raise column.fault
    if len(column.labels or ()) > MAX_SUBGROUPS:
        raise ValueError(
            f"by={by!r} has {len(column.labels or ()):,} levels, over the limit of "
            f"{MAX_SUBGROUPS}. "
            "Merge rare levels, or leave by out to search."
        )
    return Subgroups(variable, column, sorted_rows(column, shuffled(data.layout.rows), None))


def run_regions(run: Run, how: Estimation, search: Search) -> Regions:
    if run.facts.traced:
        raise TypeError(_EAGER_ONLY)
    layout, (bins, weight) = run.data.layout, run.executor.fetch((run.data.bins, run.data.weight))
    summaries = run_features(run, how, how.plan(layout, keep_effects=True))
    predicted, curves = np.asarray(predict_table(run)[0], float), assemble.curves(run, summaries)
    weight, unit = np.asarray(weight_or_ones(weight, bins, predicted)), float(unit_of(predicted))
    prediction_spread = float(np.sqrt(weighted_moments(predicted / unit, weight)[1].sum()))
    progress.say("searching for regions")

    def of_feature(index: int) -> FeatureRegions:
        shape, curve = layout.shapes[index], curves[index]
        own, effects = select(bins, index, shape), np.asarray(summaries.of(index).effects, float)
        curve = curve if curve.categorical else curve._cut(int(own.n_bins))
        whole = Subset(Feature(effects / unit, own, shape, weight, layout.within_bin), weight > 0)
        leaves = search.leaves(whole, prediction_spread)
        subsets = [Subset(whole.feature, rows) for _, rows in leaves]
        regions = tuple(
            _region(run, curve, subset, sides, unit)
            for subset, (sides, _) in zip(subsets, leaves, strict=True)
        )
        return FeatureRegions(curve, regions, _explained(run, whole, subsets), layout.library)

    by_feature = in_threads(of_feature, range(len(curves)), tuning.CPU.threads)
    return Regions(tuple(by_feature), layout.variables)


def _explained(run: Run, whole: Subset, subsets: list[Subset]) -> float:
    """1 - the regions' spread / the table's, each for a degree of freedom."""
    rounding = (8 * float(np.finfo(np.result_type(run.facts.coarsest, "f4")).eps)) ** 2
    if len(subsets) == 1 or whole.spread <= rounding * whole.weight.sum() or not whole.freedom:
        return 0.0
    return max(1 - pooled_spread(subsets) / pooled_spread([whole]), 0.0)


def _region(
    run: Run, overall: Curve, subset: Subset, sides: tuple[Side, ...], unit: float
) -> Region:
    original, variables, feature = run.data.original, run.data.layout.variables, subset.feature
    assert original is not None
    words = described(sides, variables.names, original.columns, original.shown)
    values, variance = subset.curve()
    values, main = assemble.reported(run, (values * unit, np.sqrt(variance) * unit))
    counts = counts_of(feature.bins, subset.own_rows)
    curve = dataclasses.replace(
        overall, values=values, counts=assemble.in_user_weights(run, counts)
    )
    return Region(
        curve=curve._cut(len(overall.values) - 1),
        main=main,
        conditions=tuple(word.condition for word in words),
        rule=" and ".join(word.text for word in words) or "all rows",
        share=subset.share,
        _takes_missing=tuple(word.takes_missing for word in words),
        _variables=variables,
    )
