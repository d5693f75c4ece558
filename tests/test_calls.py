"""Ordinary ways to hand a model its rows: by name, as tensors, in tuples, and in small batches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from flax import nnx
from numpy.testing import assert_allclose
from support import Network, assert_same, network, seeded, table, weights

import jaxpale

X, BETA = table(), np.float32([3, 1, 0])
FRAME, LINEAR = pd.DataFrame(X, columns=list("abc")), BETA * X.std(0)
IDS, WORTH = np.random.default_rng(1).integers(4, size=(400, 2)), np.array([0.0, 3, -1, 1])


def main(model, rows, **options):
    return np.ravel(jaxpale.importance(model, rows, paths=(), **options).main)


@pytest.fixture
def torch():
    return seeded("torch")


@pytest.fixture
def layer(torch):
    layer = torch.nn.Linear(3, 1, bias=False)
    layer.weight.data = torch.tensor(BETA[None])
    return layer


def test_a_tuple_of_flat_arrays_is_columns(torch):
    class Recommender(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.worth = torch.nn.Embedding.from_pretrained(torch.tensor(WORTH[:, None]))

        def forward(self, user, item):
            return self.worth(user) + 2 * self.worth(item)

    for model in Recommender(), lambda user, item: WORTH[user] + 2 * WORTH[item]:
        found = main(model, (IDS[:, 0], IDS[:, 1]), categorical=["x0", "x1"])
        assert_allclose(found, WORTH[IDS].std(0) * [1, 2], atol=1e-4)


def test_a_tuple_of_short_arrays_is_rows():
    assert_allclose(main(lambda rows: rows @ BETA, tuple(X)), LINEAR, atol=1e-4)


def test_a_tokenizers_dict_reaches_a_transformer_by_name(torch):
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 4, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(
        **sizes, intermediate_size=8, initializer_range=0.5, num_labels=1
    )
    bert, mask = transformers.BertForSequenceClassification(config), np.ones_like(IDS)
    mask[::2, 1] = 0
    by_place = main(bert, (IDS, mask), features="x0", categorical="x0", output="logits")
    batch = {"input_ids": IDS, "attention_mask": mask}
    for rows in batch, transformers.BatchEncoding(batch, tensor_type="pt"):
        found = main(bert, rows, features="input_ids", categorical="input_ids", output="logits")
        assert_allclose(found, by_place, rtol=1e-4)


def test_a_dict_of_a_functions_arguments():
    found = main(lambda b, a: 3 * a + b, {"a": X[:, 0], "b": X[:, 1]})
    assert_allclose(found, LINEAR[:2], atol=1e-4)


@pytest.mark.parametrize("as_dict", [True, False])
@pytest.mark.filterwarnings("error:The structure of `inputs`")
def test_a_keras_model_with_an_input_for_each_column(as_dict):
    keras = seeded("keras")
    inputs = {name: keras.Input((1,), name=name) for name in "abc"}
    last = keras.layers.Dense(1, use_bias=False)
    output = last(keras.layers.Concatenate()(list(inputs.values())))
    last.set_weights([BETA[:, None]])
    net = keras.Model(inputs if as_dict else list(inputs.values()), output)
    assert_allclose(main(net, FRAME[["c", "a", "b"]]), LINEAR[[2, 0, 1]], atol=1e-4)
    with pytest.raises(TypeError, match=r"inputs \['a', 'b', 'c'\], but X is one table"):
        main(net, X)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_of_ids_for_an_embedding(torch, library):
    net = torch.nn.EmbeddingBag.from_pretrained(torch.tensor(WORTH[:, None]), mode="sum")
    frame = library.DataFrame({"user": IDS[:, 0], "item": IDS[:, 1]})
    assert_allclose(main(net, frame, categorical=["user", "item"]), WORTH[IDS].std(0), atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_deployed_torch_modules(torch, layer):
    example, rows = torch.zeros(8, 3), {0: torch.export.Dim("rows")}
    exported = torch.export.export(layer, (example,), dynamic_shapes=(rows,)).module()
    for model in exported, torch.jit.freeze(torch.jit.trace(layer.eval(), example)):
        assert_allclose(main(model, X), LINEAR, atol=1e-4)


def test_a_torch_module_with_a_fit_and_a_predict_of_its_own(torch, layer):
    class Net(torch.nn.Sequential):
        def fit(self, rows, targets):
            return self

        def predict(self, rows):
            with torch.no_grad():
                return self(torch.as_tensor(rows).float()).numpy()

    net = Net(torch.nn.BatchNorm1d(3), layer)
    for model in net, net.predict:
        assert_allclose(main(model, X + 5), LINEAR, atol=1e-3)
    assert_allclose(net[0].running_mean, 0)


def test_a_function_gets_tensors_only_if_it_needs_them(torch, layer):
    kinds = set()

    def in_numpy(rows):
        kinds.add(type(rows))
        return np.asarray(rows) @ BETA

    tensor = torch.tensor(X)
    assert_allclose(main(lambda rows: layer(rows), tensor), LINEAR, atol=1e-4)
    assert_allclose(main(lambda batch: layer(batch["x"]), {"x": tensor}), LINEAR, atol=1e-4)
    assert_allclose(main(in_numpy, tensor), LINEAR, atol=1e-4)
    assert torch.Tensor not in kinds


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_a_half_precision_tensor_as_the_table(torch, layer, dtype):
    rows = torch.tensor(X).to(getattr(torch, dtype))
    assert_allclose(main(layer, rows), main(layer, rows.float()), rtol=1e-4)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_inside_a_dict_arrives_as_a_frame(library):
    batch = {"frame": library.DataFrame({"a": X[:, 0], "b": X[:, 1]}), "other": X[:, 2]}
    found = main(lambda batch: np.asarray(3 * batch["frame"]["a"] + batch["frame"]["b"]), batch)
    assert_allclose(found, LINEAR, atol=1e-4)
    assert_allclose(main(lambda batch: batch["frame"][:, :2] @ BETA[:2], batch), LINEAR, atol=1e-4)


@pytest.mark.parametrize("dtype", [pl.Int128, pl.Decimal(30, 2)])
def test_a_polars_column_that_is_too_wide_for_numpy(dtype):
    frame = pl.DataFrame({"x": X[:, 0], "id": pl.Series(np.arange(400)).cast(dtype)})
    found = main(lambda d: (d["x"] + d["id"].cast(float)).to_numpy(), frame)
    assert_allclose(found, [X[:, 0].std(), np.arange(400).std()], rtol=1e-4)


@pytest.mark.parametrize("kind", [np.array, np.rec.array])
def test_a_structured_array(kind):
    rows = kind(FRAME.to_records(index=False))
    assert_allclose(main(lambda rows: 3 * rows["a"] + rows["b"], rows), LINEAR, atol=1e-4)


def test_an_array_for_each_row_in_kwargs_is_named_in_the_error():
    offset = np.linspace(-1, 1, len(X))
    counts = xgboost.XGBRegressor(objective="count:poisson", n_estimators=10, n_jobs=1)
    counts.fit(FRAME, np.exp(X[:, 0] + offset), base_margin=offset)
    for model in counts, lambda rows, base_margin: jnp.asarray(rows)[:, 0] + base_margin:
        with pytest.raises(Exception, match="kwargs has an entry for each row in 'base_margin'"):
            main(model, FRAME, kwargs={"base_margin": offset})


@pytest.mark.parametrize("options", [{"output_margin": True}, {"iteration_range": (0, 2)}])
def test_a_booster_takes_the_options_of_its_predict(options):
    booster = xgboost.train({"nthread": 1}, xgboost.DMatrix(X, X[:, 0]), 3)
    expected = main(lambda rows: booster.predict(xgboost.DMatrix(rows), **options), X)
    assert_allclose(main(booster, X, kwargs=options), expected, rtol=1e-5)


def test_a_host_model_that_runs_out_of_memory_gets_smaller_batches(torch, layer):
    def small_card(error, rows):
        if len(rows) > 100:
            raise error
        return rows

    full = torch.OutOfMemoryError("CUDA out of memory")
    layer.register_forward_pre_hook(lambda _, inputs: small_card(full, inputs[0]))
    for model in layer, lambda rows: small_card(MemoryError(), np.asarray(rows)) @ BETA:
        assert_allclose(main(model, X), LINEAR, atol=1e-4)


def test_a_cached_partial_of_an_nnx_function():
    net = Network()
    predict = nnx.cached_partial(nnx.jit(lambda net, rows: net(rows)), net)
    for model in predict, lambda rows: predict(rows):
        assert_allclose(main(model, X), main(net, X), rtol=1e-4)
    assert_allclose(predict(X), net(X), rtol=1e-5)


def test_a_function_for_frames_fails_without_advice_for_jax():
    with pytest.raises(KeyError) as error:
        main(lambda frame: frame["misspelt"], FRAME.assign(colour="red"))
    assert "JAX model" not in " ".join(getattr(error.value, "__notes__", []))
    with pytest.raises(Exception, match="If this is a JAX model"):
        main(lambda rows: jnp.tanh(rows)[:, 0], FRAME.assign(colour="red"))


CALLS = {
    "some pairs": functools.partial(jaxpale.interactions, pairs=[(0, 1)]),
    "shapley": functools.partial(jaxpale.baselines.shapley, samples=2),
    "effects": functools.partial(jaxpale.effects, bootstrap=3),
    "regions": jaxpale.regions,
}
SWITCHES = {
    "nans": lambda: jax.debug_nans(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
    "leaks": jax.checking_leaks,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("switch", SWITCHES)
def test_jaxs_debugging_switches_do_not_trip_on_our_own_work(call, switch):
    params = weights()
    with SWITCHES[switch]():
        found = CALLS[call](network, X, params=params)
    expected = CALLS[call](network, X, params=params)
    assert_same(*(jax.tree.map(np.nan_to_num, own) for own in (found, expected)))
