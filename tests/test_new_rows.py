"""New rows reach the model in the table's form, and their terms are shown truly."""

import re

import narwhals as nw
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpale


def explain(model, X, **options):
    return jaxpale.explain(model, X, bootstrap=0, **options)


def numbers(rows=400):
    values = np.random.default_rng(0).normal(size=(rows, 3))
    return pd.DataFrame(values, columns=["size", "age", "floor"])


def flats():
    districts = np.random.default_rng(1).choice(["east", "north", "west"], 400)
    return numbers()[["size", "age"]].assign(district=pd.Categorical(districts))


def printed(terms, start):
    """The label and the number on one line of a row's printed terms."""
    line = next(own for own in str(terms).splitlines() if own.startswith(start))
    label, number = line.rsplit(maxsplit=1)
    return label, float(number.replace(",", ""))


def random(seed=0):
    return np.random.default_rng(seed)


def reloaded(found, folder):
    found.save(folder / "found.json")
    return jaxpale.load(folder / "found.json")


def test_a_new_row_gets_the_category_codes_of_the_table():
    found = explain(lambda X: X["size"] + 3.0 * X.district.cat.codes, flats())
    row = pd.DataFrame({"size": [0.5], "age": [0.0], "district": pd.Categorical(["west"])})
    assert found.terms(row).prediction[0] == pytest.approx(6.5)


def test_a_level_typed_as_text_is_explained_for_lightgbm():
    lightgbm = pytest.importorskip("lightgbm")
    X = flats()
    model = lightgbm.LGBMRegressor(n_estimators=10, n_jobs=1, verbose=-1)
    model.fit(X, X["size"] + 3 * (X.district == "west"))
    found = explain(model, X, pairs=0)
    row = pd.DataFrame({"size": [0.5], "age": [0.0], "district": ["west"]})
    expected = model.predict(row.astype(X.dtypes))
    assert found.terms(row).prediction == pytest.approx(expected)


def test_a_dict_of_columns_is_a_row_of_an_explained_frame():
    found = explain(lambda X: X["size"] + 2 * X["age"], numbers())
    row = {"size": np.array([1.0]), "age": np.array([2.0]), "floor": np.array([0.0])}
    assert found.terms(row).prediction[0] == pytest.approx(5)


def test_a_typed_number_finds_its_float32_level():
    random = np.random.default_rng(0)
    X = np.c_[random.choice([0.1, 0.2, 0.3], 400), random.normal(size=400)].astype("float32")
    found = explain(lambda X: 3.0 * (abs(np.asarray(X)[:, 0] - 0.2) < 0.01), X, categorical=[0])
    expected = found.terms(np.float32([[0.2, 0]])).values[0, 0]
    assert found.terms([[0.2, 0.0]]).values[0, 0] == pytest.approx(expected)


def test_rows_with_swapped_axes_are_refused():
    X = np.random.default_rng(0).normal(size=(300, 4, 2))
    found = explain(lambda X: np.asarray(X)[:, :, 0].sum(1), X, pairs=0)
    with pytest.raises((ValueError, TypeError), match=r"shape|no column"):
        found.terms(X[:1].transpose(0, 2, 1))


def test_the_frame_of_terms_lines_up_with_the_rows_it_explains():
    X = numbers()
    rows = X.iloc[[2, 0, 1]]
    frame = explain(lambda X: X["size"], X).terms(rows).to_frame(index=True)
    joined = rows.join(frame["prediction"])
    assert joined["prediction"].tolist() == pytest.approx(joined["size"].tolist())


def test_asking_for_class_0_does_not_give_class_1():
    from sklearn.linear_model import LogisticRegression

    X = numbers()
    model = LogisticRegression().fit(X, (X["size"] > -0.5).astype(int))
    found = explain(model, X, pairs=0)
    with pytest.raises(ValueError, match="There is no output 0"):
        found.terms(X[:1], output=0)
    prediction = explain(model, X, pairs=0, output=0).terms(X[:1]).prediction[0]
    assert prediction == pytest.approx(model.predict_proba(X[:1])[0, 0], abs=1e-5)


