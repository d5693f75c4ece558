"""The driver for regions: the main effects' own local effects, and a search among them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxpale._ale import mean_and_deviation, norm, unit_of
from jaxpale._data.prepared import Prepared
from jaxpale._engine import progress
from jaxpale._engine.devices import is_staging, is_traced
from jaxpale._engine.numpy_engine import in_threads
from jaxpale._engine.protocol import Summaries
from jaxpale._regions import Search, Side, Subgroups
from jaxpale._regions.splits import Subset, pooled_spread
from jaxpale._regions.wording import described
from jaxpale._results.effects import Curve
from jaxpale._results.regions import FeatureRegions, Region, Regions
from jaxpale._run import Run, assemble


def require_eager(call: str, traced: bool) -> None:
    if traced:
        raise TypeError(f"{call} cannot run under jit, vmap or grad. Call it outside them.")


def with_original(call: str, data: Prepared) -> Prepared:
    require_eager(call, is_staging() or is_traced(data))
    data = data.on_host()
    if data.original is None:
        raise TypeError(
            "This prepared data has been through a JAX transformation, which keeps too little "
            f"for {call}. Pass what jaxpale.prepare returned."
        )
    return data


def find_regions(
    run: Run, summaries: Summaries, curves: Mapping[int, Curve], search: Search
) -> Regions:
    """For the features that are keys of `curves`. `summaries` has their local effects."""
    features, predicted = run.features_on_host, run.predict_table()
    unit = float(unit_of(predicted, None))
    prediction_spread = float(norm(mean_and_deviation(predicted, features.weight)[1])) / unit
    progress.say("searching for regions")

    def of_feature(index: int) -> FeatureRegions:
        feature, curve = features.job(index, features.shapes[index]), curves[index]
        curve = curve if curve.categorical else curve._cut(int(feature.bins.n_bins))
        effects = summaries.of(index).local_effects.astype(float) / unit
        whole = Subset.whole(feature, effects)
        if feature.shape.has_many_levels:
            return _undivided(run, summaries, index, curve, search)
        leaves = search.leaves(whole, prediction_spread)
        subsets = [whole.at(rows) for _, rows in leaves]
        regions = tuple(
            _region(run, curve, subset, sides, unit)
            for subset, (sides, _) in zip(subsets, leaves, strict=True)
        )
        return FeatureRegions(curve, regions, _explained(run, whole, subsets), curve._library)

    return Regions(tuple(in_threads(of_feature, list(curves))), run.data.layout.variables)


def _undivided(
    run: Run, summaries: Summaries, index: int, curve: Curve, search: Search
) -> FeatureRegions:
    """A region's own rows could not carry a curve through many levels, so none is looked for."""
    if isinstance(search, Subgroups):
        raise ValueError(
            f"{curve.feature!r} has too many levels for a curve in each subgroup. Call "
            "jaxpale.effects on each subgroup's rows, or leave it out of features."
        )
    main = assemble.reported(run, summaries.of(index).estimate.roots["main"])
    whole = Region(curve, main, (), "all rows", 1.0, (), run.data.layout.variables)
    return FeatureRegions(curve, (whole,), 0.0, curve._library)


def _explained(run: Run, whole: Subset, subsets: list[Subset]) -> float:
    """1 - the regions' spread / the table's, each for a degree of freedom."""
    rounding = (8 * float(np.finfo(np.result_type(run.facts.coarsest, "f4")).eps)) ** 2
    if len(subsets) == 1 or whole.spread <= rounding * whole.weight.sum() or not whole.freedom:
        return 0.0
    return max(1 - pooled_spread(subsets) / pooled_spread([whole]), 0.0)


def _region(
    run: Run, overall: Curve, subset: Subset, sides: tuple[Side, ...], unit: float
) -> Region:
    original, variables = run.data.original, run.data.layout.variables
    assert original is not None
    words = described(sides, variables.names, original.columns, original.shown)
    values, variance = subset.curve()
    points = not overall.categorical, subset.feature.bins.n_bins, np.arange(len(overall.values))
    fields = assemble.curve_fields(run, *points, values * unit, subset.within.counts())
    curve = dataclasses.replace(overall, **fields)
    return Region(
        curve=curve,
        main=assemble.reported(run, np.sqrt(variance) * unit),
        conditions=tuple(word.condition for word in words),
        rule=" and ".join(word.text for word in words) or "all rows",
        share=subset.share,
        _takes_missing=tuple(word.takes_missing for word in words),
        _variables=variables,
    )
