"""Connected paths (CPALE): members that are alike in the other columns share a path."""

from types import ModuleType

import numpy as np
from jaxtyping import PyTree

from jaxpale import _checks
from jaxpale._ale.bins import Shape
from jaxpale._ale.estimate import Order
from jaxpale._ale.feature import LocalEffects
from jaxpale._data.prepared import Layout
from jaxpale._engine import control
from jaxpale._engine.arrays import Array, namespace
from jaxpale._paths.rule import PathRule
from jaxpale._paths.tree import alone, compiled, shortlist, uncompiled

WORTH_COMPILING = 2**22  # entries in the lists of all trees


def _list_entries(layout: Layout, shape: Shape) -> int:
    return layout.rows * (shape.visits - 1) * min(len(layout.variables.names) - 1, shortlist.MOST)


def _grower(effects: LocalEffects) -> ModuleType:
    """The module that grows the tree. It goes by the sizes of the table alone."""
    if namespace(effects.values) is not np:
        return compiled
    assert effects.table.partners is not None
    features, rows, shape = len(effects.table.bins.bin), len(effects.bins.bin), effects.shape
    entries = features * rows * min(len(effects.table.partners.order) - 1, shortlist.MOST)
    if entries <= WORTH_COMPILING or shape.visits == 3:
        return uncompiled
    # A feature of a rare size would compile a tree for itself alone.
    alike = np.count_nonzero(np.abs(np.asarray(effects.table.bins.n_bins) - shape.bins) < 4)
    return alone if 2 * alike > features else uncompiled


class Connected(PathRule):
    name = "connected"
    follows_partners = True

    def check(self, layout: Layout) -> None:
        entries = max(_list_entries(layout, shape) for shape in set(layout.shapes))
        if entries > _checks.MAX_LIST_ENTRIES:
            raise ValueError(
                f"Connected paths on {layout.rows:,} rows need lists of {entries:,} entries, over "
                f"the limit of {_checks.MAX_LIST_ENTRIES:,}. Explain a sample, or pass "
                "paths='guided'."
            )

    def scratch(self, layout: Layout, shape: Shape) -> int:
        variables = len(layout.variables.names)
        ranks = layout.rows * (shape.visits - 1) * variables * shortlist.is_wide(variables)
        return 32 * _list_entries(layout, shape) + 12 * ranks

    @staticmethod
    def order(effects: LocalEffects, evidence: PyTree) -> Order:
        """One tree serves all bins. A node splits on the column m with the largest

        sum over bins of |mean local effect left of the cut - mean on the right|.
        """
        members, bins, residual = effects.members, effects.bins, effects.residual
        by_bin = effects.by_bin  # it is cached, so it must not be first traced inside a branch

        def grow() -> Array:
            others, tree = shortlist.choose(effects), _grower(effects)
            weighted, paths = effects.table.weight is not None, effects.shape.paths
            return tree.leaf_order(residual, members, by_bin, others, bins.n_paths, paths, weighted)

        if effects.keeps_paths:
            return Order(control.kept_for_gradient(grow()))
        # With one bin every order gives the same total.
        return Order(
            control.kept_for_gradient(control.shortcut(bins.n_bins <= 1, lambda: by_bin, grow))
        )
