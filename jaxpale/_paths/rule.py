"""What a path rule is. It only orders; slabs, pins and variances are shared by all rules."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from jaxtyping import PyTree

from jaxpale._ale.bins import Shape
from jaxpale._ale.estimate import Order
from jaxpale._ale.feature import LocalEffects
from jaxpale._data.prepared import Layout
from jaxpale._engine.arrays import Array
from jaxpale._models.predictor import Run

Gatherer = Callable[[Array], PyTree]  # from a block to evidence, with an entry for each feature


@runtime_checkable
class PathRule(Protocol):
    """A rule that inherits from this needs only a name and `order`."""

    name: str
    follows_partners: bool = False

    def check(self, layout: Layout) -> None:
        """Refuse a table that the rule cannot serve, before the model is called."""
        return

    def start(self, run: Run) -> None:
        """Do what it does once for all features."""
        return

    def model_rows(self, layout: Layout, shape: Shape) -> int:
        """The most predictions that it asks for, for one feature."""
        return 0

    def scratch(self, layout: Layout, shape: Shape) -> int:
        """About the bytes that it needs while it orders one feature."""
        return 0

    def gatherer(self, run: Run, shape: Shape, size: int) -> Gatherer:
        """What it needs beyond local effects and the table, for blocks of `size` features."""
        return lambda block: None

    @staticmethod
    def order(effects: LocalEffects, evidence: PyTree) -> Order:
        """It is compiled, so it must depend on its arguments alone."""
