"""Main and total importance, from per-bin sums alone."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxpale._ale.bins import Members
from jaxpale._engine.arrays import Array, accumulate, namespace, or_zero, ratio, weighted_sums


class Occupancy(NamedTuple):
    """How the rows lie in the bins: all that a variance over rows needs to know of them."""

    share: Float[Array, " bins"]  # of the weight
    position_mean: Float[Array, " bins"]
    position_variance: Float[Array, " bins"]


def occupancy(rows: Members, position: Float[Array, " rows"]) -> Occupancy:
    """`rows` has each row as a member of its own bin alone."""
    mean = rows.means(position)
    spread = rows.means((position - or_zero(mean, rows.bin)) ** 2)
    return Occupancy(ratio(rows.total, rows.total.sum()), mean, spread)


def centred_curves(
    steps: Float[Array, "bins curves"], rows: Occupancy
) -> tuple[Float[Array, "edges curves"], Float[Array, " curves"]]:
    """Accumulate steps m_k into curves whose rows average 0, and give Var_i(sum_k u_ik m_k)."""
    share, position = rows.share, rows.position_mean[:, None]
    at_edges = accumulate(steps)
    in_bins = at_edges[:-1] + position * steps
    mean = weighted_sums(share, in_bins)[None]
    squares = (in_bins - mean) ** 2 + rows.position_variance[:, None] * steps**2
    return at_edges - mean, weighted_sums(share, squares)


def excess_by_pin(
    slabs: Float[Array, "bins paths"],
    in_use: Bool[Array, " paths"],
    bin_variance: Float[Array, " bins"],
    rows: Occupancy,
) -> Float[Array, " edges"]:
    """total(c) - main for every pin c, from slab means of local effects less their bin's mean.

        total(c) = Var_il(sum_k a_ik(c) D_kl) + mean_i(sum_k a_ik(c)² S_k)

    with a_ik(c) = u_ik - [k <= c]. Paths average to the main effect, so the cross term vanishes
    and every term left is non-negative: rounding cannot bring a total below its main effect.
    """
    path_share = in_use.astype(slabs.dtype) / in_use.sum().astype(slabs.dtype)
    at_edges, path_variance = centred_curves(slabs, rows)
    between_paths = weighted_sums(path_share, (path_variance[None] + at_edges**2).T)

    # S_k, weighted by the mean of a_ik(c)^2: one form for bins below the pin, one for those above.
    hidden = namespace(slabs).maximum(bin_variance - weighted_sums(path_share, (slabs**2).T), 0)
    share, position, spread = rows.share, rows.position_mean, rows.position_variance
    if_below = accumulate(share)[:-1] + share * ((1 - position) ** 2 + spread)
    if_above = _from_the_top(share)[1:] + share * (position**2 + spread)
    return between_paths + accumulate(hidden * if_below) + _from_the_top(hidden * if_above)


def _from_the_top(values: Array) -> Array:
    return accumulate(values[::-1])[::-1]
