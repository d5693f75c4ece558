"""The other columns, as the path rules that follow them need them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt16

from jaxpale._engine.arrays import Array, counting, put


class Partners(NamedTuple):
    """Each variable's rows in rising order, ties shuffled; missing values and weights of 0 last."""

    order: Int[Array, "variables rows"]
    rank: UInt16[Array, "rows variables"]  # see `short_ranks`
    allowed: Bool[Array, " variables"]  # False for identifiers and columns that have no order
    unordered: Int[Array, " unordered"]  # the variables that have levels in no declared order
    level: Int[Array, "unordered rows"]
    level_donor: Int[Array, "unordered levels"]  # a row at each level

    @property
    def levels(self) -> int:
        return self.level_donor.shape[1]


def rank_stride(rows: int) -> int:
    """How many neighbours share a rank, so that ranks fit in 16 bits."""
    return -(-rows // 2**16)


def short_ranks(order: Int[Array, " rows"]) -> UInt16[Array, " rows"]:
    """Each row's place in an order, divided by `rank_stride`."""
    return put(order, (counting(len(order), order) // rank_stride(len(order))).astype(np.uint16))
