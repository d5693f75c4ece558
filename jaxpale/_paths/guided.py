"""Guided paths: the model itself says which slab of one bin continues which slab of the next.

Guides only give an order. Every number in the total is still a local effect of real rows, so it
lies between the main effect and the quantile total whatever they do.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpale import _checks
from jaxpale._ale.bins import Shape, select
from jaxpale._ale.estimate import Order
from jaxpale._ale.feature import LocalEffects, Table
from jaxpale._data.prepared import Layout, table_of
from jaxpale._engine import control, sorting
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    as_index,
    counting,
    namespace,
    put,
    take,
    take_at,
)
from jaxpale._engine.executors import Stage
from jaxpale._engine.later import Later, now, when_ready
from jaxpale._engine.placement import Team, to_host
from jaxpale._models.predictor import Mixtures, Model, ModelFailure, Run
from jaxpale._paths.guides import SAMPLE, guide_count, most_guides, most_windows, place_guides
from jaxpale._paths.rule import Gatherer, PathRule


class GuideEffects(NamedTuple):
    effects: Float[Array, "outputs bins guides"]
    rounding: Float[Array, " outputs"]  # effects this close to each other tie


def _stops(shape: Shape) -> int:
    """A guide stops at each edge of each window: neighbouring bins share theirs."""
    return shape.bins + most_windows(shape)


class Guided(PathRule):
    name = "guided"
    follows_partners = True

    def model_rows(self, layout: Layout, shape: Shape) -> int:
        return most_guides(shape) * _stops(shape)

    def scratch(self, layout: Layout, shape: Shape) -> int:
        by_variable = 12 * min(2 * layout.rows, SAMPLE) + 24 * most_windows(shape) * most_guides(
            shape
        )
        return by_variable * len(layout.variables.of_column)

    def gatherer(self, run: Run, shape: Shape, size: int) -> Gatherer:
        eps = float(jnp.finfo(run.facts.coarsest if run.facts.coarsest.itemsize >= 4 else "f4").eps)
        rows = self.model_rows(run.data.layout, shape)
        ask = run.predictor.bind(Stage(_guide_effects, shape, eps), size, rows)

        def gather(block: Array) -> GuideEffects | Later[GuideEffects]:
            stage = Stage(_journeys, shape, run.executor.team)
            journeys, lower = run.executor.call(stage, table_of(run.data), block)
            try:
                return ask(journeys, lower)
            except ModelFailure:
                names = [run.data.features[feature] for feature in block[:, 0]]
                return _one_by_one(ask, journeys, lower, names)

        return gather

    @staticmethod
    def order(effects: LocalEffects, evidence: GuideEffects) -> Order:
        """Path l follows guide floor(l G / L). The path of rank r takes quantile slab r."""
        xp, shape, paths = namespace(effects.values), effects.shape, effects.bins.n_paths
        count, guide = (
            guide_count(effects.bins, shape),
            counting(most_guides(shape), effects.values),
        )
        values = xp.where((guide < count)[None], take(evidence.effects, effects.output), xp.inf)
        ranked = _in_order(values, take(evidence.rounding, effects.output))
        # Guide g is followed by the paths from ceil(g L / G) on.
        first_path = xp.minimum(_up(counting(len(guide) + 1, guide), paths, count), paths)
        before = accumulate(take(xp.diff(first_path), ranked), axis=1)[:, :-1]
        bin, path = counting(shape.bins, guide)[:, None], counting(shape.paths, guide)
        first_rank = put((bin * len(guide) + ranked).ravel(), before.ravel()).reshape(before.shape)
        followed = xp.minimum(as_index(xp.searchsorted(first_path, path, "right")) - 1, count - 1)
        rank = take_at(first_rank, bin, followed[None]) + (path - take(first_path, followed))[None]
        slab = xp.where((path < paths)[None], rank, path[None])
        return Order(effects.by_size, control.kept_for_gradient(slab))


def _up(guide: Array, paths: Array, count: Array) -> Array:
    """ceil(guide * paths / count), without overflow."""
    return guide * (paths // count) + (guide * (paths % count) + count - 1) // count


def _in_order(values: Float[Array, "bins guides"], rounding: Array) -> Int[Array, "bins guides"]:
    """Each bin's guides by their local effect. Those that only rounding parts go by number."""
    xp, order = namespace(values), sorting.sort_rows(values)
    bin = counting(len(values), order)[:, None]
    apart = xp.diff(take_at(values, bin, order), axis=1) > rounding
    by_number = sorting.sort_rows(accumulate(as_index(apart), axis=1) * values.shape[1] + order)
    return take_at(order, bin, by_number)


