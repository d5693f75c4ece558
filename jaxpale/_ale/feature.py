"""One feature, from its local effects to its curve, main importance and totals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int, PyTree

from jaxpale._ale import bootstrap, variance
from jaxpale._ale.bins import Bins, Members, Shape, members_of, positions, row_bins, weight_or_ones
from jaxpale._ale.partners import Partners
from jaxpale._ale.slabs import slab_means, widths
from jaxpale._engine import control, sorting
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    as_index,
    counting,
    namespace,
    norm,
    root,
    sum_by,
    take,
    take_at,
    unit_of,
    widened,
)

TOTAL_PREFERENCE = ("guided", "connected", "quantile", "custom")


class Table(NamedTuple):
    """The arrays that all features of a run share."""

    bins: Bins
    partners: Partners | None
    weight: Array | None


@dataclasses.dataclass(frozen=True)
class LocalEffects:
    """What a path rule sees of one feature and one output. It carries no gradient."""

    values: Array  # by member
    output: Array
    members: Members
    bins: Bins
    shape: Shape
    table: Table
    keeps_paths: bool

    @functools.cached_property
    def by_bin(self) -> Int[Array, " members"]:
        return self.members.grouped(counting(len(self.values), self.values))

    @functools.cached_property
    def by_size(self) -> Int[Array, " members"]:
        """The members, bin by bin, from the lowest local effect to the highest."""
        unsorted = counting(len(self.values), self.values)
        return control.kept_for_gradient(self.members.grouped(sorting.sort(unsorted, self.values)))


class Order(NamedTuple):
    """A path rule's answer."""

    members: Int[Array, " members"]  # bin by bin
    slab: Int[Array, "bins paths"] | None = (
        None  # that each path takes; path l takes slab l if None
    )


Ordering = Callable[[LocalEffects, PyTree], Order]


class Plan(NamedTuple):
    """The static choices of a run."""

    orderings: tuple[tuple[str, Ordering], ...] = ()
    within_bin: str = "linear"
    center: str = "optimal"
    keep_paths: bool = False
    keep_replicates: bool = False
    keep_effects: bool = False


class Estimate(NamedTuple):
    variance: dict[str, Array]  # "main", each rule, and "interaction" if there is a rule
    curve: Array
    paths: dict[str, Array]


class Summary(NamedTuple):
    """What is kept of a feature. Arrays that have an axis of outputs have it last."""

    variance: dict[str, Array]
    root: dict[str, Array]
    stderr: dict[str, Array]  # of the roots, and of "curve"; empty without a bootstrap
    overall_stderr: dict[str, Array]  # of the roots over all outputs
    curve: Array
    curve_replicates: Array | None
    paths: dict[str, Array]
    counts: Array  # rows by level, or by bin with a 0 at the end
    finite: Bool[Array, ""]
    effects: Array | None  # by member


def summarise(
    effects: Float[Array, "steps rows outputs"],
    bins: Bins,
    evidence: tuple[PyTree, ...],
    table: Table,
    draws: bootstrap.Draws | None,
    shape: Shape,
    plan: Plan,
) -> Summary:
    """All that is reported of one feature. `evidence` has an entry for each path rule."""
    effects = widened(effects)
    xp, weight = namespace(effects), weight_or_ones(table.weight, bins, effects)
    bins = bins._replace(position=bins.position.astype(effects.dtype))
    members = members_of(bins, shape, weight)
    effects = xp.where((members.bin < shape.bins)[None], effects.reshape(len(members.bin), -1).T, 0)
    finite = xp.isfinite(effects).all(1) & bins.usable
    effects = xp.where(finite[:, None] & (bins.n_bins > 0), effects, 0)

    def is_needed(part: str) -> bool:
        """Whether a part's replicates serve a standard error of groups, or over all outputs."""
        return plan.keep_replicates if part == "curve" else len(effects) > 1

    def one_output(item: tuple[Array, Array]) -> PyTree:
        unit = unit_of(item[0])
        effect = item[0] / unit
        values = control.without_gradient(effect)
        fixed = LocalEffects(values, item[1], members, bins, shape, table, plan.keep_paths)
        orders = {
            name: ordering(fixed, own)
            for (name, ordering), own in zip(plan.orderings, evidence, strict=True)
        }
        estimate = _estimate(effect, orders, members, table.weight is not None, bins, shape, plan)

        def replicate(weight: Array) -> dict[str, Array]:
            reweighted = members._replace(weight=xp.tile(weight, shape.visits - 1))
            again = _estimate(fixed.values, orders, reweighted, True, bins, shape, plan)
            return {**jax.tree.map(root, again.variance), "curve": again.curve}

        errors: PyTree = {}, {}
        if draws is not None:
            errors = bootstrap.standard_errors(replicate, weight, draws, is_needed)
        paths = estimate.paths if plan.keep_paths else {}
        linear = jax.tree.map(root, estimate.variance), estimate.curve, paths, errors
        variances = jax.tree.map(lambda variance: variance * unit * unit, estimate.variance)
        return variances, jax.tree.map(lambda values: values * unit, linear)

    def outputs_last(leaf: Array) -> Array:
        return xp.where(
            finite.reshape((1,) * (leaf.ndim - 1) + (-1,)), xp.moveaxis(leaf, 0, -1), xp.nan
        )

    by_output = control.for_each(one_output, (effects, counting(len(effects), effects)))
    variances, (roots, curve, paths, (stderr, kept)) = jax.tree.map(outputs_last, by_output)
    return Summary(
        variance=variances,
        root=roots,
        stderr=stderr,
        overall_stderr={m: bootstrap.deviation(norm(kept[m])) for m in roots if m in kept},
        curve=curve,
        curve_replicates=kept.get("curve"),
        paths=paths,
        counts=counts_of(bins, shape, weight),
        finite=finite.all(),
        effects=effects.T if plan.keep_effects else None,
    )


