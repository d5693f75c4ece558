"""`attribute`'s driver: join the rows to the table, and walk to each from the references."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpale import _checks
from jaxpale._ale.local_effects import Predictor
from jaxpale._data.columns import UNREAD, Column
from jaxpale._data.groups import Grid, Slices
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import TableOptions
from jaxpale._data.site import Site
from jaxpale._data.sources import Source
from jaxpale._data.whole import ground_of, refuse_infinite, whole_like
from jaxpale._engine import devices, progress
from jaxpale._engine.numpy_engine import NumpyEngine, in_threads
from jaxpale._engine.ops import Array, namespace
from jaxpale._engine.sorting import shuffled
from jaxpale._followers.routes import Ground
from jaxpale._followers.scores import SAMPLE, normal_quantile
from jaxpale._followers.walks import SETS, Walks, balanced_references
from jaxpale._models.connect import ModelOptions
from jaxpale._options import Method, generator, read_members
from jaxpale._results.axes import Scale
from jaxpale._results.terms import Terms
from jaxpale._rows import forms
from jaxpale._run import Run, diagnose, regional

CELLS_AT_ONCE, ROWS_AT_ONCE = 2**21, 2**13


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


def attribute_rows(
    model: Any, table: Prepared, rows: Source, asked: Request, options: ModelOptions
) -> Terms:
    assert table.original is not None
    layout, source, stand_in = table.layout, table.original.source, table.original.stand_in
    counted = source if stand_in is None else forms.some_rows(source, stand_in)
    joined = whole_like(table, forms.joined(counted, forms.in_form(rows, layout.variables, source)))
    refuse_infinite(joined, asked.members.values())
    run = Run.start(model, joined, options, Method())
    regional.require_eager("attribute", run.facts.traced)
    ground = ground_of(Site(table, NumpyEngine(devices.host_device()), False))
    goal = _scores_of_rows(table, joined, ground)
    credit, stderr, base, prediction = _walked(run, _walks(run, ground, asked), ground, goal)
    diagnose.review(run, None, by_differences=True)
    each = slice(None) if len(run.facts.outputs) > 1 else 0
    inputs = [_shown(table, joined, members, asked) for members in asked.members.values()]
    return Terms(
        values=credit[..., each],
        base=base[0, each],
        prediction=prediction[:, each],
        outputs=run.facts.outputs,
        _features=tuple(asked.members),
        _pairs=(),
        _inputs=np.stack(inputs, axis=1),
        _link=run.facts.link,
        _library=rows.library or layout.library,
        stderr=stderr[..., each],
        index=forms.index_of(rows),
        _grid=asked.grid,
    )


def _column(data: Prepared, variable: int) -> Column:
    assert data.original is not None
    column, variables = data.original.columns[variable], data.layout.variables
    if column is not UNREAD:
        return column
    place = variables.columns(variable)[0] if variables.groups else variable
    return data.original.source.column(place, place, False)


def _scores_of_rows(
    table: Prepared, joined: Prepared, ground: Ground
) -> Float[np.ndarray, "rows variables"]:
    """Among the table's values alone. A missing value and a new level have NaN."""
    first, (order, _, _, counts) = table.layout.rows, ground.scores
    shares = np.empty((joined.layout.rows - first, len(counts)), np.float32)
    for variable, count in enumerate(counts):
        column, before = _column(joined, variable), _column(table, variable)
        if column.categorical != before.categorical or column.unit != before.unit:
            raise ValueError(
                f"Column {table.layout.variables.names[variable]!r} holds another kind of value in "
                "rows than in X. Write it as X does."
            )
        rising = column.sortable[order[variable, :count]]
        values = column.sortable[first:]
        lacks = column.absent[first:]
        if before.labels is not None and column.labels is not None:
            code = {label: index for index, label in enumerate(before.labels)}
            rising = before.values[order[variable, :count]]
            values = np.array([code.get(label, -1) for label in column.labels])[values]
            lacks = lacks | (values < 0)
        middle = (np.searchsorted(rising, values) + np.searchsorted(rising, values, "right")) / 2
        share = middle.clip(0.5, count - 0.5) / max(count, 1)
        shares[:, variable] = np.where(lacks | (count == 0), np.nan, share)
    return np.asarray(normal_quantile(shares))