def _journeys(shape: Shape, team: Team, table: Table, block: Array) -> tuple[Mixtures, Array]:
    """For each feature, its guides at all their stops, and the stop at each bin's lower edge."""

    def one(feature: Array) -> tuple[Mixtures, Array]:
        assert table.partners is not None
        bins = select(table.bins, feature, shape)
        xp, (donors, window) = (
            namespace(bins.bin),
            place_guides(bins, shape, table.partners, table.weight),
        )
        bin, stop = counting(shape.bins, window), counting(_stops(shape), window)
        last = xp.maximum(bins.n_bins, 1) - 1
        # A stop's window is that of the last bin whose lower edge is at or before it.
        holder = xp.minimum(as_index(xp.searchsorted(bin + window, stop, "right")) - 1, last)
        own, guide = take(window, holder), counting(most_guides(shape), window)
        edge = xp.minimum(stop - own, bins.n_bins)
        # With one bin every order gives the same total.
        needed = (stop - own <= bins.n_bins) & (bins.n_bins > 1)
        journeys = Mixtures(
            donors=donors.reshape(-1, donors.shape[2]),
            base=(own[:, None] * len(guide) + guide[None]).ravel(),
            variable=bins.variable,
            donor=xp.repeat(take(bins.donor, edge), len(guide)),
            needed=(needed[:, None] & (guide < guide_count(bins, shape))[None]).ravel(),
        )
        return journeys, xp.minimum(bin + window, _stops(shape) - 2)

    return team.each(one, block[:, 0])


def _guide_effects(
    shape: Shape, eps: float, model: Model, table: Table, journeys: Mixtures, lower: Array
) -> GuideEffects | Later[GuideEffects]:
    effects_of = functools.partial(_between_stops, shape, eps, journeys.needed, lower)
    return when_ready(effects_of, model.mixed(journeys))


def _between_stops(
    shape: Shape, eps: float, needed: Array, lower: Array, predicted: Array
) -> GuideEffects:
    predicted = control.without_gradient(predicted)
    xp, (features, _, outputs) = namespace(predicted), predicted.shape
    # A guide's row may be new to the model, so it is no error if that predicts no number for it.
    predicted = xp.where(needed[..., None] & xp.isfinite(predicted), predicted, xp.nan)
    at_stops = predicted.reshape(features, _stops(shape), -1, outputs)
    effects = take_at(xp.diff(at_stops, axis=1), counting(features, lower)[:, None], lower)
    size = xp.abs(xp.where(xp.isnan(predicted), 0, predicted)).max(1)
    return GuideEffects(
        xp.moveaxis(xp.where(xp.isfinite(effects), effects, 0), -1, 1), 4 * eps * size
    )


def _one_by_one(
    ask: Callable[..., GuideEffects], journeys: Mixtures, lower: Array, names: list[object]
) -> GuideEffects:
    """For a host model that raises on some guides, as a lookup by city and postcode would."""
    journeys, lower, results = Mixtures(*map(to_host, journeys)), to_host(lower), []
    for index, name in enumerate(names):
        own, own_lower = control.entry((journeys, lower), slice(index, index + 1))
        seeds = np.broadcast_to(own.donors[..., own.variable], own.donors.shape)
        failure = None
        for attempt, how in (
            (own, None),
            (own._replace(donors=seeds), "guides that do not move"),
            (own._replace(needed=np.zeros_like(own.needed)), "no guides, as quantile paths do"),
        ):
            try:
                results.append(now(ask(attempt, own_lower)))
            except ModelFailure as error:
                failure = failure or error.__cause__
                continue
            if how is not None:
                _checks.warn(
                    f"The model raised {failure!r} on the guides of {name!r}, which combine values "
                    f"of different rows. Its guided total uses {how}, and is less accurate. "
                    "Declare columns that belong together in one_hot, or use paths='connected'."
                )
            break
    return control.joined(results)
