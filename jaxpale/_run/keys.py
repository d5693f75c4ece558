"""The `key` option."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._ale.bootstrap import GENERATOR
from jaxpale._engine.arrays import Array


def read_key(key: Any) -> jax.Array:
    if key is None or _checks.is_integer(key):
        return jax.random.key(key or 0)
    remedy = "Pass one key, such as jax.random.key(0), or an integer."
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key is a {type(key).__name__}. {remedy}")
    if key.ndim == 0 and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return jnp.asarray(key)
    if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
        return jax.random.key(key)
    if key.dtype == np.uint32 and key.shape == jax.random.key_data(jax.random.key(0)).shape:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key is an array of {key.dtype} with shape {key.shape}. {remedy}")


def bootstrap_key(key: Any) -> Array:
    """Raw data for the bootstrap's generator, which can cross between threads and processes."""
    with jax.transfer_guard("allow"):
        typed = read_key(key)
        if typed.dtype != jax.random.key(0, impl=GENERATOR).dtype:
            typed = jax.random.key(jax.random.bits(typed, dtype=jnp.uint32), impl=GENERATOR)
        return jax.random.key_data(typed)
