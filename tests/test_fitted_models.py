"""Fitted models of many kinds: their columns, classes and shapes."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import seeded

import jaxpale

ROWS = 400

random = np.random.default_rng(0)

X = pd.DataFrame(random.normal(size=(ROWS, 3)), columns=["age", "dose", "noise"])

SCORE = 0.6 * X["age"] - 0.3 * X["dose"]

STEPS = random.normal(size=(160, 3, 2)).astype("float32")


def main(model, table, **options):
    return np.asarray(jaxpale.importance(model, table, paths=(), **options).main)


def by_name(model, table, **options):
    found = jaxpale.importance(model, table, paths=(), **options)
    return {name: np.asarray(own) for name, own in zip(found.features, found.main, strict=True)}


ARRAY = np.random.default_rng(0).normal(size=(400, 3)).astype("float32")


def flat_main(model, table):
    return np.ravel(jaxpale.importance(model, table, paths=()).main)


def test_a_negative_binomial_model_gets_its_columns_in_its_own_order():
    sm = pytest.importorskip("statsmodels.api")
    counts = np.random.default_rng(1).negative_binomial(3, 3 / (3 + np.exp(1 + SCORE)))
    table = sm.add_constant(X)
    model = sm.NegativeBinomial(counts, table).fit(disp=0)
    found = by_name(model, table[["const", "noise", "dose", "age"]], link="log")
    assert_allclose(found["age"], abs(model.params["age"]) * X["age"].std(ddof=0), rtol=0.02)


def test_xgboost_gets_columns_of_two_levels_in_its_own_order():
    xgboost = pytest.importorskip("xgboost")
    names = pd.MultiIndex.from_tuples([("pay", "may"), ("pay", "june"), ("tax", "may")])
    table = X.set_axis(names, axis=1)
    model = xgboost.XGBRegressor(n_estimators=10, n_jobs=1).fit(table, SCORE)
    assert_allclose(main(model, table.iloc[:, ::-1])[::-1], main(model, table), rtol=1e-4)


def test_a_multinomial_logit_is_explained_for_the_class_that_was_asked_for():
    smf = pytest.importorskip("statsmodels.formula.api")
    vote = np.digitize(4 * SCORE + np.random.default_rng(1).logistic(size=ROWS), [-1, 1]) - 1
    model = smf.mnlogit("vote ~ age + dose", X.assign(vote=vote)).fit(disp=0)
    assert_allclose(main(model, X, output=1), main(lambda t: model.predict(t)[2], X), rtol=1e-3)


def test_one_binary_target_of_several_is_not_counted_twice():
    from sklearn.ensemble import RandomForestClassifier

    targets = np.c_[X["age"] > 0, X["dose"] > 0].astype(int)
    model = RandomForestClassifier(5, random_state=0).fit(X, targets)
    found = jaxpale.importance(model, X, output=1, paths=())
    right = main(lambda t: model.predict_proba(t)[1][:, 1], X)
    assert_allclose(found.overall.main, right, rtol=1e-3)


def test_a_cox_model_is_explained():
    sm = pytest.importorskip("statsmodels.api")
    model = sm.PHReg(np.random.default_rng(1).exponential(np.exp(-SCORE)), X).fit()
    with pytest.raises(TypeError, match="does not take a table first"):
        main(model, X)
    found = main(lambda X: model.predict(exog=X).predicted_values, X)
    assert_allclose(found, np.abs(model.params) * X.std(ddof=0), rtol=0.02)


def test_a_flax_lstm_in_eval_mode_may_be_behind_a_function():
    from flax import nnx

    net = nnx.RNN(nnx.LSTMCell(2, 3, rngs=nnx.Rngs(0)))
    net.eval()
    right = main(net, STEPS, output=lambda states: states[:, -1, 0])
    assert_allclose(main(lambda rows: net(rows)[:, -1, 0], STEPS), right, rtol=1e-3)


def test_a_keras_lstm_gets_batches_of_the_size_that_it_declares():
    keras = seeded("keras")
    layers = keras.layers.LSTM(3, stateful=True), keras.layers.Dense(1)
    net = keras.Sequential([keras.Input(batch_shape=(8, 3, 2)), *layers])
    assert_allclose(main(net, STEPS), main(net, STEPS, batch_size=8), rtol=1e-3)


def test_a_forecast_of_one_step_and_one_target_is_one_output():
    keras = seeded("keras")
    layers = keras.layers.Flatten(), keras.layers.RepeatVector(1), keras.layers.Dense(1)
    net = keras.Sequential([keras.Input((3, 2)), *layers])
    right = np.abs(net.get_weights()[0][:, 0]) * STEPS.std(0).ravel()
    assert_allclose(main(net, STEPS), right, rtol=0.02)


def test_a_tokenizers_key_that_the_model_takes_only_through_kwargs():
    torch, transformers = seeded("torch"), pytest.importorskip("transformers")
    config = transformers.DistilBertConfig(
        vocab_size=20, dim=8, n_layers=1, n_heads=2, hidden_dim=8
    )
    model = transformers.DistilBertForSequenceClassification(config).eval()
    ids = torch.tensor(np.random.default_rng(0).integers(1, 20, (30, 4)))
    batch = {"input_ids": ids, "token_type_ids": 0 * ids, "attention_mask": 0 * ids + 1}
    result = jaxpale.group_importance(
        model,
        batch,
        {"text": ["input_ids"]},
        categorical=["input_ids"],
        output="logits",
        journeys=16,
    )
    assert (result.total > 0).all()


def test_a_module_whose_first_parameter_is_a_float64_scalar():
    torch = seeded("torch")

    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
            self.inner = torch.nn.Linear(3, 1)

        def forward(self, rows):
            return self.scale * self.inner(rows)

    net = Scaled()
    assert_allclose(flat_main(net, ARRAY), 2 * flat_main(net.inner, ARRAY), rtol=1e-3)


def test_an_arrow_record_batch_is_a_table():
    batch = pytest.importorskip("pyarrow").record_batch({"a": ARRAY[:, 0], "b": ARRAY[:, 1]})
    assert_allclose(flat_main(lambda t: np.asarray(t["a"]), batch)[0], ARRAY[:, 0].std(), 1e-3)


def test_a_loader_is_refused_with_the_remedy():
    torch = seeded("torch")
    with pytest.raises((ValueError, TypeError), match=r"jaxpale.sample"):
        flat_main(
            torch.nn.Linear(3, 1), torch.utils.data.DataLoader(torch.tensor(ARRAY), batch_size=50)
        )


def test_the_advice_to_pass_the_module_is_not_given_for_a_module():
    torch = seeded("torch")
    with pytest.raises((ValueError, TypeError)) as raised:
        flat_main(torch.nn.Linear(3, 1), [ARRAY[:200], ARRAY[200:]])
    assert "module itself" not in " ".join(
        [str(raised.value), *getattr(raised.value, "__notes__", [])]
    )


def test_a_damaged_zone_in_a_file_is_a_value_error(tmp_path):
    label = {"datetime": ["2020-01-01T00:00:00+00:00", "Asia"]}
    (tmp_path / "r.json").write_text(
        json.dumps({"library": "jaxpale", "format": 2, "result": label})
    )
    with pytest.raises(ValueError, match=r"r.json"):
        jaxpale.load(tmp_path / "r.json")


def test_a_boosters_own_predict():
    xgboost = pytest.importorskip("xgboost")
    booster = xgboost.train({"nthread": 1}, xgboost.DMatrix(X, SCORE), 5)
    assert_allclose(main(booster.predict, X), main(booster, X))
    assert_allclose(
        main(functools.partial(booster.predict, iteration_range=(0, 2)), X), main(booster[:2], X)
    )


def test_a_partial_of_a_torch_module():
    torch = seeded("torch")

    class Scaled(torch.nn.Linear):
        def forward(self, rows, scale):
            return scale * super().forward(rows)

    net = Scaled(3, 1)
    assert_allclose(
        main(functools.partial(net, scale=2), X), 2 * main(net, X, kwargs={"scale": 1}), 1e-5
    )


def test_predictions_with_any_axes_of_length_one():
    assert_allclose(
        main(lambda t: t.to_numpy()[:, None, :2, None], X), main(lambda t: t.to_numpy()[:, :2], X)
    )


def test_a_generator_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"jaxpale\.sample"):
        main(lambda t: t, (X for _ in range(2)))


def test_a_flax_dropout_behind_a_function_is_still_refused_in_training_mode():
    from flax import nnx

    net = nnx.Dropout(0.5, rngs=nnx.Rngs(0))
    with pytest.raises(Exception, match="eval mode"):
        main(lambda rows: net(rows)[:, 0, 0], STEPS)
