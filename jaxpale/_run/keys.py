"""The `key` option."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale import _checks


def read_key(key: Any) -> Any:
    if key is None or _checks.is_integer(key):
        return jax.random.key(key or 0)
    remedy = "Pass one key, such as jax.random.key(0), or an integer."
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key is a {type(key).__name__}. {remedy}")
    if key.ndim == 0 and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
        return jax.random.key(key)
    if key.dtype == np.uint32 and key.shape == jax.random.key_data(jax.random.key(0)).shape:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key is an array of {key.dtype} with shape {key.shape}. {remedy}")


def of_default_kind(key: Any) -> Any:
    """The bootstrap's key travels as raw data, which does not say what generator it is for."""
    if key.dtype == jax.random.key(0).dtype:
        return key
    return jax.random.key(jax.random.bits(key, dtype=jnp.uint32))
