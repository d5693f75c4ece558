"""Sums of curves and surfaces, row by row: groups of features, second-order importance and R²."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale import bootstrap, mean_and_deviation, norm, safe_divide
from jaxpale._ale.bins import Features, Shape
from jaxpale._ale.pairs import Pairs, PairShape, PairSummary, surface_at_rows
from jaxpale._engine.ops import Array, add_at, fold, for_each, namespace, set_at, stop_gradient

Curves = Float[Array, "features outputs edges"]


def main_effect_at_rows(features: Features, curves: Array, index: Array | int) -> Array:
    shape = Shape(curves.shape[-1] - 1, paths=1, visits=2, intended=1)
    return features.job(index, shape).at_rows(curves[index])


def group_main_importance(
    features: Features,
    curves: Curves,
    entries: Int[Array, "entries 2"],
    weight: Float[Array, " rows"] | None,
    groups: int,
) -> Float[Array, "groups outputs"]:
    """The root of Var_i(sum of a group's main effects). An entry is a group and one feature."""

    def add(sums: Array, turn: Array) -> Array:
        group, feature = entries[turn]
        return add_at(sums, group, main_effect_at_rows(features, curves, feature))

    zeros = namespace(curves).zeros((groups, curves.shape[1], features.bins.bin.shape[1]))
    return mean_and_deviation(fold(add, zeros, len(entries)), weight)[1]


def group_errors(
    features: Features,
    replicates: Float[Array, "features outputs replicates edges"],
    entries: Int[Array, "entries 2"],
    draws: bootstrap.Draws,
    groups: int,
) -> tuple[Float[Array, "groups outputs"], Float[Array, " groups"]]:
    """Its standard error for each output, and for all together."""
    xp, replicates = namespace(replicates), stop_gradient(replicates)

    def of_batch(batch: Array) -> Array:
        def one(job: tuple[Array, Array]) -> Array:
            return group_main_importance(
                features, replicates[:, :, job[0]], entries, job[1], groups
            )

        numbers = xp.minimum(draws.numbers(batch), draws.replicates - 1)
        return for_each(one, (numbers, draws.weights(batch)))

    roots = for_each(of_batch, xp.arange(draws.batches))
    roots = roots.reshape(-1, *roots.shape[2:])[: draws.replicates]
    return bootstrap.deviation(roots), bootstrap.deviation(norm(roots))


class SecondOrder(NamedTuple):
    pairs: Float[Array, "outputs features features"]  # NaN where not computed
    stderr: Float[Array, "outputs features features"] | None
    second_order: Float[Array, "outputs features"]
    r2: Float[Array, " outputs"]
    main_r2: Float[Array, " outputs"]  # from main effects alone
    main_at_edges: Float[Array, "outputs features pair_edges"]


def second_order(
    features: Features,
    curves: Curves,
    pairs: Pairs,
    blocks: list[tuple[Int[Array, " _"], PairSummary]],
    predicted: Float[Array, "outputs rows"],
    shapes: tuple[PairShape, ...],
) -> SecondOrder:
    """From the stacked summaries of the pairs of each shape:

    second order of j = Var_i(main effect of j + surfaces of j's pairs)
    R² = 1 - Var_i(f - all main effects - all surfaces) / Var_i(f)
    """
    xp, count, weight = namespace(curves), len(curves), features.weight
    each = xp.arange(count)
    by_feature = for_each(lambda index: main_effect_at_rows(features, curves, index), each)
    centred = predicted - mean_and_deviation(predicted, weight)[0][:, None]
    beyond_main = centred - by_feature.sum(0)
    sums = by_feature, beyond_main
    matrix = set_at(xp.full((count, count, len(predicted)), np.nan), (each, each), 0)
    errors = matrix if all(summary.stderr is not None for _, summary in blocks) and blocks else None
    for shape, (jobs, summary) in zip(shapes, blocks, strict=True):
        sums = _with_surfaces(sums, pairs, jobs, shape, summary.surface)
        for place in tuple(pairs.index[jobs].T), tuple(pairs.index[jobs].T[::-1]):
            matrix = set_at(matrix, place, summary.root)
            errors = None if errors is None else set_at(errors, place, summary.stderr)

    def deviation(values: Array) -> Array:
        return mean_and_deviation(values, weight)[1]

    def at_pair_edges(index: Array) -> Array:
        feature = features.job(index, features.shapes[0])._replace(within_bin="linear")
        return feature.at(pairs.features.bins.donor[index]).at_rows(curves[index])

    def r_squared(remainder: Array) -> Array:
        left = deviation(remainder)
        return 1 - safe_divide(left, deviation(centred)) ** 2 + 0 * left  # NaN if it is

    return SecondOrder(
        pairs=xp.moveaxis(matrix, -1, 0),
        stderr=None if errors is None else xp.moveaxis(errors, -1, 0),
        second_order=for_each(deviation, sums[0]).T,
        r2=r_squared(sums[1]),
        main_r2=r_squared(beyond_main),
        main_at_edges=for_each(at_pair_edges, each).swapaxes(0, 1),
    )


def _with_surfaces(
    sums: tuple[Array, Array], pairs: Pairs, jobs: Array, shape: PairShape, surfaces: Array
) -> tuple[Array, Array]:
    """Add each surface to the sums of its two features, and take it from the remainder."""

    def add(sums: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
        first, second = pair = pairs.job(jobs[turn], shape)
        value = surface_at_rows(surfaces[turn], pair)
        return add_at(add_at(sums[0], first.index, value), second.index, value), sums[1] - value

    return fold(add, sums, len(jobs))
