"""The tables and models that are timed, and each one's floor."""

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import examples
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from bench.timing import seconds

NORMAL = {
    "tiny": (400, 3),
    "mid": (20_000, 20),
    "wide": (20_000, 100),
    "long": (100_000, 20),
    "longest": (1_000_000, 20),
    "pairs": (10_000, 50),
    "mid-correlated": (20_000, 20),
    "wide-correlated": (20_000, 100),
    "probe": (2_000, 20),
    "penalty": (20_000, 20),
}
QUICK_SHAPE = (5_000, 3)
LOCAL_BIKE = Path(__file__).parents[2] / "shared" / "data" / "bike_hour.csv"


class Perceptron(nnx.Module):
    def __init__(self, sizes, activation):
        rngs = nnx.Rngs(0)
        self.layers = nnx.List([nnx.Linear(a, b, rngs=rngs) for a, b in itertools.pairwise(sizes)])
        self.activation = activation

    def __call__(self, X):
        for layer in self.layers[:-1]:
            X = getattr(jax.nn, self.activation)(layer(X))
        return self.layers[-1](X)[:, 0]


class TwoArrays(nnx.Module):
    """The same network, taking its columns as a dict of two arrays."""

    def __init__(self, network):
        self.network = network

    def __call__(self, batch):
        return self.network(jnp.concatenate([batch["first"], batch["second"]], axis=1))


class Workload(NamedTuple):
    X: np.ndarray
    model: Any
    options: dict[str, Any]


def bike():
    local = LOCAL_BIKE.exists() and "JAXPALE_BIKE_CSV" not in os.environ
    return examples.load_bike(LOCAL_BIKE if local else None)


def correlation(name: str, columns: int) -> np.ndarray:
    distance = np.abs(np.subtract.outer(range(columns), range(columns)))
    if name in ("probe", "penalty"):
        return 0.6**distance
    return np.where(distance, 0.5 * name.endswith("correlated"), 1)


def load(name: str, quick: bool) -> Workload:
    if name in NORMAL or quick:
        X = np.random.default_rng(0).standard_normal(QUICK_SHAPE if quick else NORMAL[name], "f4")
        X = X @ np.linalg.cholesky(correlation(name, X.shape[1])).T.astype("f4")
        y, options = X[:, 0] * X[:, 1], {}
        model = Perceptron([X.shape[1], 128, 128, 1], "tanh")
    else:
        frame, y = bike()
        X = np.ascontiguousarray(frame.to_numpy("f4"))
        options = {"categorical": [list(frame).index(name) for name in examples.BIKE_CATEGORICAL]}
        model = Perceptron([10, 35, 1], "sigmoid")
        first = model.layers[0]  # standardise the inputs at no cost
        first.kernel[...] /= X.std(0)[:, None]
        first.bias[...] = -X.mean(0) @ first.kernel[...]
    if name == "trees":
        import lightgbm

        model = lightgbm.LGBMRegressor(n_estimators=200, verbose=-1).fit(X, y).booster_
    return Workload(X, model, options)


def compiled(model: nnx.Module) -> Callable[[Any], jax.Array]:
    graph, state = nnx.split(model)
    run = jax.jit(lambda state, X: nnx.merge(graph, state)(X))
    leaves, tree = jax.tree.flatten(state)
    # Flat weights, so that a call pays nothing for walking the module.
    flat = jax.jit(lambda leaves, X: run(tree.unflatten(leaves), X))
    return lambda X: flat(leaves, X)


def floors(workload: Workload, rows: int) -> list[Callable[[], Any]]:
    """`rows` rows through the model alone, in the three ways that a short trial finds fastest."""
    X, model = workload.X, workload.model
    if not isinstance(model, Perceptron):
        ways = [(model.predict, np.resize(X, (size, X.shape[1]))) for size in (len(X), 2 * X.size)]
    else:
        predict = compiled(model)
        looped = jax.jit(lambda batches: jax.lax.map(predict, batches))
        most = 2**17 if jax.default_backend() == "cpu" else 2**21
        table = jnp.asarray(np.resize(X, (min(most, 2 ** (rows.bit_length() - 1)), X.shape[1])))
        sizes = [size for size in (2**10, 2**12, 2**14, 2**17, 2**20) if size <= len(table)]
        ways = [(looped, table.reshape(-1, size, X.shape[1])) for size in sizes]
        ways += [(predict, table[:size]) for size in sizes[1:]]

    def over(rows, function, batch):
        calls = max(round(rows / (batch.size // X.shape[1])), 1)

        def run():
            return [function(batch) for _ in range(calls)]

        run.scale = rows / (calls * batch.size // X.shape[1])  # whole batches miss `rows` a little
        return run

    trials = [over(min(rows, 2**17), *way) for way in ways]
    times = [[seconds(trial) for trial in trials] for _ in range(4)]
    return [over(rows, *ways[way]) for way in np.argsort(np.min(times[1:], axis=0))[:3]]
