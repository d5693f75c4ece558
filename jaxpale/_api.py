"""The entry points: check, wire, return."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Literal

from jax.sharding import Mesh

from jaxpale._data.prepare import as_prepared
from jaxpale._data.prepared import Prepared
from jaxpale._data.request import DataOptions
from jaxpale._models.connect import ModelOptions
from jaxpale._results.effects import Effects
from jaxpale._results.importance import Importance
from jaxpale._results.interactions import Interactions
from jaxpale._run import assemble, first_order, second_order
from jaxpale._run.schedule import scheduled

Columns = Iterable[Hashable] | Hashable | None
WithinBin = Literal["linear", "step", "midpoint"] | None
Rule = str | Callable[[Any, int], Any]
Link = Literal["logit", "log"] | None
Backend = Literal["auto", "jax", "host"]
Progress = bool | Literal["auto"]


def prepare(
    X: Any,
    *,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    bins: int | None = None,
    n_paths: int | None = None,
    within_bin: WithinBin = None,
    sample_weight: Any = None,
) -> Prepared:
    """Sort and bin a table once, to explain many models or many steps of training.

    Wherever a column is meant, a name or a position will do.

    Args:
        X: A 2-D NumPy or JAX array, or a pandas, polars or Arrow table. It is copied.
        features: The columns to explain; all by default. A feature's result does not depend on
            which others are asked for.
        feature_names: A name for each column. By default the frame's, or `x0`, `x1`, ...
        categorical: Columns to treat as unordered levels, beyond strings, booleans and categories.
            The model still receives their values.
        one_hot: Groups of indicator columns that are one categorical feature, as in
            `{"colour": [3, 4, 5]}`. All zeros is a level too.
        bins: The most bins of a numeric feature. By default the root of the number of rows, from
            2 to 100.
        n_paths: The number of paths. By default about the rows in a bin, up to 256.
        within_bin: Where a row counts as lying in its bin: `"linear"` (the default), `"step"` or
            `"midpoint"`.
        sample_weight: A weight of 0 or more for each row. Weights act as repeated rows.

    Returns:
        A pytree to pass in place of `X`.

    Examples:
        >>> import jaxpale, numpy as np
        >>> jaxpale.prepare(np.eye(3), categorical=[0])
        Prepared(3 rows, 3 features)
    """
    options = DataOptions(
        features, feature_names, categorical, one_hot, bins, n_paths, within_bin, sample_weight
    )
    return as_prepared(X, options, keep=True)


def importance(
    model: Any,
    X: Any,
    *,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    bins: int | None = None,
    n_paths: int | None = None,
    within_bin: WithinBin = None,
    sample_weight: Any = None,
    params: Any = None,
    paths: Iterable[Rule] | Rule = ("quantile", "connected"),
    center: Literal["optimal", "mean"] = "optimal",
    local_effects: Literal["difference", "gradient"] = "difference",
    link: Link = None,
    bootstrap: int = 0,
    key: Any = None,
    backend: Backend = "auto",
    batch_size: int | None = None,
    precision: str | None = "highest",
    mesh: Mesh | None = None,
    progress: Progress = "auto",
) -> Importance:
    """How much a model depends on each feature, alone and through interactions.

    A row's *local effect* is the change in its prediction as the feature crosses the row's bin.
    Accumulating the mean of each bin gives a curve, whose variance over the rows is the *main*
    importance. Accumulating single local effects along paths through the bins gives many curves,
    whose variance is the *total*. It works under `jit`, `scan`, `vmap` and `grad`.

    The options from `features` to `sample_weight` are those of [`prepare`][jaxpale.prepare].

    Args:
        model: A Flax module, a `TrainState`, a scikit-learn-style estimator, or any function from
            a batch of rows to predictions of shape `(rows,)` or `(rows, outputs)`.
        X: An array, a data frame, or the result of `prepare`.
        params: If given, the model is called as `model(params, X)`.
        paths: Any of `"quantile"` and `"connected"`, and at most one function `(X, j) -> scores`
            that orders the rows for the column at position `j`. `()` gives main effects alone.
        center: Pin the paths where their variance is least (`"optimal"`), or at the `"mean"`.
        local_effects: `"difference"`, or `"gradient"`: an approximation that takes one backward
            pass for all features.
        link: `"logit"` or `"log"`, applied to the predictions.
        bootstrap: Replicates for standard errors. They cost no model calls.
        key: A JAX key or an integer for the bootstrap; fixed by default.
        backend: `"jax"`, `"host"`, or `"auto"`: JAX if the model can be traced and JAX's precision
            keeps every feature's edges apart.
        batch_size: The most rows in one model call. By default chosen for the device and model.
        precision: JAX's matrix-product precision while the model runs; None leaves it alone.
        mesh: Devices to spread the work over.
        progress: True, False, or `"auto"`: a bar on long work in a terminal or notebook.

    Returns:
        Square roots of the variances, in the units of the prediction.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 3))
        >>> result = jaxpale.importance(lambda X: 2 * X[:, 0] + X[:, 1] * X[:, 2], X)
        >>> print(result.main.round(), result.total.round())
        [2. 0. 0.] [2. 1. 1.]
    """
    options = first_order.read_path_options(paths, center, local_effects, bootstrap, key)
    table = DataOptions(
        features, feature_names, categorical, one_hot, bins, n_paths, within_bin, sample_weight
    )
    data = as_prepared(X, table, trees="connected" in options.rules)
    first_order.check_tree_size(data, options)
    run = ModelOptions(params, link, backend, batch_size, precision, mesh, options.key)
    with scheduled(model, data, run, progress, first_order.model_rows(data)) as schedule:
        found = first_order.run_features(schedule, data, options)
    return assemble.importance(schedule, data, found)


def effects(
    model: Any,
    X: Any,
    *,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    bins: int | None = None,
    n_paths: int | None = None,
    within_bin: WithinBin = None,
    sample_weight: Any = None,
    params: Any = None,
    paths: Iterable[Rule] | Rule = ("quantile", "connected"),
    center: Literal["optimal", "mean"] = "optimal",
    local_effects: Literal["difference", "gradient"] = "difference",
    link: Link = None,
    bootstrap: int = 0,
    key: Any = None,
    backend: Backend = "auto",
    batch_size: int | None = None,
    precision: str | None = "highest",
    mesh: Mesh | None = None,
    progress: Progress = "auto",
) -> Effects:
    """The same pass as [`importance`][jaxpale.importance], keeping the curves and paths.

    It takes the same arguments, and one more prediction of each row for their mean.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.array([[0.0], [1.0], [2.0], [3.0]])
        >>> curve = jaxpale.effects(lambda X: X[:, 0] ** 2, X, bins=4)["x0"]
        >>> print(curve.grid, curve.values)
        [0. 1. 2. 3.] [-3.5 -2.5  0.5  5.5]
    """
    options = first_order.read_path_options(paths, center, local_effects, bootstrap, key)
    table = DataOptions(
        features, feature_names, categorical, one_hot, bins, n_paths, within_bin, sample_weight
    )
    data = as_prepared(X, table, trees="connected" in options.rules)
    first_order.check_tree_size(data, options)
    run = ModelOptions(params, link, backend, batch_size, precision, mesh, options.key)
    rows = first_order.model_rows(data) + data.layout.rows
    with scheduled(model, data, run, progress, rows) as schedule:
        found = first_order.run_features(schedule, data, options, keep_paths=True)
        mean = first_order.mean_prediction(schedule, data, first_order.predictions(schedule, data))
    return assemble.effects(schedule, data, found, mean)


def interactions(
    model: Any,
    X: Any,
    *,
    pairs: Iterable[Iterable[Hashable]] | None = None,
    pair_bins: int | None = None,
    features: Columns = None,
    feature_names: Iterable[Hashable] | None = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    bins: int | None = None,
    n_paths: int | None = None,
    within_bin: WithinBin = None,
    sample_weight: Any = None,
    params: Any = None,
    link: Link = None,
    backend: Backend = "auto",
    batch_size: int | None = None,
    precision: str | None = "highest",
    mesh: Mesh | None = None,
    progress: Progress = "auto",
) -> Interactions:
    """Which features interact, and how much of the model main effects and pairs explain.

    A pair's surface accumulates second differences of the prediction over a grid, less its own
    main effects. Its importance is the surface's variance over the rows. A numeric pair costs
    four predictions a row. The other arguments are those of [`importance`][jaxpale.importance].

    Args:
        pairs: The pairs to compute, as in `[("hour", "workingday")]`; by default all pairs of
            `features`.
        pair_bins: The most bins along each axis. By default the cube root of the number of rows,
            from 2 to 40.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 3))
        >>> result = jaxpale.interactions(lambda X: 2 * X[:, 0] + X[:, 1] * X[:, 2], X)
        >>> print(result.pairs.round())
        [[0. 0. 0.]
         [0. 0. 1.]
         [0. 1. 0.]]
    """
    table = DataOptions(
        features, feature_names, categorical, one_hot, bins, n_paths, within_bin, sample_weight
    )
    data = as_prepared(X, table)
    plan = second_order.plan_pairs(data, pairs, pair_bins)
    run = ModelOptions(params, link, backend, batch_size, precision, mesh)
    rows = first_order.model_rows(data) + data.layout.rows + plan.model_rows(data.layout.rows)
    with scheduled(model, data, run, progress, rows) as schedule:
        found = second_order.run_pairs(schedule, data, plan)
    return assemble.interactions(schedule, data, plan, found)
