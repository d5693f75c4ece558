"""What a model does on unusual rows, or with a column of codes, does not go unseen."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xgboost
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import table

import jaxpale

X, BETA = table().astype(float), np.array([3.0, 1.0, 0.0])


def main(model, rows, **options):
    return jaxpale.importance(model, rows, paths=(), **options).main


def skewed():
    return pd.DataFrame(np.random.default_rng(0).lognormal(size=(2000, 2)), columns=["a", "b"])


# pandas skips missing values, and an array does not.
@pytest.mark.parametrize("model", [lambda d: (d.sum(axis=1) > 3) * 1.0, lambda d: d.max(axis=1)])
def test_a_function_that_treats_gaps_otherwise_in_a_frame(model):
    frame = skewed()
    frame.iloc[np.random.default_rng(1).choice(2000, 100, replace=False), 1] = np.nan
    assert_allclose(main(model, frame), main(model, frame, backend="host"))


@pytest.mark.parametrize("ascending", [False, True])
@pytest.mark.parametrize("statistic", ["max", "min"])
def test_an_extreme_of_the_batch_on_a_sorted_table_is_refused(statistic, ascending):
    frame = skewed().sort_values("a", ascending=ascending, ignore_index=True)
    with pytest.raises(ValueError, match="other rows in its batch"):
        main(lambda d: d.a / getattr(d.a, statistic)() * d.b, frame, batch_size=100)


def booster():
    return HistGradientBoostingRegressor(categorical_features=["shop"], max_iter=10)


def encoded():
    encoder = make_column_transformer((OneHotEncoder(), ["shop"]), remainder="passthrough")
    return make_pipeline(encoder, LinearRegression())


def scaled_first():
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    return make_pipeline(scaler.set_output(transform="pandas"), booster())


WRAPPED = {
    "search": lambda: GridSearchCV(booster(), {"min_samples_leaf": [3]}, cv=2),
    "encoder": encoded,
    "later step": scaled_first,
    "target": lambda: TransformedTargetRegressor(encoded(), transformer=StandardScaler()),
    "vote": lambda: VotingRegressor([("one", booster()), ("two", LinearRegression())]),
}


@pytest.mark.parametrize("how", WRAPPED)
def test_codes_that_a_wrapped_estimator_reads_as_levels_are_levels(how):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=3000), "shop": random.integers(150, size=3000)})
    model = WRAPPED[how]().fit(frame, random.normal(size=150)[frame.shop] + frame.x)
    np.testing.assert_allclose(
        main(model, frame), main(model, frame, categorical="shop"), rtol=0.05
    )


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_the_remedy_for_a_sparse_matrix_keeps_absent_entries_absent(form):
    flags = (X > 0.3).astype(float)
    model = xgboost.XGBRegressor(n_estimators=40, n_jobs=1).fit(form(flags), flags @ BETA)
    with pytest.raises(TypeError, match="as missing") as error:
        main(model, form(flags))
    advised = eval(str(error.value).rpartition("again: ")[2][:-1], {"model": model, "scipy": scipy})
    assert_allclose(main(advised, flags), BETA * flags.std(0), atol=0.01)


def with_strays(stray, dtype):
    numbers, other = np.random.default_rng(0).normal(size=(2, 2000))
    numbers = numbers.round(1)
    mixed = numbers.astype(object)
    mixed[:3], numbers[:3] = stray, np.nan
    clean = pd.DataFrame({"v": numbers, "z": other})
    return clean, clean.assign(v=pd.Series(mixed).astype(dtype))


def coercing(frame):
    return np.sin(pd.to_numeric(frame.v, errors="coerce").fillna(0).astype(float)) * frame.z


@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize("stray", ["n/a", "#DIV/0!"])
def test_a_few_strings_among_numbers_count_as_missing(stray, dtype):
    clean, frame = with_strays(stray, dtype)
    with pytest.warns(jaxpale.AccuracyWarning, match=f"'v' holds '{stray}'"):
        found = jaxpale.importance(coercing, frame)
    assert_allclose(found.total, jaxpale.importance(coercing, clean).total, rtol=1e-5)


def test_rows_without_weight_may_hold_strings():
    (clean, frame), weight = with_strays("n/a", object), np.arange(2000) >= 3
    found, truth = (jaxpale.importance(coercing, f, sample_weight=weight) for f in (frame, clean))
    assert_allclose(found.total, truth.total, rtol=1e-5)
