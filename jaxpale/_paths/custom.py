"""Custom paths (SPALE): members in the order of the user's own scores."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

from jaxpale._ale.bins import Shape
from jaxpale._ale.estimate import Order
from jaxpale._ale.feature import LocalEffects
from jaxpale._engine import control, sorting
from jaxpale._engine.arrays import Array, as_index, namespace, take
from jaxpale._engine.placement import is_traced, to_host
from jaxpale._models.predictor import Run
from jaxpale._paths.rule import Gatherer, PathRule

Scorer = Callable[[Any, int], Any]


class Custom(PathRule):
    name = "custom"

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.scores: Array = np.zeros(0)

    def start(self, run: Run) -> None:
        layout, original, traced = run.data.layout, run.data.original, run.facts.traced
        if original is not None and not (traced and layout.library is None):
            table = original.source.copy().native
        else:
            assert layout.packing is not None and run.data.x is not None
            table = layout.packing.unpack(run.data.x)
        first_columns = layout.variables.first_columns
        scores = [
            _checked(self.scorer(table, first_columns[variable]), name, layout.rows, traced)
            for name, variable in zip(layout.features, layout.explained, strict=True)
        ]
        if is_traced(scores):
            scores = [jnp.asarray(own, jnp.result_type(float)) for own in scores]
        self.scores = control.stacked(scores, control.engine_of(scores))

    def gatherer(self, run: Run, shape: Shape, size: int) -> Gatherer:
        return lambda block: take(self.scores, block[:, 0])

    @staticmethod
    def order(effects: LocalEffects, evidence: Real[Array, " rows"]) -> Order:
        shuffle = as_index(namespace(evidence).asarray(sorting.shuffled(len(evidence))))
        members = effects.members.like_rows(sorting.sort(shuffle, evidence))
        return Order(control.kept_for_gradient(effects.members.grouped(members)))


def _checked(scores: Any, name: object, rows: int, traced: bool) -> Array:
    if is_traced(scores) and not traced:
        raise TypeError(
            "The function in paths returned traced scores, but the model and data are not "
            "traced. Put the call to jaxpale under jax.jit, inside the vmap or grad."
        )
    scores = scores if is_traced(scores) else to_host(scores)
    if scores.shape != (rows,):
        raise ValueError(
            f"The function in paths returned shape {scores.shape} for {name!r}. It must return "
            f"one score for each row: ({rows},)."
        )
    # Ranks, which JAX's precision cannot merge.
    return scores if is_traced(scores) else np.unique(scores, return_inverse=True)[1].astype("i4")
