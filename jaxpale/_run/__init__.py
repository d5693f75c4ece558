"""The drivers. Each gives a run's engine a way to ask the model, and a way to summarise."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float

from jaxpale._ale import mean_and_deviation
from jaxpale._ale.bins import Features
from jaxpale._data.prepared import Prepared, features_of, with_arrays
from jaxpale._data.site import Site
from jaxpale._data.whole import population_of
from jaxpale._engine import progress
from jaxpale._engine.ops import Array
from jaxpale._engine.protocol import Costs, Summaries, Task
from jaxpale._models.backends import Connection
from jaxpale._models.connect import ModelOptions, connect
from jaxpale._options import Method
from jaxpale._plans.ends import Population
from jaxpale._run import diagnose


@dataclasses.dataclass(frozen=True)
class Run(Connection):
    """A model, a table and an engine, for the length of one call."""

    table: Prepared  # as it was prepared, whereas `data` is where the engine wants it

    @classmethod
    def start(cls, model: Any, data: Prepared, options: ModelOptions, method: Method) -> "Run":
        for rule in method.rules:
            rule.check(data.layout)
        traceable = method.key, method.clusters, method.targets
        found = connect(model, data, options, method.by_gradient, traceable)
        run = cls(**vars(found), table=found.data if found.facts.backend == "host" else data)
        diagnose.refuse_saturation(run)
        features = zip(data.layout.explained, data.layout.labels, strict=True)
        coded = frozenset(run.facts.coded) & {
            variable for variable, labels in features if not labels
        }
        return run.changed(categorical=coded) if coded and data.reread else run

    def changed(self, **changes: frozenset[int]) -> "Run":
        """On the same table, with other variables as levels."""
        table = self.table.changed(**changes)
        data = with_arrays(dataclasses.replace(table, x=None), self.engine.place)
        return dataclasses.replace(self, data=dataclasses.replace(data, x=self.data.x), table=table)

    def without_link(self) -> "Run":
        facts = self.facts._replace(link=None)
        return dataclasses.replace(self, model=self.model.without_link(), facts=facts)

    @property
    def site(self) -> Site:
        return Site(self.table, self.engine, self.facts.traced)

    @functools.cached_property
    def population(self) -> Population:
        """What all journeys of this call share. Making it may sort the whole table."""
        return population_of(self.site)

    @functools.cached_property
    def features_on_host(self) -> Features:
        return self.engine.fetch(features_of(self.table))

    def map(
        self, task: Task, costs: Costs, refuse: Callable[[int], NoReturn] | None = None
    ) -> Summaries:
        """Every job's summary. One that is not `finite` is refused, unless it is traced."""
        blocks, refuse = [], refuse or functools.partial(diagnose.refuse_job, self, task.jobs)
        for block in self.engine.map(task, costs, self.model):
            if not self.facts.traced and not (finite := block.summaries.finite).all():
                refuse(block.jobs[finite.argmin()])
            blocks.append(block)
        return Summaries(blocks)

    def predict_table(self) -> Float[Array, "outputs rows"]:
        """Predictions for the rows as they stand. The model is asked only the first time."""
        return self._predicted

    @functools.cached_property
    def _predicted(self) -> Float[Array, "outputs rows"]:
        progress.start("predictions", rows := self.data.layout.rows)
        predicted = self.engine.fetch(diagnose.predict(self, self.model, *self._unmoved()))[:, 0]
        if not self.facts.traced and not np.isfinite(predicted).all():
            weight = self.engine.fetch(self.data.weight)
            counted = np.ones(rows, bool) if weight is None else weight > 0
            diagnose.refuse_passes(self, *self._unmoved(), counted, "of X")
        return predicted.astype(float)

    def mean_of(self, predicted: Float[Array, "outputs rows"]) -> Float[Array, " outputs"]:
        mean, _ = self.engine.compute(mean_and_deviation, predicted, self.data.weight)
        return self.engine.fetch(mean)

    def slopes(self) -> Float[Array, "columns outputs rows"]:
        """Every derivative of the predictions at the rows as they stand."""
        progress.start("slopes", rows := self.data.layout.rows)
        slopes = diagnose.predict(self, self.model.for_slopes(), *self._unmoved())
        return slopes.reshape(-1, len(self.facts.outputs), rows)

    def _unmoved(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, 0), np.int32), np.zeros((1, 0, self.data.layout.rows), np.int32)
