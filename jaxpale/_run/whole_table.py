"""Predictions for the rows as they stand."""

import numpy as np

from jaxpale._ale.bins import weight_or_ones
from jaxpale._ale.moments import weighted_moments
from jaxpale._engine.arrays import Array, widened
from jaxpale._engine.executors import Stage
from jaxpale._models.predictor import Run, predict_moved, whole_table
from jaxpale._run import diagnose


def predict_table(run: Run) -> tuple[Array, Array]:
    """The predictions, of shape (rows, outputs), and their mean."""
    rows, executor = run.data.layout.rows, run.executor

    def predict() -> Array:
        return run.predictor.bind(Stage(predict_moved), 1, rows)(*whole_table(rows))

    def check(predicted: np.ndarray) -> None:
        if not np.isfinite(predicted).all():
            counted = np.ones(rows, bool) if weight is None else np.asarray(weight) > 0
            diagnose.refuse_passes(run, *whole_table(rows), counted, "of X")
        run.predictor.count_finished(rows)

    predicted, weight = executor.fetch((executor.fitted(predict), run.data.weight))
    executor.inspect(check, predicted)
    predicted = widened(predicted)
    with np.errstate(over="ignore"):  # in the variance, which is not needed
        mean, _ = weighted_moments(predicted[0], weight_or_ones(weight, run.data.bins, predicted))
    return predicted[0], mean
