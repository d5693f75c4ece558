"""Standard errors by reweighting the rows, with edges, local effects and orders held fixed."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree, UInt32

from jaxpale._engine import control
from jaxpale._engine.arrays import Array, Scalar, add_into, along, counting, namespace, norm

GENERATOR = "threefry2x32"  # keys travel as raw data, which does not say what it is for
MOST_STORED = 2**24  # draws


def side_by_side(replicates: int, cells: int) -> int:
    """How many replicates make a batch, whose arrays have up to `cells` numbers for each.

    They share every lookup of a member's bin or slot, but should also stay in a CPU's cache.
    """
    return min(replicates, 20 if cells <= 2**13 else 8 if cells <= 2**17 else 1)


@jax.jit(static_argnums=2)
def _draw(key: Array, replicates: Array, rows: int) -> jax.Array:
    def one(replicate: Array) -> jax.Array:
        whole = jax.random.wrap_key_data(jnp.asarray(key), impl=GENERATOR)
        return jax.random.exponential(jax.random.fold_in(whole, replicate), (rows,), jnp.float32)

    return jax.vmap(one, out_axes=1)(replicates)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Draws:
    """Rubin's Bayesian bootstrap: each row's weight times an exponential draw empties no bin.

    All features get the same draws, which are made once if they fit in memory.
    """

    key: UInt32[Array, " 2"]
    stored: Float[Array, "batches rows at_once"] | None
    replicates: int = dataclasses.field(metadata={"static": True})
    at_once: int = dataclasses.field(metadata={"static": True})

    @property
    def batches(self) -> int:
        return -(-self.replicates // self.at_once)

    def numbers(self, batch: Scalar) -> Int[Array, " at_once"]:
        """The replicates in a batch. The last may go past those that were asked for."""
        return (batch * self.at_once + counting(self.at_once, batch)).astype(np.int32)

    def of_batch(self, batch: Scalar, rows: int) -> Float[Array, "rows at_once"]:
        if self.stored is None:
            return _draw(self.key, self.numbers(batch), rows)
        return self.stored[batch]

    def of_replicate(self, replicate: Array, rows: int) -> Float[Array, " rows"]:
        if self.stored is None:
            return _draw(self.key, replicate[None], rows)[:, 0]
        return self.stored[replicate // self.at_once, :, replicate % self.at_once]


def draws_for(replicates: int, at_once: int, rows: int, key: UInt32[Array, " 2"]) -> Draws:
    xp, draws = namespace(key), Draws(key, None, replicates, at_once)
    if xp is not np and replicates * rows > MOST_STORED:
        return draws
    with jax.transfer_guard("allow"):
        stored = control.for_each(
            lambda batch: xp.asarray(draws.of_batch(batch, rows)), counting(draws.batches, key)
        )
    return dataclasses.replace(draws, stored=stored)


def standard_errors(
    statistic: Callable[[Array], dict[str, Array]],
    estimate: dict[str, Array],
    weight: Float[Array, " rows"],
    draws: Draws,
    keep: Callable[[str], bool],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The spread of each part of a statistic, and the replicates of those to `keep`.

    Of the other parts only sums are held. They are about the `estimate`, and so lose no precision
    when the spread is small. `statistic` takes a batch of weights, and keeps their last axis.
    """
    xp, replicates = namespace(weight), draws.replicates

    def add(state: PyTree, batch: Scalar) -> PyTree:
        weights = weight[:, None] * draws.of_batch(batch, len(weight)).astype(weight.dtype)
        drawn = {name: xp.moveaxis(own, -1, 0) for name, own in statistic(weights).items()}
        numbers = draws.numbers(batch)
        gaps = {
            name: xp.where(along(numbers < replicates, own), own - estimate[name][None], 0)
            for name, own in drawn.items()
        }
        totals, squares, kept = state
        return (
            {name: totals[name] + gap.sum(0) for name, gap in gaps.items()},
            {name: squares[name] + (gap**2).sum(0) for name, gap in gaps.items()},
            {name: add_into(own, numbers, drawn[name]) for name, own in kept.items()},
        )

    zeros, room = jax.tree.map(xp.zeros_like, estimate), draws.batches * draws.at_once
    kept = {k: xp.zeros((room, *v.shape), v.dtype) for k, v in estimate.items() if keep(k)}
    totals, squares, kept = control.repeat(add, (zeros, zeros, kept), draws.batches, xp)
    sums = {name: xp.maximum(squares[name] - totals[name] ** 2 / replicates, 0) for name in zeros}
    errors = {name: xp.sqrt(own / (replicates - 1)) for name, own in sums.items()}
    return errors, control.entry(kept, slice(replicates))


def deviation(replicates: Float[Array, "replicates *rest"]) -> Array:
    """The standard deviation over replicates that were kept."""
    gaps = replicates - replicates[:1]
    return norm(gaps - gaps.mean(0, keepdims=True), axis=0) / (len(replicates) - 1) ** 0.5
