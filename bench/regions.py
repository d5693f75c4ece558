"""`jaxpale.regions` beside effector's regional ALE, on trained networks.

The untrained networks of the other parts are nearly additive, so effector would not search them.
"""

import functools
import importlib.util
import warnings

import examples
import numpy as np
from flax import nnx

import jaxpale
from bench import peers, timing, workloads

NAMES = ("bike", "mid")


def trained(name: str, quick: bool) -> workloads.Workload:
    X, _, options = workloads.load(name, quick)
    if name == "bike":
        model = examples.bike_network(X, workloads.bike()[1])
    else:  # each column's slope depends on the sign of the next
        y = (X * np.sign(np.roll(X, -1, axis=1))).sum(axis=1)
        network = examples.Network(X, [128, 128], nnx.tanh)
        model = examples.fit(network, X, y, decay=0.05, steps=20 if quick else 400)
    return workloads.Workload(X, model, options)


def _times(workload: workloads.Workload, rounds: int) -> dict[str, float]:
    X, model, options = workload
    own = functools.partial(jaxpale.regions, model, X, progress=False, **options)
    times = timing.interleaved({"jaxpale": own}, rounds)
    if importlib.util.find_spec("effector"):
        predict = peers.Estimator(workloads.compiled(model)).predict
        fit = functools.partial(peers.fitted_effector, predict, X)
        with warnings.catch_warnings(action="ignore"):
            fit()  # compiles the model, as the search is too slow to run twice
            times["effector"] = timing.seconds(lambda: fit().find_regions(features="all"))
    return times


def measure(quick: bool, rounds: int) -> dict[str, dict[str, float]]:
    return {name: _times(trained(name, quick), rounds) for name in (("mid",) if quick else NAMES)}
