"""The main importance of groups of features."""

from jaxtyping import Float, Int

from jaxpale._ale import bootstrap
from jaxpale._ale.bins import Bins, at_rows, weight_or_ones
from jaxpale._ale.moments import weighted_moments
from jaxpale._engine import control
from jaxpale._engine.arrays import (
    Array,
    add_into,
    counting,
    namespace,
    root,
    unit_of,
)


def group_importance(
    groups: int,
    within_bin: str,
    entries: Int[Array, "entries 2"],
    curves: Float[Array, "features edges outputs"],
    curve_replicates: Float[Array, "features replicates edges outputs"] | None,
    bins: Bins,
    weight: Array | None,
    draws: bootstrap.Draws | None,
) -> tuple[Float[Array, "groups outputs"], Float[Array, "groups outputs"] | None]:
    """The root of Var_i(sum over a group's features of their main effects), and its standard error.

    Each row of `entries` is a group and one of its features.
    """
    xp, weight = namespace(curves), weight_or_ones(weight, bins, curves)

    def roots(weight: Array, curves: Array) -> Array:
        def add(sums: Array, entry: Array) -> Array:
            values = at_rows(curves[entry[1]], control.entry(bins, entry[1]), within_bin)
            return add_into(sums, entry[0], values)

        def spread(values: Array) -> Array:
            unit = unit_of(values, 0)
            return unit * root(weighted_moments(values / unit[None], weight)[1])

        zeros = xp.zeros((groups, len(weight), curves.shape[-1]), curves.dtype)
        return control.for_each(spread, control.fold(add, zeros, entries))

    if draws is None or curve_replicates is None:
        return roots(weight, curves), None
    given = control.without_gradient(curve_replicates.swapaxes(0, 1))

    def replicate(item: tuple[Array, Array]) -> Array:
        drawn = draws.of_replicate(item[0], len(weight))
        return roots(weight * drawn.astype(weight.dtype), item[1])

    replicates = control.for_each(replicate, (counting(len(given), curves), given))
    return roots(weight, curves), bootstrap.deviation(replicates)
