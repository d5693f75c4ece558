"""Figures of the results. Each result's `plot()` calls the function here that suits it.

Every function draws on the axes that it is given, or on a new figure, and returns the axes. None
calls `show` or changes matplotlib's settings.
"""

from jaxpale.plot._curves import curve, curves
from jaxpale.plot._importance import history, importance
from jaxpale.plot._pairs import pairs, surface

__all__ = ["curve", "curves", "history", "importance", "pairs", "surface"]
