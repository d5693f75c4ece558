"""With whom and where: pairs of features, and regions."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

from jax.sharding import Mesh

from jaxpale._api import (
    Backend,
    BinsOption,
    Columns,
    LevelRule,
    Link,
    Missing,
    Names,
    Progress,
    WithinBin,
    progress_bar,
)
from jaxpale._data import read_table
from jaxpale._data.request import TableOptions
from jaxpale._models.connect import ModelOptions
from jaxpale._options import Method, read_limits, read_pair_bins, read_pairs, read_search
from jaxpale._results.interactions import Interactions
from jaxpale._results.regions import Regions
from jaxpale._run import Run, assemble, regional
from jaxpale._run.first_order import draws_for, run_features, summarise, summarise_and_keep
from jaxpale._run.partners import strongest_pairs
from jaxpale._run.second_order import add_up, features_for_pairs, run_pairs


def interactions(
    model: Any,
    X: Any,
    *,
    pairs: int | Iterable[Iterable[Hashable]] | None = None,
    pair_bins: int | None = None,
    bootstrap: int = 0,
    key: Any = None,
    clusters: Any = None,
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
            `features`. A number asks for that many of the strongest, which a screen finds with few
            predictions. The screen runs eagerly only.
        pair_bins: The most bins along each axis. By default the cube root of the number of rows,
            from 2 to 40, with adaptive edges. A count gives quantile edges.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 3))
        >>> result = jaxpale.interactions(lambda X: 2 * X[:, 0] + X[:, 1] * X[:, 2], X)
        >>> print(result.pairs.round())
        [[0. 0. 0.]
         [0. 0. 1.]
         [0. 1. 0.]]
    """
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with progress_bar(progress, X, params):
        data = read_table(X, table, with_scores=False)
        rule = read_pair_bins(data.layout, pair_bins)
        read_pairs(data.layout, table.pairs, rule)  # so that bad pairs are refused at once
        method = Method.checked(bootstrap=bootstrap, key=key).with_clusters(clusters, data)
        run = Run.start(model, data, calling, method)
        if is_search := isinstance(pairs, numbers.Number):
            regional.require_eager(f"interactions(pairs={pairs})", run.facts.traced)
        run, _, mains = run_features(run, Method(), summarise_and_keep if is_search else summarise)
        coarse, plan = (
            features_for_pairs(run, mains, rule),
            read_pairs(run.data.layout, table.pairs, rule),
        )
        if isinstance(plan, int):
            plan = strongest_pairs(run, mains, coarse, rule, plan)
        surfaces = run_pairs(run, coarse, plan, draws=draws_for(run, method, data.layout.rows))
        return assemble.interactions(run, add_up(run, mains, coarse, plan, surfaces))


def regions(
    model: Any,
    X: Any,
    *,
    by: Hashable | None = None,
    max_depth: int = 2,
    min_share: float = 0.05,
    min_gain: float = 0.05,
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
    local_effects: Literal["difference", "gradient"] = "difference",
    link: Link = None,
    backend: Backend = "auto",
    batch_size: int | None = None,
    precision: str | None = "highest",
    mesh: Mesh | None = None,
    progress: Progress = "auto",
) -> Regions:
    """Where a feature acts differently: a few rules on other columns, each with its own curve.

    It reuses the local effects of the main effect, so it costs no further prediction. It runs
    eagerly only. The other arguments are those of [`importance`][jaxpale.importance].

    Args:
        by: A column whose levels, or quartiles, are the regions, in place of a search.
        max_depth: The most conditions in a rule, up to 4.
        min_share: The least share of the rows in a region, above 0 and up to 0.5.
        min_gain: The least share of the local effects' spread that a split must remove.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).random((5_000, 3))
        >>> found = jaxpale.regions(lambda X: X[:, 0] * np.sign(X[:, 1] - 0.4), X)
        >>> [region.rule for region in found["x0"]]
        ['x1 <= 0.4', 'x1 > 0.4']
    """
    method = Method.checked(local_effects=local_effects)
    limits = read_limits(max_depth, min_share, min_gain)
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with progress_bar(progress, X, params):
        data = regional.with_original("regions", read_table(X, table, on_host=True))
        read_search(data, by, limits)  # so that a bad column is refused at once
        run = Run.start(model, data, calling, method)
        regional.require_eager("regions", run.facts.traced)
        mains = run_features(run, method, summarise_and_keep)
        curves = dict(enumerate(assemble.curves(mains)))
        search = read_search(mains.run.table, by, limits)
        return regional.find_regions(mains.run, mains.summaries, curves, search)
