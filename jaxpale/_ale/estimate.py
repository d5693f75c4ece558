"""From a feature's local effects and orders to its variances, for a weighting of the rows."""

from typing import NamedTuple

from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxpale._ale import variance
from jaxpale._ale.bins import Bins, Members, Shape, members_of, positions, rows_as_members
from jaxpale._ale.slabs import Cuts, slab_means, sums_to_cuts, widths
from jaxpale._engine import control
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    along,
    counting,
    namespace,
    root,
    take,
    take_at,
    take_in_columns,
)

TOTAL_PREFERENCE = ("guided", "connected", "quantile", "custom")


class Order(NamedTuple):
    """A path rule's answer. Path l takes slab l, unless `slab` says otherwise."""

    members: Int[Array, " members"]  # bin by bin
    slab: Int[Array, "bins paths"] | None = None


class Population(NamedTuple):
    """A feature's members and rows, with their weights."""

    members: Members
    rows: Members  # the very same, unless a row can be a member of two bins
    position: Float[Array, " rows"]
    weighted: bool

    @classmethod
    def of(
        cls, bins: Bins, shape: Shape, weight: Array | None, within_bin: str, dtype: DTypeLike
    ) -> "Population":
        members = members_of(bins, shape, weight, dtype)
        rows = members if shape.visits == 2 else rows_as_members(bins, shape, weight, dtype)
        return cls(members, rows, positions(bins, within_bin).astype(dtype), weight is not None)

    def reweighted(self, weight: Float[Array, "rows *replicates"]) -> "Population":
        members = self.members.reweighted(weight)
        rows = members if self.rows is self.members else self.rows.reweighted(weight)
        return Population(members, rows, self.position, weighted=True)


class Estimate(NamedTuple):
    variance: dict[str, Array]  # "main", each rule, and "interaction" if there is a rule
    curve: Array
    paths: dict[str, Array]

    @property
    def roots_and_curve(self) -> dict[str, Array]:
        """The parts that get a standard error."""
        return {**{name: root(own) for name, own in self.variance.items()}, "curve": self.curve}


class Estimator(NamedTuple):
    """What stays the same when the rows are reweighted."""

    orders: dict[str, Order]
    bins: Bins
    shape: Shape
    center: str
    keep_paths: bool

    def __call__(
        self,
        means: Float[Array, "bins *replicates"],
        residual: Float[Array, "members *replicates"],
        population: Population,
    ) -> Estimate:
        """main = Var_i(sum_k u_ik m_k), and for each order the least total(c), or that at the mean.

        `means` are the m_k, and `residual` is e_ik - m_k.
        """
        xp, (orders, bins, shape, center, keep_paths) = namespace(means), self
        rows = variance.occupancy(population.rows, population.position)
        curves, (main,) = variance.centred_curves(means[:, None], rows)
        estimate = Estimate({"main": main}, curves[:, 0], {})
        if not orders:
            return estimate

        bin_variance = population.members.means(residual**2)
        is_edge = along(counting(shape.bins + 1, means) <= bins.n_bins, means)

        def total(slabs: Array) -> tuple[Array, Array | None]:
            excess = variance.excess_by_pin(slabs, bins.n_paths, bin_variance, rows)
            pin = xp.argmin(xp.where(is_edge, excess, xp.inf), 0).astype(bins.mean_edge.dtype)
            if center == "mean":
                pin = xp.where(bins.categorical, pin, bins.mean_edge)
            if not keep_paths:
                return take_in_columns(excess, pin), None
            deviation = accumulate(slabs)
            return take(excess, pin), (curves + deviation - take(deviation, pin)[None]).T

        # A loop, so that rules share one compiled body.
        excess, paths = control.for_each(total, self._slabs_by_path(residual, population))
        for index, rule in enumerate(orders):
            estimate.variance[rule] = main + excess[index]
            if paths is not None:
                estimate.paths[rule] = paths[index]
        preferred = next(rule for rule in (*TOTAL_PREFERENCE, *orders) if rule in orders)
        estimate.variance["interaction"] = excess[list(orders).index(preferred)]
        return estimate

    def _slabs_by_path(
        self, residual: Array, population: Population
    ) -> Float[Array, "rules bins paths ..."]:
        """D_kl - m_k for each rule. Rules that give the very same order share its slabs."""
        xp, members = namespace(residual), population.members
        cuts = Cuts.of(members, self.bins.n_paths, self.shape.paths)
        distinct = {id(order.members): order.members for order in self.orders.values()}
        width = widths(members) if population.weighted else None
        sums = control.for_each(
            lambda order: sums_to_cuts(residual, order, members, width, cuts),
            xp.stack(list(distinct.values())),
        )
        bin = counting(self.shape.bins, residual)[:, None]

        def taken(order: Order) -> Array:
            own = slab_means(sums[list(distinct).index(id(order.members))], members, cuts.n_paths)
            return own if order.slab is None else take_at(own, bin, order.slab)

        return xp.stack([taken(order) for order in self.orders.values()])
