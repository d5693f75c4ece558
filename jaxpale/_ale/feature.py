"""One feature, from its local effects to its curve, main importance and totals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int, PyTree

from jaxpale._ale import bootstrap
from jaxpale._ale.bins import Bins, Members, Shape, counts_of
from jaxpale._ale.estimate import Estimator, Order, Population
from jaxpale._ale.partners import Partners
from jaxpale._engine import control, sorting
from jaxpale._engine.arrays import Array, counting, namespace, norm, or_zero, root, unit_of, widened


class Table(NamedTuple):
    """The arrays that all features of a run share."""

    bins: Bins
    partners: Partners | None
    weight: Array | None


@dataclasses.dataclass(frozen=True)
class LocalEffects:
    """What a path rule sees of one feature and one output. It carries no gradient."""

    values: Array  # by member
    residual: Array  # the same, less their bin's mean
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
        order = sorting.sort_in_groups(self.values, self.members.bin, self.members.first)
        return control.kept_for_gradient(order)


Ordering = Callable[[LocalEffects, PyTree], Order]


class Plan(NamedTuple):
    """The static choices of a run."""

    orderings: tuple[tuple[str, Ordering], ...] = ()
    within_bin: str = "linear"
    center: str = "optimal"
    keep_paths: bool = False
    keep_replicates: bool = False
    keep_effects: bool = False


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
    xp = namespace(effects)
    population = Population.of(bins, shape, table.weight, plan.within_bin, effects.dtype)
    members = population.members
    effects, is_member = effects.reshape(len(members.bin), -1).T, (members.bin < shape.bins)[None]
    finite = (xp.isfinite(effects) | ~is_member).all(1) & bins.usable
    effects = xp.where(is_member & (finite & (bins.n_bins > 0))[:, None], effects, 0)

    def is_needed(part: str) -> bool:
        """Whether a part's replicates serve a standard error of groups, or over all outputs."""
        return plan.keep_replicates if part == "curve" else len(effects) > 1

    def one_output(item: tuple[Array, Array]) -> PyTree:
        unit = unit_of(item[0])
        effect = item[0] / unit
        means = members.exact_means(effect)
        residual = effect - or_zero(means, members.bin)
        values, fixed_means, fixed_residual = control.without_gradient((effect, means, residual))
        fixed = LocalEffects(
            values, fixed_residual, item[1], members, bins, shape, table, plan.keep_paths
        )
        orders = {
            name: ordering(fixed, own)
            for (name, ordering), own in zip(plan.orderings, evidence, strict=True)
        }
        estimator = Estimator(orders, bins, shape, plan.center, plan.keep_paths)
        estimate = estimator(means, residual, population)

        def replicates(weight: Array) -> dict[str, Array]:
            drawn = population.reweighted(weight)
            shift = drawn.members.means(fixed_residual)
            rest = fixed_residual[:, None] - or_zero(shift, members.bin)
            again = estimator._replace(keep_paths=False)
            return again(fixed_means[:, None] + shift, rest, drawn).roots_and_curve

        errors: PyTree = {}, {}
        if draws is not None:
            centre = control.without_gradient(estimate.roots_and_curve)
            weight = population.rows.weight
            errors = bootstrap.standard_errors(replicates, centre, weight, draws, is_needed)
        paths = estimate.paths if plan.keep_paths else {}
        linear = jax.tree.map(root, estimate.variance), estimate.curve, paths, errors
        variances = jax.tree.map(lambda variance: variance * unit * unit, estimate.variance)
        return variances, jax.tree.map(lambda values: values * unit, linear)

    def outputs_last(leaf: Array) -> Array:
        leaf = leaf.transpose(*range(1, leaf.ndim), 0)
        return xp.where(finite.reshape((1,) * (leaf.ndim - 1) + (-1,)), leaf, xp.nan)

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
        counts=counts_of(bins, population.rows),
        finite=finite.all(),
        effects=effects.T if plan.keep_effects else None,
    )
