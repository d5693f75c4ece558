"""Work spread over devices and processes."""

import ipaddress
import json
import os
import socket
import subprocess
import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from support import ROOT, assert_same, mixed_table, network, table, weights

import jaxpale
from jaxpale._models.program import Program
from jaxpale._paths import tree


def make_mesh(kind, shape=(4,)):
    names = ("rows", "more")[: len(shape)]
    return jax.make_mesh(shape, names, (kind,) * len(shape), devices=jax.devices("cpu"))


def test_levels_weights_and_sizes_that_do_not_divide():
    X, weight = mixed_table()[:397], np.random.default_rng(0).integers(0, 4, 397)
    options = {"params": weights(), "categorical": [2], "sample_weight": weight}
    spread = jaxpale.effects(network, X, mesh=make_mesh(AxisType.Explicit), **options)
    assert_same(spread, jaxpale.effects(network, X, **options))


@pytest.mark.parametrize("annotated", ["rows", "hidden"])
def test_a_model_with_sharding_constraints_runs_on_its_mesh(annotated):
    mesh = make_mesh(AxisType.Auto)

    def constrained(name, array, spec):
        sharding = NamedSharding(mesh, spec)
        return jax.lax.with_sharding_constraint(array, sharding) if name == annotated else array

    def model(params, X):
        hidden = jnp.tanh(constrained("rows", X, P("rows")) @ params["inner"] + params["bias"])
        return constrained("hidden", hidden, P(None, "rows")) @ params["outer"]

    params = jax.device_put(weights(), NamedSharding(mesh, P()))
    found = jaxpale.importance(model, table(), params=params, mesh=mesh)
    assert_same(found, jaxpale.importance(network, table(), params=weights()))


def test_pairs_on_a_mesh_of_two_axes():
    spread = jaxpale.interactions(
        network, table(), params=weights(), mesh=make_mesh(AxisType.Auto, (2, 2))
    )
    assert_same(spread, jaxpale.interactions(network, table(), params=weights()))


@pytest.mark.parametrize("options", [{"local_effects": "gradient"}, {"backend": "host"}], ids=str)
@pytest.mark.core
def test_other_ways_to_local_effects(options):
    options = {"params": weights(), "paths": (), **options}
    spread = jaxpale.importance(network, table(), mesh=make_mesh(AxisType.Auto), **options)
    assert_same(spread, jaxpale.importance(network, table(), **options))


@pytest.mark.slow
def test_gradients_under_jit():
    data = jaxpale.prepare(table())

    def gradient(mesh):
        def penalty(params):
            return jaxpale.importance(
                network, data, params=params, paths="quantile", mesh=mesh
            ).total.sum()

        return jax.jit(jax.value_and_grad(penalty))(weights())

    expected = gradient(None)
    for kind in (AxisType.Explicit, AxisType.Auto):
        assert_same(gradient(make_mesh(kind)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True], ids=["eager", "jit"])
@pytest.mark.parametrize("pass_mesh", [False, True], ids=["no mesh", "mesh"])
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_rows_that_arrive_sharded(kind, pass_mesh, jit):
    mesh, options = make_mesh(kind), {"paths": "quantile" if jit and not pass_mesh else ()}
    expected = jaxpale.importance(network, table(), params=weights(), **options)

    def explain(params, X):
        return jaxpale.importance(
            network, X, params=params, mesh=mesh if pass_mesh else None, **options
        )

    X = jax.device_put(table(), NamedSharding(mesh, P("rows")))
    params = jax.device_put(weights(), NamedSharding(mesh, P()))
    assert_same((jax.jit(explain) if jit else explain)(params, X), expected)
    with jax.set_mesh(mesh):
        assert_same((jax.jit(explain) if jit else explain)(params, X), expected)


