"""Real scikit-learn, LightGBM and XGBoost models."""

import examples
import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from support import assert_same, data_file, mixed_table, table

import jaxpale

X = table().astype(float)


def test_a_binary_classifier_on_both_scales():
    labels = np.where(X[:, 0] - X[:, 1] + table(1)[:, 0] > 0, "yes", "no")
    model = LogisticRegression().fit(X, labels)
    odds = jaxpale.importance(model, X, link="logit", paths=())
    assert (odds.outputs, odds.backend) == (("yes",), "host")
    assert_allclose(odds.main, abs(model.coef_[0]) * X.std(0), rtol=1e-5)
    by_hand = jaxpale.importance(lambda X: model.predict_proba(X)[:, 1], X, paths=())
    assert_same(jaxpale.importance(model, X, paths=()), by_hand)


def test_classes_name_the_outputs_and_certainty_has_no_log_odds():
    labels = np.array(["a", "b", "c"])[np.digitize(X[:, 0], [-1, 1])]
    model = DecisionTreeClassifier().fit(X, labels)
    with pytest.raises(ValueError, match=r"no value at exactly 0 or 1.*Leave link out"):
        jaxpale.importance(model, X, link="logit", paths=())
    result = jaxpale.importance(model, X, paths=())
    assert result.outputs == ("a", "b", "c")
    assert np.isfinite(result.main).all()
    assert (result.main[0] > 0).all()
    assert (result.main[1:] == 0).all()


def test_a_classifier_without_probabilities():
    model = SVC(kernel="linear").fit(X, X[:, 0] > 0)
    for form in (model, model.decision_function):
        result = jaxpale.importance(form, X, paths=())
        assert_allclose(result.main, abs(model.coef_[0]) * X.std(0), rtol=1e-4)


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_native_categories(library):
    frame = pd.DataFrame(mixed_table(), columns=["a", "b", "g"])
    y = np.array([0, 5, 1, 3])[frame.g.astype(int)]
    frame["g"] = pd.Categorical.from_codes(frame.g.astype(int), list("wxyz"))
    if library == "lightgbm":
        model = lightgbm.LGBMRegressor(verbose=-1, min_data_per_group=5, n_jobs=1).fit(frame, y)
        booster = model.booster_
    else:
        model = xgboost.XGBRegressor(enable_categorical=True, n_jobs=1).fit(frame, y)
        booster = model.get_booster()
    for form in (model, booster):
        main = jaxpale.importance(form, frame, paths=(), bins=20).main
        assert_allclose(main, [0, 0, y.std()], atol=0.01)


def fitted_on_codes(library, frame, y):
    if library == "catboost":
        catboost = pytest.importorskip("catboost")
        options = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
        return catboost.CatBoostRegressor(20, **options).fit(frame, y, cat_features=["shop"])
    if library == "xgboost":
        options = {"feature_types": ["q", "c"], "enable_categorical": True, "n_jobs": 1}
        return xgboost.XGBRegressor(n_estimators=20, **options).fit(frame.to_numpy(), y)
    if library == "scikit-learn":
        return HistGradientBoostingRegressor(max_iter=20, categorical_features=[1]).fit(frame, y)
    model = lightgbm.LGBMRegressor(n_estimators=20, verbose=-1, n_jobs=1)
    model.fit(frame, y, categorical_feature=["shop"])
    loaded = lightgbm.Booster(model_str=model.booster_.model_to_string())
    return {"lightgbm": model, "a loaded booster": loaded, "a method": model.predict}[library]


@pytest.mark.parametrize(
    "library", ["lightgbm", "a loaded booster", "a method", "xgboost", "scikit-learn", "catboost"]
)
def test_codes_that_the_model_reads_as_levels_are_levels(library):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"price": random.normal(size=900), "shop": random.integers(0, 25, 900)})
    model = fitted_on_codes(library, frame, random.normal(size=25)[frame.shop])
    if library != "xgboost":  # which was fitted without names
        frame = frame[["shop", "price"]]

    def main(**options):
        return float(jaxpale.importance(model, frame, paths=(), **options)["shop"].main)

    assert main() == pytest.approx(main(categorical=["shop"]), rel=0.05)
    assert main(bins=10) == main()
    assert_same(
        *(jaxpale.interactions(model, frame, **own).pairs for own in ({}, {"categorical": "shop"}))
    )


def test_connected_paths_resist_a_forests_noise():
    X = examples.four_predictors(10_000)
    y = examples.four_predictor_truth(X) + np.random.default_rng(1).normal(0, 0.5, len(X))
    forest = RandomForestRegressor(40, min_samples_leaf=5, max_features=2, random_state=0).fit(X, y)
    result, truth = jaxpale.importance(forest, X), np.array([1.633, 1.633, 1.155])
    assert (abs(result.connected[:3] - truth) < abs(result.quantile[:3] - truth)).all()
    assert result.connected[3] < result.quantile[3] / 3


@pytest.fixture(scope="module")
def adult():
    """Every fourth row, as the two libraries read them."""
    path = data_file("adult.csv")
    frame, other = pd.read_csv(path)[::4], pl.read_csv(path).gather_every(4)
    target = frame.columns[-1]
    text = list(frame.drop(columns=target).select_dtypes(exclude="number"))
    return frame.drop(columns=target), other.drop(target), frame[target], text


def test_adult_with_a_pipeline_from_both_libraries(adult):
    frame, other, y, text = adult
    encode = ColumnTransformer([("text", OneHotEncoder(), text)], remainder=StandardScaler())
    model = make_pipeline(encode, LogisticRegression(max_iter=300)).fit(frame, y)
    result = jaxpale.importance(model, frame, link="logit")
    assert_same(jaxpale.importance(model, other, link="logit"), result)
    # Scaled inputs have variance 1, and age is the first of them.
    assert result.total[0] == pytest.approx(abs(model[-1].coef_[0, -6]), rel=1e-3)
    assert result.outputs == (" >50K",)


def test_adult_with_lightgbm_from_both_libraries(adult):
    frame, other, y, text = adult
    frame = frame.astype(dict.fromkeys(text, "category"))
    model = lightgbm.LGBMClassifier(n_estimators=15, verbose=-1, n_jobs=1).fit(frame, y)
    result = jaxpale.importance(model, frame)

    def from_polars(rows):
        return model.predict_proba(rows.to_pandas().astype(frame.dtypes.to_dict()))[:, 1]

    categories = other.with_columns(pl.col(text).cast(pl.Categorical))
    assert_same(jaxpale.importance(from_polars, categories), result)


def test_the_leading_feature_on_all_of_adult():
    frame = pd.read_csv(data_file("adult.csv"))
    y = frame.pop(frame.columns[-1])
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), "category"))
    model = lightgbm.LGBMClassifier(n_estimators=15, verbose=-1, n_jobs=1).fit(frame, y)
    result = jaxpale.importance(model, frame, paths=())
    leading = result.features[result.main.argmax()]
    assert leading in ("relationship", "marital-status", "capital-gain")
