"""A name or a position means the column that the user meant, wherever it is used."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import never, table

import jaxpale

X, BETA = table().astype(float), np.array([3.0, 1.0, 0.0])
FRAME, LINEAR = pd.DataFrame(X, columns=list("abc")), BETA * X.std(0)
UNIFORM = np.random.default_rng(0).random((2000, 3))
BATCH = {"numbers": X[:, :2], "city": (X[:, 2] > 0) * 1}  # in an order that sorting changes


def main(model, rows, **options):
    return jaxpale.importance(model, rows, paths=(), **options).main


def switching(rows):
    rows = np.asarray(rows)
    return rows[:, 0] * np.sign(rows[:, 1] - 0.4)


@pytest.mark.parametrize("names", [["x1", "x2", "x3"], ["x2", "x0", "x1"]])
def test_a_region_with_names_like_the_default_ones(names):
    region = jaxpale.regions(switching, UNIFORM, feature_names=names)[names[0]][0]
    assert region.rule == f"{names[1]} <= 0.4"
    assert_array_equal(region.contains(UNIFORM), UNIFORM[:, 1] <= 0.4)


def test_a_region_takes_a_frame_under_its_own_labels_or_the_given_ones(tmp_path):
    frame = pd.DataFrame(UNIFORM, columns=list("abc"))
    jaxpale.regions(switching, frame, feature_names=["a", "Bee", "c"]).save(tmp_path / "r.json")
    region = jaxpale.load(tmp_path / "r.json")["a"][0]
    for rows in frame, frame[["c", "b"]], frame[["b", "a"]].rename(columns={"b": "Bee"}), UNIFORM:
        assert_array_equal(region.contains(rows), frame.b <= 0.4)
    with pytest.raises(ValueError, match="no column 'Bee'"):
        region.contains(frame.rename(columns={"b": "other"}))


def test_a_region_refuses_the_frame_of_labels_to_display():
    codes = pd.DataFrame({"x": X[:, 0], "job": (X[:, 1] > 0) * 1})
    shown = codes.assign(job=np.array(["fixed", "temp"])[codes.job])
    region = jaxpale.regions(
        lambda rows: rows.x * rows.job, codes, categorical="job", display=shown, features="x"
    )["x"][0]
    assert region.contains(codes).mean() == pytest.approx(region.share)
    with pytest.raises(TypeError, match="not its display"):
        region.contains(shown)


@pytest.mark.parametrize("library", [pl, pd])
def test_a_region_answers_for_a_last_row_that_is_blank(library):
    frame = library.DataFrame({"a": UNIFORM[:, 0], "b": UNIFORM[:, 1]})
    region = jaxpale.regions(switching, frame)["a"][0]
    rows = library.DataFrame({"a": [0.1, 0.2, None], "b": [0.1, 0.9, None]})
    assert region.contains(rows).tolist() == [True, False, False]


def test_a_flat_list_of_names_for_a_dict_out_of_order_is_refused():
    with pytest.raises(ValueError, match="array by array"):
        main(lambda b: b["numbers"][:, 0], BATCH, feature_names=["income", "age", "city"])


def test_the_labels_of_a_frame_in_another_order_are_refused():
    with pytest.raises(ValueError, match="does not reorder"):
        main(lambda rows: rows.a, FRAME, feature_names=list("cba"))


def test_names_array_by_array():
    names = {"numbers": ["income", "age"], "city": "City"}
    result = jaxpale.importance(lambda b: 5 * b["numbers"][:, 0], BATCH, feature_names=names)
    assert result.features == ("City", "income", "age")
    assert result.top(1).features == ("income",)
    some = jaxpale.prepare(BATCH, feature_names={"city": "City"})
    assert some.features == ("City", "numbers[0]", "numbers[1]")
    for names, message in [
        ({"number": ["a", "b"]}, "no array 'number'"),
        ({"numbers": ["a"]}, "1 names, but that array has 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            main(never, BATCH, feature_names=names)


@pytest.mark.parametrize("baseline", ["shapley", "permutation"])
def test_a_baseline_is_indexed_as_an_importance_is(baseline):
    def model(rows):
        return rows[:, 0] + 5 * rows[:, 2]

    targets = () if baseline == "shapley" else (model(X),)
    result = getattr(jaxpale.baselines, baseline)(model, X, *targets, features=[2, 0])
    assert result[0] == result["x0"] < result[2] == result["x2"]
    assert jaxpale.importance(model, X, features=[2, 0], paths=())[0].main < 2


def dummies():
    colour = np.array(["red", "green", "blue"])[np.digitize(X[:, 0], [-0.5, 0.5])]
    return pd.get_dummies(pd.DataFrame({"colour": colour, "x": X[:, 1]}), dtype=float)


def test_a_prefix_declares_a_one_hot_group(tmp_path):
    frame = dummies()
    effects = jaxpale.effects(lambda d: d.colour_red + d.x, frame, one_hot={"colour": "colour_"})
    effects.save(tmp_path / "e.json")
    for curve in effects["colour"], jaxpale.load(tmp_path / "e.json")["colour"]:
        assert sorted(curve.grid) == ["blue", "green", "red"]
    assert_allclose(effects.importance["colour"].main, frame.colour_red.std(ddof=0), rtol=1e-5)
    with pytest.raises(ValueError, match="no column 'color_'"):
        main(never, frame, one_hot={"colour": "color_"})


def test_undeclared_dummies_are_one_feature():
    frame = dummies()
    assert_allclose(
        main(lambda d: d.x, frame), main(lambda d: d.x, frame, one_hot={"colour": "colour_"})
    )
    # Flags that can be on together are features of their own.
    assert (
        len(main(lambda d: d.x, frame.assign(colour_blue=1 - frame.colour_red))) == frame.shape[1]
    )


def test_statsmodels_gets_columns_in_its_own_order():
    api = pytest.importorskip("statsmodels.api")
    backwards = FRAME[["c", "b", "a"]]
    assert_allclose(main(api.OLS(X @ BETA, FRAME).fit(), backwards), LINEAR[::-1], atol=1e-5)
    fitted = api.WLS(X @ BETA, FRAME).fit()
    assert_allclose(main(fitted.predict, backwards), LINEAR[::-1], atol=1e-5)


def test_an_array_whose_names_are_not_in_the_models_order_is_refused():
    from sklearn.linear_model import LinearRegression

    model = LinearRegression().fit(FRAME, X @ BETA)
    with pytest.raises(ValueError, match="in other places"):
        main(model, X[:, ::-1], feature_names=list("cba"))


def test_catboosts_default_names_are_not_labels():
    catboost = pytest.importorskip("catboost")
    frame = pd.DataFrame(X)[[2, 0, 1]]
    model = catboost.CatBoostRegressor(30, verbose=0, thread_count=1, allow_writing_files=False)
    model.fit(frame.to_numpy(), X @ BETA)
    assert_allclose(main(model, frame), main(model, frame.to_numpy()), atol=1e-6)


@pytest.mark.parametrize("label", [np.nan, None])
def test_a_column_whose_label_is_missing_is_saved_and_loaded(tmp_path, label):
    frame = FRAME.set_axis(pd.Index(["a", "b", label], dtype=object), axis=1)
    result = jaxpale.importance(lambda rows: 2 * rows["a"], frame, paths=())
    result.save(tmp_path / "result.json")
    assert_array_equal(jaxpale.load(tmp_path / "result.json").main, result.main)
