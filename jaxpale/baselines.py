"""Permutation and Shapley importance, for comparison.

Both ask the model about rows far from the data when features are correlated, and both cost many
times what ALE importance does. They run eagerly, on either backend.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpale import _checks
from jaxpale._api import Backend, Columns, Link, Progress
from jaxpale._data.prepare import as_prepared
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import DataOptions
from jaxpale._data.sources import per_row
from jaxpale._models.connect import ModelOptions
from jaxpale._placement import is_traced, to_host
from jaxpale._results.baseline import Baseline
from jaxpale._run.first_order import predictions
from jaxpale._run.keys import read_key
from jaxpale._run.sampling import mean_squared_shapley, rise_in_error
from jaxpale._run.schedule import Schedule, scheduled

__all__ = ["Baseline", "permutation", "shapley"]


def permutation(
    model: Any,
    X: Any,
    y: Any,
    *,
    repeats: int = 50,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    one_hot: Mapping[Any, Columns] | None = None,
    params: Any = None,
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

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(2_000, 2))
        >>> result = jaxpale.baselines.permutation(lambda X: X[:, 0], X, X[:, 0])
        >>> print(result.values.round(1))
        [1.4 0. ]
    """
    repeats = _checks.check_count("repeats", repeats)
    data = _table(X, DataOptions(features, feature_names, one_hot=one_hot))
    rows = data.layout.rows * (repeats * len(data.features) + 1)
    options = ModelOptions(params, link, backend, batch_size)
    with scheduled(model, data, options, progress, rows) as schedule:
        random = _generator(schedule, key)
        targets = _targets(y, schedule, data)
        predicted = predictions(schedule, data)
        squares = rise_in_error(schedule, data, predicted, targets, repeats, random)
    return _result("permutation", squares, schedule, data)


def shapley(
    model: Any,
    X: Any,
    *,
    samples: int = 100,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    one_hot: Mapping[Any, Columns] | None = None,
    params: Any = None,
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

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(2_000, 2))
        >>> print(jaxpale.baselines.shapley(lambda X: X[:, 0], X).values.round(1))
        [1. 0.]
    """
    samples = _checks.check_count("samples", samples, least=2)
    data = _table(X, DataOptions(features, feature_names, one_hot=one_hot))
    passes = min(2 * len(data.features), len(data.layout.variables.names) + 1)
    options = ModelOptions(params, link, backend, batch_size)
    with scheduled(model, data, options, progress, data.layout.rows * samples * passes) as schedule:
        squares = mean_squared_shapley(schedule, data, samples, _generator(schedule, key))
    return _result("shapley", squares, schedule, data)


def _table(X: Any, options: DataOptions) -> Prepared:
    data = as_prepared(X, options, trees=False)
    if data.weight is not None:
        raise ValueError("The baselines take no sample_weight. Pass X, or prepare it without one.")
    return data


def _generator(schedule: Schedule, key: Any) -> np.random.Generator:
    if schedule.traced or is_traced(key):
        raise TypeError("The baselines cannot run under jit, vmap or grad. Call them outside.")
    return np.random.default_rng(to_host(jax.random.key_data(read_key(key))))


def _targets(y: Any, schedule: Schedule, data: Prepared) -> np.ndarray:
    y = to_host(y) if data.original is None else per_row(to_host(y), data.original.source)
    rows, outputs, classes = (
        data.layout.rows,
        schedule.connection.outputs,
        schedule.connection.classes,
    )
    if classes is not None and y.ndim == 1 and set(y.tolist()) <= set(classes):
        if schedule.model.link is not None:
            raise ValueError("y holds class labels, which have no log or log-odds. Leave link out.")
        y = np.stack([y == label for label in outputs], axis=1)
    if y.shape != (rows, len(outputs)) and (y.shape != (rows,) or len(outputs) > 1):
        raise ValueError(
            f"y has shape {y.shape}, but the model gives {len(outputs)} output(s) for {rows:,} "
            "rows. Pass one target for each."
        )
    try:
        y = y.astype(float).reshape(rows, -1)
    except (TypeError, ValueError):
        raise TypeError(f"y has dtype {y.dtype}. Pass numbers, or a classifier's labels.") from None
    if not np.isfinite(y).all():
        raise ValueError("y has missing or infinite values. Drop those rows from X and y.")
    return y


def _result(method: str, squares: np.ndarray, schedule: Schedule, data: Prepared) -> Baseline:
    connection, roots = schedule.connection, np.sqrt(np.maximum(squares, 0))
    values = jax.device_put(roots if len(connection.outputs) > 1 else roots[:, 0])
    return Baseline(
        values, data.features, connection.outputs, method, connection.backend, data.layout.library
    )
