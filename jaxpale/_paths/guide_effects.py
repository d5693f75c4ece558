"""The guides' local effects. Their rows are made up, so the model may have no answer for them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale import _checks
from jaxpale._ale.local_effects import ModelFailure, Predictor
from jaxpale._engine.ops import Array, fold, namespace, unless
from jaxpale._plans.carrying import Carrying
from jaxpale._plans.guides import Guides, Stretch


class GuideEffects(NamedTuple):
    effects: Float[Array, "*outputs guides bins"]
    seed: Int[Array, " guides"]
    is_used: Bool[Array, " guides"]  # none is, if the model refuses over half
    stretch: Stretch
    carrying: Carrying | None

    def of_output(self, output: Array) -> "GuideEffects":
        return self._replace(effects=self.effects[output])


class Attempt(NamedTuple):
    predicted: Float[Array, "outputs rows"]
    is_used: Bool[Array, " guides"]
    is_settled: Bool[Array, ""]


def ask_guides(predictor: Predictor, guides: Guides) -> GuideEffects:
    """A guide that lacks a prediction anywhere is left out.

    If over half do, as with a lookup by city and postcode, guides that do not move are tried.
    """
    xp, rows, count = namespace(guides.seed), guides.rows, len(guides.seed)
    failures: list[ModelFailure] = []

    def attempt(found: Attempt, turn: Array) -> Attempt:
        donors = xp.where(turn, rows.seed, rows.donors)
        needed = rows.needed & ~found.is_settled  # an accelerator gets here all the same
        try:
            predicted = predictor.mixed(rows._replace(donors=donors, needed=needed))
        except ModelFailure as failure:
            failures.append(failure)
            return found
        fails = rows.needed & ~xp.isfinite(predicted).all(0)
        is_used = guides.is_guide & ~fails.reshape(-1, count).any(0)
        is_settled = (xp.where(is_used, 1, -1) * guides.is_guide.astype(int)).sum() >= 0
        predicted = xp.where(rows.needed & ~fails, predicted, 0).astype(float)
        return Attempt(predicted, is_used & is_settled, is_settled)

    def unless_settled(found: Attempt, turn: Array) -> Attempt:
        return unless(found.is_settled, found, lambda: attempt(found, turn))

    zeros = xp.zeros((predictor.outputs, len(rows.base)))
    nothing = Attempt(zeros, xp.zeros(count, bool), xp.asarray(False))
    predicted, is_used, is_settled = fold(unless_settled, nothing, 2)
    if failures:
        _warn(failures[0], bool(is_settled))
    steps = xp.diff(predicted.reshape(len(predicted), -1, count), axis=1)
    effects = xp.where(guides.is_crossed, steps[:, guides.lower_stop].swapaxes(1, 2), 0)
    effects = xp.where(is_settled, effects, np.nan)
    return GuideEffects(effects, guides.seed, is_used, guides.stretch, guides.carrying)


def _warn(failure: ModelFailure, has_guides: bool) -> None:
    """The error's own text is left out, since it may quote a row."""
    stand_in = "guides that do not move" if has_guides else "connected paths"
    _checks.warn(
        f"The model raised {type(failure.__cause__).__name__} on the guides of "
        f"{failure.args[0]!r}, which combine values of different rows. Its guided total uses "
        f"{stand_in}. Declare columns that belong together in one_hot."
    )
