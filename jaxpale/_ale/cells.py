"""How the rows lie in a pair's grid: all that a surface's means and variance need to know."""

import itertools
from typing import NamedTuple

from jaxtyping import Float

from jaxpale._ale import safe_divide
from jaxpale._ale.bins import Feature
from jaxpale._engine.ops import Array, namespace, sum_by

CORNERS = tuple(itertools.product((0, 1), repeat=2))


class Cells(NamedTuple):
    """A row at the positions t and s in its cell reads a surface bilinearly from four corners.

    So sums over rows come from each cell's share of the weight times (1 - t)², (1 - t) t or t²,
    times the same in s. A bootstrap then reads the rows once for all its replicates.
    """

    moments: Float[Array, "3 3 ... height length"]

    @classmethod
    def of(cls, first: Feature, second: Feature, weight: Float[Array, "... rows"]) -> "Cells":
        xp, height, length = namespace(weight), first.shape.bins, second.shape.bins
        down, across = (
            xp.stack([(1 - t) ** 2, (1 - t) * t, t**2]) for t in (first.position, second.position)
        )
        cell = xp.maximum(first.bins.bin, 0) * length + xp.maximum(second.bins.bin, 0)
        sums = sum_by(cell, height * length, down[:, None] * across, weight)
        shares = safe_divide(sums, weight.sum(-1, keepdims=True))
        return cls(shares.reshape(*sums.shape[:-1], height, length))

    def swapped(self) -> "Cells":
        return Cells(self.moments.swapaxes(0, 1).swapaxes(-1, -2))

    def share_at(self, down: int, across: int) -> Float[Array, "... height length"]:
        """Each cell's share of the weight that one of its corners gets."""
        return self.moments[down : down + 2, across : across + 2].sum((0, 1))

    def along_second(self, down: int) -> Float[Array, "... height second_edges"]:
        """The same for its two lower or upper corners, added up by the second feature's edge."""
        xp, lower, upper = namespace(self.moments), self.share_at(down, 0), self.share_at(down, 1)
        none = xp.zeros_like(lower[..., :1])
        return xp.concatenate([lower, none], -1) + xp.concatenate([none, upper], -1)

    def mean(self, surface: Float[Array, "... first_edges second_edges"]) -> Array:
        parts = (self.share_at(*corner) * _corner(surface, *corner) for corner in CORNERS)
        return sum(parts).sum((-1, -2))  # type: ignore[union-attr]

    def mean_square(self, surface: Float[Array, "... first_edges second_edges"]) -> Array:
        squares = sum(
            self.moments[i + k, j + m] * _corner(surface, i, j) * _corner(surface, k, m)
            for (i, j), (k, m) in itertools.product(CORNERS, repeat=2)
        )
        return namespace(surface).maximum(squares.sum((-1, -2)), 0)  # type: ignore[union-attr]


def _corner(surface: Array, down: int, across: int) -> Float[Array, "... height length"]:
    height, length = surface.shape[-2] - 1, surface.shape[-1] - 1
    return surface[..., down : down + height, across : across + length]
