"""Means and variances over rows."""

from jaxtyping import Float

from jaxpale._engine import control, tuning
from jaxpale._engine.arrays import Array, namespace, ratio


def weighted_moments(
    values: Float[Array, "rows outputs"], weight: Float[Array, " rows"]
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """sum_i p_i v_i and sum_i p_i (v_i - mean)², for shares p_i of the weight.

    Rows of weight 0 may hold anything.
    """
    share = ratio(weight, weight.sum())

    def of_output(own: Array) -> tuple[Array, Array]:
        own = namespace(own, share).where(share == 0, 0, own)
        mean = (share * own).sum()
        mean += (share * (own - mean)).sum()
        return mean, (share * (own - mean) ** 2).sum()

    # On a CPU, XLA sums one long vector ten times as fast as a matrix of few columns.
    return control.for_each(of_output, values.T, tuning.current().at_once(16 * len(weight)))
