"""Attributions for single rows."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from support import adult, boosted, curved, never, normal, table

import jaxpale
from bench import group_truth


def people():
    X = pd.DataFrame(normal(600, 3, 0.7), columns=["income", "debt", "unused"])
    X.loc[::7, "debt"] = np.nan
    return X.assign(job=pd.Categorical(np.array(["a", "b", "c"])[np.arange(600) % 3]), town="york")


def score(X):
    return X.income * (1 + X.job.cat.codes) - X.debt.fillna(3) ** 2


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_they_add_up_also_for_gaps_and_values_outside_the_table():
    rows = pd.DataFrame(
        {
            "town": "leeds",
            "job": [*"cdb"],
            "debt": [None, 1, -9],
            "income": [0, 50, 1],
            "unused": 7,
        },
        index=[*"xyz"],
    )
    why = jaxpale.attribute(score, people(), rows)
    assert_allclose(why.prediction, [-9, 199, -79])
    assert_allclose(why.base + why.values.sum(1), why.prediction)
    frame = why.to_frame(index=True)
    assert list(frame.index) == [*"xyz"] and not frame[["unused", "town", "remainder"]].any(
        axis=None
    )
    alone = jaxpale.attribute(score, people(), rows[2:])
    assert_allclose(alone.values[0], why.values[2], rtol=1e-12)
    assert "job = b" in str(alone) and "remainder" not in str(alone)


def test_an_ignored_feature_gets_exactly_zero_in_32_bits(engine):
    why = jaxpale.attribute(lambda X: jax.numpy.tanh(X[:, :2] @ table()[:2]), table(), table()[:9])
    assert why.values.shape == (9, 3, 3) and not why.values[:, 2].any() and why.values[:, :2].all()


def test_an_additive_model_gets_its_curves():
    X = normal(3_000, 4, 0.8)

    def parts(X):
        return np.c_[X[:, 0] ** 2, np.sin(2 * X[:, 1]), 2 * X[:, 2], X[:, 3] > 0]

    why = jaxpale.attribute(lambda X: parts(X).sum(1), X, X[:100])
    assert relative_error(why.values, parts(X[:100]) - parts(X).mean(0)) < 0.08


def test_a_model_that_is_wild_off_the_data_hardly_moves_them():
    case = group_truth.CASES["off_the_data"]
    X = case.sample(3_000, 0)
    tame = jaxpale.attribute(lambda X: X[:, 0] * X[:, 1] + X[:, 3], X, X[:100]).values
    assert relative_error(jaxpale.attribute(case.model, X, X[:100]).values, tame) < 0.05
    assert relative_error(jaxpale.attribute(case.model, X, X[:100], steps=1).values, tame) > 1


def test_adult_against_tree_shap():
    X, y = adult()
    model = boosted(X, y)
    why = jaxpale.attribute(model, X, X[:40], link="logit")
    own = model.predict(X[:40], pred_contrib=True)[:, :-1]
    assert np.corrcoef(why.values.ravel(), own.ravel())[0, 1] > 0.95


def test_standard_errors_match_the_spread_between_keys():
    found = [
        jaxpale.attribute(curved, table(), table()[:10], key=key, backend="host")
        for key in range(20)
    ]
    ratio = np.mean([own.stderr for own in found], 0) / np.std([own.values for own in found], 0)
    assert 0.5 < ratio.min() < ratio.max() < 2


def test_weights_move_the_base_and_rows_of_no_weight_may_hold_anything():
    X, weight = table(), (table()[:, 0] > 0) * 1.0
    spoiled = np.where(weight[:, None] > 0, X, np.inf)
    why = jaxpale.attribute(lambda X: X[:, 0], spoiled, X[:1], sample_weight=weight)
    assert_allclose(why.base, np.average(X[:, 0], weights=weight), rtol=0.03)


def test_other_tables_and_a_mesh():
    X, expected = table(), jaxpale.attribute(curved, table(), table()[:2], references=16).values
    frame, parts = pl.DataFrame(X, schema=[*"abc"]), {"b": X[:, 1:], "a": X[:, 0]}
    for model, own, rows, options in [
        (lambda X: curved(X.to_numpy()), frame, frame[:2, ::-1], {}),
        (lambda X: curved(np.c_[X["a"], X["b"]]), parts, {"a": X[:2, 0], "b": X[:2, 1:]}, {}),
        (curved, jaxpale.prepare(X), X[:2].tolist(), {"mesh": jax.make_mesh((4,), ("rows",))}),
    ]:
        found = jaxpale.attribute(model, own, rows, references=16, **options)
        assert_allclose(found.values, expected, atol=1e-4)


def test_slices_are_drawn_as_a_signed_map_or_a_line():
    images = normal(300, 48).reshape(300, 4, 6, 2)

    def model(X):
        return X[:, 0, 0, 0] - X[:, 3, 5, 1]

    row = np.full((1, 4, 6, 2), 2.0)
    why = jaxpale.attribute(model, images, row, groups=jaxpale.slices(images, axis=(0, 1), size=2))
    assert_array_equal(why.shaped().round(), [[[2, 0, 0], [0, 0, -2]]])
    mesh = why[0].plot().collections[0]
    assert_allclose(mesh.get_array(), why[0].shaped())
    assert sum(mesh.get_clim()) == 0
    steps = jaxpale.attribute(model, images, row, groups=jaxpale.slices(images, axis=0))
    assert_allclose(steps[0].plot().lines[0].get_ydata(), steps.values[0])
    pyplot.close("all")


def test_a_waterfall_in_the_users_units_and_shaps_plots():
    shap, X = pytest.importorskip("shap"), people()
    options = {
        "groups": {"income": ["income"], "job": ["job"]},
        "display": {"income": 1_000 * X.income},
    }
    why = jaxpale.attribute(score, X, X[:30], references=16, **options)
    labels = {own.get_text() for own in why[0].plot().get_yticklabels()}
    assert labels == {f"income = {1_000 * X.income[0]:.4g}", "job = a", "other"}
    values = why.to_shap()
    assert_allclose(values.base_values + values.values.sum(1), score(X[:30]))
    shap.plots.waterfall(values[0], show=False)
    shap.plots.beeswarm(values, show=False)
    shap.plots.scatter(values[:, "job"], show=False)
    pyplot.close("all")


def test_memory_does_not_grow_with_the_rows(capsys):
    def peak(rows):
        tracemalloc.start()
        jaxpale.attribute(
            curved, table(), np.tile(table(), (8, 1))[:rows], backend="host", progress=True
        )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(3_200) < 1.5 * peak(800)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("X", "rows", "options", "message"),
    [
        (table(), table(), {"groups": {"a": [0, 1], "b": [1]}}, "groups overlap in 'x1'"),
        (np.ones((2, 5_000)), np.ones((1, 5_000)), {}, "larger groups, fewer references"),
        (table(), [[1.0, 2.0]], {}, "2 columns"),
        (table(), [[1.0, np.inf, 2.0]], {}, "'x1' is infinite"),
        (people(), people().drop(columns="debt"), {}, "no column 'debt'"),
    ],
)
def test_bad_requests_are_refused_before_the_model_is_called(X, rows, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpale.attribute(never, X, rows, **options)


@pytest.mark.parametrize("key", range(3))
def test_the_base_of_a_rare_event_is_the_tables_mean_prediction(key):
    def risk(X):
        return 1 / (1 + np.exp(7 - 2 * X[:, 0] - X[:, 1]))

    X = normal(5_000, 3)
    assert jaxpale.attribute(risk, X, X[:1], key=key).base == pytest.approx(risk(X).mean(), 1e-3)


def test_a_rare_flag_gets_its_share():
    X = normal(5_000, 2)
    X[:, 0] = np.arange(5_000) < 15
    why = jaxpale.attribute(lambda X: 1_000 * X[:, 0] + X[:, 1], X, [[0, 0], [1, 0]])
    assert_allclose(why.values[:, 0], [-3, 997], atol=0.15)
