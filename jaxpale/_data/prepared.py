"""`Prepared`: a table, sorted and binned once."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpale._ale.bins import Bins, Features, Shape
from jaxpale._ale.edges import EdgeRule
from jaxpale._checks import recorded_warnings
from jaxpale._data.columns import Column
from jaxpale._data.packing import Matrices, Packing
from jaxpale._data.sources import KeyOrders, Source
from jaxpale._data.variables import Variables
from jaxpale._engine.ops import Array
from jaxpale._plans.scores import ScoredTable

T = TypeVar("T")
MOST_KEPT = 8
Labels = tuple[Any, ...] | None  # a feature's levels in their order; None if it is numeric


class Layout(NamedTuple):
    """What is static about a table. `explained` to `edge_rules` have an entry a feature."""

    rows: int
    variables: Variables
    explained: tuple[int, ...]
    shapes: tuple[Shape, ...]
    labels: tuple[Labels, ...]
    edge_rules: tuple[EdgeRule, ...]
    within_bin: str
    with_spurs: bool  # whether rows that lack a number have a bin
    level_rule: str
    categorical: tuple[int, ...]  # the variables that have levels, explained or not
    nominal: tuple[int, ...]  # those that have over two values, in no given order
    unordered: tuple[int, ...]  # those of them that could not be put in one either
    library: str | None
    key_orders: KeyOrders
    packing: Packing | None  # None if there is `text`
    text: tuple[Hashable, ...]  # columns that no JAX model can take

    @property
    def features(self) -> tuple[Hashable, ...]:
        return tuple(self.variables.names[variable] for variable in self.explained)

    def numbered(self, bins: Bins) -> Bins:
        """The stacked bins of all features, with what the layout knows of each."""
        paths = np.array([shape.paths for shape in self.shapes], np.int32)
        return bins._replace(variable=np.array(self.explained, np.int32), n_paths=paths)


class Original(NamedTuple):
    """The table in its own dtypes, which JAX cannot hold."""

    source: Source
    stand_in: np.ndarray | None  # for each row itself, or a counted row if its weight is 0
    columns: list[Column]  # by variable
    shown: list[Column]  # the same, in the units and labels of `display`
    floats: list[np.ndarray | None]  # by column, before any rounding to JAX's precision
    weight: np.ndarray | None
    weight_eps: float
    apart: frozenset[int]  # columns that must not follow another


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A table that [`prepare`][jaxpale.prepare] has sorted and binned.

    It is a pytree: pass it to a compiled function, or close over it. A copy made by a JAX
    transformation holds the numbers alone, so it serves JAX models only.
    """

    x: Matrices | None
    bins: Bins
    scored: ScoredTable | None
    weight: Array | None  # in units of `weight_unit`
    weight_unit: Array | None
    shown: Mapping[int, Array]  # by feature, its numbers in the units of `display`
    layout: Layout
    original: Original | None = None
    reread: Callable[..., "Prepared"] | None = None  # on the host, with changes to its `Request`
    origin: jax.Device | None = None  # where the table was, if it was fetched to be prepared
    kept: dict[Hashable, Any] | None = None  # if it may serve many calls

    @property
    def features(self) -> tuple[Hashable, ...]:
        """The names of the features to explain."""
        return self.layout.features

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave an earlier call, if that is among the last few things made."""
        if self.kept is None:
            return make()
        if (made := self.kept.pop(key, None)) is None:
            made = make()
            made = dataclasses.replace(made, kept={}) if isinstance(made, Prepared) else made
        self.kept[key] = made
        for oldest in list(self.kept)[:-MOST_KEPT]:
            self.kept.pop(oldest, None)
        return made

    def on_host(self) -> "Prepared":
        """With its `original`, if that can be had."""
        if self.original is not None or self.reread is None:
            return self
        return self.keep(self.layout.explained, self.reread)

    def changed(self, **changes: Hashable) -> "Prepared":
        """Prepared again, with more variables as `categorical` or `rough`, or with `followers`."""
        assert self.reread is not None
        with recorded_warnings(aloud=False):  # they have been given
            key = self.layout.explained, *changes.items()
            return self.keep(key, functools.partial(self.reread, **changes))

    def __repr__(self) -> str:
        return f"Prepared({self.layout.rows:,} rows, {len(self.features):,} features)"

    def tree_flatten(self) -> tuple[tuple[Any, ...], Layout]:
        leaves = self.x, self.bins, self.scored, self.weight, self.weight_unit, self.shown
        return leaves, self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, leaves: tuple[Any, ...]) -> "Prepared":
        x, bins, scored, weight, weight_unit, shown = leaves
        return cls(x, bins, scored, weight, weight_unit, shown, layout)


def with_arrays(data: Prepared, move: Callable[[Any], Any]) -> Prepared:
    """The same table with its arrays moved, and its original kept."""
    moved = move(data)
    return dataclasses.replace(moved, original=data.original, reread=data.reread, kept=data.kept)


def features_of(data: Prepared) -> Features:
    layout = data.layout
    return Features(data.bins, data.weight, layout.within_bin, layout.shapes)
