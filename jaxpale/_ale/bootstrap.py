"""Standard errors by reweighting the rows, with edges, local effects and orders held fixed."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, UInt32

from jaxpale._engine import control
from jaxpale._engine.arrays import Array, Scalar, add_into, namespace, norm

GENERATOR = "threefry2x32"  # keys travel as raw data, which does not say what it is for


def _draw(key: Array, replicate: Scalar, rows: int) -> jax.Array:
    own = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(key), impl=GENERATOR), replicate)
    return jax.random.exponential(own, (rows,), jnp.float32)


_compiled_draw = jax.jit(_draw, static_argnums=2)


@functools.lru_cache(maxsize=1)
def _all_draws(key: bytes, replicates: int, rows: int) -> np.ndarray:
    """The same numbers for NumPy, made once for all features."""
    data = jax.device_put(np.frombuffer(key, np.uint32))
    numbers = (jax.device_put(np.int32(replicate)) for replicate in range(replicates))
    return np.stack(jax.device_get([_compiled_draw(data, number, rows) for number in numbers]))


def reweighted(
    weight: Float[Array, " rows"], key: UInt32[Array, " 2"], replicate: Scalar, replicates: int
) -> Float[Array, " rows"]:
    """Each weight times an exponential draw: Rubin's Bayesian bootstrap, which empties no bin."""
    if namespace(weight) is np:
        return weight * _all_draws(key.tobytes(), replicates, len(weight))[replicate]
    return weight * _draw(key, replicate, len(weight)).astype(weight.dtype)


def standard_errors(
    statistic: Callable[[Array], dict[str, Array]],
    weight: Float[Array, " rows"],
    key: UInt32[Array, " 2"],
    replicates: int,
    keep: Callable[[str], bool],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The spread of each part of `statistic(weight)`, and the replicates of those to `keep`.

    Of the other parts only running sums are held.
    """
    # Sums about the estimate itself lose no precision when the spread is small.
    xp, centre = namespace(weight), statistic(weight)

    def add(state: PyTree, replicate: Scalar) -> PyTree:
        (totals, squares, kept), drawn = (
            state,
            statistic(reweighted(weight, key, replicate, replicates)),
        )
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
