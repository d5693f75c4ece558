"""The totals of groups of columns."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale.local_effects import Predictor
from jaxpale._data.whole import sort_keys
from jaxpale._engine import progress
from jaxpale._engine.ops import Array, pytree, static
from jaxpale._engine.protocol import Cost, Summaries, Task
from jaxpale._groups.journeys import GroupSummary, Journeys, accumulate, draw_journeys, summarise
from jaxpale._options import GroupPlan
from jaxpale._results.groups import GroupImportance
from jaxpale._run import Run, diagnose


class GroupShape(NamedTuple):
    members: int
    steps: int

    @property
    def family(self) -> int:
        """Next to the other columns, a group's own cost little, so all share one program."""
        return self.steps


class Group(NamedTuple):
    members: Int[Array, " members"]
    steps: int


@pytree
class Groups:
    members: Int[Array, "groups most"]  # rising, and then repeats of the last
    shapes: tuple[GroupShape, ...] = static()

    def exact_shapes(self) -> Sequence[GroupShape]:
        return self.shapes

    def job(self, index: Any, shape: GroupShape) -> Group:
        return Group(self.members[index, : shape.members], shape.steps)


def _ask(predictor: Predictor, group: Group, journeys: Journeys) -> Float[Array, "outputs _"]:
    return accumulate(predictor, journeys, group.members, group.steps)


def _summarise(sums: Array, group: Group, journeys: Journeys) -> GroupSummary:
    return summarise(sums, journeys)


def run_groups(run: Run, plan: GroupPlan) -> GroupImportance:
    engine, names, members = run.engine, tuple(plan.members), list(plan.members.values())
    progress.say("sorting the table")
    arrays = engine.place((sort_keys(run.data), run.data.weight, plan.key))
    journeys = engine.compute(draw_journeys, *arrays, journeys=plan.journeys)
    most = max(map(len, members))
    padded = np.array([np.pad(own, (0, most - len(own)), "edge") for own in members], np.int32)
    groups = Groups(engine.place(padded), tuple(GroupShape(len(m), plan.steps) for m in members))
    rows = plan.journeys * plan.steps
    cost = Cost((rows, rows), 64 * rows * len(run.facts.outputs), alone=True)

    task, blocks = Task("groups", _ask, _summarise, groups, journeys), []
    for block in engine.map(task, lambda _: cost, run.model):
        if not run.facts.traced and not (finite := block.summaries.finite).all():
            _refuse(run, names[block.jobs[finite.argmin()]])
        blocks.append(block)
    summary: GroupSummary = Summaries(blocks).stacked(lambda own: own)
    roots = None if run.facts.traced else {"main": np.asarray(summary.total)}
    diagnose.review(run, roots, by_differences=True)
    each = slice(None) if len(run.facts.outputs) > 1 else 0
    found = summary.total[:, each], summary.stderr[:, each], summary.overall_stderr
    total, stderr, overall_stderr = engine.deliver([own.astype(run.facts.dtype) for own in found])
    return GroupImportance(
        total,
        stderr,
        overall_stderr,
        groups=names,
        outputs=run.facts.outputs,
        backend=run.facts.backend,
        _library=run.data.layout.library,
        _link=run.facts.link,
        _grid=plan.grid,
    )


def _refuse(run: Run, name: Hashable) -> NoReturn:
    run.predict_table()  # which raises if the rows as they stand are at fault
    domain = "" if run.facts.link is None else f" or is outside the domain of {run.facts.link!r},"
    raise ValueError(
        f"The model's prediction is not finite{domain} for some rows with groups[{name!r}] moved. "
        "Each value occurs in its column, but their combination may be new. Make the model finite "
        "for those, or declare columns that belong together in one_hot."
    )
