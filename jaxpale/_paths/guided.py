"""Guided paths: the model itself says which slab of one bin continues which slab of the next.

Guides only give an order. Every number in the total is still a local effect of real rows, so it
lies between the main effect and the quantile total whatever they do.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxpale import _checks
from jaxpale._ale import running_sum
from jaxpale._ale.bins import Feature, Shape
from jaxpale._ale.local_effects import LocalEffects, Mixtures, ModelFailure, Predictor
from jaxpale._ale.slabs import slab_steps
from jaxpale._ale.variances import Steps
from jaxpale._data.prepared import Layout
from jaxpale._engine.ops import Array, namespace, stop_gradient
from jaxpale._engine.protocol import Cost
from jaxpale._engine.sorting import sort_in_groups
from jaxpale._paths.guides import SAMPLE, guide_count, most_guides, most_windows, place_guides
from jaxpale._paths.rules import PathRule


def _stops(shape: Shape) -> int:
    """A guide stops at each edge of each window: neighbouring bins share theirs."""
    return shape.bins + most_windows(shape)


class Guided(PathRule):
    name = "guided"
    follows_partners = True

    def cost(self, layout: Layout, shape: Shape, outputs: int) -> Cost:
        guides, rows = most_guides(shape), most_guides(shape) * _stops(shape)
        by_column = 12 * min(2 * layout.rows, SAMPLE) + 24 * most_windows(shape) * guides
        return Cost((rows,), by_column * len(layout.variables.of_column) + 16 * outputs * rows)

    def ask(self, predictor: Predictor, feature: Feature) -> PyTree:
        """The guides' local effects, and how close two of them must be to tie."""
        journeys, lower = _journeys(feature)
        predicted = stop_gradient(_predict(predictor, journeys))
        xp, eps = namespace(predicted), float(jnp.finfo(jnp.result_type(float)).eps)
        # A guide's row may be new to the model, so it is no error if that predicts no number.
        predicted = xp.where(journeys.needed & xp.isfinite(predicted), predicted, np.nan)
        at_stops = predicted.reshape(len(predicted), _stops(feature.shape), -1)
        effects = xp.diff(at_stops, axis=1)[:, lower]
        size = abs(xp.where(xp.isnan(predicted), 0, predicted)).max(1)
        return xp.where(xp.isfinite(effects), effects, 0), 4 * eps * size

    def fix(self, local: LocalEffects, feature: Feature, asked: PyTree) -> PyTree:
        """Path l follows guide floor(l G / L). The path of rank r takes quantile slab r."""
        xp, paths, count = namespace(local.values), feature.bins.n_paths, guide_count(feature)
        guide, path = xp.arange(most_guides(feature.shape)), xp.arange(feature.shape.paths)
        ranked = _in_order(xp.where(guide < count, asked[0], np.inf), asked[1])
        # Guide g is followed by the paths from ceil(g L / G) on.
        bound = xp.arange(len(guide) + 1)
        first_path = bound * (paths // count) + (bound * (paths % count) + count - 1) // count
        first_path = xp.minimum(first_path, paths)
        before = running_sum(xp.diff(first_path)[ranked])
        first_rank = xp.take_along_axis(before, xp.argsort(ranked, axis=1), 1)
        followed = xp.minimum(xp.searchsorted(first_path, path, "right") - 1, count - 1)
        slab = xp.where(path < paths, first_rank[:, followed] + path - first_path[followed], path)
        return sort_in_groups(local.values, local.members.bin, local.members.bins), slab.T

    def steps(self, local: LocalEffects, feature: Feature, fixed: PyTree) -> Steps:
        steps, bin = slab_steps(local, feature, fixed[0]), np.arange(feature.shape.bins)
        return steps._replace(deviation=steps.deviation[..., fixed[1], bin])


def _in_order(values: Array, rounding: Array) -> Array:
    """Each bin's guides by their local effect. Those that only rounding parts go by number."""
    xp = namespace(values)
    order = xp.argsort(values, axis=1, stable=True)
    apart = xp.diff(xp.take_along_axis(values, order, 1), axis=1) > rounding
    by_number = xp.argsort(running_sum(apart.astype(int)) * values.shape[1] + order, axis=1)
    return xp.take_along_axis(order, by_number, 1)


def _journeys(feature: Feature) -> tuple[Mixtures, Array]:
    """The guides at all their stops, and the stop at each bin's lower edge."""
    bins, shape, (donors, window) = feature.bins, feature.shape, place_guides(feature)
    xp = namespace(window)
    bin, stop, guide = xp.arange(shape.bins), xp.arange(_stops(shape)), xp.arange(donors.shape[1])
    # A stop's window is that of the last bin whose lower edge is at or before it.
    holder = xp.searchsorted(bin + window, stop, "right") - 1
    own = window[xp.minimum(holder, xp.maximum(bins.n_bins, 1) - 1)]
    # With one bin every order gives the same total.
    needed = (stop - own <= bins.n_bins) & (bins.n_bins > 1)
    journeys = Mixtures(
        donors=donors.reshape(-1, donors.shape[2]),
        base=(own[:, None] * len(guide) + guide).ravel(),
        variable=bins.variable,
        donor=xp.repeat(bins.donor[xp.minimum(stop - own, bins.n_bins)], len(guide)),
        needed=(needed[:, None] & (guide < guide_count(feature))).ravel(),
    )
    return journeys, xp.minimum(bin + window, _stops(shape) - 2)


def _predict(predictor: Predictor, journeys: Mixtures) -> Array:
    """A host model may raise on some guides, as a lookup by city and postcode would."""
    try:
        return predictor.mixed(journeys)
    except ModelFailure as failure:
        name, cause = failure.args[0], failure.__cause__
    try:
        seeds = np.broadcast_to(journeys.donors[:, [journeys.variable]], journeys.donors.shape)
        predicted, how = predictor.mixed(journeys._replace(donors=seeds)), "guides that do not move"
    except ModelFailure:
        none = journeys._replace(needed=np.zeros_like(journeys.needed))
        predicted, how = predictor.mixed(none), "no guides, as quantile paths do"
    _checks.warn(
        f"The model raised {cause!r} on the guides of {name!r}, which combine values of different "
        f"rows. Its guided total uses {how}, and is less accurate. Declare columns that belong "
        "together in one_hot, or use paths='connected'."
    )
    return predicted
