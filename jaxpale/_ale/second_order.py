"""What main effects and the surfaces of all pairs explain together."""

import functools
from typing import NamedTuple

from jaxtyping import Float

from jaxpale._ale.bins import Bins, Shape, at_rows, select, weight_or_ones
from jaxpale._ale.moments import weighted_moments
from jaxpale._ale.pairs import PairSummary, surface_at_rows
from jaxpale._engine import control
from jaxpale._engine.arrays import (
    Array,
    add_into,
    counting,
    namespace,
    put_into,
    ratio,
    root,
    take,
    unit_of,
)

PairShapes = tuple[Shape, Shape]
Sums = tuple[Array, Array]  # by feature its terms, and what all terms leave of the prediction


class Explained(NamedTuple):
    """Every array has its outputs last."""

    pair_variance: Array
    pairs: Array
    second_order_variance: Array
    second_order: Array
    r2: Array
    main_at_edges: Array  # each feature's main effect at its pair edges


def add_up(
    shapes: tuple[PairShapes, ...],
    within_bin: str,
    curves: Float[Array, "features edges outputs"],
    pairs: list[tuple[Array, PairSummary]],
    centred: Float[Array, "rows outputs"],
    fine: Bins,
    coarse: Bins,
    weight: Array | None,
) -> Explained:
    """Sum main effects and surfaces row by row. `pairs` has jobs and summaries for each shape.

    second order of j = Var_i(main effect of j + surfaces of j's pairs)
    R² = 1 - Var_i(f - all main effects - all surfaces) / Var_i(f)
    """
    xp, weight = namespace(curves), weight_or_ones(weight, fine, curves)
    centred, feature = centred.astype(curves.dtype), counting(len(curves), curves)
    own = control.for_each(lambda item: at_rows(item[0], item[1], within_bin), (curves, fine))
    sums = own, centred - own.sum(0)
    unknown = xp.full((len(curves), len(curves), curves.shape[-1]), xp.nan, curves.dtype)
    variances = roots = put_into(unknown, (feature, feature), 0)
    for both, (jobs, summary) in zip(shapes, pairs, strict=True):
        add = functools.partial(_add_surface, coarse, both, within_bin)
        sums = control.fold(add, sums, (jobs, summary.surface))
        for cell in (jobs[:, 0], jobs[:, 1]), (jobs[:, 1], jobs[:, 0]):
            variances = put_into(variances, cell, summary.variance)
            roots = put_into(roots, cell, summary.root)

    def spread(values: Array) -> Array:
        unit = unit_of(values, 0)
        return unit * root(weighted_moments(values / unit[None], weight)[1])

    def at_pair_edges(item: tuple[Array, Bins, Array]) -> Array:
        curve, bins, donor = item
        donors = bins._replace(bin=take(bins.bin, donor), position=take(bins.position, donor))
        return at_rows(curve, donors, "linear")

    second_order, unexplained = control.for_each(spread, sums[0]), spread(sums[1])
    r2 = 1 - ratio(unexplained, spread(centred)) ** 2 + 0 * unexplained
    main = control.for_each(at_pair_edges, (curves, fine, coarse.donor))
    return Explained(variances, roots, second_order**2, second_order, r2, main)


def _add_surface(
    bins: Bins, shapes: PairShapes, within_bin: str, sums: Sums, item: tuple[Array, Array]
) -> Sums:
    (by_feature, residual), (job, surface) = sums, item
    pair = select(bins, job[0], shapes[0]), select(bins, job[1], shapes[1])
    value = surface_at_rows(surface, pair, within_bin)
    return add_into(add_into(by_feature, job[0], value), job[1], value), residual - value
