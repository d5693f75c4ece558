"""Under jit, scan, cond, vmap and export."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from support import Network, assert_same, curved, mixed_table, network, table, weights

import jaxpale


@jax.jit
def on_a_raw_batch(X, weight):
    def model(X):
        return curved(jnp.nan_to_num(X)) + jnp.where(X[:, 0] == 99, jnp.nan, 0)

    return jaxpale.effects(model, X, sample_weight=weight)


def tied_table():
    X = mixed_table()
    X[::7, 1] = np.nan
    X[:, 0] = np.maximum(X[:, 0], 0)
    return X


@pytest.mark.parametrize("X", [table(), tied_table()], ids=["untied", "tied"])
def test_a_traced_array_equals_a_concrete_one(X):
    traced, eager = on_a_raw_batch(X, None), on_a_raw_batch.__wrapped__(X, None)
    assert_same(traced.importance, eager.importance)
    assert_same(traced.mean, eager.mean)
    for feature in eager:
        assert_same(traced[feature], eager[feature])


@pytest.mark.core
def test_a_padded_batch_is_masked_by_its_weights():
    X, weight = tied_table(), np.tile(np.float32([0.1, 0.3, 0, 0.2]), 100)
    X[weight == 0] = np.inf
    traced, eager = on_a_raw_batch(X, weight), on_a_raw_batch.__wrapped__(X, weight)
    assert_same(traced.importance, eager.importance)
    for feature in eager:
        assert_same(traced[feature], eager[feature])
    assert np.isnan(on_a_raw_batch(table(), weight - 0.05).importance.total).all()


def test_bad_values_give_nan_for_the_features_they_touch():
    X = table()
    X[5, 1] = np.inf
    result = jax.jit(lambda X: jaxpale.importance(lambda X: jnp.tanh(X).sum(1), X, paths=()))(X)
    assert np.isnan(result.main).tolist() == [False, True, False]

    X = table()
    X[:, 0] = np.arange(len(X))
    X[0] = 0, 50, 0  # only moving x0 puts this row where the model fails

    def model(X):
        return jnp.where((X[:, 0] > 0) & (X[:, 0] < 30) & (X[:, 1] == 50), jnp.nan, X.sum(1))

    X[1:30, 1] = -1
    result = jax.jit(lambda X: jaxpale.importance(model, X, paths="quantile"))(X)
    assert np.isnan(result.main).tolist() == np.isnan(result.total).tolist() == [True, False, False]


def test_a_traced_array_with_levels_points_to_prepare():
    with pytest.raises(ValueError, match=r"jaxpale\.prepare\(X, \.\.\.\) outside jit"):
        jax.jit(lambda X: jaxpale.importance(curved, X, categorical=[2]))(mixed_table())


def test_nnx_jit_with_prepared_data_as_an_argument():
    traces = []

    @nnx.jit
    def explain(model, data):
        traces.append(1)
        return jaxpale.importance(model, data, paths="quantile")

    for seed in range(2):
        model, data = Network(seed), jaxpale.prepare(table(seed))
        assert_same(explain(model, data), jaxpale.importance(model, data, paths="quantile"))
    assert len(traces) == 1


def test_vmap_over_an_ensemble_and_its_tables():
    members, data = [weights(seed) for seed in range(3)], jaxpale.prepare(table())
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    result = jax.jit(jax.vmap(lambda p: jaxpale.importance(network, data, params=p)))(stacked)
    alone = [jaxpale.importance(network, data, params=member) for member in members]
    assert_same(result, jax.tree.map(lambda *leaves: np.stack(leaves), *alone))

    frame = result.to_frame()
    assert frame["step"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert frame["feature"].tolist() == ["x0", "x1", "x2"] * 3
    assert_allclose(frame["total"], np.ravel(result.total))
    assert_allclose(result.to_dict()["main/x1"], result.main[:, 1])
    assert "stacked" in repr(result)


@pytest.mark.slow
def test_vmap_over_tables():
    tables = [table(), mixed_table()]
    result = jax.jit(jax.vmap(lambda X: jaxpale.importance(curved, X)))(np.stack(tables))
    alone = [jaxpale.importance(curved, X) for X in tables]
    assert_same(result, jax.tree.map(lambda *leaves: np.stack(leaves), *alone))


def test_scan_with_cond_every_other_step():
    params, X = weights(), table()

    def explain(scale):
        return jaxpale.importance(lambda X: scale * network(params, X), X)

    def step(_, index):
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(explain, 1.0))
        return None, jax.lax.cond(index % 2 == 0, lambda: explain(index + 1.0), lambda: blank)

    history = jax.lax.scan(step, None, jnp.arange(4))[1]
    assert_allclose(history.total, np.outer([1, 0, 3, 0], explain(1.0).total), rtol=1e-4)


@pytest.mark.core
def test_a_training_loop_traces_once_and_transfers_nothing():
    X, optimiser, traces = jnp.asarray(table()), optax.adam(0.02), []
    y, data = 2 * X[:, 0], jaxpale.prepare(X)

    @jax.jit
    def step(params, state, X, y, data):
        traces.append(1)
        grads = jax.grad(lambda p: jnp.mean((network(p, X) - y) ** 2))(params)
        updates, state = optimiser.update(grads, state)
        logs = jaxpale.importance(network, data, params=params).to_dict()
        return optax.apply_updates(params, updates), state, logs

    params = weights()
    state = optimiser.init(params)
    with jax.transfer_guard("disallow"):
        for _ in range(200):
            params, state, logs = step(params, state, X, y, data)
    assert len(traces) == 1
    assert float(logs["main/x0"]) == pytest.approx(float(y.std()), rel=0.05)
    assert logs["total/x1"] < 0.2


def test_interactions_under_jit():
    data = jaxpale.prepare(mixed_table(), categorical=[2])
    options = {"pairs": [(0, 1), (2, 0)]}
    traced = jax.jit(lambda data: jaxpale.interactions(curved, data, **options))(data)
    eager = jaxpale.interactions(curved, data, **options)
    assert_allclose(traced.pairs, eager.pairs, rtol=1e-4)
    assert_same((traced.second_order, traced.r2), (eager.second_order, eager.r2))
    for pair in options["pairs"]:
        assert_same(traced[pair], eager[pair])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("function", [jaxpale.importance, jaxpale.interactions])
@pytest.mark.core
def test_export_has_no_callback_and_full_precision(function, platform):
    explain = jax.jit(lambda params, data: function(network, data, params=params))
    exported = jax.export.export(explain, platforms=[platform])(weights(), jaxpale.prepare(table()))
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)
    assert not re.search(r"custom_call @\S*callback", text)
    assert ("stablehlo.sort" in text) == (function is jaxpale.importance)


@pytest.mark.parametrize("precision", [None, "highest"])
def test_precision_none_leaves_the_model_alone(precision):
    options = {"params": weights(hidden=77), "precision": precision, "paths": ()}
    explain = jax.jit(lambda X: jaxpale.importance(network, X, **options))
    lines = explain.lower(table()).as_text().splitlines()
    of_the_model = [line for line in lines if "dot_general" in line and "x77xf32" in line]
    assert {"HIGHEST" in line for line in of_the_model} == {precision == "highest"}
