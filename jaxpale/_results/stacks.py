"""Results with leading axes: a history from `scan` or from stacking, or an ensemble from `vmap`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._engine.devices import is_traced
from jaxpale._engine.ops import Array
from jaxpale._results.tables import Table, ranked_table


@jax.custom_batching.custom_vmap
def _mark(values: Array) -> Array:
    return jnp.zeros((), np.float32)


@_mark.def_vmap
def _mark_under_vmap(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return jnp.full(size, -0.0, np.float32), True


def mark(values: Array) -> Array:
    """-0 if `vmap` maps over the values, and otherwise 0.

    Nothing else tells an ensemble from a history. Both marks are equal as numbers, so a member of
    an ensemble still equals the result of its own call.
    """
    return _mark(jax.lax.stop_gradient(values)) if is_traced(values) else np.zeros((), np.float32)


def stacked_table(
    title: str,
    item: str,
    names: Sequence[Hashable],
    columns: Mapping[str, Any],
    outputs: Sequence[Hashable],
    marks: Array | None,
) -> Table:
    """A history's last step, or an ensemble's mean and standard deviation."""
    given = {
        name: np.asarray(values, float) for name, values in columns.items() if values is not None
    }
    stacks = {name: values.reshape(-1, len(names), 1) for name, values in given.items()}
    count, spreads = len(next(iter(stacks.values()))), None
    title += f", over all {len(outputs):,} outputs" * (len(outputs) > 1)
    if marks is not None and np.signbit(np.asarray(marks)).all():
        shown = {name: stack.mean(0) for name, stack in stacks.items()}
        spreads = {name: stack.std(0, ddof=int(count > 1)) for name, stack in stacks.items()}
        title += f": mean ± spread of {count:,} stacked results"
    else:
        shown = {name: stack[-1] for name, stack in stacks.items()}
        title += f": the last of {count:,} stacked results"
    return ranked_table(title, item, names, [None], shown, next(iter(shown.values())), spreads)
