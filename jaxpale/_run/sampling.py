"""The baselines' estimators: passes over the table with random donor rows."""

import functools
from collections.abc import Callable

import numpy as np

from jaxpale._data.prepared import Prepared
from jaxpale._placement import to_host
from jaxpale._run.diagnose import refuse_passes
from jaxpale._run.schedule import Schedule
from jaxpale._run.stages import Passes

DONORS_AT_ONCE = 2**21


def _predictor(
    schedule: Schedule, data: Prepared
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    runner, rows = functools.cache(schedule.model.runner), data.layout.rows

    def predict(variables: np.ndarray, donors: np.ndarray) -> np.ndarray:
        passes = variables.astype(np.int32), donors.astype(np.int32)
        found = to_host(schedule.call(Passes(), runner(len(donors)), data.x, *passes))
        if not np.isfinite(found).all():
            refuse_passes(schedule, data, *passes, np.ones(rows, bool), "with features shuffled")
        schedule.advance(len(donors) * rows)
        return found.astype(float)

    return predict


def _counts(total: int, at_once: int) -> list[int]:
    at_once = max(at_once, 1)
    return [min(at_once, total - start) for start in range(0, total, at_once)]


def rise_in_error(
    schedule: Schedule,
    data: Prepared,
    predicted: np.ndarray,
    targets: np.ndarray,
    repeats: int,
    random: np.random.Generator,
) -> np.ndarray:
    predict, rows, explained = _predictor(schedule, data), data.layout.rows, data.layout.explained
    error = (predicted - targets) ** 2
    rise = np.zeros((len(explained), targets.shape[1]))
    for count in _counts(repeats, DONORS_AT_ONCE // rows):
        # Every feature gets the same shuffles, so its result does not depend on the others.
        donors = np.stack([random.permutation(rows) for _ in range(count)])[:, None]
        for feature, variable in enumerate(explained):
            shuffled = predict(np.full((count, 1), variable), donors)
            rise[feature] += ((shuffled - targets) ** 2 - error).mean(1).sum(0)
    return rise / repeats


def mean_squared_shapley(
    schedule: Schedule, data: Prepared, samples: int, random: np.random.Generator
) -> np.ndarray:
    """For one sample, a row's variables take their own values in a random order, one by one."""
    predict, rows = _predictor(schedule, data), data.layout.rows
    explained, variables = list(data.layout.explained), len(data.layout.variables.names)
    whole_chain = variables + 1 <= 2 * len(explained)
    passes = variables + 1 if whole_chain else 2 * len(explained)
    at_once = DONORS_AT_ONCE // (rows * variables)
    total = squares = np.zeros((len(explained), rows, len(schedule.connection.outputs)))

    for count in _counts(samples, at_once // passes):
        draws = random.random((count, variables + 1, rows))
        background, turn = (draws[:, 0] * rows).astype(int), draws[:, 1:].argsort(1)
        before = turn[:, explained]
        # In a pass, the variables whose turn is below `kept` hold the row's own value.
        kept = np.concatenate([before, before + 1], axis=1)
        if whole_chain:
            kept = np.broadcast_to(np.arange(passes)[None, :, None], (count, passes, rows))
        found, start = [], 0
        for size in _counts(count * passes, at_once):
            sample, step = np.divmod(np.arange(start, start := start + size), passes)
            own = turn[sample] < kept[sample, step][:, None]
            donors = np.where(own, np.arange(rows), background[sample][:, None])
            found.append(predict(np.tile(np.arange(variables), (size, 1)), donors))
        chain = np.concatenate(found).reshape(count, passes, rows, -1)
        if whole_chain:
            gain = np.take_along_axis(np.diff(chain, axis=1), before[..., None], axis=1)
        else:
            gain = chain[:, len(explained) :] - chain[:, : len(explained)]
        total, squares = total + gain.sum(0), squares + (gain**2).sum(0)

    # The mean product of two different samples is an unbiased estimate of the square.
    return ((total**2 - squares) / (samples * (samples - 1))).mean(1)
