"""What matters: the importance and the effect of each feature."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

from jax.sharding import Mesh

from jaxpale._api import (
    Backend,
    BinsOption,
    Columns,
    Groups,
    LevelRule,
    Link,
    Missing,
    Names,
    Progress,
    Rule,
    WithinBin,
    progress_bar,
)
from jaxpale._data import read_table
from jaxpale._data.prepared import Prepared, with_arrays
from jaxpale._data.request import TableOptions
from jaxpale._engine import devices
from jaxpale._models.connect import ModelOptions
from jaxpale._options import Method, read_groups
from jaxpale._results.effects import Effects
from jaxpale._results.importance import Importance
from jaxpale._run import Run, assemble
from jaxpale._run.first_order import run_features


def prepare(
    X: Any,
    *,
    features: Columns = None,
    feature_names: Names = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    bins: BinsOption = None,
    n_paths: int | None = None,
    within_bin: WithinBin = None,
    sample_weight: Any = None,
    display: Any = None,
    missing: Missing = None,
    level_rule: LevelRule = None,
) -> Prepared:
    """Sort and bin a table once, to explain many models or many steps of training.

    Wherever a column is meant, a name or a position will do. In a list of columns, the name of one
    of the arrays of `X` stands for all its columns.

    Args:
        X: A pandas, polars or Arrow table; an array with the rows on its first axis; or a dict or
            tuple of such arrays. It is copied.
        features: The columns to explain; all by default. A feature's result does not depend on
            which others are asked for.
        feature_names: A name for each column. By default the frame's, or `x0`, `x1`, ... For a
            dict `X`, a dict of the names of each array's columns.
        categorical: Columns to treat as unordered levels, beyond strings, booleans and categories.
            The model still receives their values.
        one_hot: Groups of indicator columns that are one categorical feature, as in
            `{"colour": [3, 4, 5]}`, or by a prefix as in `{"colour": "colour_"}`. All zeros is a
            level too. By default, dummies that share a prefix are found; `{}` keeps them apart.
        encoded: Columns that are functions of one quantity, such as a spline basis, given as for
            `one_hot`. They are one feature, in the order of its `display`, or else of their angle
            or their first column. Sines and cosines are found; `{}` keeps all columns apart.
        bins: By default, adaptive edges make up to root-of-the-rows bins, from 2 to 100. A count
            gives the paper's quantile edges. A dict gives some features a count or a list of edges.
        n_paths: The number of paths. By default about the rows in a bin, up to 256.
        within_bin: Where a row counts as lying in its bin: `"linear"` (the default), `"step"` or
            `"midpoint"`.
        sample_weight: A weight of 0 or more for each row. Edges, main effects and quantile totals
            treat it as a count of repeats.
        display: The same rows in the units and labels that people know, as a frame or a dict of
            columns. It changes grids and labels, and never an importance.
        missing: By default, `"level"`, lacking a number is one more value of a feature, with an
            effect of its own. With `"ignore"`, those rows take no part in that feature's results.
        level_rule: By default, `"guided"`, guides carry the curve of a feature that has over 12
            levels, thin bins or repeated rows. With `"paper"`, real rows chain all bins, and levels
            are put in the paper's order.

    Returns:
        A pytree to pass in place of `X`.

    Examples:
        >>> import jaxpale, numpy as np
        >>> jaxpale.prepare(np.eye(3), categorical=[0])
        Prepared(3 rows, 3 features)
    """
    table = TableOptions.among(locals())
    data = read_table(X, table, keep=True, with_guides=True)
    if devices.is_traced(data):
        return data
    device = data.origin or devices.default_device()
    return with_arrays(
        dataclasses.replace(data, kept={}), lambda arrays: devices.on_device(arrays, device)
    )


def importance(
    model: Any,
    X: Any,
    *,
    features: Columns = None,
    feature_names: Names = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    bins: BinsOption = None,
    n_paths: int | None = None,
    within_bin: WithinBin = None,
    sample_weight: Any = None,
    display: Any = None,
    missing: Missing = None,
    level_rule: LevelRule = None,
    params: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    output: Any = None,
    output_names: Iterable[Hashable] | None = None,
    paths: Iterable[Rule] | Rule = ("quantile", "connected", "guided"),
    groups: Groups = None,
    center: Literal["optimal", "mean", "path"] | None = None,
    local_effects: Literal["difference", "gradient"] = "difference",
    link: Link = None,
    bootstrap: int = 0,
    key: Any = None,
    clusters: Any = None,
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

    The options from `features` to `level_rule` are those of [`prepare`][jaxpale.prepare].

    Args:
        model: A Flax, Haiku, Keras or PyTorch network, a `TrainState`, a scikit-learn-style
            estimator, or any function from a batch of rows to predictions of shape `(rows,)` or
            `(rows, outputs)`.
        X: A table as for `prepare`, or its result. A tuple is unpacked into arguments.
        params: If given, the model is called as `model(params, X)`.
        kwargs: Passed to each call of the model, untraced, as in `{"train": False}`.
        output: What to explain of the model's result: a dict's key, a tuple's position, or a
            function of it, all before `link`; or an array's column or columns, after `link`.
        output_names: A name for each output that remains.
        paths: Any of `"guided"`, `"connected"` and `"quantile"`, and at most one function
            `(X, j) -> scores` that orders the rows for the column at position `j`. `"guided"` alone
            gives the same `total` sooner, and `()` gives main effects alone.
        groups: Sets of features whose joint main importance to report, as `{name: columns}`.
            For their totals, see [`group_importance`][jaxpale.group_importance].
        center: `"path"` centres each path on its own mean, which gives Sobol's total if the columns
            are independent. `"optimal"` pins the paths where their variance is least, and `"mean"`
            at the feature's mean. By default guided paths are centred, and all others are pinned
            as in the paper.
        local_effects: `"difference"`, or `"gradient"`: an approximation that takes one backward
            pass for all features.
        link: Applied to the predictions: `"logit"`, `"log"`, `"sigmoid"`, `"softmax"`, or
            `"centered"`, which subtracts each row's mean over the outputs.
        bootstrap: Replicates for standard errors. They cost no model calls.
        key: A JAX key or an integer for the bootstrap; fixed by default.
        clusters: A label for each row, such as its week or patient. Standard errors then take the
            rows of one label as one sampled unit.
        backend: `"jax"`, `"host"`, or `"auto"`: JAX if the model can be traced and then predicts
            the same.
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
    method = Method.checked(paths, center, local_effects, bootstrap, key)
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with progress_bar(progress, X, params):
        data = read_table(
            X, table, with_scores=method.needs_scores, with_guides=method.needs_guides
        )
        members = read_groups(groups, data.layout)
        method = method.with_clusters(clusters, data)
        run = Run.start(model, data, calling, method)
        return assemble.importance(
            run_features(run, method, keeps_replicates=bool(members)), members
        )


def effects(
    model: Any,
    X: Any,
    *,
    features: Columns = None,
    feature_names: Names = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    bins: BinsOption = None,
    n_paths: int | None = None,
    within_bin: WithinBin = None,
    sample_weight: Any = None,
    display: Any = None,
    missing: Missing = None,
    level_rule: LevelRule = None,
    params: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    output: Any = None,
    output_names: Iterable[Hashable] | None = None,
    paths: Iterable[Rule] | Rule = ("quantile", "connected", "guided"),
    groups: Groups = None,
    center: Literal["optimal", "mean", "path"] | None = None,
    local_effects: Literal["difference", "gradient"] = "difference",
    link: Link = None,
    bootstrap: int = 0,
    key: Any = None,
    clusters: Any = None,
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
    method = Method.checked(paths, center, local_effects, bootstrap, key)
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with progress_bar(progress, X, params):
        data = read_table(
            X, table, with_scores=method.needs_scores, with_guides=method.needs_guides
        )
        members = read_groups(groups, data.layout)
        method = method.with_clusters(clusters, data)
        run = Run.start(model, data, calling, method)
        mains = run_features(run, method, keeps_paths=True, keeps_replicates=bool(members))
        return assemble.effects(mains, members)
