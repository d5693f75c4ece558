"""An explained model's predictions for new rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpale import _checks
from jaxpale._data.request import TableOptions
from jaxpale._data.sources import Source, some_rows
from jaxpale._data.whole import read_whole
from jaxpale._models.connect import ModelOptions
from jaxpale._models.probes import PROBE_ROWS, Probe, agree
from jaxpale._options import Method
from jaxpale._results import storage
from jaxpale._results.axes import Scale
from jaxpale._rows.forms import Dtypes
from jaxpale._run import Run


class Recipe(NamedTuple):
    """What a file can hold of the way in which a model was called."""

    link: str | None
    output: Any
    backend: str
    unsaved: tuple[str, ...]  # the options that were given, and must be given again
    dtypes: Dtypes = None

    @classmethod
    def of(cls, options: ModelOptions, backend: str, dtypes: Dtypes) -> "Recipe":
        output, is_function = options.output, callable(options.output)
        if not is_function and output is not None:
            listed = _checks.as_list(output)
            output = listed[0] if np.ndim(output) == 0 else tuple(listed)
        has_params = options.params is not None
        given = {"params": has_params, "kwargs": options.kwargs, "output": is_function}
        unsaved = tuple(filter(given.get, given))
        return cls(options.link, None if is_function else output, backend, unsaved, dtypes)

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


class Memory(NamedTuple):
    """What an explanation has as long as it lives, but no file holds."""

    model: Any
    options: ModelOptions
    form: Source  # a few rows of the table
    predicted: Float[np.ndarray, "rows outputs"]  # for those
    scales: dict[int, Scale]  # by feature, of those that have a display

    @classmethod
    def of(cls, run: Run, model: Any, options: ModelOptions) -> "Memory":
        original = run.table.original
        assert original is not None
        rows = Probe.of(run.table, None).rows[:PROBE_ROWS]
        scales = {
            feature: Scale.of(original.columns[variable], original.shown[variable])
            for feature, variable in enumerate(run.table.layout.explained)
            if original.shown[variable] is not original.columns[variable]
        }
        predicted = np.asarray(run.predict_table()).T[rows]
        return cls(model, options, some_rows(original.source, rows), predicted, scales)

    def check_the_model(self, options: ModelOptions) -> None:
        """One that was fitted again in place would put its whole change into the remainder."""
        if not agree(self.predicted, predict(self.model, options, self.form)):
            raise ValueError(
                "The model has changed since it was explained. Explain it again, or pass the one "
                "that was explained, as in terms(rows, model=model)."
            )


def predict(model: Any, options: ModelOptions, rows: Source) -> Float[np.ndarray, "rows outputs"]:
    with _checks.recorded_warnings(aloud=False):  # explain has given them
        run = Run.start(
            model, read_whole(rows, TableOptions(one_hot={}, encoded={})), options, Method()
        )
        return np.asarray(run.predict_table()).T
