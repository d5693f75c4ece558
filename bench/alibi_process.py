"""Runs in alibi's environment: prints every feature's curve once for each line that it reads."""

import json
import sys

import jax
import numpy as np
from alibi.explainers import ALE

X, *weights = np.load(sys.argv[1]).values()
weights = jax.device_put(weights)


@jax.jit
def model(weights, X):
    for kernel, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
        X = getattr(jax.nn, sys.argv[2])(X @ kernel + bias)
    return X @ weights[-2] + weights[-1]


for _ in sys.stdin:
    shares = np.linspace(0, 1, 101)
    edges = {j: np.unique(np.quantile(x, shares, method="inverted_cdf")) for j, x in enumerate(X.T)}
    found = ALE(lambda X: np.asarray(model(weights, X))).explain(X, grid_points=edges)
    curves = zip(found.feature_values, found.ale_values, strict=True)
    print(
        json.dumps([[grid.tolist(), values[:, 0].tolist()] for grid, values in curves]), flush=True
    )
