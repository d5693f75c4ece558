"""`attribute`'s driver: join the rows to the table, and walk to each from the references."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpale import _checks
from jaxpale._ale.local_effects import Predictor
from jaxpale._data.groups import Grid, Slices
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import TableOptions
from jaxpale._data.sources import Source
from jaxpale._data.whole import refuse_infinite
from jaxpale._engine import progress
from jaxpale._engine.numpy_engine import NumpyEngine, in_threads
from jaxpale._engine.ops import Array, fold, for_each, namespace
from jaxpale._engine.sorting import shuffled
from jaxpale._models.connect import ModelOptions
from jaxpale._options import Method, generator, read_members
from jaxpale._plans import walks as plans
from jaxpale._plans.ends import Population
from jaxpale._plans.scores import SAMPLE, Scores
from jaxpale._plans.walks import BALANCED_COLUMNS, SETS, Walks
from jaxpale._results.terms import Terms
from jaxpale._rows import forms
from jaxpale._rows.joining import Joined, join
from jaxpale._run import Run, diagnose, regional

CELLS_AT_ONCE, ROWS_AT_ONCE = 2**21, 2**13  # on a CPU
BYTES_A_CELL = 48  # of the rows that are walked at once
MOST_PREDICTED = 2**18  # rows of the table, for their mean


class Request(NamedTuple):
    members: dict[Hashable, np.ndarray]  # each term's variables; together they have all
    left_out: np.ndarray  # the variables that were not asked about, which share the last term
    grid: Grid | None
    references: int
    steps: int
    key: Any

    @classmethod
    def checked(
        cls, table: Prepared, options: TableOptions, *, references: Any, steps: Any, key: Any
    ) -> "Request":
        references = _checks.check_count("references", references, least=2)
        steps, names = _checks.check_count("steps", steps), table.layout.variables.names
        members = read_members(table.layout, options.groups, options.features)
        owners = np.bincount(np.concatenate(list(members.values())), minlength=len(names))
        if owners.max() > 1:
            raise ValueError(
                f"groups overlap in {names[int(owners.argmax())]!r}, so their attributions would "
                "not add up. Put each column in one group at most."
            )
        if len(left_out := np.flatnonzero(owners == 0)):
            members["other" + "_" * ("other" in members)] = left_out
        grid = options.groups.grid if isinstance(options.groups, Slices) else None
        return cls(members, left_out, grid, references, steps, key)

    def check_size(self, rows: int) -> None:
        for_a_row = self.references * self.steps * (terms := len(self.members))
        if for_a_row > _checks.MAX_WALK or rows * for_a_row > _checks.MAX_WALKS:
            raise ValueError(
                f"{rows:,} rows of {terms:,} terms need {for_a_row:,} predictions each. The "
                f"limits are {_checks.MAX_WALK:,} for a row and {_checks.MAX_WALKS:,} in all. Pass "
                "larger groups, fewer references or fewer rows."
            )


class Credits(NamedTuple):
    """Each is by row, and in the end by output. The first two have the terms in between."""

    values: Any
    stderr: Any
    base: Any
    prediction: Any


def attribute_rows(
    model: Any, table: Prepared, rows: Source, asked: Request, options: ModelOptions
) -> Terms:
    joined = join(table, rows)
    refuse_infinite(joined.both, asked.members.values())
    run = Run.start(model, joined.both, options, Method())
    regional.require_eager("attribute", run.facts.traced)
    population = run.engine.place(joined.population)
    credits = _walk_all(run, _plan(run, population, asked), population.scores, joined)
    _refuse_unless_finite(credits.values)
    diagnose.review(run, None, by_differences=True)
    each = slice(None) if len(run.facts.outputs) > 1 else 0
    inputs = [_shown(joined, members, asked) for members in asked.members.values()]
    return Terms(
        values=credits.values[..., each],
        base=credits.base[0, each],
        prediction=credits.prediction[:, each],
        outputs=run.facts.outputs,
        _features=tuple(asked.members),
        _pairs=(),
        _inputs=np.stack(inputs, axis=1),
        _link=run.facts.link,
        _library=rows.library or table.layout.library,
        stderr=credits.stderr[..., each],
        index=forms.index_of(rows),
        _grid=asked.grid,
    )


def _shown(joined: Joined, members: np.ndarray, asked: Request) -> np.ndarray:
    """Groups and left-out columns show no value."""
    if len(members) > 1 or members[0] in asked.left_out:
        return np.full(len(joined.goal), "", object)
    return joined.shown(int(members[0]))


def _refuse_unless_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            "The model's prediction is not finite for some of X, of rows, or of the rows between "
            "them. Make it finite for those, or put columns that belong together in one group."
        )


def _evenly_by_weight(weight: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that count, or an even sample of them; and the weights that those then have."""
    order = shuffled(len(weight)).astype(np.int32)
    order = order[weight[order] > 0]
    if len(order) <= most:
        return order, weight[order]
    running = np.cumsum(weight[order], dtype=float)
    places = (np.arange(most) + 0.5) / most * running[-1]
    return order[np.searchsorted(running, places)], np.ones(most)


