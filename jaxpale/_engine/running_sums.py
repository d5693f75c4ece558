"""Running sums for XLA on a CPU, where a loop that adds whole rows is four times as fast.

Each sum is finished inside a loop. A gather would otherwise redo the last steps for every element.
"""

import jax
import jax.numpy as jnp
from jax import lax

FEW = 2_048  # terms, which are not worth a loop
MOST_ROWS = 256  # of floats in one sum, which rounds at every row
RUN = 16  # rows


def running_sums(steps: jax.Array) -> jax.Array:
    """The sums down the first axis. They start from 0, so there is one more than of steps."""
    count, rest = len(steps) + 1, steps.shape[1:]
    if steps.size < FEW:
        return jnp.cumulative_sum(steps, axis=0, dtype=steps.dtype, include_initial=True)
    if count <= MOST_ROWS or jnp.issubdtype(steps.dtype, jnp.integer):
        return _row_by_row(_padded(steps, 0))
    runs = _padded(steps, -count % RUN).reshape(-1, RUN, *rest)
    return _side_by_side(runs, running_sums(runs.sum(1))[:-1]).reshape(-1, *rest)[:count]


def _padded(steps: jax.Array, after: int) -> jax.Array:
    return jnp.pad(steps, [(1, after)] + [(0, 0)] * (steps.ndim - 1))


def _row_by_row(steps: jax.Array) -> jax.Array:
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(steps[0]), steps)[1]


def _side_by_side(runs: jax.Array, before: jax.Array) -> jax.Array:
    """The sums within each run, added to the sum `before` it."""

    def add(row: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        within = state[0] + lax.dynamic_index_in_dim(runs, row, 1, keepdims=False)
        return within, lax.dynamic_update_index_in_dim(state[1], before + within, row, 1)

    return lax.fori_loop(0, RUN, add, (jnp.zeros_like(before), jnp.zeros_like(runs)))[1]