def test_terms_do_not_silently_mix_old_curves_with_a_refitted_model():
    from sklearn.linear_model import LinearRegression

    X = numbers()
    model = LinearRegression().fit(X, X @ [1, 2, 3])
    found = explain(model, X)
    model.fit(X, X @ [-1, -2, -3])
    with pytest.raises(ValueError, match="The model has changed"):
        found.terms(X[:1])


def test_a_large_mean_leaves_no_remainder_for_an_additive_float64_model():
    X = numbers()
    terms = explain(lambda X: 287_439_900 + X["size"] + X.age, X).terms(X[:20])
    assert abs(terms.remainder).max() < 0.01


def test_printed_terms_keep_their_digits_beside_a_large_base():
    found = explain(lambda X: 10_000 + 0.3 * X["size"] - 0.2 * X.age, numbers())
    terms = found.terms(pd.DataFrame({"size": [1.0], "age": [1.0], "floor": [0.0]}))
    assert printed(terms, "size")[1] == pytest.approx(terms.values[0, 0], rel=0.2)


def test_a_row_of_the_table_is_shown_with_its_own_display_value():
    X = numbers(300)
    income = np.exp(10 + 1.5 * X["size"]).round()
    terms = explain(lambda X: X["size"], X, display={"size": income}).terms(X)
    labels = [printed(own, "size")[0] for own in terms]
    shown = [float(re.search(r"\d[\d,.e+]*", own)[0].replace(",", "")) for own in labels]
    assert np.abs(shown / income - 1).max() < 0.01


def test_shaps_scatter_plot_shows_the_rows_of_a_categorical_feature():
    shap = pytest.importorskip("shap")
    from matplotlib.figure import Figure

    X = flats()
    values = explain(lambda X: 3.0 * (X.district == "west"), X).terms(X[:60]).to_shap()
    ax = Figure().add_subplot()
    shap.plots.scatter(values[:, "district"], ax=ax, hist=False, show=False)
    assert {"east", "north", "west"} <= {own.get_text() for own in ax.get_xticklabels()}
    assert len(set(ax.get_xticks())) == 3


def test_shaps_scatter_plot_keeps_a_numeric_axis():
    shap = pytest.importorskip("shap")
    from matplotlib.figure import Figure

    X = numbers()
    values = explain(lambda X: X["size"], X).terms(X[:80]).to_shap()
    ax = Figure().add_subplot()
    shap.plots.scatter(values[:, "size"], ax=ax, hist=False, show=False)
    assert len(ax.get_xticks()) < 20


def test_terms_do_not_match_a_frame_with_other_names_by_position():
    draw = random()
    X = pd.DataFrame({"age": draw.uniform(20, 70, 300), "income": draw.uniform(1e3, 5e3, 300)})
    found = explain(lambda X: np.asarray(X) @ [1, 0.01], X)
    with pytest.raises(ValueError, match="no column 'age'"):
        found.terms(pd.DataFrame({"INCOME": [2_000.0], "AGE": [30.0]}))


def test_a_loaded_explanation_refuses_rows_with_an_extra_column(tmp_path):
    X = random().normal(size=(300, 2))
    found = reloaded(explain(lambda X: X[:, 0] + 2 * X[:, 1], X), tmp_path)
    with pytest.raises(ValueError, match=r"column|shape"):
        found.terms(np.c_[[7.0], X[:1]])


def test_terms_know_a_float32_level_that_is_typed_as_a_number():
    draw = random()
    X = np.c_[draw.choice([0.1, 0.2, 0.3], 300), draw.normal(size=300)].astype("float32")
    found = explain(lambda X: 100 * X[:, 0] + X[:, 1], X, categorical=[0])
    expected = found.terms(np.float32([[0.1, 0]])).values[0, 0]
    assert found.terms([[0.1, 0.0]]).values[0, 0] == pytest.approx(expected)


def test_terms_give_the_model_a_category_with_the_tables_codes():
    draw = random()
    X = pd.DataFrame({"c": pd.Categorical(draw.choice([*"abc"], 300)), "x": draw.normal(size=300)})
    found = explain(lambda X: 10.0 * X["c"].cat.codes + X["x"], X)
    terms = found.terms(pd.DataFrame({"c": pd.Categorical(["c"]), "x": [0.0]}))
    assert terms.prediction[0] == pytest.approx(20)


