"""Getting memory cheaply, and keeping a process small while it works on a long table."""

import ctypes
import functools
import math
import sys
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

ALIGNMENT = 64
LARGE = 2**27  # bytes of arrays, beside which the time to release memory is nothing


def shareable(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array at an address where JAX on a CPU reads it without making a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + ALIGNMENT, np.uint8)
    start = -buffer.__array_interface__["data"][0] % ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def reuse_freed() -> None:
    """Let NumPy's temporary arrays reuse memory, where each would otherwise fault in new pages.

    glibc hands a freed block back to the system unless it has already seen a larger one freed.
    """
    np.empty(2**24, np.uint8)


def are_large(arrays: PyTree) -> bool:
    return sum(getattr(array, "nbytes", 0) for array in jax.tree.leaves(arrays)) > LARGE


@functools.cache
def _malloc_trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed() -> None:
    """Give back what sorting and compiling have freed. glibc would keep hundreds of megabytes."""
    if trim := _malloc_trim():
        trim(0)
