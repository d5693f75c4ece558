"""All questions in one call."""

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
    Loss,
    Missing,
    Names,
    Progress,
    WithinBin,
    progress_bar,
)
from jaxpale._checks import recorded_warnings
from jaxpale._data import read_table
from jaxpale._data.per_row import read_clusters
from jaxpale._data.request import TableOptions
from jaxpale._explain import Questions, run_explanation
from jaxpale._explain.explanation import Explanation
from jaxpale._explain.redundant import with_leaders
from jaxpale._loss import check_loss
from jaxpale._loss.targets import read_targets
from jaxpale._models.connect import ModelOptions
from jaxpale._options import GroupPlan, Method, raw_key, read_group_plan, read_pair_bins, read_pairs
from jaxpale._plans.journeys import JOURNEYS, STEPS
from jaxpale._run import Run, regional


def explain(
    model: Any,
    X: Any,
    *,
    y: Any = None,
    loss: Loss = None,
    pairs: int | Iterable[Iterable[Hashable]] = 10,
    bootstrap: int = 50,
    groups: Groups = None,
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
    center: Literal["optimal", "mean", "path"] | None = None,
    local_effects: Literal["difference", "gradient"] = "difference",
    link: Link = None,
    key: Any = None,
    clusters: Any = None,
    backend: Backend = "auto",
    batch_size: int | None = None,
    precision: str | None = "highest",
    mesh: Mesh | None = None,
    progress: Progress = "auto",
) -> Explanation:
    """What a model depends on, with whom and where, ready to explain rows and to be sent.

    It asks for local effects once, along guided paths. It then screens all pairs, and confirms the
    best with a few more predictions. It runs eagerly only. The other arguments are those of
    [`importance`][jaxpale.importance].

    Args:
        y: The targets, to say which features help, as for
            [`loss_importance`][jaxpale.loss_importance].
        loss: Likewise.
        pairs: The most pairs to report, or a list of the pairs to try.
        bootstrap: Replicates for error bars, or 0 for none.
        groups: Groups whose totals to report, as for
            [`group_importance`][jaxpale.group_importance].

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 3))
        >>> found = jaxpale.explain(lambda X: 2 * X[:, 0] + X[:, 1] * X[:, 2], X)
        >>> list(found.partners("x1")), found.partners("x0")
        (['x2'], {})
        >>> print(found.terms([[1, 2, -1]])[0].prediction)
        0.0
    """
    method = Method.checked("guided", center, local_effects, bootstrap, key)
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with progress_bar(progress, X, params), recorded_warnings() as warned:
        data = regional.with_original("explain", read_table(X, table, on_host=True))
        data, leaders = with_leaders(data)
        read_pairs(data.layout, table.pairs, read_pair_bins(data.layout, None), least=0)
        if groups is None:
            plan = GroupPlan({}, None, JOURNEYS, STEPS, raw_key(key), read_clusters(clusters, data))
        else:
            by_group = table._replace(features=None)
            plan = read_group_plan(
                data, by_group, journeys=JOURNEYS, steps=STEPS, key=key, clusters=clusters
            )
        method = method._replace(clusters=plan.clusters)
        check_loss(loss)
        if y is None and loss is not None:
            raise ValueError("loss is given, but there are no targets. Pass y as well.")
        targets = None if y is None else read_targets(y, data, loss)
        asked = Questions(method, table.pairs, plan, targets, loss, leaders)
        run = Run.start(model, data, calling, method)
        regional.require_eager("explain", run.facts.traced)
        found, memory = run_explanation(run, asked, model, calling)
    return dataclasses.replace(found, _warnings=tuple(dict.fromkeys(warned)))._keep(memory)