def _plan(run: Run, population: Population, asked: Request) -> Walks:
    """The references are weighted so that their mean prediction is the table's."""
    engine, random = run.engine, generator(asked.key)
    weight = np.asarray(engine.fetch(population.weight))
    pool, weight_in_pool = _evenly_by_weight(weight, MOST_PREDICTED)
    progress.start("references", len(pool))
    predicted = np.asarray(engine.fetch(diagnose.predict_rows(run, run.model, pool)), float)
    _refuse_unless_finite(predicted)

    candidates, gap, boost = plans.draw_references(
        random, predicted, weight_in_pool, asked.references
    )
    typical = random.choice(pool, SAMPLE, p=weight_in_pool / weight_in_pool.sum(dtype=float))
    of_typical, of_candidates, has_two_values = engine.fetch(
        engine.compute(_looked_up, population, typical, pool[candidates])
    )
    best = plans.best_balanced(of_typical, of_candidates, gap[candidates], boost[candidates])
    chosen = candidates[np.arange(len(best)), best]

    switches = has_two_values | np.isin(np.arange(len(has_two_values)), run.data.layout.nominal)
    term_of = np.zeros(len(switches), int)
    for term, members in enumerate(asked.members.values()):
        term_of[members] = term
    calibrated = plans.calibrated(1 / boost[chosen], gap[chosen])
    return Walks.drawn(random, pool[chosen], calibrated, term_of, switches, asked.steps)


def _looked_up(population: Population, typical: Array, candidates: Array) -> tuple[Any, ...]:
    """Some columns' scores for both sets of rows, and which columns have two values."""
    scores, variables = population.scores, np.arange(len(population.has_order))
    columns = variables[:: -(-len(variables) // BALANCED_COLUMNS)]
    of_candidates = scores.untied(candidates.ravel(), columns).reshape(*candidates.shape, -1)
    return scores.untied(typical, columns), of_candidates, scores.has_two_values(variables)


def _walk_all(run: Run, walks: Walks, scores: Scores, joined: Joined) -> Credits:
    """In blocks of rows, all of one size so that one program serves them."""
    engine, (references, terms) = run.engine, walks.turn.shape
    count, variables = joined.goal.shape
    if isinstance(engine, NumpyEngine):
        most, threads = min(CELLS_AT_ONCE // variables, ROWS_AT_ONCE), engine.threads
    else:
        cells_a_row = variables + terms * len(run.facts.outputs)
        most, threads = engine.budget // (BYTES_A_CELL * cells_a_row), 1
    blocks = threads * -(-count // (threads * max(most // references, 1)))
    at_once = -(-count // blocks)
    progress.start("attributions", count * references * (terms * walks.steps + 1))
    walks, goal = engine.place((walks, joined.goal))

    def of_block(start: int) -> Credits:
        block = np.minimum(start + np.arange(at_once, dtype=np.int32), count - 1)
        arrays = walks, scores, goal, block
        return engine.fetch(engine.ask(_walk, run.model, at_once * references, *arrays))  # type: ignore[arg-type]

    parts = in_threads(of_block, range(0, count, at_once), threads)
    return Credits(
        *(np.concatenate(part)[:count].astype(float) for part in zip(*parts, strict=True))
    )


def _walk(predictor: Predictor, walks: Walks, scores: Scores, goal: Array, block: Array) -> Credits:
    """The new rows are numbered on from the table's last."""
    xp, (references, terms) = namespace(goal), walks.turn.shape
    rows, goal = len(scores.rank) + block, goal[block]

    def predict(donors: Array) -> Float[Array, "rows references outputs"]:
        # A row keeps its place in the batch, so a move that changes nothing gets exactly 0.
        flat = donors.reshape(-1, donors.shape[-1])
        predicted = predictor.assembled(lambda some: flat[some][None], xp.ones(len(flat), bool))
        return predicted[:, 0].T.reshape(len(rows), references, -1).astype(float)

    def take_a_step(state: tuple[Array, Array, Array], step: Array) -> tuple[Array, Array, Array]:
        donors, before, credit = state
        reached, turn = walks.donors_after(step + 1, rows, goal, scores), walks.turns_in(step)
        turn_of_variable = turn[:, walks.term_of]

        def after_turn(last: Array) -> Array:
            return predict(xp.where(turn_of_variable <= last, reached, donors))

        after = for_each(after_turn, xp.arange(terms))
        changes = xp.diff(xp.concatenate([before[None], after]), axis=0)
        by_term = xp.take_along_axis(changes, turn.T[:, None, :, None], axis=0)
        return reached, after[-1], credit + by_term

    start = xp.broadcast_to(walks.reference[:, None], (len(rows), references, goal.shape[1]))
    base = predict(start)
    nothing = xp.zeros((terms, *base.shape))
    _, prediction, credit = fold(take_a_step, (start, base, nothing), walks.steps)

    in_set = walks.weight * (
        np.arange(references) % SETS == np.arange(min(SETS, references))[:, None]
    )
    by_set = xp.einsum("sr,tiro->sito", in_set / in_set.sum(1, keepdims=True), credit)
    return Credits(
        values=xp.einsum("r,tiro->ito", walks.weight, credit),
        stderr=by_set.std(0, ddof=1) / len(by_set) ** 0.5,
        base=xp.einsum("r,iro->io", walks.weight, base),
        prediction=prediction[:, 0].copy(),  # as a view, it would keep all of the last step
    )
