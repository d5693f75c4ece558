"""Permutation and Shapley importance, for comparison.

Both ask the model about rows far from the data when features are correlated, and both cost many
times what ALE importance does. They run eagerly, on either backend.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpale import _checks
from jaxpale._api import Backend, Columns, Link, Progress, options_from
from jaxpale._data.names import check_distinct
from jaxpale._data.prepare import as_prepared
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import DataOptions
from jaxpale._data.sources import per_row
from jaxpale._engine import progress as bar
from jaxpale._engine.placement import is_traced, to_host
from jaxpale._models.connect import ModelOptions, Needs, connect
from jaxpale._models.predictor import Run
from jaxpale._results.baseline import Baseline
from jaxpale._run.keys import read_key
from jaxpale._run.options import read_groups
from jaxpale._run.sampling import mean_squared_shapley, rise_in_error
from jaxpale._run.whole_table import predict_table

__all__ = ["Baseline", "permutation", "shapley"]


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
    display: Any = None,
    groups: Mapping[Any, Columns] | None = None,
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
    given, repeats = dict(locals()), _checks.check_count("repeats", repeats)
    with bar.shown(progress, traced=False):
        data, players = _table(X, given)
        run = _connect(model, data, given, data.layout.rows * (repeats * len(players) + 1))
        random, targets = _generator(key), _targets(y, run)
        predicted = np.asarray(predict_table(run)[0])
        squares = rise_in_error(run, list(players.values()), predicted, targets, repeats, random)
    return _result("permutation", squares, run, tuple(players))


def shapley(
    model: Any,
    X: Any,
    *,
    samples: int = 100,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    display: Any = None,
    groups: Mapping[Any, Columns] | None = None,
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
    given, samples = dict(locals()), _checks.check_count("samples", samples, least=2)
    with bar.shown(progress, traced=False):
        data, players = _table(X, given)
        names = data.layout.variables.names
        check_distinct("groups", [names[variable] for own in players.values() for variable in own])
        passes = min(2 * len(players), len(names) + 1)
        run = _connect(model, data, given, data.layout.rows * samples * passes)
        squares = mean_squared_shapley(run, list(players.values()), samples, _generator(key))
    return _result("shapley", squares, run, tuple(players))


def _table(X: Any, given: dict[str, Any]) -> tuple[Prepared, dict[Hashable, list[int]]]:
    """The table, and the variables of each feature or group that is to be reported."""
    data = as_prepared(X, options_from(DataOptions, given), partners=False)
    if data.weight is not None:
        raise ValueError("The baselines take no sample_weight. Pass X, or prepare it without one.")
    features = {name: [v] for name, v in zip(data.features, data.layout.explained, strict=True)}
    return data, read_groups(given["groups"], data.layout) or features


def _connect(model: Any, data: Prepared, given: dict[str, Any], model_rows: int) -> Run:
    run = connect(model, data, options_from(ModelOptions, given), Needs(model_rows // 8))
    if run.facts.traced or is_traced(given["key"]):
        raise TypeError("The baselines cannot run under jit, vmap or grad. Call them outside.")
    bar.expect(model_rows)
    return run


def _generator(key: Any) -> np.random.Generator:
    return np.random.default_rng(to_host(jax.random.key_data(read_key(key))))


def _targets(y: Any, run: Run) -> np.ndarray:
    original, y = run.data.original, to_host(y)
    y = y if original is None else per_row(y, original.source)
    rows, outputs, classes = run.data.layout.rows, run.facts.outputs, run.facts.classes
    if classes is not None and y.ndim == 1 and set(y.tolist()) <= set(classes):
        if run.facts.link is not None:
            raise ValueError("y holds class labels, which have no log or log-odds. Leave link out.")
        y = np.stack([y == label for label in run.facts.class_of_output], axis=1)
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


def _result(method: str, squares: np.ndarray, run: Run, names: tuple[Hashable, ...]) -> Baseline:
    facts, roots = run.facts, np.sqrt(np.maximum(squares, 0))
    values = jax.device_put(roots if len(facts.outputs) > 1 else roots[:, 0])
    library = run.data.layout.library
    return Baseline(values, names, facts.outputs, method, facts.backend, library, facts.link)
