"""Local effects: which rows the model is asked about, and the differences of its answers."""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale.bins import Bins, Shape
from jaxpale._engine.arrays import Array, namespace, take, take_at


def passes_of(shapes: tuple[Shape, ...]) -> int:
    """The passes over the table that a feature, or a pair, of these shapes takes."""
    return math.prod(shape.visits for shape in shapes)


def moves_to_edges(
    bins: Bins, jobs: Int[Array, "jobs moved"], shapes: tuple[Shape, ...]
) -> tuple[Int[Array, "passes moved"], Int[Array, "passes moved rows"]]:
    """For every pass, the variables that move and the rows that they take their values from.

    A job is one feature, or two. Its passes put each row at every corner of its bin or cell.
    """
    xp = namespace(bins.bin, jobs)
    lowest = xp.stack(
        [_lowest_edge(bins, jobs[:, axis], shape) for axis, shape in enumerate(shapes)], axis=1
    )
    # By job, pass, moved variable and row.
    corners = np.array(list(np.ndindex(*(shape.visits for shape in shapes))), np.int32)
    feature = jobs[:, None, :, None]
    edge = xp.clip(lowest[:, None] + corners[None, :, :, None], 0, take(bins.n_bins, feature))
    donors = take_at(bins.donor, feature, edge)
    if xp is np:  # a row that is at the edge already says so, which can save its prediction
        bin, position = take(bins.bin, jobs), take(bins.position, jobs)
        at_top = position == 1
        stays = (edge == (bin + at_top)[:, None]) & (at_top | (position == 0))[:, None]
        donors = np.where(stays, np.arange(donors.shape[-1], dtype=donors.dtype), donors)
    variables = xp.repeat(take(bins.variable, jobs), len(corners), axis=0)
    return variables, donors.reshape(-1, *donors.shape[2:])


def _lowest_edge(bins: Bins, features: Array, shape: Shape) -> Int[Array, "jobs rows"]:
    bin = take(bins.bin, features).astype(np.int32)
    return bin if shape.visits == 2 else bin + take(bins.position, features).astype(np.int32) - 1


def central_differences(
    predictions: Float[Array, "passes rows outputs"], shapes: tuple[Shape, ...]
) -> Float[Array, "jobs *steps rows outputs"]:
    """e_ik = f(i; z_k) - f(i; z_{k-1}). For a pair, the same again along the second feature."""
    xp = namespace(predictions)
    effects = predictions.reshape(-1, *(shape.visits for shape in shapes), *predictions.shape[1:])
    for axis in range(len(shapes)):
        effects = xp.diff(effects, axis=1 + axis)
    return effects