@pytest.mark.slow
@pytest.mark.parametrize("spec", [P(), P("rows")], ids=["whole", "split"])
@pytest.mark.core
def test_a_closure_over_weights_on_an_explicit_mesh(spec):
    mesh, X = make_mesh(AxisType.Explicit), table()[:397]

    def penalty(bias, mesh=None):
        def model(X):
            return jnp.tanh(X[:, :1] * X[:, 1:2] + bias[None]).sum(1)

        options = {"paths": (), "local_effects": "gradient", "mesh": mesh}
        return jaxpale.importance(model, X, **options).main.sum()

    bias = weights()["bias"]
    placed = jax.device_put(bias, NamedSharding(mesh, spec))
    expected = jax.jit(jax.value_and_grad(penalty))(bias)
    with jax.set_mesh(mesh):
        assert_same(jax.jit(jax.value_and_grad(penalty))(placed), expected)
    assert_same(penalty(placed, mesh), expected[0])


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True], ids=["eager", "jit"])
def test_each_device_does_its_share(monkeypatch, jit):
    """Work outside the mesh's manual axes is not counted, so the sums then fall short."""
    rows, trees = Counter(), Counter()

    def counting(function, counter, amount):
        def counted(*args):
            def record(device):
                counter[int(device)] += size

            size = amount(args)
            if jax.sharding.get_abstract_mesh().manual_axes:
                jax.debug.callback(record, jax.lax.axis_index("rows"))
            return function(*args)

        return counted

    monkeypatch.setattr(tree, "leaf_order", counting(tree.leaf_order, trees, lambda _: 1))
    monkeypatch.setattr(
        Program, "__call__", counting(Program.__call__, rows, lambda args: len(args[2][0]))
    )
    X = np.random.default_rng(0).normal(size=(1001, 20))
    mesh = make_mesh(AxisType.Explicit)

    def explain(X):
        return jaxpale.importance(
            lambda X: (X**2).sum(1) * X[:, 0], X, paths="connected", mesh=mesh
        )

    jax.block_until_ready((jax.jit(explain) if jit else explain)(X))
    jax.effects_barrier()

    probed = 0 if jit else 1_000  # rows as they stand, which show whether a feature is rough
    assert 2 * X.size <= rows.total() - probed <= 2.1 * X.size
    assert set(rows) == set(range(4))
    assert max(rows.values()) <= 0.3 * 2 * X.size
    assert trees == dict.fromkeys(range(4), 5)


def test_memory_on_one_device_does_not_grow_with_the_models_width():
    data = jaxpale.prepare(np.random.default_rng(0).normal(size=(50_000, 3)))
    explain = jax.jit(
        lambda params, data: jaxpale.importance(network, data, params=params, paths=())
    )
    memory = explain.lower(weights(hidden=8192), data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50_000 * 8192 * 4 / 2


@pytest.mark.slow
def test_two_processes_each_holding_half_of_the_rows():
    try:
        address = ipaddress.ip_address(socket.gethostbyname(socket.gethostname()))
    except OSError:
        pytest.skip("gloo binds to the host name, which does not resolve here")
    if not address.is_loopback:
        pytest.skip("gloo binds to the host name, which is not a loopback address here")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, str(ROOT / "tests" / "process.py"), f"127.0.0.1:{port}", "2"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen([*command, str(index)], env=environment, stdout=subprocess.PIPE, text=True)
        for index in range(2)
    ]
    try:
        printed = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()

    X = np.concatenate([np.random.default_rng(index).normal(size=(200, 3)) for index in range(2)])
    expected = jaxpale.importance(lambda X: X[:, 0] * X[:, 1], X)
    for process, output in zip(processes, printed, strict=True):
        assert process.returncode == 0
        found = json.loads(output.splitlines()[-1])
        assert_allclose(found["eager"], expected.total, rtol=1e-4)
        assert_allclose(found["jit"], expected.main, rtol=1e-4)
        assert_allclose(found["no mesh"], expected.main, rtol=1e-4)
