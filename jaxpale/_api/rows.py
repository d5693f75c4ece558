"""Why this row, and rows from a loader."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from jax.sharding import Mesh

from jaxpale import _checks
from jaxpale._api import Backend, Columns, Groups, Link, Missing, Names, Progress, progress_bar
from jaxpale._data.request import TableOptions
from jaxpale._data.whole import read_whole
from jaxpale._engine import progress as bar
from jaxpale._engine.devices import is_staging, is_traced
from jaxpale._models.connect import ModelOptions
from jaxpale._options import generator
from jaxpale._results.terms import Terms
from jaxpale._rows.attribution import Request, attribute_rows
from jaxpale._rows.batches import check_batches, sample_rows
from jaxpale._rows.forms import open_rows
from jaxpale._run import regional


def attribute(
    model: Any,
    X: Any,
    rows: Any,
    *,
    groups: Groups = None,
    features: Columns = None,
    references: int = 128,
    steps: int = 4,
    key: Any = None,
    feature_names: Names = None,
    categorical: Columns = None,
    one_hot: Mapping[Any, Columns] | None = None,
    encoded: Mapping[Any, Columns] | None = None,
    missing: Missing = None,
    sample_weight: Any = None,
    display: Any = None,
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
) -> Terms:
    """Why these rows got their predictions, in terms that add up exactly.

    It walks from typical rows of `X` to each row in a few short steps, and credits each feature
    with the changes that its moves make. A row costs `references * steps` predictions for each
    feature or group. It runs eagerly only. The other arguments are those of
    [`importance`][jaxpale.importance].

    Args:
        rows: Any rows with the columns of `X`.
        groups: As for [`group_importance`][jaxpale.group_importance], but they must not overlap.
            Columns in no group, or not in `features`, form one more term, `"other"`.
        references: The number of rows of `X` to start from. The error falls with its root.
        steps: More of them keep the walk closer to the data. One gives sampled Shapley values.
        key: A JAX key or an integer for drawing the walks; fixed by default.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(5_000, 3))
        >>> why = jaxpale.attribute(lambda X: 2 * X[:, 0] - X[:, 1], X, [[1, 3, 5]])
        >>> print(why[0].values.round())
        [ 2. -3.  0.]
    """
    table, calling = TableOptions.among(locals()), ModelOptions.among(locals())
    regional.require_eager("attribute", is_staging() or is_traced((rows, key)))
    with progress_bar(progress, X, params):
        data = read_whole(X, table)
        if data.origin is None or data.reread is None:  # or else it may stay on its device
            data = regional.with_original("attribute", data)
        source = open_rows(rows, data.layout.variables)
        asked = Request.checked(data, table, references=references, steps=steps, key=key)
        asked.check_size(source.shape[0])
        return attribute_rows(model, data, source, asked, calling)


def sample(
    batches: Iterable[Any], rows: int = 20_000, key: Any = None, *, progress: Progress = "auto"
) -> Any:
    """Draw rows evenly from all batches, in one pass and in the memory of the result.

    Args:
        batches: A PyTorch `DataLoader`, a generator, or any other iterable of batches. A batch is
            an array, a tensor, a frame or a list of rows, or a dict, tuple or list of them, such as
            `(X, y)`.
        rows: How many to draw. If there are fewer, all are returned.
        key: A JAX key or an integer; fixed by default.
        progress: True, False, or `"auto"`: a bar on long work in a terminal or notebook.

    Returns:
        What one batch is, with more rows.

    Examples:
        >>> import jaxpale, numpy as np
        >>> X, y = jaxpale.sample(((np.ones((50, 3)), np.ones(50)) for _ in range(9)), rows=100)
        >>> X.shape, y.shape
        ((100, 3), (100,))
    """
    check_batches(batches)
    with progress_bar(progress):
        bar.say("sampling")
        return sample_rows(batches, _checks.check_count("rows", rows), generator(key))
