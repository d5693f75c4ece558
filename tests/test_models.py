"""Every kind of JAX model, and how a backend is chosen."""

import functools
import subprocess
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose
from support import Network, assert_same, compilations, network, table, weights

import jaxpale

pytestmark = pytest.mark.core
X = table()
mains = functools.partial(jaxpale.importance, paths=())


def on_host(function):
    """The answer from calling a function as it is, with no tracing or caching by jaxpale."""
    return mains(function, X, backend="host")


class Linen(linen.Module):
    @linen.compact
    def __call__(self, X, train=False):
        hidden = linen.BatchNorm(use_running_average=not train)(linen.Dense(8)(X))
        return linen.Dense(1)(linen.relu(hidden))


class StateWithStatistics(TrainState):
    batch_stats: Any


class Noisy(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.norm, self.drop = nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
        self.rest = Network()

    def __call__(self, X):
        return self.rest(self.drop(self.norm(X)))


def test_linen_in_all_its_forms():
    module = Linen()
    variables = jax.tree.map(lambda leaf: leaf + 0.3, module.init(jax.random.key(0), X))
    state = StateWithStatistics.create(apply_fn=module.apply, tx=optax.sgd(0.1), **variables)
    expected = on_host(lambda X: module.apply(variables, X))
    for model, params in [
        (module, variables),
        (module.apply, variables),
        (module.bind(variables), None),
        (state, None),
    ]:
        result = mains(model, X, params=params)
        assert result.backend == "jax"
        assert_same(result, expected)


def test_a_train_state_of_a_plain_function():
    state = TrainState.create(apply_fn=network, params=weights(), tx=optax.sgd(0.1))
    assert_same(mains(state, X), mains(network, X, params=weights()))


def test_callable_pytrees():
    mlp = eqx.nn.MLP(3, "scalar", 8, 1, key=jax.random.key(0))
    for model in (eqx.filter_vmap(mlp), jax.tree_util.Partial(network, weights())):
        assert mains(model, X).backend == "jax"
        assert_same(mains(model, X), on_host(model))
    for one_row in (mlp, lambda x: x[0] * x[1]):
        with pytest.raises(ValueError, match=r"one row.*jax\.vmap\(model\)"):
            mains(one_row, X)


def test_an_output_of_one_column_on_both_backends():
    frame = pd.DataFrame(X)
    traced, looped = (jaxpale.importance(Network(), frame, backend=b) for b in ("jax", "host"))
    assert (traced.backend, looped.backend, traced.main.shape) == ("jax", "host", (3,))
    assert_same(traced, looped)


def test_new_weights_compile_nothing():
    module = Linen()
    variables = [module.init(jax.random.key(seed), X) for seed in range(2)]
    for models, params in ([Network(0), Network(1)], [None] * 2), ([module] * 2, variables):
        first = jaxpale.importance(models[0], X, params=params[0])
        with compilations() as compiled:
            second = jaxpale.importance(models[1], X, params=params[1])
        assert compiled == []
        assert not np.allclose(first.main, second.main)


def test_a_new_model_does_not_recompile_the_paths(xla):
    data = jaxpale.prepare(X)
    jaxpale.importance(Network(), data)
    with compilations() as compiled:
        jaxpale.importance(network, data, params=weights(hidden=3))
    assert compiled.count("jit(compiled)") == 2  # to move rows, and to predict some as they stand


def test_a_plain_function_sees_its_weights_as_they_are_now():
    in_place, rebound, scalar = np.float32([1, 0, 0]), jnp.zeros(3), 0.0

    def model(X):
        return X @ in_place + X @ rebound + scalar * X[:, 2]

    assert_allclose(mains(model, X).main, [1, 0, 0] * X.std(0), rtol=1e-5)
    in_place[0], rebound, scalar = 2, jnp.array([0.0, 3, 0]), 4.0
    with compilations() as compiled:
        result = mains(model, X)
    assert_allclose(result.main, [2, 3, 4] * X.std(0), rtol=1e-5)
    assert compiled == []


def test_functions_that_differ_only_deep_inside_are_told_apart():
    for scale in (1.0, 2.0):
        beta = np.float32([scale, 0, 0])
        nested = jax.jit(lambda X, beta=beta, scale=scale: X @ beta + scale * X[:, 1])
        assert_allclose(mains(nested, X).main, [scale, scale, 0] * X.std(0), rtol=1e-5)


def test_a_module_in_training_mode_is_evaluated_and_left_alone():
    model = Noisy()
    model(X + 1)

    def snapshot():
        graph, keys, rest = nnx.split(model, nnx.RngKey, ...)
        return graph, jax.tree.map(np.array, (jax.tree.map(jax.random.key_data, keys), rest))

    graph, before = snapshot()
    results = [mains(model, X, backend=backend) for backend in ("jax", "host")]
    with pytest.raises(Exception, match="Pass an nnx module itself"):
        mains(lambda X: model(X), X)
    assert snapshot()[0] == graph
    assert_same(snapshot()[1], before, rtol=0, atol=0)
    model.eval()
    for result in results:
        assert_same(result, on_host(lambda X: model(X)))


class Tensor:
    """What a PyTorch tensor that needs a gradient offers."""

    def __init__(self, values):
        self.values = values

    def detach(self):
        return self.values


@pytest.mark.parametrize("wrap", [list, pd.Series, pd.DataFrame, Tensor])
def test_predictions_in_any_container(wrap):
    result = mains(lambda X: wrap(np.asarray(X)[:, 0]), X)
    assert result.backend == "host"
    assert_allclose(result.main, [X[:, 0].std(), 0, 0], rtol=1e-5)


def test_outputs_are_named_by_a_returned_frame():
    result = mains(lambda X: pd.DataFrame({"a": np.asarray(X)[:, 0], "b": np.asarray(X)[:, 1]}), X)
    assert result.outputs == ("a", "b")


def test_a_host_model_gets_one_large_call_for_a_feature():
    sizes = []
    on_host(lambda X: sizes.append(len(X)) or X[:, 0])
    # The trials have 16 rows from all over the table, and each column's two extremes.
    # The last call has the rows as they stand, which show whether a feature is rough.
    assert sizes == [*[16 + 2 * 3] * 3, *[2 * len(X)] * 3, len(X)]


@pytest.mark.parametrize("backend", ["auto", "jax", "host"])
def test_a_real_error_in_the_model_is_not_hidden(backend):
    with pytest.raises(ZeroDivisionError):
        mains(lambda X: X[:, 0] * (1 / 0), X, backend=backend)


def test_importing_loads_no_heavy_package():
    heavy = {"pandas", "polars", "sklearn", "flax", "matplotlib", "pyarrow"}
    code = f"import jaxpale, sys; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
