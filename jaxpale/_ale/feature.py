"""One feature, from its local effects to its curve, main importance and totals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxpale._ale import bootstrap, sorting, variance
from jaxpale._ale.arrays import accumulate, root, sum_by, take
from jaxpale._ale.bins import Bins, Members, Shape, members_of, positions, row_bins
from jaxpale._ale.candidates import Candidates, shortlist
from jaxpale._ale.slabs import slab_means
from jaxpale._ale.tree import connected_order

TOTAL_PREFERENCE = ("connected", "quantile", "custom")
ORDER = "jaxpale order"  # what a backward pass keeps, so as not to grow the tree twice


class Plan(NamedTuple):
    """The static choices of a run."""

    rules: tuple[str, ...]
    within_bin: str
    center: str
    replicates: int
    keep_paths: bool


class Shared(NamedTuple):
    """The arrays that all features of a run share."""

    weight: Array | None
    candidates: Candidates | None
    key: Array | None  # as raw data, which can cross between processes


class Estimate(NamedTuple):
    variance: dict[str, Array]  # "main", each rule, and "interaction" if there is a rule
    curve: Array
    paths: dict[str, Array]


class Summary(NamedTuple):
    """What is kept of a feature. Arrays that have an axis of outputs have it last."""

    variance: dict[str, Array]
    root: dict[str, Array]
    stderr: dict[str, Array]  # of the roots, and of "curve"; empty without a bootstrap
    curve: Array
    paths: dict[str, Array]
    counts: Array  # rows by level, or by bin with a 0 at the end
    finite: Array


def summarise(
    effects: Float[Array, "steps rows outputs"],
    bins: Bins,
    scores: Array | None,
    shared: Shared,
    shape: Shape,
    plan: Plan,
) -> Summary:
    dtype = effects.dtype
    weighted = shared.weight is not None
    weight = jnp.ones_like(bins.bin, dtype) if shared.weight is None else shared.weight
    weight = weight.astype(dtype)
    bins = bins._replace(position=bins.position.astype(dtype))
    members = members_of(bins, shape, weight)
    by_bin = members.grouped(jnp.arange(len(members.bin), dtype=jnp.int32))

    effects = jnp.where(
        (members.bin < shape.bins)[None], effects.reshape(len(members.bin), -1).T, 0
    )
    finite = jnp.isfinite(effects).all(1) & bins.usable
    effects = jnp.where(finite[:, None] & (bins.n_bins > 0), effects, 0)

    def one_output(effect: Array) -> Any:
        fixed = lax.stop_gradient(effect)
        orders = {
            rule: _order(rule, fixed, members, by_bin, bins, scores, shared, shape, plan)
            for rule in plan.rules
        }
        estimate = _estimate(effect, orders, members, bins, shape, plan, weighted)

        def replicate(weight: Array) -> dict[str, Array]:
            again = members._replace(weight=jnp.tile(weight, shape.visits - 1))
            found = _estimate(fixed, orders, again, bins, shape, plan, weighted=True)
            return {**jax.tree.map(root, found.variance), "curve": found.curve}

        stderr = {}
        if shared.key is not None:
            key = jax.random.wrap_key_data(shared.key)
            stderr = bootstrap.standard_errors(replicate, weight, key, plan.replicates)
        paths = estimate.paths if plan.keep_paths else {}
        return (
            estimate.variance,
            jax.tree.map(root, estimate.variance),
            stderr,
            estimate.curve,
            paths,
        )

    def outputs_last(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, 0, -1)
        return jnp.where(finite.reshape((1,) * (leaf.ndim - 1) + (-1,)), leaf, jnp.nan)

    variances, roots, stderr, curve, paths = jax.tree.map(
        outputs_last, lax.map(one_output, effects)
    )
    return Summary(
        variances, roots, stderr, curve, paths, _counts(bins, shape, weight), finite.all()
    )


def _order(
    rule: str,
    effect: Array,
    members: Members,
    by_bin: Array,
    bins: Bins,
    scores: Array | None,
    shared: Shared,
    shape: Shape,
    plan: Plan,
) -> Array:
    """The members, bin by bin, in the order that a path rule gives them."""
    unsorted = jnp.arange(len(effect), dtype=jnp.int32)

    def by_rule() -> Array:
        if rule == "quantile":
            return members.grouped(sorting.sort(unsorted, effect))
        if rule == "custom":
            assert scores is not None
            rows = sorting.sort(jnp.asarray(sorting.shuffled(len(scores)), jnp.int32), scores)
            return members.grouped(take(unsorted.reshape(-1, len(rows)).T, rows).ravel())
        assert shared.candidates is not None
        residual = members.centred(effect)
        others = shortlist(bins.variable, residual, members, by_bin, shared.candidates)
        weighted = shared.weight is not None
        return connected_order(
            residual, members, by_bin, others, bins.n_paths, shape.paths, weighted
        )

    if plan.keep_paths:
        return checkpoint_name(by_rule(), ORDER)
    # With one bin every order gives the same total.
    order = lax.cond(bins.n_bins > 1, by_rule, lambda: by_bin)
    return checkpoint_name(order, ORDER)


def _estimate(
    effect: Array,
    orders: dict[str, Array],
    members: Members,
    bins: Bins,
    shape: Shape,
    plan: Plan,
    weighted: bool,
) -> Estimate:
    position, weight = positions(bins, plan.within_bin), members.weight[: len(bins.bin)]
    rows = variance.occupancy(row_bins(bins, shape), position, weight, shape.bins)
    curves, (main,) = variance.centred_curves(members.means(effect)[:, None], rows)
    found = Estimate({"main": main}, curves[:, 0], {})
    if not orders:
        return found

    residual = members.centred(effect)
    bin_variance = members.means(residual**2)
    in_use = jnp.arange(shape.paths, dtype=jnp.int32) < bins.n_paths
    is_edge = jnp.arange(shape.bins + 1, dtype=jnp.int32) <= bins.n_bins

    def total(order: Array) -> tuple[Array, Array]:
        slabs = slab_means(residual, order, members, bins.n_paths, shape.paths, weighted)
        excess = variance.excess_by_pin(slabs, in_use, bin_variance, rows)
        pin = jnp.argmin(jnp.where(is_edge, excess, jnp.inf)).astype(jnp.int32)
        if plan.center == "mean":
            pin = jnp.where(bins.categorical, pin, bins.mean_edge)
        deviation = accumulate(slabs)
        return excess[pin], (curves + deviation - deviation[pin][None]).T

    # A loop, so that the rules share one compiled body.
    excess, paths = lax.map(total, jnp.stack(list(orders.values())))
    for index, rule in enumerate(orders):
        found.variance[rule], found.paths[rule] = main + excess[index], paths[index]
    preferred = next(rule for rule in TOTAL_PREFERENCE if rule in orders)
    found.variance["interaction"] = excess[list(orders).index(preferred)]
    return found


def _counts(bins: Bins, shape: Shape, weight: Array) -> Array:
    level = bins.bin + jnp.where(bins.categorical, bins.position.astype(jnp.int32), 0)
    return sum_by(jnp.where(bins.bin < 0, shape.bins + 1, level), weight, shape.bins + 1)
