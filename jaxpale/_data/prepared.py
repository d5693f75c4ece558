"""`Prepared`: a table, sorted and binned once."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxpale._ale.bins import Bins, Shape
from jaxpale._ale.candidates import Candidates
from jaxpale._data.columns import Column
from jaxpale._data.sources import Source
from jaxpale._data.variables import Variables


class Layout(NamedTuple):
    """What is static about a table. Tuples but `variables` and `text` have an entry a feature."""

    rows: int
    variables: Variables
    explained: tuple[int, ...]
    shapes: tuple[Shape, ...]
    paths: tuple[int, ...]
    labels: tuple[tuple[Any, ...] | None, ...]  # levels in their order; None for a numeric feature
    bins: int
    within_bin: str
    library: str | None
    text: tuple[Hashable, ...]  # columns that no JAX model can take

    @property
    def features(self) -> tuple[Hashable, ...]:
        return tuple(self.variables.names[variable] for variable in self.explained)


class Original(NamedTuple):
    """The table in its own dtypes, which JAX cannot hold."""

    source: Source
    stand_in: np.ndarray | None  # for each row itself, or a counted row if its weight is 0
    columns: list[Column]  # by variable
    weight: np.ndarray | None
    weight_eps: float
    merged: tuple[Hashable, ...]  # columns whose edges JAX's precision cannot tell apart


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A table that [`prepare`][jaxpale.prepare] has sorted and binned.

    It is a pytree: pass it to a compiled function, or close over it. A copy made by a JAX
    transformation holds the numbers alone, so it serves JAX models only.
    """

    x: Array | None
    bins: Bins
    candidates: Candidates | None
    weight: Array | None  # in units of `weight_unit`
    weight_unit: Array | None
    layout: Layout
    original: Original | None = None

    @property
    def features(self) -> tuple[Hashable, ...]:
        """The names of the features to explain."""
        return self.layout.features

    def __repr__(self) -> str:
        return f"Prepared({self.layout.rows:,} rows, {len(self.features):,} features)"

    def tree_flatten(self) -> tuple[tuple[Any, ...], Layout]:
        return (self.x, self.bins, self.candidates, self.weight, self.weight_unit), self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, leaves: tuple[Any, ...]) -> "Prepared":
        x, bins, candidates, weight, weight_unit = leaves
        return cls(x, bins, candidates, weight, weight_unit, layout)
