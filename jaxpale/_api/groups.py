"""Which group: the totals of channels, time steps and patches, and what helps the loss."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from jax.sharding import Mesh

from jaxpale._api import (
    Backend,
    Columns,
    Groups,
    Link,
    Loss,
    Missing,
    Names,
    Progress,
    progress_bar,
)
from jaxpale._data.groups import Slices, cut
from jaxpale._data.request import TableOptions
from jaxpale._data.whole import read_whole, variables_of
from jaxpale._loss import check_loss, default_journeys, run_loss
from jaxpale._loss.targets import read_targets
from jaxpale._models.connect import ModelOptions
from jaxpale._options import read_group_plan
from jaxpale._plans.journeys import JOURNEYS, STEPS
from jaxpale._results.groups import GroupImportance
from jaxpale._results.loss import LossImportance
from jaxpale._run import Run
from jaxpale._run.groups import run_groups


def slices(
    X: Any,
    array: str | Iterable[str] | None = None,
    *,
    axis: int | Iterable[int],
    size: int | Iterable[int] = 1,
    names: Iterable[Hashable] | None = None,
) -> Slices:
    """Cut one array of `X` into groups of columns, such as its channels, time steps or patches.

    Args:
        X: A table as for [`prepare`][jaxpale.prepare], or its result. Only its shapes are read.
        array: The array's name, if `X` has several. A list of names cuts those alike, as ids and
            their mask need.
        axis: The axis or axes to cut along. They are those of one row, and count from 0.
        size: The length of a slice along those axes, or along each. The last may be shorter.
        names: A name for each slice, in row-major order.

    Returns:
        A mapping from name to columns, to pass as `groups`.

    Examples:
        >>> import jaxpale, numpy as np
        >>> jaxpale.slices(np.zeros((100, 24, 3)), axis=0, size=10)
        Slices('x[0:10,:]', 'x[10:20,:]', 'x[20:24,:]')
    """
    return cut(variables_of(X), array, axis, size, names)


def group_importance(
    model: Any,
    X: Any,
    groups: Groups = None,
    *,
    features: Columns = None,
    journeys: int = JOURNEYS,
    steps: int = STEPS,
    key: Any = None,
    clusters: Any = None,
    feature_names: Names = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    display: Any = None,
    missing: Missing = None,
    sample_weight: Any = None,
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
) -> GroupImportance:
    """How much a model depends on each group of columns, alone and through interactions.

    A *journey* takes a group from one row's values to another's in a few steps, while the columns
    that are correlated with it follow. Only the group's own steps count. A group costs at most
    `2 * journeys * steps` predictions, whatever its size. It works under `jit`, `scan`, `vmap` and
    `grad`. The other arguments are those of [`importance`][jaxpale.importance].

    Args:
        groups: The result of [`slices`][jaxpale.slices], or a dict from a name to a list of
            columns, to a boolean mask in the shape of a row, or to `{array: mask}`. Groups may
            overlap. By default each feature, or each of `features`, is a group of its own.
        journeys: The number of journeys. The error that they add falls with its root.
        steps: The steps of each journey. More of them keep its rows closer to the data.
        key: A JAX key or an integer for drawing the journeys; fixed by default.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 4, 2))
        >>> channels = jaxpale.slices(X, axis=1, names=["used", "ignored"])
        >>> result = jaxpale.group_importance(lambda X: X[:, :, 0].sum(1), X, channels)
        >>> print(result.total.round())
        [2. 0.]
    """
    table = TableOptions.among(locals())
    calling = ModelOptions.among(locals())
    with progress_bar(progress, X, params):
        data = read_whole(X, table)
        plan = read_group_plan(
            data, table, journeys=journeys, steps=steps, key=key, clusters=clusters
        )
        return run_groups(Run.start(model, data, calling, plan.method), plan)


def loss_importance(
    model: Any,
    X: Any,
    y: Any,
    *,
    groups: Groups = None,
    loss: Loss = None,
    features: Columns = None,
    journeys: int | None = None,
    steps: int = STEPS,
    key: Any = None,
    clusters: Any = None,
    feature_names: Names = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    display: Any = None,
    missing: Missing = None,
    sample_weight: Any = None,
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
) -> LossImportance:
    """How much the loss would rise if each feature, or group, were drawn afresh.

    The steps of a journey add up to the prediction that its first row would then get. So it is
    permutation importance, but from rows that lie near the data. Use rows that the model was not
    fitted on. It works under `jit`. The other arguments are those of
    [`group_importance`][jaxpale.group_importance].

    Args:
        y: The targets, or a classifier's labels. Columns that are named like the outputs are
            matched by name. For a function as `loss`, it may be a dict or tuple, and may hold NaN.
        loss: `"squared_error"`, `"absolute_error"`, `"poisson"`, `"gamma"`, `"log_loss"` of
            probabilities, `"cross_entropy"` of logits, or `"auc"`, which is 1 - AUC. Or a function
            `(predictions, y)` or `(y_true, predictions)` that gives a loss for each row, or in an
            eager call one for all. By default it is the one that suits the model's outputs.
        journeys: By default one from each row, but from 2,048 to 16,384.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 3))
        >>> earned = jaxpale.loss_importance(lambda X: X[:, 0] - X[:, 1], X, X[:, 0] + X[:, 1])
        >>> print(earned.increase.round())
        [ 2. -2.  0.]
    """
    table, calling = TableOptions.among(locals()), ModelOptions.among(locals())
    check_loss(loss)
    with progress_bar(progress, X, y, params):
        data = read_whole(X, table)
        count = default_journeys if journeys is None else journeys
        plan = read_group_plan(data, table, journeys=count, steps=steps, key=key, clusters=clusters)
        y = read_targets(y, data, loss)
        run = Run.start(model, data, calling, plan.method._replace(targets=y.values))
        return run_loss(run, plan, y, loss)
