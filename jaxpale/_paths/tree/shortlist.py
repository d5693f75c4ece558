"""The columns that a tree may split on, each as an order of the rows."""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxpale._ale.bins import Members
from jaxpale._ale.feature import LocalEffects
from jaxpale._ale.partners import Partners, short_ranks
from jaxpale._engine import control, sorting, tuning
from jaxpale._engine.arrays import (
    Array,
    as_index,
    counting,
    namespace,
    product,
    put_into,
    ratio,
    sum_by,
    take,
)

MOST = 32


class Shortlist(NamedTuple):
    """The candidates that one tree scores."""

    order: Int[Array, "candidates rows"]
    allowed: Bool[Array, " candidates"]


def is_wide(variables: int) -> bool:
    """Whether a tree has more candidates than it scores."""
    return variables - 1 > MOST


def choose(effects: LocalEffects) -> Shortlist:
    """All other variables, or in a wide table the most promising of them."""
    residual, members, partners = effects.residual, effects.members, effects.table.partners
    assert partners is not None
    xp, order, rank = namespace(residual), partners.order, partners.rank
    if len(partners.unordered):
        ranked = _rank_levels(residual, members, partners)
        order = put_into(order, partners.unordered, ranked)
        if is_wide(len(order)):
            ranks = control.for_each(short_ranks, ranked).T
            rank = put_into(rank, (slice(None), partners.unordered), ranks)
    others = counting(len(order) - 1, residual)
    others = others + as_index(others >= effects.bins.variable)
    if is_wide(len(order)):
        explained = _explained_by_rank(rank, effects)
        score = take(xp.where(partners.allowed, explained, -1), others)
        best = np.argsort(-score, stable=True)[:MOST] if xp is np else lax.top_k(score, MOST)[1]
        others = xp.sort(take(others, best))
    return Shortlist(take(order, others), take(partners.allowed, others))


def _rank_levels(residual: Array, members: Members, partners: Partners) -> Array:
    """Order each unordered column's rows by the mean residual of their level."""
    xp, rows, weight = namespace(residual), partners.order.shape[1], members.counted_weight
    per_row = xp.stack([weight * residual, weight]).reshape(2, -1, rows).sum(1).T

    def reorder(column: tuple[Array, Array]) -> Array:
        variable, level = column[0], as_index(column[1])
        sums = sum_by(level, per_row, partners.levels)
        rank = xp.argsort(xp.argsort(ratio(sums[:, 0], sums[:, 1]), stable=True))
        key = take(as_index(rank), level)
        first = sorting.first_slots(key, partners.levels)
        return sorting.group(take(partners.order, variable)[None], key, first)[0]

    return control.for_each(reorder, (partners.unordered, partners.level))


def _explained_by_rank(rank: Array, effects: LocalEffects) -> Array:
    """How much of the residuals, and of their size, a parabola in each column's rank explains.

    Their size finds columns that act only together with another. The fits are made in K equal
    runs of the members, bin by bin, so that they are matrix products.
    """
    residual, members, by_bin = effects.residual, effects.members, effects.by_bin
    xp, runs, rows = namespace(residual), effects.shape.intended, len(rank)
    padding = -len(by_bin) % runs
    member = xp.pad(by_bin, (0, padding)).reshape(runs, -1)
    weight = xp.pad(take(members.counted_weight, by_bin), (0, padding)).reshape(runs, 1, -1)
    share = ratio(weight, weight.sum(2, keepdims=True))
    signals = xp.stack([take(residual, member), xp.abs(take(residual, member))], axis=1)
    signals -= product(signals, share.swapaxes(1, 2))

    def moments(some: tuple[Array, Array]) -> tuple[Array, Array]:
        # Ranks count from that of the run's first member, so that little precision is lost.
        row, factors = some
        place = take(rank, row).astype(residual.dtype)
        place -= take(rank, row[:, :1]).astype(residual.dtype)
        return product(factors, place), product(factors, place**2)

    by_run = member % rows, xp.concatenate([share, share * signals], axis=1)
    at_once = max(tuning.current().batch_cells // (member.shape[1] * rank.shape[1]), 1)
    linear, squared = control.in_batches(moments, by_run, at_once)
    mean, trend = linear[:, :1], linear[:, 1:]
    spread = xp.maximum(squared[:, :1] - mean**2, 0)
    straight = ratio(trend**2, spread)
    # The square of a centred uniform variable has 0.8 times its variance squared as variance.
    bent = ratio(squared[:, 1:] - 2 * mean * trend, spread) ** 2 / 0.8
    # Cuts are scored by a trend in the residuals themselves, so the other terms count for less.
    explained = straight[:, :1] + (straight[:, 1:] + bent.sum(1, keepdims=True)) / 4
    return (weight.sum(2, keepdims=True) * explained).sum((0, 1))