def test_a_date_far_past_the_table_keeps_the_term_of_the_last_edge():
    X = pd.DataFrame({"end": pd.date_range("2024-01-01", periods=300).as_unit("ns"), "x": 0.0})
    found = explain(lambda X: np.minimum(12 * (X["end"].dt.year - 2024) + X["end"].dt.month, 10), X)
    rows = pd.DataFrame({"end": np.array(["9999-12-31", "2030-01-01"], "M8[s]"), "x": 0.0})
    never, later = found.terms(rows).values[:, 0]
    assert never == pytest.approx(later)


def test_terms_do_not_drop_a_unit_that_differs_from_the_tables():
    draw = random()
    X = pd.DataFrame({"term": [f"{k} months" for k in draw.integers(2, 60, 300)], "x": 0.0})

    def model(X):
        return np.array([int(own.split()[0]) * (12 if "year" in own else 1) for own in X["term"]])

    found = explain(model, X)
    with pytest.raises(ValueError, match="'term' is in years, but was in months"):
        found.terms(pd.DataFrame({"term": ["4 years"], "x": 0.0}))


def test_terms_for_class_0_are_not_those_of_class_1():
    from sklearn.linear_model import LogisticRegression

    X = random().normal(size=(300, 2))
    model = LogisticRegression().fit(X, (X[:, 0] > 0).astype(int))
    found = explain(model, X)
    with pytest.raises(ValueError, match="There is no output 0"):
        found.terms(X[:5], output=0)


def test_terms_take_a_named_frame_for_a_model_of_arrays():
    X = random().normal(size=(300, 2))
    found = explain(lambda X: np.asarray(X[:, 0] * X[:, 1]), X, feature_names=["a", "b"])
    assert found.terms(pd.DataFrame({"a": [2.0], "b": [3.0]})).prediction[0] == pytest.approx(6)


def test_an_error_about_one_row_does_not_count_two():
    X = random().normal(size=(300, 2))
    found = explain(lambda X: X[:, 0] + X[:, 1], X)
    with pytest.raises(ValueError, match="not finite for 1 rows"):
        found.terms([[np.nan, 0.0]])


def test_a_date_is_the_same_level_in_any_unit():
    day = np.datetime64("2020-01-01", "ns") + np.arange(300) % 3 * np.timedelta64(30, "D")
    table = pd.DataFrame({"day": day})
    found = jaxpale.explain(lambda t: t["day"].dt.day, table, categorical=["day"], bootstrap=0)
    assert_allclose(found.terms(table[:3].astype("M8[s]")).values, found.terms(table[:3]).values)


def test_a_duration_is_the_same_level_in_any_unit():
    table = pd.DataFrame({"term": (1 + np.arange(300) % 2).astype("m8[D]").astype("m8[ns]")})
    curve = jaxpale.effects(lambda t: t["term"].dt.days, table, categorical=["term"])["term"]
    assert_allclose(curve(np.array([1, 2], "m8[D]")), [-0.5, 0.5])


def test_a_loaded_explanation_restores_the_categories(tmp_path):
    def model(X):
        return X["size"] + 3.0 * X.district.cat.codes

    row = {"district": ["west"], "age": [0], "size": [1]}
    assert reloaded(explain(model, flats()), tmp_path).terms(row, model).prediction[0] == 7


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_rows_from_another_library_reach_the_model_as_the_table_did(library):
    table = nw.from_dict({"n": np.arange(60, dtype="i2"), "x": np.ones(60, "f4")}, backend=library)

    def model(rows):
        assert nw.from_native(rows).schema == table.schema
        return np.asarray(rows["n"], float)

    found = explain(model, table.to_native(), backend="host")
    assert found.terms(pd.DataFrame({"x": [1], "n": [7.0]})).prediction[0] == 7


def test_a_large_remainder_names_its_cause():
    found = explain(lambda X: X["size"] + X.age, numbers())
    text = str(found.terms(pd.DataFrame({"size": [50.0], "age": [0.0], "floor": [0.0]})))
    assert "no such value of 'size'" in text and "jaxpale.attribute" in text
