"""The baselines' estimators: passes over the table with random donor rows."""

import functools
from collections.abc import Callable

import numpy as np

from jaxpale._engine.executors import Stage
from jaxpale._engine.placement import to_host
from jaxpale._models.predictor import Run, predict_moved
from jaxpale._run.diagnose import refuse_passes

DONORS_AT_ONCE = 2**21
Players = list[list[int]]  # each moves its variables as one


def _predictor(run: Run) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    bind, rows = functools.cache(run.predictor.bind), run.data.layout.rows

    def predict(variables: np.ndarray, donors: np.ndarray) -> np.ndarray:
        passes = variables.astype(np.int32), donors.astype(np.int32)
        predicted = to_host(bind(Stage(predict_moved), len(donors), rows)(*passes))
        if not np.isfinite(predicted).all():
            refuse_passes(run, *passes, np.ones(rows, bool), "with features shuffled")
        run.predictor.count_finished(len(donors) * rows)
        return predicted.astype(float)

    return predict


def _counts(total: int, at_once: int) -> list[int]:
    at_once = max(at_once, 1)
    return [min(at_once, total - start) for start in range(0, total, at_once)]


def rise_in_error(
    run: Run,
    players: Players,
    predicted: np.ndarray,
    targets: np.ndarray,
    repeats: int,
    random: np.random.Generator,
) -> np.ndarray:
    predict, rows, error = _predictor(run), run.data.layout.rows, (predicted - targets) ** 2
    rise = np.zeros((len(players), targets.shape[1]))
    for count in _counts(repeats, DONORS_AT_ONCE // (rows * max(map(len, players)))):
        # Every feature gets the same shuffles, so its result does not depend on the others.
        donors = np.stack([random.permutation(rows) for _ in range(count)])[:, None]
        for player, own in enumerate(players):
            shuffled = predict(np.tile(own, (count, 1)), donors.repeat(len(own), axis=1))
            rise[player] += ((shuffled - targets) ** 2 - error).mean(1).sum(0)
    return rise / repeats


def mean_squared_shapley(
    run: Run, players: Players, samples: int, random: np.random.Generator
) -> np.ndarray:
    """For one sample, a row's players take their own values in a random order, one by one.

    A variable that is in none of `players` is a player of its own, and is not reported.
    """
    predict, rows = _predictor(run), run.data.layout.rows
    leader = np.arange(variables := len(run.data.layout.variables.names))
    for own in players:
        leader[own] = min(own)
    player_of = np.unique(leader, return_inverse=True)[1]
    explained, everyone = [player_of[own[0]] for own in players], player_of.max() + 1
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
            parts.append(predict(np.tile(np.arange(variables), (size, 1)), donors))
        chain = np.concatenate(parts).reshape(count, passes, rows, -1)
        if whole_chain:
            gain = np.take_along_axis(np.diff(chain, axis=1), before[..., None], axis=1)
        else:
            gain = chain[:, len(explained) :] - chain[:, : len(explained)]
        total, squares = total + gain.sum(0), squares + (gain**2).sum(0)

    # The mean product of two different samples is an unbiased estimate of the square.
    return ((total**2 - squares) / (samples * (samples - 1))).mean(1)
