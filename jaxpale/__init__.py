"""Main, second-order and total feature importance from accumulated local effects."""

from jaxpale import baselines, plot
from jaxpale._api.explain import explain
from jaxpale._api.features import effects, importance, prepare
from jaxpale._api.groups import group_importance, loss_importance, slices
from jaxpale._api.partners import interactions, regions
from jaxpale._api.rows import attribute, sample
from jaxpale._checks import AccuracyWarning
from jaxpale._data.prepared import Prepared
from jaxpale._explain import report as _report  # noqa: F401  # which registers the pages
from jaxpale._explain.comparison import Comparison, compare
from jaxpale._explain.explanation import Explanation
from jaxpale._explain.findings import Shares
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.groups import GroupImportance
from jaxpale._results.importance import FeatureMeasures, Importance, Interval, Measures
from jaxpale._results.interactions import Interactions, PairVariances, Surface
from jaxpale._results.loading import load
from jaxpale._results.loss import LossImportance
from jaxpale._results.regions import FeatureRegions, Region, Regions
from jaxpale._results.terms import Terms

__version__ = "0.5.0"

__all__ = [
    "AccuracyWarning",
    "Comparison",
    "Curve",
    "Effects",
    "Explanation",
    "FeatureMeasures",
    "FeatureRegions",
    "GroupImportance",
    "Importance",
    "Interactions",
    "Interval",
    "LossImportance",
    "Measures",
    "PairVariances",
    "Prepared",
    "Region",
    "Regions",
    "Shares",
    "Surface",
    "Terms",
    "attribute",
    "baselines",
    "compare",
    "effects",
    "explain",
    "group_importance",
    "importance",
    "interactions",
    "load",
    "loss_importance",
    "plot",
    "prepare",
    "regions",
    "sample",
    "slices",
]