def _estimate(
    effect: Float[Array, " members"],
    orders: dict[str, Order],
    members: Members,
    weighted: bool,
    bins: Bins,
    shape: Shape,
    plan: Plan,
) -> Estimate:
    """main = Var_i(sum_k u_ik m_k), and for each order the least total(c), or that at the mean."""
    xp, means = namespace(effect), members.means(effect)
    position, weight = positions(bins, plan.within_bin), members.weight[: len(bins.bin)]
    rows = variance.occupancy(row_bins(bins, shape), position, weight, shape.bins)
    curves, (main,) = variance.centred_curves(means[:, None], rows)
    estimate = Estimate({"main": main}, curves[:, 0], {})
    if not orders:
        return estimate

    residual = members.centred(effect, means)
    bin_variance = members.means(residual**2)
    in_use = counting(shape.paths, effect) < bins.n_paths
    is_edge = counting(shape.bins + 1, effect) <= bins.n_bins

    def total(slabs: Array) -> tuple[Array, Array | None]:
        excess = variance.excess_by_pin(slabs, in_use, bin_variance, rows)
        pin = xp.argmin(xp.where(is_edge, excess, xp.inf)).astype(bins.mean_edge.dtype)
        if plan.center == "mean":
            pin = xp.where(bins.categorical, pin, bins.mean_edge)
        if not plan.keep_paths:
            return take(excess, pin), None
        deviation = accumulate(slabs)
        return take(excess, pin), (curves + deviation - take(deviation, pin)[None]).T

    width = widths(members) if weighted else None
    slabs = _slabs_by_path(residual, list(orders.values()), members, width, bins, shape)
    excess, paths = control.for_each(total, slabs)  # a loop, so that rules share one compiled body
    for index, rule in enumerate(orders):
        estimate.variance[rule] = main + excess[index]
        if paths is not None:
            estimate.paths[rule] = paths[index]
    preferred = next(rule for rule in (*TOTAL_PREFERENCE, *orders) if rule in orders)
    estimate.variance["interaction"] = excess[list(orders).index(preferred)]
    return estimate


def _slabs_by_path(
    residual: Array,
    orders: list[Order],
    members: Members,
    width: Array | None,
    bins: Bins,
    shape: Shape,
) -> Float[Array, "rules bins paths"]:
    """D_kl - m_k for each rule. Rules that give the very same order share its slabs."""
    xp, distinct = namespace(residual), {id(order.members): order.members for order in orders}
    slabs = control.for_each(
        lambda order: slab_means(residual, order, members, width, bins.n_paths, shape.paths),
        xp.stack(list(distinct.values())),
    )
    bin = counting(shape.bins, residual)[:, None]

    def taken(order: Order) -> Array:
        own = slabs[list(distinct).index(id(order.members))]
        return own if order.slab is None else take_at(own, bin, order.slab)

    return xp.stack([taken(order) for order in orders])


def counts_of(bins: Bins, shape: Shape, weight: Float[Array, " rows"]) -> Float[Array, " edges"]:
    xp = namespace(weight)
    level = bins.bin + xp.where(bins.categorical, as_index(bins.position), 0)
    return sum_by(xp.where(bins.bin < 0, shape.bins + 1, level), weight, shape.bins + 1)
