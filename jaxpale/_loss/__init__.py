"""What helps the loss. With A the sum of a journey's steps from row i,

increase = mean over journeys of loss(f(x_i) + A, y_i) - loss(f(x_i), y_i)
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpale import _checks
from jaxpale._ale import mean_and_deviation, norm, safe_divide
from jaxpale._data.groups import joined_sets
from jaxpale._engine.devices import is_traced
from jaxpale._engine.ops import Array, for_each, namespace, pytree
from jaxpale._loss.losses import Loss, choose_loss, with_complement
from jaxpale._options import GroupPlan
from jaxpale._plans.ends import Journeys
from jaxpale._results.loss import LossImportance
from jaxpale._run import Run, diagnose
from jaxpale._run.groups import read_journeys
from jaxpale._run.readings import error_of_mean

FEWEST_JOURNEYS, MOST_JOURNEYS = 2_048, 16_384  # by default
TOO_FEW_JOURNEYS = 256  # to have a standard error, so fewer are never chosen
CLOSE = 0.85  # the correlation of two columns' scores


class Travelled(NamedTuple):
    sums: Float[Array, "outputs journeys"]
    ends: Journeys
    finite: Any


@pytree
class Sums:
    """The journeys' sums as they are. The loss may be the user's, so it is never compiled here."""

    floor: Array | None

    def on_scale(self, predicted: Array) -> Array:
        if self.floor is None:
            return predicted
        xp = namespace(predicted)
        return xp.log(xp.maximum(with_complement(predicted), self.floor))

    def summarise(self, sums: Array, ends: Journeys, unit: Array) -> Travelled:
        return Travelled(sums, ends, namespace(sums).isfinite(sums).all())


def default_journeys(rows: int, groups: int, steps: int) -> int:
    """One from each row, within bounds and within the limit."""
    wanted = min(max(rows, FEWEST_JOURNEYS), MOST_JOURNEYS)
    return max(min(wanted, _checks.MAX_JOURNEY_STEPS // (groups * steps)), TOO_FEW_JOURNEYS)


def close_partners(run: Run, plan: GroupPlan, known: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
    """Sets of close partners that hold a planned feature, joined with the `known` sets.

    A rough model's steps add up along a journey. So in trees, noise that has a close partner seems
    to help, while the two together do not.
    """
    if is_traced(run.table):
        return []
    population = run.engine.fetch(run.population) if run.site.device else run.population
    planned, sample = np.concatenate(list(plan.members.values())), population.sample
    score = population.scores.shared(sample.row[:, None], np.arange(len(population.has_order)))
    score = np.nan_to_num(score) * population.has_order
    score = (score - np.average(score, 0, sample.weight)) * np.sqrt(sample.weight)[:, None]
    score = safe_divide(score * (np.ptp(score, 0) > 1e-4), norm(score, axis=0))
    links = [(own[0], other) for own in known for other in own[1:]]
    for some in np.array_split(planned, -(-len(planned) // 256)):
        first, second = np.nonzero(np.abs(score[:, some].T @ score) > CLOSE)
        links += [link for link in zip(some[first], second, strict=True) if link[0] != link[1]]
    return joined_sets(links)


def run_loss(
    run: Run, plan: GroupPlan, y: Array, loss: Any, sets: Sequence[np.ndarray]
) -> LossImportance:
    predicted = run.predict_table()
    chosen = choose_loss(loss, y, predicted, run.facts)
    xp, reading = namespace(predicted, y), Sums(chosen.floor)
    own = xp.asarray(reading.on_scale(predicted)).T
    weight = run.engine.fetch(run.data.weight)
    with np.errstate(all="ignore"):  # rows of weight 0 may hold anything
        mean = mean_and_deviation(chosen.of_rows(own, xp.arange(len(own))), weight)[0]

    def result(plan: GroupPlan, with_partners: LossImportance | None) -> LossImportance:
        travelled = read_journeys(run, plan, reading)
        unit = xp.arange(len(own)) if plan.clusters is None else xp.asarray(plan.clusters)
        found = (*for_each(lambda one: _increase(one, own, chosen, unit), travelled), mean)
        if not run.facts.traced:
            _check(run, np.hstack(found))
        increase, stderr, own_loss = (xp.asarray(part).astype(run.facts.dtype) for part in found)
        return LossImportance(
            **run.engine.deliver({"increase": increase, "stderr": stderr, "loss": own_loss}),
            with_partners=with_partners,
            groups=tuple(plan.members),
            backend=run.facts.backend,
            _name=chosen.name.replace("_", " "),
            _library=run.data.layout.library,
            _grid=plan.grid,
            _is_clustered=plan.clusters is not None,
        )

    diagnose.review(run, None, by_differences=True)
    return result(plan, result(plan.of_sets(sets, run.data.layout), None) if sets else None)


def _check(run: Run, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            "The loss is not finite for some predictions, which may be sums of steps. Pass a "
            "loss of logits or of quantities, or loss='log_loss' for probabilities."
        )
    diagnose.check_range(run, np.abs(values))


@np.errstate(all="ignore")
def _increase(travelled: Travelled, own: Array, loss: Loss, unit: Array) -> tuple[Array, Array]:
    ends = travelled.ends
    before = own[ends.start]
    after = loss.of_rows(before + travelled.sums.T, ends.start)
    rises = ends.weight * (after - loss.of_rows(before, ends.start))
    return rises.mean(), error_of_mean(rises, ends, unit)
