"""An accelerator is kept busy: little is fetched, waited for or uploaded. A CPU poses as one."""

import json
import os
import subprocess
import sys

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, data_file, normal

import jaxpale
from jaxpale._engine import jax_engine
from jaxpale._engine.devices import ACCELERATOR

ROWS, COLUMNS = 40_000, 24
X = normal(ROWS, COLUMNS, 0.6).astype("f4")
WEIGHTS = np.random.default_rng(1).normal(size=(COLUMNS, 7)).astype("f4") / 5


def model(weights, X):
    return jnp.tanh(X @ weights).sum(1)


CALLS = {
    "importance": lambda X: jaxpale.importance(model, X, params=WEIGHTS, paths="guided").total,
    "groups": lambda X: jaxpale.group_importance(model, X, params=WEIGHTS, journeys=256).total,
    "loss": lambda table: (
        jaxpale.loss_importance(model, table, X[:, 0], params=WEIGHTS, journeys=256).increase
    ),
    "attribute": lambda table: (
        jaxpale.attribute(model, table, X[:30], params=WEIGHTS, references=16).values
    ),
}


class Traffic:
    """What passes between the host and the device, and the programs that run there."""

    def __init__(self, monkeypatch):
        self.waits, self.fetched, self.uploaded, self.programs = 0, [], [], []
        for name in "device_get", "block_until_ready", "device_put":
            monkeypatch.setattr(jax, name, self._watched(name, getattr(jax, name)))
        compiled = jax_engine.compiled

        def run(stage, *arrays):
            self.programs.append(stage.function.__name__)
            return compiled(stage, *arrays)

        monkeypatch.setattr(jax_engine, "compiled", run)

    def _watched(self, name, function):
        def watched(tree, *more):
            leaves = jax.tree.leaves(tree)
            on_device = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
            if name == "device_put":
                self.uploaded += [leaf for leaf in leaves if isinstance(leaf, np.ndarray)]
            else:
                self.waits += bool(on_device)
            if name == "device_get":
                self.fetched += on_device
            return function(tree, *more)

        return watched

    @property
    def blocks(self):
        return sum(name in ("_ask", "_walk") for name in self.programs)


@pytest.mark.parametrize("call", CALLS)
def test_a_table_of_numbers_is_explained_where_it_is(pretend, monkeypatch, call):
    expected, on_device = CALLS[call](X), jnp.asarray(X)
    pretend(accelerators=range(4))
    traffic = Traffic(monkeypatch)
    found = CALLS[call](on_device)

    assert sum(array.size for array in traffic.fetched) < X.size / 3
    assert max(array.size for array in traffic.uploaded) <= ROWS
    assert sum(array.shape == WEIGHTS.shape for array in traffic.uploaded) == 1
    assert 1 <= traffic.blocks <= 2
    assert traffic.waits <= 20 + traffic.blocks
    assert_allclose(found, expected, rtol=5e-3, atol=2e-3)


@pytest.mark.parametrize(("call", "budget"), [("groups", 2**20), ("attribute", 2**19)])
def test_a_block_holds_what_the_budget_allows(pretend, monkeypatch, call, budget):
    expected = CALLS[call](X[:400])
    pretend(accelerators=range(4), sizes=ACCELERATOR._replace(budget=budget))
    traffic = Traffic(monkeypatch)
    assert_allclose(CALLS[call](jnp.asarray(X[:400])), expected, rtol=5e-3, atol=2e-3)
    assert traffic.blocks == 3


def test_what_the_device_cannot_serve_goes_to_the_host(pretend):
    pretend(accelerators=range(4))
    table = jnp.asarray(X[:400, :3])
    on_host = jaxpale.attribute(lambda X: 2 * np.asarray(X)[:, 0], table, [[1, 0, 0]])
    assert_allclose(on_host.values, [[2 - 2 * X[:400, 0].mean(), 0, 0]], atol=1e-4)
    with pytest.raises(ValueError, match="'x1' is infinite in 1 rows"):
        jaxpale.group_importance(lambda X: X[:, 0], table.at[3, 1].set(jnp.inf))


@pytest.mark.slow
@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="other versions fuse otherwise")
def test_a_jitted_call_has_few_kernels():
    code = "import json; from bench import kernels; print(json.dumps(kernels.count()))"
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=plain)
    counts = json.loads(printed)
    assert counts["guided"] <= 180 and counts["guided, with levels"] <= 400
    assert counts["loss"] <= 130


def test_a_table_that_is_too_wide_for_its_plans_gives_the_same(monkeypatch):
    def totals():
        data = jaxpale.prepare(X[:400, :3])

        def measure(weights):
            return jaxpale.importance(model, data, params=weights, paths="guided").total

        return jax.jit(measure)(WEIGHTS[:3]), {key[0][0] for key in data.kept}

    expected, kept = totals()
    monkeypatch.setattr("jaxpale._run.first_order.MOST_IN_PLANS", 100)
    found, still_kept = totals()
    assert kept - still_kept == {"plans"}
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_jitted_loop_on_bike_logs_guided_totals():
    frame, y = examples.load_bike(data_file("bike_hour.csv"))
    frame = (frame - frame.mean()) / frame.std()
    data = jaxpale.prepare(frame, categorical=["weekday", "weathersit", "workingday"])
    table, y = frame.to_numpy("f4"), (y - y.mean()).astype("f4")

    def measure(weights):
        return jaxpale.importance(model, data, params=weights, paths="guided").total

    def step(weights, _):
        slope = jax.grad(lambda weights: ((model(weights, table) - y) ** 2).mean())(weights)
        return (weights := weights - slope / 20), measure(weights)

    weights, log = jax.jit(lambda start: jax.lax.scan(step, start, length=20))(WEIGHTS[:10])
    assert_allclose(log[-1], measure(weights), rtol=2e-3)
    assert data.features[log[-1].argmax()] == "hour"
