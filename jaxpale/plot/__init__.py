"""Figures of the results. Each result's `plot()` calls the function here that suits it.

Every function draws on the axes that it is given, or on a new figure, and returns the axes. None
calls `show` or changes matplotlib's settings.
"""

from typing import Any

from jaxpale._results import draw
from jaxpale._results.baseline import Baseline
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.groups import ByGroup
from jaxpale._results.importance import Importance, ShapedMeasures
from jaxpale._results.interactions import Interactions, Surface
from jaxpale._results.regions import FeatureRegions, Regions
from jaxpale._results.terms import Terms
from jaxpale.plot._curves import curve, curves, regions
from jaxpale.plot._grids import groups, row, shaped
from jaxpale.plot._importance import compare, history, importance
from jaxpale.plot._pairs import pairs, surface
from jaxpale.plot._terms import waterfall

__all__ = [
    "compare",
    "curve",
    "curves",
    "groups",
    "history",
    "importance",
    "pairs",
    "regions",
    "row",
    "shaped",
    "surface",
    "waterfall",
]

draw.register(Importance, lambda r, **given: (history if r._stacked else importance)(r, **given))
draw.register(ByGroup, lambda r, **given: (history if r._stacked else groups)(r, **given))
draw.register(ShapedMeasures, shaped)
draw.register(Baseline, lambda r, label=None, **given: compare({label or r.method: r}, **given))
draw.register(Curve, curve)
draw.register(Effects, curves)
draw.register(Interactions, pairs)
draw.register(Surface, surface)
draw.register(FeatureRegions, regions)
draw.register(Regions, regions)


@draw.register
def _of_terms(terms: Terms, **options: Any) -> Any:
    has_picture = terms._grid is not None and len(terms._grid.shape) <= 2 and "top" not in options
    return (row if has_picture else waterfall)(terms, **options)
