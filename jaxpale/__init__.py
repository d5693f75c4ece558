"""Main, second-order and total feature importance from accumulated local effects."""

from jaxpale import baselines, plot
from jaxpale._api import effects, importance, interactions, prepare
from jaxpale._checks import AccuracyWarning
from jaxpale._data.prepared import Prepared
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.importance import Importance, Interval, Measures
from jaxpale._results.interactions import Interactions, PairVariances, Surface

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Curve",
    "Effects",
    "Importance",
    "Interactions",
    "Interval",
    "Measures",
    "PairVariances",
    "Prepared",
    "Surface",
    "baselines",
    "effects",
    "importance",
    "interactions",
    "plot",
    "prepare",
]
