"""Permutation and Shapley importance, for comparison.

Both ask the model about rows far from the data when features are correlated, and both cost many
times what ALE importance does. They run eagerly, on either backend.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxpale import _checks
from jaxpale._api import Backend, Columns, Groups, Link, Missing, Progress
from jaxpale._data import read_table
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import TableOptions
from jaxpale._engine import progress as bar
from jaxpale._engine.devices import is_traced, to_host
from jaxpale._loss.targets import (
    LOGITS_AGAINST_LABELS,
    are_logits_against_labels,
    as_quantities,
    as_shares,
    read_targets,
)
from jaxpale._models.connect import ModelOptions
from jaxpale._options import Method, generator, read_groups
from jaxpale._results.baseline import Baseline
from jaxpale._run import Run, diagnose

__all__ = ["Baseline", "permutation", "shapley"]

DONORS_AT_ONCE = 2**21
Players = list[list[int]]  # each moves its variables as one


def permutation(
    model: Any,
    X: Any,
    y: Any,
    *,
    repeats: int = 50,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    missing: Missing = None,
    display: Any = None,
    groups: Groups = None,
    params: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    output: Any = None,
    output_names: Iterable[Hashable] | None = None,
    link: Link = None,
    key: Any = None,
    backend: Backend = "auto",
    batch_size: int | None = None,
    progress: Progress = "auto",
) -> Baseline:
    """The root of the rise in mean squared error when a feature is shuffled; 0 if the error falls.

    For a linear model its square is 2 β² var(x). The other arguments are those of
    [`importance`][jaxpale.importance].

    Args:
        y: The targets, on the scale of the predictions after `link`. For a classifier with no
            link, its class labels will do.
        repeats: The number of shuffles.
        groups: If given, these are reported in place of the features, each shuffled as one.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(2_000, 2))
        >>> result = jaxpale.baselines.permutation(lambda X: X[:, 0], X, X[:, 0])
        >>> print(result.values.round(1))
        [1.4 0. ]
    """
    repeats = _checks.check_count("repeats", repeats)
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with bar.shown(progress, traced=False):
        data, players = _table(X, table, groups)
        run = _start(model, data, calling, key)
        random, targets, predicted = generator(key), _targets(y, run), run.predict_table().T
        if are_logits_against_labels(predicted, targets):
            raise ValueError(LOGITS_AGAINST_LABELS.format(""))
        bar.start("shuffles", data.layout.rows * repeats * len(players))
        squares = _rise_in_error(run, list(players.values()), predicted, targets, repeats, random)
    return _result("permutation", squares, run, tuple(players), groups)


def shapley(
    model: Any,
    X: Any,
    *,
    samples: int = 100,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    missing: Missing = None,
    display: Any = None,
    groups: Groups = None,
    params: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    output: Any = None,
    output_names: Iterable[Hashable] | None = None,
    link: Link = None,
    key: Any = None,
    backend: Backend = "auto",
    batch_size: int | None = None,
    progress: Progress = "auto",
) -> Baseline:
    """The root of the mean squared marginal Shapley value.

    Each row's value is a mean over random orders of the features and random background rows. The
    variance of that mean is taken off its square, so few samples do not inflate it. For a linear
    model the square is β² var(x). The other arguments are those of
    [`importance`][jaxpale.importance].

    Args:
        samples: Orders and background rows drawn for each row.
        groups: If given, these are reported in place of the features, each as one player. They
            must not overlap.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(2_000, 2))
        >>> print(jaxpale.baselines.shapley(lambda X: X[:, 0], X).values.round(1))
        [1. 0.]
    """
    samples = _checks.check_count("samples", samples, least=2)
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with bar.shown(progress, traced=False):
        data, players = _table(X, table, groups)
        names = data.layout.variables.names
        _checks.check_distinct(
            "groups", [names[v] for members in players.values() for v in members]
        )
        run = _start(model, data, calling, key)
        bar.start("samples", data.layout.rows * samples * min(2 * len(players), len(names) + 1))
        squares = _mean_squared_shapley(run, list(players.values()), samples, generator(key))
    return _result("shapley", squares, run, tuple(players), groups)


def _table(
    X: Any, options: TableOptions, groups: Any
) -> tuple[Prepared, dict[Hashable, list[int]]]:
    """The table, and the variables of each feature or group that is to be reported."""
    data = read_table(X, options, with_scores=False)
    if data.weight is not None:
        raise ValueError("The baselines take no sample_weight. Pass X, or prepare it without one.")
    features = {name: [v] for name, v in zip(data.features, data.layout.explained, strict=True)}
    return data, read_groups(groups, data.layout) or features


def _start(model: Any, data: Prepared, options: ModelOptions, key: Any) -> Run:
    run = Run.start(model, data, options, Method())
    if run.facts.traced or is_traced(key):
        raise TypeError("The baselines cannot run under jit, vmap or grad. Call them outside.")
    return run


def _targets(y: Any, run: Run) -> np.ndarray:
    y, facts = read_targets(y, run.table).matched(run.facts.outputs), run.facts
    if not facts.meaning.kind.is_probability:
        return np.asarray(as_quantities(y, len(facts.outputs)))
    if (
        facts.link is not None
        and y.ndim == 1
        and set(y.tolist()) <= set(facts.meaning.classes or ())
    ):
        raise ValueError(
            "y holds class labels, which have no value on the scale of link. Leave link out."
        )
    return np.asarray(
        as_shares(y, facts) if facts.link is None else as_quantities(y, len(facts.outputs))
    )


def _result(
    method: str, squares: np.ndarray, run: Run, names: tuple[Hashable, ...], groups: Any
) -> Baseline:
    facts, roots = run.facts, np.sqrt(np.maximum(squares, 0))
    values = run.engine.deliver(roots if len(facts.outputs) > 1 else roots[:, 0])
    library, variables = run.data.layout.library, None if groups else run.data.layout.variables
    return Baseline(
        values, names, facts.outputs, method, facts.backend, library, facts.link, variables
    )


def _predict(run: Run, variables: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """By pass, row and output."""
    passes = variables.astype(np.int32), donors.astype(np.int32)
    predicted = to_host(diagnose.predict(run, run.model, *passes))
    if not np.isfinite(predicted).all():
        every_row = np.ones(run.data.layout.rows, bool)
        diagnose.refuse_passes(run, *passes, every_row, "with features shuffled")
    return np.moveaxis(predicted, 0, -1).astype(float)


def _counts(total: int, at_once: int) -> list[int]:
    at_once = max(at_once, 1)
    return [min(at_once, total - start) for start in range(0, total, at_once)]


def _rise_in_error(
    run: Run,
    players: Players,
    predicted: Any,
    targets: np.ndarray,
    repeats: int,
    random: np.random.Generator,
) -> np.ndarray:
    rows, error = run.data.layout.rows, (predicted - targets) ** 2
    rise = np.zeros((len(players), targets.shape[1]))
    for count in _counts(repeats, DONORS_AT_ONCE // (rows * max(map(len, players)))):
        # Every feature gets the same shuffles, so its result does not depend on the others.
        donors = np.stack([random.permutation(rows) for _ in range(count)])[:, None]
        for player, members in enumerate(players):
            shuffled = _predict(
                run, np.tile(members, (count, 1)), donors.repeat(len(members), axis=1)
            )
            rise[player] += ((shuffled - targets) ** 2 - error).mean(1).sum(0)
    return rise / repeats


def _mean_squared_shapley(
    run: Run, players: Players, samples: int, random: np.random.Generator
) -> np.ndarray:
    """For one sample, a row's players take their own values in a random order, one by one.

    A variable that is in none of `players` is a player of its own, and is not reported.
    """
    rows = run.data.layout.rows
    leader = np.arange(variables := len(run.data.layout.variables.names))
    for members in players:
        leader[members] = min(members)
    player_of = np.unique(leader, return_inverse=True)[1]
    explained, everyone = [player_of[members[0]] for members in players], player_of.max() + 1
    whole_chain = everyone + 1 <= 2 * len(explained)
    passes = int(everyone + 1 if whole_chain else 2 * len(explained))
    at_once = DONORS_AT_ONCE // (rows * variables)
    total = squares = np.zeros((len(explained), rows, len(run.facts.outputs)))

    for count in _counts(samples, at_once // passes):
        draws = random.random((count, everyone + 1, rows))
        background, turn = (draws[:, 0] * rows).astype(int), draws[:, 1:].argsort(1)
        before = turn[:, explained]
        # In a pass, the players whose turn is below `kept` hold the row's own value.
        kept = np.concatenate([before, before + 1], axis=1)
        if whole_chain:
            kept = np.broadcast_to(np.arange(passes)[None, :, None], (count, passes, rows))
        parts, start = [], 0
        for size in _counts(count * passes, at_once):
            sample, step = np.divmod(np.arange(start, start := start + size), passes)
            keeps = turn[sample][:, player_of] < kept[sample, step][:, None]
            donors = np.where(keeps, np.arange(rows), background[sample][:, None])
            parts.append(_predict(run, np.tile(np.arange(variables), (size, 1)), donors))
        chain = np.concatenate(parts).reshape(count, passes, rows, -1)
        if whole_chain:
            gain = np.take_along_axis(np.diff(chain, axis=1), before[..., None], axis=1)
        else:
            gain = chain[:, len(explained) :] - chain[:, : len(explained)]
        total, squares = total + gain.sum(0), squares + (gain**2).sum(0)

    # The mean product of two different samples is an unbiased estimate of the square.
    return ((total**2 - squares) / (samples * (samples - 1))).mean(1)