def _shown(table: Prepared, joined: Prepared, members: np.ndarray, asked: Request) -> np.ndarray:
    """The rows' values in the user's units. Groups and left-out columns show none."""
    assert table.original is not None
    first, variable = table.layout.rows, members[0]
    if len(members) > 1 or variable in asked.left_out:
        return np.full(joined.layout.rows - first, "", object)
    column = _column(joined, variable).at(np.arange(first, joined.layout.rows))
    before, shown = table.original.columns[variable], table.original.shown[variable]
    return column.as_objects() if shown is before else Scale.of(before, shown).shown("rows", column)


def _walks(run: Run, ground: Ground, asked: Request) -> Walks:
    """The references come from a pool of rows that is drawn evenly by weight."""
    random, order = generator(asked.key), shuffled(len(ground.weight))
    running = np.cumsum(ground.weight[order], dtype=float)
    size = min(len(order), SAMPLE) if np.ptp(ground.weight) == 0 else SAMPLE
    pool = order[np.searchsorted(running, (np.arange(size) + 0.5) / size * running[-1])]
    progress.start("references", size)
    donors = np.broadcast_to(pool[:, None].astype(np.int32), (size, len(ground.has_order)))
    score, predicted = np.asarray(ground.own[pool]), _predict(run, donors).T
    chosen = balanced_references(random, score, predicted, asked.references)
    term_of = np.zeros(len(ground.has_order), int)
    for term, members in enumerate(asked.members.values()):
        term_of[members] = term
    return Walks.drawn(random, pool[chosen], term_of, ground, asked.steps)


def _walked(run: Run, walks: Walks, ground: Ground, goal: np.ndarray) -> list[np.ndarray]:
    """By row: the terms' mean credits and their errors, the base, and the prediction."""
    (references, terms), first = walks.order.shape, len(ground.weight)
    most = min(CELLS_AT_ONCE // goal.shape[1], ROWS_AT_ONCE) // references
    threads = getattr(run.engine, "threads", 1)
    batches = threads * -(-len(goal) // (threads * max(most, 1)))  # as many for each thread
    at_once, each = -(-len(goal) // batches), np.arange(references)
    progress.start("attributions", len(goal) * references * (terms * walks.steps + 1))

    @np.errstate(all="ignore")
    def of_rows(start: int) -> tuple[np.ndarray, ...]:
        rows = np.minimum(start + np.arange(at_once), len(goal) - 1)  # one shape, for one program
        moves = walks.moves(first + rows, goal[rows], ground)
        base = before = _predict(run, next(moves)[1])
        credit = np.zeros((at_once, references, terms, base.shape[-1]))
        for term, donors in moves:
            # A row keeps its place in the batch, so a move that changes nothing gets exactly 0.
            after = _predict(run, donors)
            credit[:, each, term] += after - before
            before = after
        sets = np.stack([credit[:, own::SETS].mean(1) for own in range(min(SETS, references))])
        return credit.mean(1), sets.std(0, ddof=1) / len(sets) ** 0.5, base.mean(1), before.mean(1)

    parts = in_threads(of_rows, range(0, len(goal), at_once), threads)
    return [np.concatenate(own)[: len(goal)] for own in zip(*parts, strict=True)]


def _predict(run: Run, donors: np.ndarray) -> Float[np.ndarray, "*rows outputs"]:
    flat = donors.reshape(-1, donors.shape[-1])
    model: Any = run.model  # of the kind that its engine takes
    predicted = np.asarray(run.engine.fetch(run.engine.ask(_assembled, model, len(flat), flat)))
    if not np.isfinite(predicted).all():
        raise ValueError(
            "The model's prediction is not finite for some of X, of rows, or of the rows between "
            "them. Make it finite for those, or put columns that belong together in one group."
        )
    return predicted.T.reshape(*donors.shape[:-1], -1).astype(float)


def _assembled(predictor: Predictor, donors: Array) -> Array:
    needed = namespace(donors).ones(len(donors), bool)
    return predictor.assembled(lambda some: donors[some][None], needed)[:, 0]
