"""`explain`: its parts, the terms of rows, and files."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from support import Network, assert_same, compiled, curved, mixed_table, network, table, weights

import jaxpale


def flats(rows=3_000):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "size": random.uniform(30, 130, rows),
            "town": random.choice(["centre", "north", "south"], rows),
            "age": np.where(random.random(rows) < 0.1, np.nan, random.integers(0, 60, rows)),
            "listed": pd.Timestamp("2024-01-01")
            + pd.to_timedelta(random.integers(0, 300, rows), "D"),
        }
    )


def rent(X):
    days = (X.listed - pd.Timestamp("2024-01-01")).dt.days
    return np.where(X.town == "centre", 18, 8) * X["size"] - 3 * X.age.fillna(100) + days / 2


@pytest.fixture(scope="module")
def found():
    return jaxpale.explain(rent, flats(), groups={"flat": ["size", "age"]})


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.core
def test_its_parts_are_the_usual_results(found):
    X = flats()
    assert_same(found.importance, jaxpale.importance(rent, X, paths="guided", bootstrap=50), 0, 0)
    assert_allclose(found.pairs.pairs, jaxpale.interactions(rent, X, pairs=[(0, 1)]).pairs)
    assert_same(found.groups, jaxpale.group_importance(rent, X, {"flat": ["size", "age"]}))
    assert str(found.regions["size"]) == str(jaxpale.regions(rent, X)["size"])
    assert found.partners("size") == {"town": pytest.approx(10 * 100 / 12**0.5 * 2**0.5 / 3, 0.03)}


def test_shares_have_their_closed_form():
    X = np.random.default_rng(0).uniform(-1, 1, (20_000, 4)) * 3**0.5
    found = jaxpale.explain(lambda X: 2 * X[:, 3] + X[:, 0] * X[:, 1] * (1 + X[:, 2]), X)
    assert_allclose(found.shares, [4 / 6, 1 / 6, 1 / 6], atol=0.015)
    assert sum(found.shares) == pytest.approx(1, abs=1e-12)


def test_local_effects_are_asked_for_once():
    def rows_of(call, **options):
        seen = []
        call(lambda X: seen.append(len(X)) or curved(X), table(), backend="host", **options)
        return sum(seen)

    curves = rows_of(jaxpale.effects, paths="guided")
    assert rows_of(jaxpale.explain, pairs=0) == curves
    assert rows_of(jaxpale.explain) == curves + 3 * 4 * len(table())


@pytest.mark.slow
def test_both_engines_and_a_mesh_agree():
    X, options = (
        np.tile(mixed_table(), (7, 1)),
        {"params": weights(), "categorical": [2], "pairs": 2},
    )
    X[:, :2] += np.random.default_rng(0).normal(0, 0.1, (len(X), 2))
    expected = jaxpale.explain(network, X, **options)
    mesh = jax.make_mesh((4,), ("rows",), devices=jax.devices("cpu"))
    for own in (
        compiled(jaxpale.explain, network, X, **options),
        jaxpale.explain(network, X, mesh=mesh, **options),
    ):
        assert_same(
            (own.importance.total, own.shares), (expected.importance.total, expected.shares), 2e-3
        )
        assert_same(vars(own.terms(X[:3]))["values"], expected.terms(X[:3]).values, atol=1e-4)


def test_it_is_eager_only():
    with pytest.raises(TypeError, match="explain cannot run under jit"):
        jax.jit(lambda params: jaxpale.explain(network, table(), params=params))(weights())
    with pytest.raises(TypeError, match="explain cannot run under jit"):
        jax.grad(lambda a: jaxpale.explain(lambda X: a * X[:, 0], table()).shares.main)(1.0)


def test_terms_add_up_on_new_rows(found):
    rows = flats(4).assign(
        size=[50, 500, 80, 100], town=["centre", "north", "moon", None], age=[np.nan, 10, -5, 20]
    )
    terms, curve = found.terms(rows), found.effects
    assert terms.names == ("size", "town", "age", "listed", "size : town")
    assert_allclose(terms.prediction, rent(rows))
    assert_allclose(terms.base + terms.values.sum(1) + terms.remainder, rent(rows))
    assert terms.values[0, 2] == curve["age"].missing_effect
    assert (terms.values[1, 0], terms.values[2, 2]) == (
        curve["size"].values[-1],
        curve["age"].values[0],
    )
    assert_array_equal(terms.values[2:, [1, 4]], 0)
    assert abs(terms.remainder[0]) < 10 < 1_000 < terms.remainder[1]


def test_the_remainder_of_main_effects_and_pairs_is_small_and_is_the_rest(found):
    terms = found.terms(flats())
    assert terms.remainder.std() < 0.02 * terms.prediction.std()
    assert terms.remainder.var() / terms.prediction.var() == pytest.approx(
        found.shares.rest, abs=1e-6
    )


def test_rows_are_matched_by_name_and_left_as_they_are():
    X = pd.DataFrame(table(), columns=["a", "b", "c"])
    found, shuffled = jaxpale.explain(Network(), X), X[["c", "a", "b"]][:3].assign(target=1.0)
    before, expected = shuffled.copy(), found.terms(X[:3])
    for rows in shuffled, pl.from_pandas(shuffled), table()[:3]:
        assert_allclose(found.terms(rows).to_frame("pandas"), expected.to_frame(), atol=1e-6)
    assert shuffled.equals(before)
    assert_allclose(found.terms(X[2:3]).prediction, Network()(table()[2:3])[0], atol=1e-6)


def test_one_row_is_read_as_the_whole_table_was():
    a, b = table()[:, 0], table()[:, 1]
    found = jaxpale.explain(lambda a, b: a * b, (a, b))
    assert_allclose(found.terms((a[:2], b[:2])).prediction, (a * b)[:2])
    text = pd.DataFrame({"n": ["n/a", *map(str, range(399))], "wait": pd.to_timedelta(a, "h")})
    with pytest.warns(jaxpale.AccuracyWarning, match="n/a"):
        found = jaxpale.explain(lambda X: pd.to_numeric(X.n, errors="coerce").fillna(-50), text)
    for rows in text[:1], text[:2], text[5:6], text[1:3].reindex([1, 2, 999]):
        terms = found.terms(rows)
        assert_allclose(terms.remainder, np.zeros(len(rows)), atol=1e-3)


def test_bad_rows(found):
    for rows, message in [
        (flats(3).drop(columns="age"), "no column 'age'"),
        (flats(3).assign(town=1), "'town' holds 1, but had levels such as"),
        (flats(3).assign(size="large"), "'size' must hold numbers"),
        (flats(3).assign(listed=3.0), "'listed' must hold times"),
        (flats(3).iloc[0], "Pass a table of one row"),
        (flats(3)[:0], "rows is empty"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            found.terms(rows)
    with pytest.raises(ValueError, match=r"of 3 rows. Pick one, as in terms\[0\]"):
        found.terms(flats(3)).plot()


def test_a_dict_with_codes_dummies_and_a_display():
    random = np.random.default_rng(0)
    years, code = random.uniform(20, 70, 2_000), random.integers(0, 3, 2_000)
    X = {
        "youth": (45 - years).astype("f4") / 10,
        "job": code,
        "hue": np.eye(2)[random.integers(0, 2, 2_000)],
    }

    def model(X):
        return jnp.array([1.0, -2, 0.5])[X["job"]] * X["youth"] + X["hue"][:, 0]

    shown = {"youth": years, "job": np.array(["cook", "nurse", "pilot"])[code]}
    options = {"categorical": ["job"], "one_hot": {"colour": ["hue"]}, "display": shown}
    found = jaxpale.explain(model, X, **options)
    rows = {"youth": np.array([1.5], "f4"), "job": np.array([1]), "hue": np.array([[1.0, 0]])}
    terms = found.terms(rows)[0]
    assert terms.prediction == -2 and abs(terms.remainder) < 0.1
    assert "job = nurse with youth = 30" in str(terms)
    by_name = dict(zip(terms.names, terms.values, strict=True))
    assert found.effects["youth"](30) == pytest.approx(by_name["youth"], abs=1e-5)
    assert found.pairs["youth", "job"](30, "nurse") == pytest.approx(
        by_name["job : youth"], abs=1e-5
    )


def test_curves_and_surfaces_can_be_called(found):
    curve, surface = found.effects["age"], found.pairs["size", "town"]
    at = [-3, 7.25, 58.5, 99]
    assert_allclose(curve(at), np.interp(at, curve.grid, curve.values), rtol=1e-6)
    assert_array_equal(curve([[np.nan], [None]]), np.full((2, 1), curve.missing_effect))
    assert curve([]).shape == (0,) and curve(3).shape == ()
    towns, days = found.effects["town"], found.effects["listed"]
    assert_array_equal(towns([*towns.grid, "moon"]), [*towns.values, 0])
    assert_allclose(days(days.grid), days.values)
    assert days(pd.Timestamp("2024-01-21")) - days(np.datetime64("2024-01-11")) == pytest.approx(
        5, 1e-4
    )
    assert_allclose(surface(surface.grids[0][:, None], surface.grids[1]), surface.values)
    X = np.random.default_rng(0).uniform(-1, 1, (4_000, 2))
    product = jaxpale.interactions(lambda X: X[:, 0] * X[:, 1], X)[0, 1]
    assert_allclose(product([0.33, -0.71], 0.5), [0.165, -0.355], atol=0.02)


def test_the_waterfall_ends_at_the_prediction_and_shows_the_remainder(found):
    terms = found.terms(flats(2))[1]
    ax = terms.plot(top=2)
    assert [own.get_text() for own in ax.get_yticklabels()][2:] == ["3 other terms", "remainder"]
    assert ax.patches[0].get_x() == pytest.approx(terms.base)
    assert ax.patches[-1].get_x() + ax.patches[-1].get_width() == pytest.approx(terms.prediction)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_shap_draws_the_terms(found):
    shap = pytest.importorskip("shap")
    terms = found.terms(flats(50))
    explanation = terms.to_shap()
    assert explanation.feature_names == ["size", "town", "age", "listed", "remainder"]
    assert_allclose(explanation.values[:, 1], terms.values[:, 1] + terms.values[:, 4] / 2)
    assert_allclose(explanation.values.sum(1) + explanation.base_values, terms.prediction)
    for row in explanation[0], terms[0].to_shap():
        ax = shap.plots.waterfall(row, show=False)
        assert any("remainder" in own.get_text() for own in ax.get_yticklabels())
        pyplot.close("all")
    assert len(shap.plots.beeswarm(explanation, show=False).get_yticks()) == 5


def test_several_outputs():
    def model(X):
        return jnp.stack([X[:, 0] * X[:, 1], 3 * X[:, 2]], axis=1)

    X, names = table(), {"output_names": ["product", "line"]}
    both, one = jaxpale.explain(model, X, **names), jaxpale.explain(lambda X: model(X)[:, 0], X)
    assert both.partners(0, output="product") == pytest.approx(one.partners(0))
    assert both.partners(0, output="line") == {} and "over all 2 outputs" in str(both)
    terms = both.terms(X[:4])
    assert terms.values.shape == (4, 4, 2) and len(terms.to_frame()) == 8
    assert_allclose(
        both.terms(X[:4], output="product").remainder, one.terms(X[:4]).remainder, atol=1e-5
    )
    assert_allclose(terms[1].remainder, terms.remainder[1])
    assert "output product" in terms[0].plot(output="product").get_title()
    assert "over all 2 outputs" in both.plot().get_suptitle()
    assert "output 'product'" in both.plot(output=0).get_suptitle()
    assert "for 'line'" in str(jaxpale.explain(model, X, output=1, output_names=["line"]))


def test_a_classifier_is_named_and_its_scale_is_explained():
    X = table().astype(float)
    noise = np.random.default_rng(1).logistic(size=len(X))
    classifier = LogisticRegression().fit(X, np.where(X.sum(1) > noise, "yes", "no"))
    found, in_odds = jaxpale.explain(classifier, X), jaxpale.explain(classifier, X, link="logit")
    assert "probability of class 'yes'" in str(found) and 'link="logit"' in str(found)
    assert found.partners(0) and not in_odds.partners(0) and "link=" not in str(in_odds)
    assert_allclose(in_odds.terms(X[:3]).prediction, classifier.decision_function(X[:3]))


def test_saving_keeps_all_but_the_model(found, tmp_path):
    found.save(tmp_path / "found.json")
    rows = flats(3)
    for again in jaxpale.load(tmp_path / "found.json"), pickle.loads(pickle.dumps(found)):
        assert str(again) == str(found)
        terms = again.terms(rows)
        assert terms.prediction is None and terms.remainder is None
        assert_array_equal(terms.values, found.terms(rows).values)
        assert "unknown" in terms[0].plot().get_yticklabels()[-1].get_text()
        assert_array_equal(again.terms(rows, model=rent).remainder, found.terms(rows).remainder)


def test_a_loaded_explanation_calls_the_model_as_before(tmp_path):
    def model(params, X, scale=1):
        return {"mean": jnp.exp(scale * network(params, X)), "other": X[:, 0]}

    unsaved = {"params": weights(), "kwargs": {"scale": 0.5}}
    jaxpale.explain(model, table(), output="mean", link="log", **unsaved).save(tmp_path / "found")
    again = jaxpale.load(tmp_path / "found")
    with pytest.raises(ValueError, match="explained with 'kwargs', which a file cannot hold"):
        again.terms(table(), model, params=weights())
    predicted = again.terms(table(), model, **unsaved).prediction
    assert_allclose(predicted, network(weights(), table()) / 2, atol=1e-6)


@pytest.mark.parametrize("columns", [[0], [0, 1, 2]])
@pytest.mark.parametrize("rows", [2, 50])
def test_tiny_tables_and_constants(rows, columns):
    X = table()[:rows]
    X[:, 1], X[:, 2] = 7, np.nan
    for scale in 0, 2:
        found = jaxpale.explain(lambda X, scale=scale: scale * X[:, 0], X[:, columns])
        assert_allclose(found.shares, [1, 0, 0], atol=1e-6)
        assert_allclose(found.terms(table()[:rows, columns]).remainder, 0, atol=1e-5)
        assert "nan" not in str(found) and "How to read" in found.to_html()
