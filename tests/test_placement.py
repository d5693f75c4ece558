"""The device is settled once, and every array and kernel is there. CPUs stand in for GPUs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from support import mixed_table, network, seeded, table, weights

import jaxpale
from jaxpale._engine import jax_engine
from jaxpale._engine.devices import devices_of
from jaxpale._models import compiled

WEIGHTS = jax.device_get(weights())


def main(model, X, **options):
    return jaxpale.importance(model, X, paths=(), **options).main


def ids(tree):
    return {device.id for device in devices_of(tree)}


@pytest.fixture
def stages(monkeypatch):
    """For each stage of the JAX engine: whether it has an accelerator's kernels, and where."""
    seen, run = [], jax_engine.compiled

    def spy(stage, *arrays):
        result = run(stage, *arrays)
        seen.append((stage.platform.side_by_side, *ids((arrays, result))))
        return result

    monkeypatch.setattr(jax_engine, "compiled", spy)
    return seen


def test_weights_on_a_cpu_keep_the_work_off_the_default_accelerator(pretend, stages, monkeypatch):
    pretend(accelerators=[0])
    with jax.default_device(jax.devices()[1]):
        params = jax.tree.map(jnp.asarray, WEIGHTS)
    ran, predict = set(), compiled._predict_chunks
    monkeypatch.setattr(
        compiled, "_predict_chunks", lambda *args: ran.update(ids(own := predict(*args))) or own
    )
    assert ids(main(network, table(), params=params)) == ran == {1}
    assert not stages


def test_baselines_use_the_sizes_of_the_device_that_holds_the_weights(pretend, stages):
    pretend(accelerators=[1])
    params = jax.device_put(WEIGHTS, jax.devices()[1])
    jaxpale.baselines.shapley(network, table(), params=params, samples=2)
    assert set(stages) == {(True, 1)}


@pytest.mark.parametrize("prepare", [lambda X: X, jaxpale.prepare], ids=["raw", "prepared"])
def test_the_table_is_placed_beside_the_weights(pretend, stages, prepare):
    pretend(accelerators=range(4))
    params = jax.device_put(WEIGHTS, jax.devices()[1])
    options = {"params": params, "bootstrap": 3, "groups": {"g": [0, 1]}}
    assert ids(main(network, prepare(table()), **options)) == {1}
    assert set(stages) == {(True, 1)}


def test_a_table_with_levels_is_explained_on_its_own_device(pretend, stages):
    pretend(accelerators=range(4))
    X = jax.device_put(mixed_table(), jax.devices()[1])
    main(network, X, params=WEIGHTS, categorical=[2])
    assert set(stages) == {(True, 1)}
    assert ids(jaxpale.prepare(X, categorical=[2])) == {1}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_prepared_data_ignores_later_changes_to_its_options(pretend, dtype):
    pretend(accelerators=range(4))
    X, weight, features = table(), np.ones(400, dtype), [0]
    data = jaxpale.prepare(jnp.asarray(X), sample_weight=weight, features=features)
    weight[X[:, 0] > 0], features[0] = 0, 1
    assert_allclose(main(lambda X: X[:, 0], data, backend="host"), [X[:, 0].std()], rtol=1e-3)


@pytest.mark.parametrize("accelerators", [(), range(4)], ids=["cpu", "accelerator"])
def test_a_data_parallel_jitted_model_takes_any_number_of_rows(pretend, accelerators):
    pretend(accelerators=accelerators)
    mesh, X = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Auto,)), table()[:203]
    whole, by_rows = NamedSharding(mesh, P()), NamedSharding(mesh, P("data"))
    model, params = jax.jit(network, in_shardings=(whole, by_rows)), jax.device_put(WEIGHTS, whole)
    found = jaxpale.effects(model, X, params=params, paths=()).importance.main
    assert_allclose(found, main(network, X, params=WEIGHTS), rtol=1e-3)


@pytest.mark.parametrize("kind", ["torch", "function"])
def test_a_host_call_puts_nothing_on_the_accelerator(pretend, stages, monkeypatch, kind):
    """JAX would take three quarters of its memory."""
    model = lambda X: np.asarray(X).sum(1)  # noqa: E731
    if kind == "torch":
        model = seeded("torch").nn.Linear(3, 2)
    pretend(accelerators=[0])
    placed, put = set(), jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda *a: placed.update(ids(own := put(*a))) or own)
    result = jaxpale.importance(model, table(), bootstrap=3)
    print(result, jaxpale.baselines.shapley(model, table(), samples=2))
    assert placed == ids(result) == {1}
    assert not stages


def test_a_model_that_splits_its_batch_does_not_split_the_sums():
    """203 rows do not divide among four devices, and XLA would count its own padding."""
    mesh, X = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Auto,)), table()[:203]

    def model(params, X):
        return network(params, jax.lax.with_sharding_constraint(X, NamedSharding(mesh, P("data"))))

    params = jax.device_put(WEIGHTS, NamedSharding(mesh, P()))
    found = jax.jit(lambda params: main(model, X, params=params))(params)
    assert_allclose(found, main(network, X, params=WEIGHTS), rtol=1e-4)
