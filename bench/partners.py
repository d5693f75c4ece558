"""How well the screen finds pairs: `python -m bench.partners`."""

import numpy as np

import jaxpale
from bench.group_truth import chain
from bench.truth import network

PLANTED = (3, 40), (10, 11), (25, 90), (55, 57), (70, 99)
ROWS = 10_000


def planted(X):
    """Five pairs of different forms, and a main effect for each of the 100 columns."""
    return (
        X[:, 3] * X[:, 40]
        + 0.7 * X[:, 10] * X[:, 11]
        + np.sin(2 * X[:, 25]) * X[:, 90]
        + 0.5 * abs(X[:, 55] - X[:, 57])
        + (X[:, 70] > 0.5) * np.tanh(X[:, 99])
        + X @ np.linspace(-1, 1, 100)
    )


def variances(result):
    return np.sort(result.to_frame()["importance"].to_numpy())[::-1] ** 2


def share_of_the_best_ten(seed):
    """On a network of 20 inputs, in which all 190 pairs interact."""
    model, X = network(20, seed), np.random.default_rng(seed).normal(size=(ROWS, 20))
    found = jaxpale.explain(model, X, bootstrap=0, backend="host").pairs
    return (
        variances(found).sum()
        / variances(jaxpale.interactions(model, X, backend="host"))[:10].sum()
    )


if __name__ == "__main__":
    for neighbours in 0.0, 0.8:
        root, right = np.linalg.cholesky(chain(100, neighbours)), 0
        for seed in range(5):
            X = np.random.default_rng(seed).normal(size=(ROWS, 100)) @ root.T
            found = np.triu(jaxpale.explain(planted, X, bootstrap=0).pairs.pairs > 0)
            right += tuple(map(tuple, np.argwhere(found).tolist())) == PLANTED
        print(f"correlation {neighbours}: exactly the planted pairs in {right} of 5 tables")
    print("share of the best ten:", *(f"{share_of_the_best_ten(seed):.1%}" for seed in range(5)))
