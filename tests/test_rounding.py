"""Rounding, in a model or on the way to it, gives the right number or a warning."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import network, seeded, table, weights

import jaxpale

X, BETA = table().astype(float), np.array([3.0, 1.0, 0.0])
LINEAR = BETA * X.std(0)
HALF = jax.tree.map(lambda own: own.astype(jnp.bfloat16), weights())


def main(model, rows, **options):
    return np.ravel(jaxpale.importance(model, rows, paths=(), **options).main)


def torch_linear():
    torch = seeded("torch")
    layer = torch.nn.Linear(3, 1, bias=False)
    layer.weight.data = torch.tensor(BETA[None], dtype=torch.float32)
    return torch, layer


def in_half(rows):
    return network(HALF, jnp.asarray(rows, jnp.bfloat16)).astype(jnp.float32)


ENDING_IN_FLOAT32 = {
    "closure": lambda rows: in_half(rows) + 3,
    "map": lambda rows: jax.lax.map(lambda row: in_half(row[None])[0], rows),
    "cond": lambda rows: jax.lax.cond(True, in_half, lambda rows: rows[:, 0], jnp.asarray(rows)),
    "product": lambda rows: jnp.dot(
        jnp.asarray(rows), weights()["inner"], precision=jax.lax.DotAlgorithmPreset.BF16_BF16_F32
    ).sum(1),
    "numpy": lambda rows: np.asarray(rows @ BETA).astype(jnp.bfloat16).astype(float),
}


@pytest.mark.parametrize("how", ENDING_IN_FLOAT32)
def test_half_precision_that_ends_in_float32_is_warned_of(how):
    with pytest.warns(jaxpale.AccuracyWarning, match="bfloat16"):
        main(ENDING_IN_FLOAT32[how], X.astype(np.float32))


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_a_half_precision_torch_module_that_returns_float32_is_warned_of(dtype):
    torch, layer = torch_linear()

    class Net(torch.nn.Sequential):
        def forward(self, rows):
            return super().forward(rows).float()

    with pytest.warns(jaxpale.AccuracyWarning, match=dtype):
        main(Net(layer).to(getattr(torch, dtype)), X + np.array([170, 0, 0]))


@pytest.mark.slow
def test_mixed_precision_keras_on_torch_is_warned_of():
    seeded("keras"), seeded("torch")
    script = """
import keras, numpy as np, pytest, jaxpale
keras.mixed_precision.set_global_policy("mixed_bfloat16")
last = keras.layers.Dense(1, dtype="float32")
model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(8, "tanh"), last])
with pytest.warns(jaxpale.AccuracyWarning, match="bfloat16"):
    jaxpale.importance(model, np.random.default_rng(0).normal(size=(200, 4)), paths=())
"""
    names = {**os.environ, "KERAS_BACKEND": "torch"}
    done = subprocess.run([sys.executable, "-c", script], env=names, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]


def test_seconds_since_1970_on_their_way_to_a_torch_module():
    torch, layer = torch_linear()

    class Centring(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.last = layer
            self.register_buffer("centre", torch.tensor([1.7e9, 0, 0], dtype=torch.float64))

        def forward(self, rows):
            return self.last((rows - self.centre).to(self.last.weight.dtype))

    seconds = X + np.array([1.7e9, 0, 0])
    assert_allclose(main(Centring(), seconds), LINEAR, atol=1e-5)
    assert_allclose(main(Centring().double(), seconds), LINEAR, atol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxpale.AccuracyWarning")
def test_a_bfloat16_embedding_does_not_round_the_numbers():
    torch = seeded("torch")

    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.stores, self.slope = torch.nn.Embedding(3, 1).bfloat16(), torch.nn.Linear(1, 1)
            torch.nn.init.ones_(self.slope.weight)

        def forward(self, batch):
            return self.slope(batch["year"].float() - 2010) + self.stores(batch["store"]).float()

    year = np.linspace(2009, 2012, 203, dtype="f4")[:, None]
    found = main(Net(), {"store": np.arange(203) % 3, "year": year}, categorical="store")
    assert_allclose(found[1], year.std(), rtol=1e-3)


@pytest.mark.parametrize("precision", ["highest", None])
def test_a_torch_module_runs_without_tf32_unless_that_is_waived(precision):
    (torch, layer), seen = torch_linear(), set()
    torch.backends.cudnn.allow_tf32 = True  # its default
    layer.register_forward_pre_hook(lambda *_: seen.add(torch.backends.cudnn.conv.fp32_precision))
    main(layer, X, precision=precision)
    assert seen == {"ieee" if precision else "tf32"}


@pytest.mark.parametrize("sentinel", [-1e30, 1e30])
@pytest.mark.parametrize("backend", ["host", "jax"])
def test_a_huge_sentinel_does_not_put_other_rows_on_an_edge(sentinel, backend, engine):
    rows = np.random.default_rng(0).random((400, 2))
    rows[:3, 0] = sentinel
    effects = jaxpale.effects(
        lambda r: 10 * r[:, 0].clip(0, 1) + r[:, 1], rows, bins=2, backend=backend
    )
    assert_allclose(np.diff(effects[0].values), 10 * np.diff(effects[0].grid.clip(0, 1)), rtol=1e-4)


@pytest.mark.parametrize("scale", [1e35, 1e-30])
def test_the_mean_pin_of_an_extreme_column_under_jit(scale):
    def total(rows, scale):
        def model(rows):
            return rows[:, 0] / scale * (1 + rows[:, 1])

        return jaxpale.importance(model, rows, center="mean", paths="quantile").total

    rows = (X * np.array([scale, 1, 1])).astype(np.float32)
    assert_allclose(jax.jit(total, static_argnums=1)(rows, scale), total(X, 1), rtol=1e-3)


@pytest.mark.parametrize("ignored", [1, 2])
def test_regions_explain_nothing_of_what_is_only_rounding(ignored):
    rows = np.random.default_rng(0).integers(0, 6, (3000, 3)).astype(float)

    def model(rows):
        return np.sin(np.asarray(rows)[:, 0]) + 10 * np.asarray(rows)[:, 2]

    assert jaxpale.regions(model, rows, features=0, by=ignored)[0].explained < 0.05


def test_a_model_that_reads_the_bits_of_its_input_gets_no_warning_of_64_bits():
    def model(params, rows):
        is_negative = jax.lax.bitcast_convert_type(rows[:, 0], jnp.int32) < 0
        return is_negative * params

    found = main(model, X * 1e8, params=jnp.array(1.0))
    assert_allclose(found[0], 0.5, rtol=0.05)
