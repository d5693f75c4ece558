"""Standard errors by reweighting the rows, with edges, local effects and orders held fixed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def standard_errors(
    statistic: Callable[[Array], Any], weight: Float[Array, " rows"], key: Array, replicates: int
) -> Any:
    """The spread of `statistic(weight)`, a pytree, over random reweightings.

    Each row's weight is multiplied by an exponential draw (Rubin's Bayesian bootstrap), which
    unlike a count of repeats never empties a bin. Only running sums are kept.
    """
    # Sums about the estimate itself lose no precision when the spread is small.
    centre = statistic(weight)

    def add(replicate: Array, sums: tuple[Any, Any]) -> tuple[Any, Any]:
        draw = jax.random.exponential(jax.random.fold_in(key, replicate), weight.shape, jnp.float32)
        gap = jax.tree.map(jnp.subtract, statistic(weight * draw.astype(weight.dtype)), centre)
        return (
            jax.tree.map(jnp.add, sums[0], gap),
            jax.tree.map(lambda total, gap: total + gap**2, sums[1], gap),
        )

    def deviation(total: Array, squares: Array) -> Array:
        return jnp.sqrt(jnp.maximum(squares - total**2 / replicates, 0) / (replicates - 1))

    zeros = jax.tree.map(jnp.zeros_like, centre)
    return jax.tree.map(deviation, *lax.fori_loop(0, replicates, add, (zeros, zeros)))
