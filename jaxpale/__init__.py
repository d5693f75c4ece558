"""Main, second-order and total feature importance from accumulated local effects."""

from jaxpale import baselines, plot
from jaxpale._api import effects, importance, interactions, prepare, regions
from jaxpale._checks import AccuracyWarning
from jaxpale._data.prepared import Prepared
from jaxpale._results import load
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.importance import Importance, Interval, Measures
from jaxpale._results.interactions import Interactions, PairVariances, Surface
from jaxpale._results.regions import FeatureRegions, Region, Regions

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "Curve",
    "Effects",
    "FeatureRegions",
    "Importance",
    "Interactions",
    "Interval",
    "Measures",
    "PairVariances",
    "Prepared",
    "Region",
    "Regions",
    "Surface",
    "baselines",
    "effects",
    "importance",
    "interactions",
    "load",
    "plot",
    "prepare",
    "regions",
]
