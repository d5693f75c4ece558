"""A table as it was prepared, as the place for work that needs no model."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from jaxpale._data.prepared import Prepared
from jaxpale._engine import once
from jaxpale._engine.devices import devices_of, is_accelerator, is_traced
from jaxpale._engine.numpy_engine import NumpyEngine
from jaxpale._engine.protocol import Engine, Jobs

T = TypeVar("T")
MOST_IN_FITS, MOST_IN_PLANS = 2**26, 2**23  # numbers that are kept with a table


class Site(NamedTuple):
    table: Prepared
    engine: Engine  # of the run, which serves a table that is traced
    is_traced: bool  # the run, whether or not its table is

    @property
    def device(self) -> jax.Device | None:
        """The accelerator that the table was prepared on, if any."""
        held = devices_of(self.table) if self.table.original is None else set()
        return next(filter(is_accelerator, held), None) if len(held) == 1 else None

    def compute(self, function: Callable[..., T], *arrays: PyTree, **static: Any) -> T:
        """The same result for every call on this table, so it is kept with the table."""
        if is_traced(self.table):
            return self.engine.compute(function, *arrays, **static)
        key = function.__qualname__, *static.items()
        return self.table.keep(key, lambda: once.at_once(self.device, function, *arrays, **static))

    def make_all(
        self, key: Hashable, make: Callable[..., Any], jobs: Jobs, shared: Any, size: int, most: int
    ) -> once.Kept | None:
        """`make(shared, job)` for each job, in at most `size` numbers.

        None if they are to be made job by job, as they are if they could take over `most` in all.
        """
        if self.table.kept is None and isinstance(self.engine, NumpyEngine):
            return None  # which lets them be made while the model runs
        if is_traced(self.table) or size * len(jobs.shapes) > most:
            return None
        layout = self.table.layout
        scratch = 8 * (layout.rows * len(layout.variables.names) + size)
        key = key, jax.dtypes.canonicalize_dtype(float)
        return self.table.keep(key, lambda: once.make_all(self.device, make, jobs, shared, scratch))
