"""A model's own mode and rounding: what is refused, what gives NaN, and what must pass."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from support import seeded, table

import jaxpale

X = table()


class Regularised(nn.Module):
    @nn.compact
    def __call__(self, x, mode=None):
        x = nn.BatchNorm(use_running_average=mode != "norm")(nn.Dense(8)(x))
        return nn.Dense(1)(nn.Dropout(0.2, deterministic=mode != "dropout")(nn.relu(x)))


@pytest.mark.parametrize(("mode", "paths"), [("norm", ()), ("dropout", ()), ("norm", None)])
def test_training_mode_gives_nan_under_jit(mode, paths):
    net, data, keys = Regularised(), jaxpale.prepare(X), {"dropout": jax.random.key(0)}

    def training(variables, x):
        return net.apply(variables, x, mode, mutable=["batch_stats"], rngs=keys)[0]

    def measure(variables):
        if paths is None:
            return jaxpale.group_importance(training, data, params=variables, journeys=64).total
        return jaxpale.importance(training, data, params=variables, paths=paths).main

    assert np.isnan(jax.jit(measure)(net.init(jax.random.key(0), X))).all()


def test_a_model_that_only_looks_as_if_it_mixed_rows_passes_under_jit():
    def main(scale):
        def model(X):
            return (X[:, :1] * jnp.full((1, 240), scale)).mean(1) + jnp.cumsum(X, 1)[:, 1]

        return jaxpale.importance(model, X, paths=()).main[0]

    value, slope = jax.jit(jax.value_and_grad(main))(2.0)
    assert_allclose([value, slope], X[:, 0].std() * np.array([3, 1]), rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: {"net": net}])
def test_a_module_in_params_runs_in_eval_mode_and_keeps_its_own(wrap):
    rngs = nnx.Rngs(0)
    net = nnx.Sequential(nnx.Linear(3, 1, rngs=rngs), dropout := nnx.Dropout(0.2, rngs=rngs))

    def model(params, X):
        return (params["net"] if isinstance(params, dict) else params)(X)

    found = jaxpale.importance(model, X, params=wrap(net), paths=())
    assert_allclose(found.main, abs(net.layers[0].kernel[:, 0]) * X.std(0), rtol=1e-4)
    assert not dropout.deterministic


def with_ids():
    random = np.random.default_rng(1)
    return {"x": random.normal(size=(2_000, 3)), "id": random.integers(2_000, size=2_000)}


def test_a_confident_classifier_is_not_refused_for_its_32_bits():
    def main(sign):
        def model(offsets, X):
            return jax.nn.sigmoid(sign * (11.5 + X["x"][:, 0] + offsets[X["id"]]))

        options = {"params": jnp.zeros(2_000), "features": "x", "paths": ()}
        return float(jaxpale.importance(model, with_ids(), **options).main[0])

    with pytest.warns(jaxpale.AccuracyWarning, match="too coarse"):
        assert main(1) == pytest.approx(main(-1), rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_products_in_tf32_are_not_blamed_on_the_table(seed):
    def main(rounds):
        def product(*both):
            is_rounded = rounds and both[0].dtype == np.float32
            return jnp.matmul(
                *(jax.lax.reduce_precision(a, 8, 10) if is_rounded else a for a in both)
            )

        def model(params, X):
            hidden = X["x"] + params[0][X["id"]]
            for layer in params[1:-1]:
                hidden = jax.nn.gelu(product(hidden, layer))
            return product(hidden, params[-1])

        options = {"features": "x", "paths": (), "precision": None}
        return jaxpale.importance(model, with_ids(), params=params, **options).main

    random, shapes = np.random.default_rng(seed), [(2_000, 3), (3, 64), (64, 64), (64, 1)]
    params = [jnp.float32(random.normal(size=shape) / shape[0] ** 0.5) for shape in shapes]
    assert_allclose(main(True), main(False), rtol=0.02)


def test_a_module_may_read_pytorchs_older_switch_for_tf32():
    torch = seeded("torch")
    net, seen = torch.nn.Linear(3, 1), set()
    net.register_forward_hook(lambda *_: seen.add(torch.backends.cuda.matmul.allow_tf32))
    torch.set_float32_matmul_precision("high")
    try:
        jaxpale.importance(net, X, paths=())
        assert seen == {False} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.backends.cuda.matmul.fp32_precision = "none"
        torch.backends.mkldnn.matmul.fp32_precision = "none"
