"""Quantile paths (QPALE). No order gives a larger total."""

from jaxtyping import PyTree

from jaxpale._ale.estimate import Order
from jaxpale._ale.feature import LocalEffects
from jaxpale._paths.rule import PathRule


class Quantile(PathRule):
    name = "quantile"

    @staticmethod
    def order(effects: LocalEffects, evidence: PyTree) -> Order:
        """D_kl is the mean of the l-th lowest slab of bin k's local effects."""
        return Order(effects.by_size)
