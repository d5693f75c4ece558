"""What scoring 32 of 99 candidates does to connected totals: `python -m bench.shortlist`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpale
from bench import workloads
from jaxpale._paths import connected

# Column j of the table is multiplied by the j-th of these.
PARTNERS = {
    "a": lambda X: X[:, 50],
    "a (1 + b)": lambda X: X[:, 51] * (1 + X[:, 52]),
    "[a > 0] [b > 0]": lambda X: (X[:, 53] > 0) * (X[:, 54] > 0),
    "tanh(a + b)": lambda X: jnp.tanh(X[:, 55] + X[:, 56]),
    "a + b c": lambda X: X[:, 57] + X[:, 58] * X[:, 59],
    "sum of ten": lambda X: X[:, 60:70].sum(1),
    "a^2": lambda X: X[:, 70] ** 2,
    "cos(2 a)": lambda X: jnp.cos(2 * X[:, 71]),
    "a b": lambda X: X[:, 72] * X[:, 73],
}


def products(X):
    return sum(X[:, j] * partner(X) for j, partner in enumerate(PARTNERS.values()))


def totals(most: int):
    connected.MOST_CANDIDATES = most
    jax.clear_caches()
    X, network, _ = workloads.load("wide", quick=False)
    runs = (network, None), (products, range(len(PARTNERS)))
    return [jaxpale.importance(m, X, features=f, paths="connected").total for m, f in runs]


if __name__ == "__main__":
    short, every = totals(connected.MOST_CANDIDATES), totals(100)
    change = np.abs(short[0] / every[0] - 1)[every[0] > every[0].max() / 10]
    print(
        f"wide: {len(change)} features above a tenth of the largest; {(change > 0.01).sum()} move"
    )
    print(f"by over 1%; median {np.median(change):.2%}, largest {change.max():.2%}\n")
    X = workloads.load("wide", quick=False).X
    print(f"{'x times':18}shortlist  all columns  truth")
    for (name, partner), one, other in zip(PARTNERS.items(), short[1], every[1], strict=True):
        print(f"{name:18}{one:9.3f}{other:13.3f}{np.sqrt(np.mean(partner(X) ** 2)):7.3f}")
