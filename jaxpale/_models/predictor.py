"""How rows become predictions: the protocols, and all that a run of a model on a table needs."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpale._data.prepared import Prepared
from jaxpale._engine.arrays import Array
from jaxpale._engine.executors import Executor, Stage
from jaxpale._engine.later import Later, now

Predictions: TypeAlias = Float[Array, "passes rows outputs"] | Later[Array]


class ModelFailure(Exception):
    """A host model raised on mixtures, which it need not accept. Its own error is the cause."""


class Mixtures(NamedTuple):
    """Rows that are made up of other rows' values, in one batch for each pass.

    A *base* takes each variable from a donor row. Each row of a pass is a base with one variable
    moved again.
    """

    donors: Int[Array, "passes bases variables"]
    base: Int[Array, "passes rows"]
    variable: Int[Array, " passes"]
    donor: Int[Array, "passes rows"]
    needed: Bool[Array, "passes rows"]  # the others may get any prediction


@runtime_checkable
class Model(Protocol):
    """A model that is bound to a table."""

    def moved(
        self, variables: Int[Array, "passes moved"], donors: Int[Array, "passes moved rows"]
    ) -> Predictions:
        """Predictions for the table, with each pass's variables taken from donor rows."""

    def mixed(self, mixtures: Mixtures) -> Predictions: ...


class Predictor(Protocol):
    def bind(self, stage: Stage, passes: int, rows: int) -> Callable[..., Any]:
        """A function that runs `stage(model, table, *arrays)`, for passes of about this size."""

    def slopes(self) -> Float[Array, "columns rows outputs"]:
        """Every derivative of the predictions at the rows as they stand."""

    def without_link(self) -> "Predictor": ...

    def count_finished(self, rows: int) -> None:
        """Advance the progress bar, unless that was done batch by batch."""


class Facts(NamedTuple):
    """What a first look at the model showed."""

    backend: str
    outputs: tuple[Hashable, ...]
    classes: tuple[Hashable, ...] | None
    link: str | None
    dtype: np.dtype  # of the results
    coarsest: np.dtype  # the least precise float dtype that the model was seen to use
    sample: np.ndarray | None  # predictions for a few rows; None if traced
    class_of_output: tuple[Hashable, ...] = ()
    coded: tuple[int, ...] = ()  # the variables that the model is known to read as levels

    @property
    def traced(self) -> bool:
        return self.sample is None


class Run(NamedTuple):
    data: Prepared  # with its arrays where the executor wants them
    predictor: Predictor
    executor: Executor
    facts: Facts


def whole_table(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `Model.moved` for one pass in which nothing moves."""
    return np.zeros((1, 0), np.int32), np.zeros((1, 0, rows), np.int32)


def predict_moved(model: Model, table: object, variables: Array, donors: Array) -> Array:
    """`Model.moved` as a stage."""
    return now(model.moved(variables, donors))
