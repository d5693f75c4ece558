"""The driver for groups of columns: their journeys, and a reading of those."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float, Int

from jaxpale._ale.local_effects import Predictor
from jaxpale._data.site import MOST_IN_FITS
from jaxpale._engine import progress
from jaxpale._engine.jax_engine import padded
from jaxpale._engine.once import Kept
from jaxpale._engine.ops import Array, namespace, pytree, static
from jaxpale._engine.protocol import Cost, Task
from jaxpale._options import GroupPlan
from jaxpale._plans.components import MOST_COMPONENTS, MOST_INDICATORS, ROWS_A_COMPONENT
from jaxpale._plans.ends import Group, Journeys, Population, draw_places, journeys_at, plan_journeys
from jaxpale._plans.journeys import accumulate
from jaxpale._plans.levels import CLASSES
from jaxpale._plans.lines import KNOTS
from jaxpale._results.groups import GroupImportance
from jaxpale._results.stacks import mark
from jaxpale._run import Run, diagnose
from jaxpale._run.readings import Reading, Total


class GroupShape(NamedTuple):
    members: int
    levelled: int

    @property
    def family(self) -> tuple[int, int]:
        """Groups whose sizes are within a factor of two share one program."""
        return (self.members - 1).bit_length(), self.levelled.bit_length()


@pytree
class Groups:
    members: Int[Array, "groups most"]
    levelled: Int[Array, "groups most"]
    shapes: tuple[GroupShape, ...] = static()

    @classmethod
    def of(cls, members: Sequence[np.ndarray], unordered: tuple[int, ...]) -> "Groups":
        levelled = [np.flatnonzero(np.isin(group, unordered)) for group in members]
        shapes = padded([*map(GroupShape, map(len, members), map(len, levelled))])

        def side_by_side(lists: Sequence[np.ndarray]) -> np.ndarray:
            place = np.arange(max(*map(len, lists), 1))
            rows = [
                listed.take(place, mode="clip") if len(listed) else 0 * place for listed in lists
            ]
            return np.array(rows, np.int32)

        return cls(side_by_side(members), side_by_side(levelled), tuple(shapes))

    def exact_shapes(self) -> Sequence[GroupShape]:
        return self.shapes

    def job(self, index: Any, shape: GroupShape) -> Group:
        members = self.members[index, : shape.members]
        return Group(index, members, self.levelled[index, : shape.levelled])


@pytree
class Shared:
    """What all groups share."""

    population: Population
    plans: Kept | None
    places: Float[Array, "2 journeys"]
    unit: Int[Array, " rows"]
    reading: Reading
    emphasis: Float[Array, " rows"] | None
    steps: int = static()


def _ask(predictor: Predictor, group: Group, shared: Shared) -> tuple[Array, Any, Journeys]:
    population, reading = shared.population, shared.reading
    if shared.plans is None:
        plan = plan_journeys(population, group)
    else:
        plan = shared.plans.of(group.index, GroupShape(len(group.members), len(group.levelled)))
    journeys = journeys_at(shared.places, plan, population, shared.emphasis)
    sums = accumulate(
        predictor, reading.on_scale, group.members, journeys, plan, population, shared.steps
    )
    further = reading.ask_further(predictor, group, journeys, population)
    return namespace(sums).where(population.is_usable, sums, np.nan), further, journeys


def _summarise(answers: tuple[Array, Any, Journeys], group: Group, shared: Shared) -> Any:
    return shared.reading.summarise(*answers, shared.unit)


def read_journeys(
    run: Run, plan: GroupPlan, reading: Reading, emphasis: Array | None = None
) -> Any:
    """The stacked summaries of all groups. `emphasis` multiplies a row's chance to be a start."""
    engine, layout, members = run.engine, run.table.layout, list(plan.members.values())
    progress.say("sorting the table")
    groups, population = Groups.of(members, layout.unordered), run.population
    key = "plans", groups.members.shape, groups.members.tobytes()
    plans = run.site.make_all(
        key, plan_journeys, groups, population, _size_of_a_plan(run, groups), MOST_IN_FITS
    )
    places = engine.compute(draw_places, engine.place(plan.key), journeys=plan.journeys)
    unit = np.arange(layout.rows, dtype=np.int32) if plan.clusters is None else plan.clusters
    shared = engine.place(Shared(population, plans, places, unit, reading, emphasis, plan.steps))
    rows = plan.journeys * plan.steps
    cost = Cost((rows, rows), 64 * rows * len(run.facts.outputs), alone=True)
    task = Task("groups", _ask, _summarise, engine.place(groups), shared)
    refuse = functools.partial(_refuse, run, tuple(plan.members))
    return run.map(task, lambda _: cost, refuse).stacked(lambda summary: summary)


def _size_of_a_plan(run: Run, groups: Groups) -> int:
    layout, largest = run.table.layout, max(groups.shapes)
    basis = max(min(layout.rows // ROWS_A_COMPONENT, MOST_COMPONENTS), 2 * len(KNOTS))
    indicators = MOST_INDICATORS if layout.unordered else 0
    columns = len(layout.variables.names) + largest.members + indicators
    of_levels = 2 * len(KNOTS) * CLASSES * len(layout.categorical)
    return 2 * layout.rows + basis * columns + of_levels


def run_groups(run: Run, plan: GroupPlan) -> GroupImportance:
    summary = read_journeys(run, plan, Total())
    roots = None if run.facts.traced else {"main": np.asarray(summary.value)}
    diagnose.review(run, roots, by_differences=True)
    each = slice(None) if len(run.facts.outputs) > 1 else 0
    found = summary.value[:, each], summary.stderr[:, each], summary.overall_stderr
    total, stderr, overall = run.engine.deliver([part.astype(run.facts.dtype) for part in found])
    return GroupImportance(
        total,
        stderr,
        overall,
        groups=tuple(plan.members),
        outputs=run.facts.outputs,
        backend=run.facts.backend,
        _library=run.data.layout.library,
        _link=run.facts.link,
        _grid=plan.grid,
        _is_clustered=plan.clusters is not None,
        _mark=run.engine.deliver(mark(total)),
    )


def _refuse(run: Run, names: Sequence[Hashable], group: int) -> NoReturn:
    run.predict_table()  # which raises if the rows as they stand are at fault
    domain = "" if run.facts.link is None else f" or is outside the domain of {run.facts.link!r},"
    raise ValueError(
        f"The model's prediction is not finite{domain} for some rows with "
        f"groups[{names[group]!r}] moved. Each value occurs in its column, but their combination "
        "may be new. Make the model finite for those, or declare columns that belong together in "
        "one_hot."
    )
