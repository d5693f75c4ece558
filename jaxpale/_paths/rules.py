"""What a path rule is, and the two that only sort. Pins and variances are shared by all rules."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree, Real

from jaxpale._ale.bins import Feature, Shape
from jaxpale._ale.local_effects import LocalEffects
from jaxpale._ale.slabs import slab_steps
from jaxpale._ale.variances import Steps
from jaxpale._data.prepared import Layout
from jaxpale._data.site import Site
from jaxpale._engine.devices import is_traced, to_host
from jaxpale._engine.ops import Array, namespace, pytree, static
from jaxpale._engine.protocol import Cost
from jaxpale._engine.sorting import group_by, shuffled, sort_by, sort_in_groups
from jaxpale._paths.guide_effects import GuideEffects
from jaxpale._plans.scores import ScoredTable


class Clues(NamedTuple):
    """What may tell a rule which step continues which. Each is None unless a rule needs it."""

    table: ScoredTable | None
    guides: GuideEffects | None


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class PathRule(abc.ABC):
    """A rule needs only a `name` and `steps`. It is a pytree, so it can hold arrays as fields.

    `fix` and `steps` may be compiled, so they must depend on their arguments alone.
    """

    name: ClassVar[str]
    default_center: ClassVar[str] = "optimal"  # the paper's
    needs_scores: ClassVar[bool] = False  # of all columns
    needs_guides: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        pytree(cls)

    def center(self, asked_for: str | None) -> str:
        return asked_for or self.default_center

    def check(self, layout: Layout) -> None:
        """Refuse a table that the rule cannot serve, before the model is called."""
        return

    def for_table(self, site: Site) -> "PathRule":
        """The rule with what it works out once for all features."""
        return self

    def cost(self, layout: Layout, shape: Shape, outputs: int) -> Cost:
        return Cost()

    def fix(self, local: LocalEffects, feature: Feature, clues: Clues) -> PyTree:
        """For one output, what it holds fixed when the bootstrap reweights the rows."""
        return None

    @abc.abstractmethod
    def steps(self, local: LocalEffects, feature: Feature, fixed: PyTree) -> Steps:
        """For one output, and for each of the weightings that `local` has."""

    def drawn(
        self, gaps: Float[Array, "outputs paths edges"], layout: Layout, shape: Shape
    ) -> Array:
        """The paths that a result keeps, from how far those of `steps` lie from the curve."""
        return gaps[:, : shape.paths]


class Quantile(PathRule):
    """QPALE: path l takes the l-th lowest slab of every bin. No order gives a larger total."""

    name = "quantile"

    def fix(self, local: LocalEffects, feature: Feature, clues: Clues) -> Int[Array, " members"]:
        return sort_in_groups(local.values, local.members.bin, local.members.bins)

    def steps(self, local: LocalEffects, feature: Feature, fixed: PyTree) -> Steps:
        return slab_steps(local, feature, fixed)


class Custom(PathRule):
    """SPALE: the members are in the order of the scores that `scorer(X, column)` gives."""

    name = "custom"
    scorer: Callable[[Any, int], Any] | None = static()
    scores: Real[Array, "features rows"] | None = None

    def for_table(self, site: Site) -> PathRule:
        data, traced = site.table, site.is_traced
        layout, original = data.layout, data.original
        first_columns = layout.variables.first_columns
        if original is not None and not (traced and layout.library is None):
            table = original.source.copy().native
        else:
            assert layout.packing is not None and data.x is not None
            table = layout.packing.unpack(site.engine.place(data.x))
        assert self.scorer is not None
        scores = [
            _checked(self.scorer(table, first_columns[variable]), name, layout.rows, traced)
            for name, variable in zip(layout.features, layout.explained, strict=True)
        ]
        # Compiled code is kept for as long as the process lives, and must not hold the function.
        return Custom(None, jnp.array(scores, float) if is_traced(scores) else np.stack(scores))

    def fix(self, local: LocalEffects, feature: Feature, clues: Clues) -> Int[Array, " members"]:
        assert self.scores is not None
        members, scores = local.members, self.scores[feature.index]
        rows = sort_by(namespace(scores).asarray(shuffled(len(scores))), scores)
        return group_by(members.like_rows(rows), members.bin, members.bins)

    def steps(self, local: LocalEffects, feature: Feature, fixed: PyTree) -> Steps:
        return slab_steps(local, feature, fixed)


def _checked(scores: Any, name: object, rows: int, traced: bool) -> Array:
    if is_traced(scores) and not traced:
        raise TypeError(
            "The function in paths returned traced scores, but the model and data are not "
            "traced. Put the call to jaxpale under jax.jit, inside the vmap or grad."
        )
    scores = scores if is_traced(scores) else to_host(scores)
    if scores.shape != (rows,):
        raise ValueError(
            f"The function in paths returned shape {scores.shape} for {name!r}. It must return "
            f"one score for each row: ({rows},)."
        )
    # Ranks, which JAX's precision cannot merge.
    return scores if is_traced(scores) else np.unique(scores, return_inverse=True)[1].astype("i4")
