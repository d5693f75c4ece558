"""Main and total importance, from per-bin sums alone."""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxpale._ale.bins import Members
from jaxpale._engine.arrays import (
    Array,
    accumulate,
    along,
    namespace,
    or_zero,
    ratio,
    sums_of_squares,
    weighted_sums,
)


class Occupancy(NamedTuple):
    """How the rows lie in the bins: all that a variance over rows needs to know of them."""

    share: Float[Array, "bins *replicates"]  # of the weight
    position_mean: Float[Array, "bins *replicates"]
    position_variance: Float[Array, "bins *replicates"]


def occupancy(rows: Members, position: Float[Array, " rows"]) -> Occupancy:
    """`rows` has each row as a member of its own bin alone."""
    mean = rows.means(position)
    spread = rows.means((along(position, mean) - or_zero(mean, rows.bin)) ** 2)
    return Occupancy(ratio(rows.total, rows.total.sum(0, keepdims=True)), mean, spread)


def centred_curves(
    steps: Float[Array, "bins curves *replicates"], rows: Occupancy
) -> tuple[Float[Array, "edges curves *replicates"], Float[Array, "curves *replicates"]]:
    """Accumulate steps m_k into curves whose rows average 0, and give Var_i(sum_k u_ik m_k)."""
    at_edges, in_bins = _centred(steps, rows)
    squares = in_bins**2 + rows.position_variance[:, None] * steps**2
    return at_edges, weighted_sums(rows.share, squares)


def _centred(steps: Array, rows: Occupancy) -> tuple[Array, Array]:
    """The curves at the edges, and at each bin's mean position."""
    mean_u = _from_the_top(rows.share)[1:] + rows.share * rows.position_mean
    at_edges = accumulate(steps) - weighted_sums(mean_u, steps)[None]
    return at_edges, at_edges[:-1] + rows.position_mean[:, None] * steps


def excess_by_pin(
    slabs: Float[Array, "bins paths *replicates"],
    n_paths: Int[Array, ""],
    bin_variance: Float[Array, "bins *replicates"],
    rows: Occupancy,
) -> Float[Array, "edges *replicates"]:
    """total(c) - main for every pin c, from slab means of local effects less their bin's mean.

        total(c) = Var_il(sum_k a_ik(c) D_kl) + mean_i(sum_k a_ik(c)² S_k)

    with a_ik(c) = u_ik - [k <= c]. Paths average to the main effect, so the cross term vanishes
    and every term left is non-negative: rounding cannot bring a total below its main effect.
    Slabs past `n_paths` are 0.
    """
    share, position, spread = rows
    at_edges, in_bins, of_slabs = (
        sums_of_squares(by_path) / n_paths.astype(slabs.dtype)
        for by_path in (*_centred(slabs, rows), slabs)
    )
    between_paths = at_edges + (share * (in_bins + spread * of_slabs)).sum(0, keepdims=True)

    # S_k, weighted by the mean of a_ik(c)^2: one form for bins below the pin, one for those above.
    hidden = namespace(slabs).maximum(bin_variance - of_slabs, 0)
    if_below = accumulate(share)[:-1] + share * ((1 - position) ** 2 + spread)
    if_above = _from_the_top(share)[1:] + share * (position**2 + spread)
    return between_paths + accumulate(hidden * if_below) + _from_the_top(hidden * if_above)


def _from_the_top(values: Array) -> Array:
    return accumulate(values[::-1])[::-1]
