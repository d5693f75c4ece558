"""The guides' local effects. Their rows are made up, so the model may have no answer for them."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxpale import _checks
from jaxpale._ale import running_sum
from jaxpale._ale.bins import Feature
from jaxpale._ale.local_effects import Mixtures, ModelFailure, Predictor
from jaxpale._engine.ops import Array, fold, namespace, room_for, unless
from jaxpale._followers.guides import Guides


class GuideEffects(NamedTuple):
    """Each has a first axis of outputs."""

    effects: Float[Array, "outputs guides bins"]
    seed: Int[Array, "outputs guides"]
    is_used: Bool[Array, "outputs guides"]  # none is, if the model refuses over half


def ask_guides(predictor: Predictor, guides: Guides, feature: Feature) -> GuideEffects:
    """A guide that lacks a prediction anywhere is left out.

    If over half do, as with a lookup by city and postcode, guides that do not move are tried.
    """
    xp, count = namespace(feature.bins.bin), len(guides.seed)
    stops, lower = _stops(guides, feature)
    is_guide = xp.arange(count) < feature.guide_count
    failures: list[ModelFailure] = []

    def attempt(found: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
        is_settled = found[1].any()  # then an accelerator gets here too, but needs no row
        donors = xp.where(turn, stops.seed, stops.donors)
        needed = stops.needed & ~is_settled
        try:
            predicted = predictor.mixed(stops._replace(donors=donors, needed=needed))
        except ModelFailure as failure:
            failures.append(failure)
            return found
        fails = stops.needed & ~xp.isfinite(predicted).all(0)
        is_used = is_guide & ~fails.reshape(-1, count).any(0)
        is_used &= 2 * is_used.sum() >= is_guide.sum()
        predicted = xp.where(stops.needed & ~fails, predicted, 0).astype(float)
        return predicted, is_used

    def unless_settled(found: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
        return unless(found[1].any(), found, lambda: attempt(found, turn))

    nothing = xp.zeros((predictor.outputs, len(stops.base))), xp.zeros(count, bool)
    predicted, is_used = fold(unless_settled, nothing, 2)
    if failures:
        _warn(failures[0], bool(is_used.any()))
    at_stops = predicted.reshape(len(predicted), -1, count)
    is_crossed = stops.needed[::count][lower + 1]
    effects = xp.where(is_crossed, xp.diff(at_stops, axis=1)[:, lower].swapaxes(1, 2), 0)
    return GuideEffects(
        effects, *(xp.tile(own, (len(effects), 1)) for own in (guides.seed, is_used))
    )


def _stops(guides: Guides, feature: Feature) -> tuple[Mixtures, Int[Array, " bins"]]:
    """The guides at all their *stops*, and the stop at each bin's lower edge.

    Neighbouring bins of one stand share the stop between them.
    """
    xp, bins, count = namespace(guides.stand), feature.bins, len(guides.seed)
    bin, used = xp.arange(feature.shape.bins), bins.spur + feature.in_spur.any()
    anew = (guides.stand[1:] != guides.stand[:-1]) | (bin[1:] == bins.spur)
    lower, last = bin + running_sum(anew.astype(int)), xp.minimum(used, len(bin)) - 1
    stop = xp.arange(room_for(lower[-1] + 2, 2 * len(bin)))
    own = xp.minimum((stop[:, None] >= lower).sum(1) - 1, last)
    edge = xp.where(stop > lower[own], own + 1, xp.where(own == bins.spur, bins.fork, own))
    # With one bin the total does not depend on the guides.
    needed = (stop <= lower[last] + 1) & (last > 0)
    stops = Mixtures(
        seed=xp.tile(guides.seed, guides.donors.shape[1]),
        moved=guides.moved,
        donors=guides.donors.reshape(len(guides.moved), -1),
        base=(guides.stand[own, None] * count + xp.arange(count)).ravel(),
        variable=bins.variable,
        donor=xp.repeat(bins.donor[edge], count),
        needed=(needed[:, None] & (xp.arange(count) < feature.guide_count)).ravel(),
    )
    return stops, lower


def _warn(failure: ModelFailure, has_guides: bool) -> None:
    """The error's own text is left out, since it may quote a row."""
    stand_in = "guides that do not move" if has_guides else "connected paths"
    _checks.warn(
        f"The model raised {type(failure.__cause__).__name__} on the guides of "
        f"{failure.args[0]!r}, which combine values of different rows. Its guided total uses "
        f"{stand_in}. Declare columns that belong together in one_hot."
    )
