"""What helps the loss. With A the sum of a journey's steps from row i,

increase = mean over journeys of loss(f(x_i) + A, y_i) - loss(f(x_i), y_i)
"""

from typing import Any

import numpy as np

from jaxpale import _checks
from jaxpale._ale import mean_and_deviation, safe_divide
from jaxpale._engine.ops import Array, cond, for_each, namespace, stop_gradient
from jaxpale._loss.functions import loss_of_function, refuse_unless_a_loss
from jaxpale._loss.losses import Loss
from jaxpale._loss.named import SUITS, named_loss
from jaxpale._loss.outputs import read_outputs
from jaxpale._loss.reading import MOST_CHECKED, Redrawn, Travelled, precision_of
from jaxpale._loss.targets import Targets
from jaxpale._options import GroupPlan
from jaxpale._results.loss import STANDARD_ERRORS, LossImportance
from jaxpale._results.stacks import mark
from jaxpale._run import Run, diagnose
from jaxpale._run.groups import read_journeys

FEWEST_JOURNEYS, MOST_JOURNEYS = 2_048, 16_384  # by default
TOO_FEW_JOURNEYS = 256  # to have a standard error, so fewer are never chosen
BY_DIFFICULTY = 0.25  # the share of the starts that is drawn by the rows' own losses
ERRORS_ALONE = 2  # by which a feature must help by itself


def check_loss(loss: Any) -> None:
    if callable(loss):
        refuse_unless_a_loss(loss)
    elif loss is not None:
        _checks.check_choice("loss", loss, tuple(SUITS))


def default_journeys(rows: int, groups: int, steps: int) -> int:
    """One from each row, within bounds and within the limit."""
    wanted = min(max(rows, FEWEST_JOURNEYS), MOST_JOURNEYS)
    return max(min(wanted, _checks.MAX_JOURNEY_STEPS // (groups * steps)), TOO_FEW_JOURNEYS)


@np.errstate(all="ignore")  # what is not finite is refused in the end
def run_loss(
    run: Run, plan: GroupPlan, y: Targets, asked_for: Any, sets: GroupPlan | None = None
) -> LossImportance:
    """`sets` has the redundant sets, which are also judged as one."""
    run, outputs = read_outputs(run)
    choose = loss_of_function if callable(asked_for) else named_loss
    loss = choose(asked_for, outputs, y.matched(run.facts.outputs))
    kept, weight = loss.scale.forward(outputs.predicted), run.engine.fetch(run.data.weight)
    xp, rows = namespace(kept), kept.shape[1]
    figures = {"loss": loss.of_table(kept, weight)}
    if loss.baseline is not None:
        figures["baseline"] = loss.baseline(weight)
    _check(run, figures["loss"])
    emphasis = _emphasis(loss.difficulty(kept), weight) if plan.journeys < rows else None
    unit = xp.arange(rows) if plan.clusters is None else xp.asarray(plan.clusters)

    def result(plan: GroupPlan, with_partners: LossImportance | None) -> LossImportance:
        travelled = read_journeys(run, plan, Redrawn(loss.scale, _precision(run, plan)), emphasis)
        increase, stderr, is_sure = for_each(lambda one: _judge(one, kept, loss, unit), travelled)
        _check(run, increase, stderr)
        found = figures | {"increase": increase, "stderr": stderr}
        found = {name: xp.asarray(part).astype(run.facts.dtype) for name, part in found.items()}
        return LossImportance(
            **run.engine.deliver(found | {"_is_sure": is_sure, "_mark": mark(increase)}),
            with_partners=with_partners,
            groups=tuple(plan.members),
            backend=run.facts.backend,
            _name=loss.name,
            _library=run.data.layout.library,
            _grid=plan.grid,
            _is_clustered=plan.clusters is not None,
        )

    diagnose.review(run, None, by_differences=True)
    return result(plan, sets and result(sets._replace(journeys=plan.journeys), None))


def _emphasis(difficulty: Array, weight: Array | None) -> Array:
    """Each row's chance of being a start, so that few journeys still meet a rare class."""
    xp, difficulty = namespace(difficulty, weight), stop_gradient(difficulty)
    counts = xp.isfinite(difficulty) & (True if weight is None else weight > 0)
    excess = xp.where(counts, difficulty - xp.where(counts, difficulty, np.inf).min(), 0)
    relative = safe_divide(excess, mean_and_deviation(excess, weight)[0])
    return (1 - BY_DIFFICULTY + BY_DIFFICULTY * relative).astype(np.float32)


def _precision(run: Run, plan: GroupPlan) -> Array | None:
    has_single_columns = any(len(members) == 1 for members in plan.members.values())
    if not has_single_columns or len(run.table.layout.variables.names) > MOST_CHECKED:
        return None
    return run.site.compute(precision_of, run.population)


def _judge(travelled: Travelled, kept: Array, loss: Loss, unit: Array) -> tuple[Array, ...]:
    """The increase, its standard error, and whether its sign is sure."""
    journeys, alone = travelled.journeys, travelled.alone
    xp = namespace(kept, journeys.start)
    kept = xp.asarray(kept)[:, journeys.start]
    rise = loss.rise(kept, kept + travelled.sums, journeys, unit)

    def helps_alone() -> Array:
        before, after = stop_gradient(kept), stop_gradient(alone.redrawn)
        return loss.rise(before, after, journeys, unit).certainty > ERRORS_ALONE

    is_sure = xp.abs(rise.certainty) > STANDARD_ERRORS
    is_in_doubt = is_sure & alone.is_needed & (rise.mean > 0)
    return rise.mean, rise.stderr, cond(is_in_doubt, helps_alone, lambda: is_sure)


def _check(run: Run, *figures: Array) -> None:
    if run.facts.traced:
        return
    values = np.hstack(figures)
    if not np.isfinite(values).all():
        raise ValueError(
            "The loss is not finite for some rows. Have a function in loss give a number for every "
            "target, and for every prediction that the model's outputs can take."
        )
    diagnose.check_range(run, np.abs(values))
