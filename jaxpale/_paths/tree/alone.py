"""The tree compiled on its own, for a NumPy run whose trees are most of its work.

Compiling it takes a fraction of the time that a whole run's programs do. Sizes are rounded up, and
filled with placeholders, so that one program serves tables of about the same length.
"""

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from jaxpale._ale.bins import Members
from jaxpale._engine import progress, tuning
from jaxpale._engine.arrays import Array, Scalar
from jaxpale._engine.memory import shareable
from jaxpale._engine.placement import to_host
from jaxpale._paths.tree import compiled
from jaxpale._paths.tree.shortlist import Shortlist

ASKEW = 32  # members: lists whose length is a round number would crowd the same lines of a cache


def _rounded_up(size: int) -> int:
    step = 1 << max(size.bit_length() - 4, 0)
    return -(-size // step) * step


@jax.jit(static_argnums=(5, 6))
def _leaf_order(
    residual: Array,
    members: Members,
    by_bin: Array,
    others: Shortlist,
    n_paths: Array,
    paths: int,
    weighted: bool,
) -> Array:
    progress.say("compiling the tree")
    with tuning.using(tuning.CPU):
        return compiled.leaf_order(residual, members, by_bin, others, n_paths, paths, weighted)


def leaf_order(
    residual: Float[Array, " members"],
    members: Members,
    by_bin: Int[Array, " members"],
    candidates: Shortlist,
    n_paths: Int[Array, ""],
    paths: int,
    weighted: bool,
) -> Int[Array, " members"]:
    count, size, bins = len(residual), _rounded_up(len(residual)) + ASKEW, _rounded_up(members.bins)
    floats, added = jax.dtypes.canonicalize_dtype(float), np.arange(count, size, dtype=np.int32)

    def padded(values: Array, filler: Scalar, dtype: DTypeLike, size: int = size) -> np.ndarray:
        longer, count = shareable((*values.shape[:-1], size), dtype), values.shape[-1]
        longer[..., :count], longer[..., count:] = values, filler
        return longer

    bin = padded(np.where(members.bin < members.bins, members.bin, bins), bins, np.int32)
    first = padded(members.first[:-1], members.first[-2], np.int32, bins + 2)
    first[-1], total = size, padded(members.total, 0, floats, bins)
    with jax.transfer_guard_host_to_device("allow"):
        order = _leaf_order(
            padded(residual, 0, floats),
            Members(bin, padded(members.weight, 0, floats), first, total),
            padded(by_bin, added, np.int32),
            Shortlist(
                padded(members.like_rows(candidates.order), added, np.int32), candidates.allowed
            ),
            n_paths.astype(np.int32),
            1 << (paths - 1).bit_length(),
            weighted,
        )
    progress.say("")
    return to_host(order)[:count].astype(int)
