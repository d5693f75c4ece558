"""Calls under `jit`, as in a training loop. Each first call is timed in a new process."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
from flax import nnx

import jaxpale
from bench import kernels, timing, workloads

JOURNEYS, MINIBATCH, OWN_ROWS = 256, 256, 4_096


def _calls(quick):
    """By name, a function that makes a jitted call, with nothing fitted or compiled yet."""
    X, model, _ = workloads.load("probe", quick)
    graph, state = nnx.split(model)
    leaves, tree = jax.tree.flatten(state)

    def jitted(function, *arguments):
        compiled = jax.jit(lambda leaves, *rest: function(network(leaves), *rest))
        return lambda: compiled(leaves, *arguments)

    def network(leaves):
        return nnx.merge(graph, tree.unflatten(leaves))

    def logged(paths):
        data = jaxpale.prepare(X)
        return jitted(lambda net: jaxpale.importance(net, data, paths=paths))

    def of_the_probe(name):
        return jitted(kernels.calls(X)[name]())

    def penalty():
        data, groups = jaxpale.prepare(workloads.load("penalty", quick).X), {"leak": [0]}

        def total(net, key):
            return jaxpale.group_importance(net, data, groups, journeys=JOURNEYS, key=key).total[0]

        return jitted(jax.grad(total), jax.random.key(0))

    def on_a_minibatch(net, batch):
        return jaxpale.importance(net, batch, paths="guided")

    def mean_square(net, rows):
        return (net(rows) ** 2).mean()

    rows = jnp.resize(X, (OWN_ROWS, X.shape[1]))
    return {
        "guided": lambda: logged("guided"),
        "guided, with levels": lambda: of_the_probe("guided, with levels"),
        "loss": lambda: of_the_probe("loss"),
        "main alone": lambda: logged(()),
        "minibatch": lambda: jitted(on_a_minibatch, jnp.asarray(X[:MINIBATCH])),
        "penalty": penalty,
        "own gradient": lambda: jitted(jax.grad(mean_square), rows),
    }


def measure(quick, rounds):
    calls, workload = _calls(quick), workloads.load("probe", quick)
    runs = {name: calls[name]() for name in ("guided", "penalty", "own gradient")}
    runs["floor"] = workloads.floors(workload, 2 * workload.X.size)
    first = {}
    for name in (
        ()
        if quick
        else ("guided", "guided, with levels", "loss", "main alone", "minibatch", "penalty")
    ):
        command = [sys.executable, "-m", "bench.training", name]
        first[name] = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return {"seconds": timing.interleaved(runs, 10 * rounds), "first": first}


if __name__ == "__main__":
    print(timing.seconds(_calls(False)[sys.argv[1]]()))
