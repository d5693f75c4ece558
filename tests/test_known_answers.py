"""Closed forms, and the paper's figures."""

import examples
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Counted, curved, data_file, table

import jaxpale
from jaxpale._paths import connected

N = 10_000


def uniform(columns):
    return np.random.default_rng(0).uniform(size=(N, columns))


def test_linear_model_with_correlated_columns():
    X, beta = table(), np.array([2.0, -3.0, 0.5], np.float32)
    result = jaxpale.importance(lambda X: X @ beta, X)
    for found in (result.main, result.quantile, result.connected):
        assert_allclose(found, abs(beta) * X.std(0), rtol=1e-5)


def test_four_predictors():
    result = jaxpale.importance(examples.four_predictor_truth, examples.four_predictors(N))
    assert_allclose(result.main, [1.155, 1.155, 1.155, 0], rtol=0.03)
    assert_allclose(result.quantile, [1.633, 1.633, 1.155, 0], rtol=0.03)
    assert_allclose(result.connected, [1.633, 1.633, 1.155, 0], rtol=0.03)
    assert_allclose(result.interaction, [1.155, 1.155, 0, 0], rtol=0.03, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda X: jnp.sin(2 * np.pi * X[:, 0]) * (X[:, 1] - 0.5), [0, 0.32, 0.20]),
        (lambda X: (X[:, 0] - 0.5) * (X[:, 1:] - 0.5).sum(1), [0, 0.22, 0.17]),
    ],
    ids=["changes sign", "seven partners"],
)
def test_pure_interactions(model, expected):
    result = jaxpale.importance(model, uniform(8), features=[0])
    assert_allclose(np.ravel([result.main, result.quantile, result.connected]), expected, atol=0.01)


@pytest.mark.parametrize("features", [None, [2]])
def test_a_numeric_feature_costs_two_rows_a_row(features):
    model = Counted(examples.four_predictor_truth)
    paths = ("quantile", "connected") if features is None else ()
    result = jaxpale.importance(model, examples.four_predictors(N), features=features, paths=paths)
    probed = 1_000  # rows as they stand, once for all features
    assert 1 <= (model.rows - probed) / (2 * N * len(result.features)) <= 1.1


def test_a_coefficient_for_each_level_with_and_without_an_identifier():
    random = np.random.default_rng(0)
    X = np.column_stack([random.uniform(size=5000), random.integers(0, 30, 5000), np.r_[:5000]])
    coefficient = random.normal(size=30)
    truth = np.sqrt(np.mean(coefficient[X[:, 1].astype(int)] ** 2) / 12)

    def model(X):
        noise = 0.002 * jnp.sin(1e4 * X[:, 0] + 50 * X[:, -1] ** 2)
        return (X[:, 0] - 0.5) * jnp.asarray(coefficient)[X[:, 1].astype(int)] + 5 * noise

    alone = jaxpale.importance(model, X[:, :2], features=[0], categorical=[1], paths="connected")
    beside = jaxpale.importance(model, X, features=[0], categorical=[1, 2], bins=71)
    assert_allclose([alone.connected[0], beside.connected[0]], truth, rtol=0.05)
    assert_allclose(beside.guided[0], truth, rtol=0.05)
    assert beside.quantile[0] > 1.2 * truth


def test_a_shortlist_of_candidates_keeps_the_totals(monkeypatch):
    X = np.random.default_rng(0).normal(size=(N, 50))

    def model(X):
        return jnp.sin(2 * X[:, 0]) * X[:, 45] + X[:, 1] * X[:, 38] * (1 + X[:, 49])

    found = jaxpale.importance(model, X, features=[0, 1], paths="connected")
    monkeypatch.setattr(connected, "MOST_CANDIDATES", 50)
    # A third feature changes the shapes, so that the first program is not reused.
    every = jaxpale.importance(model, X, features=[0, 1, 2], paths="connected")
    assert_allclose(found.total, every.total[:2], rtol=0.01)
    assert found.total[0] == pytest.approx(np.sin(2 * X[:, 0]).std(), rel=0.05)


def test_custom_scores_order_the_members():
    X = table()

    def product(X):
        return jnp.sin(3 * X[:, 0]) * X[:, 1]

    result = jaxpale.importance(product, X[:, :2], paths=["connected", lambda X, j: X[:, 1 - j]])
    # With one other column, the tree can only sort by it.
    assert_allclose(result.custom, result.connected, rtol=1e-5)
    assert result.quantile is None


def test_outputs_have_their_own_trees():
    models = [curved, lambda X: jnp.sin(3 * X[:, 0]) * X[:, 2]]
    both = jaxpale.importance(lambda X: jnp.stack([m(X) for m in models], 1), table(), bins=20)
    assert both.outputs == ("y0", "y1")
    for output, model in enumerate(models):
        alone = jaxpale.importance(model, table(), bins=20)
        for measure in ("main", "quantile", "connected"):
            assert_allclose(getattr(both, measure)[:, output], getattr(alone, measure), rtol=1e-4)


def test_float32_sums_hold_in_a_long_table():
    x = (np.random.default_rng(0).uniform(size=(1_000_000, 1)) < 0.04).astype(np.float32)
    result = jaxpale.importance(lambda X: 0.3 * X[:, 0], x, paths=())
    assert_allclose(result.main, 0.3 * x.std(dtype=float), rtol=1e-5)


@pytest.fixture(scope="module")
def bike():
    X, y = examples.load_bike(data_file("bike_hour.csv"))
    model = examples.bike_network(X, y, steps=300)
    assert len(X) == 17_333
    assert examples.r_squared(model, X, y) >= 0.92
    return model, X, jaxpale.prepare(X, categorical=examples.BIKE_CATEGORICAL)


def test_bike_importances(bike):
    model, X, data = bike
    result = jaxpale.importance(model, data).to_frame().set_index("feature")
    hour, workingday = result.loc["hour"], result.loc["workingday"]
    assert hour["main"] == pytest.approx(1.233, rel=0.05)
    assert workingday["total"] >= 3 * workingday["main"]

    # Each row's own curve in hour, with the other columns held fixed, at its best pin.
    curves = np.stack([model(X.assign(hour=h).to_numpy(np.float32)) for h in range(24)], axis=1)
    share = np.bincount(X.hour) / len(X)
    pinned = (curves - curves[:, [pin]] for pin in range(24))
    held_fixed = min((c**2 @ share).mean() - (c @ share).mean() ** 2 for c in pinned) ** 0.5
    assert hour["connected"] == pytest.approx(held_fixed, rel=0.05)
    assert hour["connected"] < 0.8 * hour["quantile"]


def test_bike_pairs(bike):
    model, X, data = bike
    result = jaxpale.interactions(model, data)
    partners = result.pairs[result.features.index("workingday")]
    assert result.features[partners.argmax()] == "hour"
    # Swap the columns themselves, so that the pair is really computed the other way round.
    order = np.array([1, 0, *range(2, 10)])
    swapped = jaxpale.interactions(
        lambda X: model(X[:, order]),
        X.iloc[:, order],
        categorical=examples.BIKE_CATEGORICAL,
        pairs=[(0, 1)],
    )
    surface = result["quarter", "month"]
    assert (surface.counts == 0).any()
    assert_allclose(swapped["month", "quarter"].values, surface.values.T, atol=1e-4)
    assert (result["month", "quarter"].values == surface.values.T).all()
