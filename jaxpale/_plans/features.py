"""A feature's plan: the rows to ask for, and how they lie in the bins."""

from typing import Any, NamedTuple

from jaxtyping import Int, Real

from jaxpale._ale.bins import Feature, Members, Shape
from jaxpale._ale.local_effects import Occupancy, edge_donors
from jaxpale._engine.once import Kept
from jaxpale._engine.ops import Array, pytree, static
from jaxpale._engine.protocol import Cost
from jaxpale._plans.guides import Guides, fit_guides, plan_guides
from jaxpale._plans.lines import KNOTS
from jaxpale._plans.scores import SAMPLE, Sample, ScoredTable


class FeaturePlan(NamedTuple):
    donors: Int[Array, "visits rows"]  # of the edges at which each row is predicted
    members: Members
    rows: Occupancy
    counts: Real[Array, " edges"]
    guides: Guides | None


@pytree
class Planner:
    """Gives each feature's plan. One that was not kept is made by the same functions."""

    guides_all: bool = static()  # or else only the features whose curves they carry
    table: ScoredTable | None = None  # which only guides need
    sample: Sample | None = None
    fits: Kept | None = None
    plans: Kept | None = None

    def has_guides(self, shape: Shape) -> bool:
        return self.guides_all or shape.may_be_carried

    def plan(self, feature: Feature) -> FeaturePlan:
        if self.plans is not None:
            return self.plans.of(feature.index, feature.shape)
        members = feature.members()
        rows = Occupancy.of(feature, members, feature.weight)
        guides = self._guides(feature, members) if self.has_guides(feature.shape) else None
        return FeaturePlan(edge_donors(feature), members, rows, feature.counts(), guides)

    def fit(self, feature: Feature) -> Any:
        """None for a feature that has no guides."""
        if not self.has_guides(feature.shape):
            return None
        assert self.table is not None and self.sample is not None
        return fit_guides(feature, self.table, self.sample)

    def _guides(self, feature: Feature, members: Members) -> Guides:
        assert self.table is not None
        fit = self.fit(feature) if self.fits is None else self.fits.of(feature.index, feature.shape)
        guides = plan_guides(fit, feature, members, self.table.scores)
        if self.guides_all or guides.carrying is None:
            return guides
        needed = guides.rows.needed & guides.carrying.is_carried
        return guides._replace(rows=guides.rows._replace(needed=needed))

    def size_of_a_fit(self, shape: Shape, rows: int, variables: int) -> int:
        """In numbers, at most."""
        by_window = shape.guides * shape.most_windows(rows)
        return variables * (by_window + 2 * len(KNOTS)) if self.has_guides(shape) else 0

    def size_of_a_plan(self, shape: Shape, rows: int, variables: int) -> int:
        of_guides = (variables + 8) * shape.guides * shape.bins if self.has_guides(shape) else 0
        return 3 * shape.visits * rows + of_guides

    def cost_of_guides(self, shape: Shape, rows: int, variables: int, outputs: int) -> Cost:
        if not self.has_guides(shape):
            return Cost()
        asked = 2 * shape.guides * shape.bins
        by_column = 24 * min(rows, SAMPLE) + 12 * asked
        return Cost((asked,), by_column * variables + 48 * outputs * asked)
