"""Standard errors by reweighting the rows, with edges, local effects and orders held fixed."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, UInt32

from jaxpale._engine import control
from jaxpale._engine.arrays import Array, Scalar, add_into, counting, namespace, norm

GENERATOR = "threefry2x32"  # keys travel as raw data, which does not say what it is for
MOST_STORED = 2**24  # draws


@jax.jit(static_argnums=2)
def _draw(key: Array, replicate: Scalar, rows: int) -> jax.Array:
    own = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(key), impl=GENERATOR), replicate)
    return jax.random.exponential(own, (rows,), jnp.float32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Draws:
    """Rubin's Bayesian bootstrap: each row's weight times an exponential draw empties no bin.

    All features get the same draws, which are made once if they fit in memory.
    """

    key: UInt32[Array, " 2"]
    stored: Float[Array, "replicates rows"] | None
    replicates: int = dataclasses.field(metadata={"static": True})

    def reweighted(self, weight: Float[Array, " rows"], replicate: Scalar) -> Float[Array, " rows"]:
        if self.stored is None:
            return weight * _draw(self.key, replicate, len(weight)).astype(weight.dtype)
        return weight * self.stored[replicate].astype(weight.dtype)


def draws_for(replicates: int, rows: int, key: UInt32[Array, " 2"]) -> Draws:
    xp, numbers = namespace(key), counting(replicates, key).astype(np.int32)
    if xp is not np and replicates * rows > MOST_STORED:
        return Draws(key, None, replicates)
    with jax.transfer_guard("allow"):
        stored = control.for_each(lambda number: xp.asarray(_draw(key, number, rows)), numbers)
    return Draws(key, stored, replicates)


def standard_errors(
    statistic: Callable[[Array], dict[str, Array]],
    weight: Float[Array, " rows"],
    draws: Draws,
    keep: Callable[[str], bool],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The spread of each part of `statistic(weight)`, and the replicates of those to `keep`.

    Of the other parts only running sums are held.
    """
    # Sums about the estimate itself lose no precision when the spread is small.
    xp, centre = namespace(weight), statistic(weight)
    replicates = draws.replicates

    def add(state: PyTree, replicate: Scalar) -> PyTree:
        (totals, squares, kept), drawn = state, statistic(draws.reweighted(weight, replicate))
        gaps = {name: drawn[name] - centre[name] for name in centre}
        return (
            {name: totals[name] + gap for name, gap in gaps.items()},
            {name: squares[name] + gap**2 for name, gap in gaps.items()},
            {name: add_into(own, replicate, drawn[name]) for name, own in kept.items()},
        )

    zeros = jax.tree.map(xp.zeros_like, centre)
    kept = {k: xp.zeros((replicates, *v.shape), v.dtype) for k, v in centre.items() if keep(k)}
    totals, squares, kept = control.repeat(add, (zeros, zeros, kept), replicates, xp)
    sums = {name: xp.maximum(squares[name] - totals[name] ** 2 / replicates, 0) for name in centre}
    return {name: xp.sqrt(own / (replicates - 1)) for name, own in sums.items()}, kept


def deviation(replicates: Float[Array, "replicates *rest"]) -> Array:
    """The standard deviation over replicates that were kept."""
    gaps = replicates - replicates[:1]
    return norm(gaps - gaps.mean(0, keepdims=True), axis=0) / (len(replicates) - 1) ** 0.5
