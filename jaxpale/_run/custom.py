"""The `paths` option: which rules, and the scores of the user's own."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpale._checks import check_choice
from jaxpale._data.names import as_list
from jaxpale._data.prepared import Prepared
from jaxpale._placement import is_traced, to_host

Scorer = Callable[[Any, int], Any]


def read_paths(paths: Any) -> tuple[tuple[str, ...], Scorer | None]:
    chosen = [] if paths is None else [paths] if callable(paths) else as_list(paths)
    scorers = [rule for rule in chosen if callable(rule)]
    if len(scorers) > 1:
        raise ValueError(f"paths has {len(scorers)} functions. Pass at most one in each call.")
    for rule in chosen:
        if not callable(rule):
            check_choice("paths", rule, ("quantile", "connected"))
    rules = tuple(rule for rule in ("quantile", "connected") if rule in chosen)
    return ((*rules, "custom"), scorers[0]) if scorers else (rules, None)


def custom_scores(scorer: Scorer, data: Prepared, traced: bool) -> Any:
    """Each feature's score for each row."""
    layout, table = data.layout, data.x
    if data.original is not None and not (traced and data.layout.library is None):
        table = data.original.source.copy().native
    scores = []
    for name, variable in zip(layout.features, layout.explained, strict=True):
        found = scorer(table, layout.variables.first_columns[variable])
        if is_traced(found) and not traced:
            raise TypeError(
                "The function in paths returned traced scores, but the model and data are not "
                "traced. Put the call to jaxpale under jax.jit, inside the vmap or grad."
            )
        found = found if is_traced(found) else to_host(found)
        if found.shape != (layout.rows,):
            raise ValueError(
                f"The function in paths returned shape {found.shape} for {name!r}. It must return "
                f"one score for each row: ({layout.rows},)."
            )
        if is_traced(found):
            scores.append(found.astype(jnp.result_type(float)))
        else:  # ranks, which JAX's precision cannot merge
            scores.append(np.unique(found, return_inverse=True)[1].astype(np.int32))
    if is_traced(scores):
        return jnp.stack([jnp.asarray(found, jnp.result_type(float)) for found in scores])
    return np.stack(scores)
