"""An explained model's predictions for new rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpale import _checks
from jaxpale._data.frames import FrameSource
from jaxpale._data.request import TableOptions
from jaxpale._data.sources import ArraySource, Source, as_source
from jaxpale._data.variables import Variables
from jaxpale._data.whole import read_whole
from jaxpale._engine.devices import to_host
from jaxpale._models.connect import ModelOptions
from jaxpale._options import Method
from jaxpale._results import storage
from jaxpale._run import Run


class Recipe(NamedTuple):
    """What a file can hold of the way in which a model was called."""

    link: str | None
    output: Any
    backend: str
    unsaved: tuple[str, ...]  # the options that were given, and must be given again

    @classmethod
    def of(cls, options: ModelOptions, backend: str) -> "Recipe":
        output, is_function = options.output, callable(options.output)
        if not is_function and output is not None:
            listed = _checks.as_list(output)
            output = listed[0] if np.ndim(output) == 0 else tuple(listed)
        given = {
            "params": options.params is not None,
            "kwargs": options.kwargs,
            "output": is_function,
        }
        unsaved = tuple(name for name, is_given in given.items() if is_given)
        return cls(options.link, None if is_function else output, backend, unsaved)

    def options(self, kept: ModelOptions | None, given: dict[str, Any]) -> ModelOptions:
        """Those that were `kept` or saved, with the ones that are `given` now."""
        given = {name: value for name, value in given.items() if value is not None}
        if kept is None and (lacking := [name for name in self.unsaved if name not in given]):
            raise ValueError(
                f"The model was explained with {_checks.listing(lacking)}, which a file cannot "
                "hold. Pass the same to terms, beside the model."
            )
        options = kept or ModelOptions(output=self.output, link=self.link)
        return options._replace(**given, backend="host" if self.backend == "host" else "auto")


storage.register(Recipe)


def open_rows(rows: Any, variables: Variables) -> Source:
    if getattr(rows, "ndim", 2) < 2:
        raise ValueError("rows has one axis. Pass a table even for one row, as in X[:1].")
    is_flat = isinstance(rows, tuple) and all(getattr(own, "ndim", 0) == 1 for own in rows)
    # So short a tuple of columns would pass for a tuple of rows.
    source = (
        ArraySource(tuple(map(to_host, rows))) if is_flat and variables.arrays else as_source(rows)
    )
    if source.shape[0] == 0:
        raise ValueError("rows is empty. Pass at least one row, as in X[:1].")
    return source


def predict(
    model: Any, options: ModelOptions, source: Source, variables: Variables
) -> Float[np.ndarray, "rows outputs"]:
    rows = source.shape[0]
    table = _table(source, variables, np.arange(max(rows, 2)) % rows)  # a table has two or more
    with _checks.recorded_warnings(aloud=False):  # explain has given them
        run = Run.start(model, read_whole(table, TableOptions()), options, Method())
        return np.asarray(run.predict_table()).T[:rows]


def _table(source: Source, variables: Variables, rows: np.ndarray) -> Source:
    """A model may go by position, so a frame's columns are put in their old order."""
    own = [variables.find_column(source, column) for column in range(len(variables.of_column))]
    if isinstance(source, FrameSource):
        return FrameSource(source.with_columns(own).rebuild(rows, {}))
    if own != list(range(source.shape[1])):
        raise ValueError(
            f"The rows have {source.shape[1]:,} columns, but the model was explained on "
            f"{len(own):,}. Pass the same arrays, in the same shapes."
        )
    return ArraySource(source.rebuild(rows, {}), source.key_orders, getattr(source, "kinds", ()))
