"""Running sums for XLA on a CPU, where a loop that adds whole rows is four times as fast."""

import jax
import jax.numpy as jnp
from jax import lax

FEW = 2_048  # terms, which are not worth a loop
MOST_ROWS = 256  # in one loop
RUN = 16  # rows


def running_sums(steps: jax.Array) -> jax.Array:
    """The sums down the first axis. They start from 0, so there is one more than of steps."""
    count, rest = len(steps) + 1, steps.shape[1:]
    if steps.size < FEW:
        return jnp.cumulative_sum(steps, axis=0, dtype=steps.dtype, include_initial=True)
    if count <= MOST_ROWS:
        return _row_by_row(_padded(steps, 0))
    # Short runs are summed side by side, which is also more precise than one long sum.
    runs = _padded(steps, -count % RUN).reshape(-1, RUN, *rest)
    sums = _row_by_row(runs.swapaxes(0, 1))
    return (sums + running_sums(sums[-1])[None, :-1]).swapaxes(0, 1).reshape(-1, *rest)[:count]


def _padded(steps: jax.Array, after: int) -> jax.Array:
    return jnp.pad(steps, [(1, after)] + [(0, 0)] * (steps.ndim - 1))


def _row_by_row(steps: jax.Array) -> jax.Array:
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(steps[0]), steps)[1]
