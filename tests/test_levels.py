"""Features with many levels, codes and cycles."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import adult, assert_same, boosted

import jaxpale
from bench import level_truth, real_tables


def random(seed=0):
    return np.random.default_rng(seed)


def explain(model, X, **options):
    return jaxpale.explain(model, X, bootstrap=0, **options)


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


ROWS = 2_000

X = np.random.default_rng(0).normal(size=(ROWS, 3))


def importance(model, table, **options):
    return jaxpale.importance(model, table, paths="guided", **options)


def near(expected, rel=0.03):
    return pytest.approx(expected, rel=rel, abs=0)


def test_a_pair_with_rare_levels_is_no_larger_than_the_model_allows():
    draw, odds = random(2), 1 / np.arange(1, 101) ** 1.2
    level, effect = draw.choice(100, 2_000, p=odds / odds.sum()), draw.normal(size=100)
    X = np.c_[level, draw.normal(size=2_000)]
    found = explain(lambda X: effect[X[:, 0].astype(int)] * (1 + X[:, 1]), X, categorical=[0])
    assert found.partners("x0")["x1"] == pytest.approx(effect[level].std(), rel=0.3)
    assert found.shares.pairs >= 0


def test_main_effects_of_many_thin_levels_explain_something():
    draw = random()
    X = draw.integers(0, 400, (3_000, 2))
    found = explain(lambda X: 5.0 * (X[:, 0] % 2) * (X[:, 1] % 2), X, categorical=[0, 1])
    assert found.shares.main == pytest.approx(2 / 3, abs=0.15)


def test_the_bins_of_numbers_do_not_change_a_categorical_feature():
    draw, odds = random(2), 1 / np.arange(1, 11) ** 2
    level, effect = draw.choice(10, 1_000, p=odds / odds.sum()), draw.normal(size=10)
    X = np.c_[level, draw.normal(size=1_000) + effect[level]]

    def main(bins):
        def model(X):
            return effect[np.asarray(X)[:, 0].astype(int)] * np.sin(X[:, 1])

        return float(jaxpale.importance(model, X, categorical=[0], bins=bins, paths=()).main[0])

    assert main(20) == pytest.approx(main({1: 20}), rel=1e-4)


def test_the_strongest_pair_is_the_one_that_moves_predictions_most_despite_gaps():
    draw = random()
    X = draw.normal(size=(4_000, 4))
    X[draw.random(4_000) < 0.9, 0] = np.nan
    found = explain(lambda X: 2 * np.nan_to_num(X[:, 0]) * X[:, 1] + X[:, 2] * X[:, 3], X)
    assert found.partners("x0")["x1"] < found.partners("x2")["x3"]


def test_memory_for_a_categorical_feature_is_linear_in_the_paths():
    X = np.c_[np.arange(300) % 3, random().normal(size=300)]
    options = {"categorical": [0], "features": [0], "n_paths": 16_384, "paths": "guided"}
    peak = peak_megabytes(lambda: jaxpale.importance(lambda X: X[:, 0] * X[:, 1], X, **options))
    assert peak < 150


def test_codes_that_a_pipeline_encodes_are_explained_as_levels():
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    table = pd.DataFrame({"shop": random(1).integers(150, size=ROWS)})
    y = random(2).normal(size=150)[table["shop"]]
    model = make_pipeline(OneHotEncoder(), LinearRegression()).fit(table, y)
    assert float(importance(model, table).main[0]) == near(y.std())


def test_the_indices_of_a_flax_embedding_are_not_interpolated():
    from flax import nnx

    effect, shop = random(2).normal(size=(150, 1)), random(1).integers(150, size=ROWS)

    class Shops(nnx.Module):
        def __init__(self):
            self.shops = nnx.Embed(150, 1, rngs=nnx.Rngs(0))
            self.shops.embedding[...] = jnp.asarray(effect)

        def __call__(self, batch):
            return self.shops(batch["shop"])[:, 0] + batch["size"]

    result = importance(Shops(), {"shop": shop, "size": X[:, 0]})
    assert float(result["shop"].main) == near(effect[shop].std())


def test_a_timestamp_that_acts_through_the_hour_of_the_day():
    table = pd.DataFrame({"when": pd.date_range("2023-01-01", periods=24 * 365, freq="h")})

    def model(table):
        return 3 * np.sin(table["when"].dt.hour * np.pi / 12)

    assert_allclose(jaxpale.importance(model, table).total, model(table).std(ddof=0), rtol=0.05)


@pytest.mark.filterwarnings("error")
def test_known_effects_of_many_levels(unchecked_shapes):
    main, total = np.mean([level_truth.errors(case)[0] for case in level_truth.CASES.values()], 0)
    assert main < 0.15 and total < 0.05


@pytest.mark.parametrize("name", ["even_50", "tail_50", "tail_200"])
def test_known_pairs_of_many_levels(unchecked_shapes, name):
    errors, others = level_truth.pair_errors(level_truth.CASES[name], tables=2)
    assert abs(errors).max() < 0.12 and others == 0


CASE = level_truth.CASES["correlated_50"]


def test_the_main_importance_does_not_depend_on_the_paths():
    X, options = CASE.sample(1_000), {"categorical": [0, 2], "features": [0], "bootstrap": 5}
    found = [
        jaxpale.importance(CASE.model, X, paths=own, **options)
        for own in ((), "quantile", "guided")
    ]
    for own in found[1:]:
        assert_same((own.main, own.stderr.main), (found[0].main, found[0].stderr.main), rtol=1e-6)
        assert own.total[0] > own.main[0]


def test_an_additive_feature_of_a_thousand_levels_is_exact():
    level, effect = np.arange(3_000) % 1_000, random(0).normal(size=1_000)
    X = np.c_[level, effect[level] + random(1).normal(size=3_000)]
    found = jaxpale.importance(
        lambda X: effect[X[:, 0].astype(int)] + X[:, 1] ** 2,
        X,
        categorical=[0],
        features=[0],
        paths="guided",
    )
    assert_same([found.main[0], found.total[0]], [effect.std()] * 2)


@pytest.mark.slow
def test_many_levels_under_jit_grad_and_a_mesh():
    data = jaxpale.prepare(CASE.sample(400), categorical=[0, 2], features=[0, 1])

    def both(scale, data=data, **options):
        def model(X):
            return scale * CASE.model(jnp.asarray(X))

        pairs = jaxpale.interactions(model, data, **options)
        return jnp.stack([pairs.pairs[0, 1], pairs.second_order[0]])

    expected = both(1.0)
    assert_same(both(1.0, mesh=jax.make_mesh((4,), ("rows",))), expected, rtol=2e-3)
    slope = jax.jit(jax.grad(lambda scale, data: both(scale, data).sum()))(1.0, data)
    assert_same(slope, expected.sum(), rtol=2e-3)


@pytest.mark.parametrize("cycle", ["weekday", "minute"])
def test_other_cycles_in_a_timestamp(cycle):
    seconds = random(0).integers(3 * 365 * 86_400, size=6_000)
    table = pd.DataFrame(
        {"when": pd.Timestamp("2020") + pd.to_timedelta(seconds, "s"), "x": X[:, 0].repeat(3)}
    )

    def model(table):
        return np.cos(getattr(table["when"].dt, cycle)) + table["x"] / 2

    found = jaxpale.explain(model, table, bootstrap=0)
    truth = np.cos(getattr(table["when"].dt, cycle)).std()
    assert_same(found.importance["when"].total, truth, rtol=0.05)
    assert "swings faster" in str(found)


def test_codes_inside_any_function_get_a_point_each():
    code, effect = random(0).integers(300, size=ROWS).astype(float), random(1).normal(size=301)
    code[::9] = np.nan

    def model(X):
        return effect[np.nan_to_num(X[:, 0], nan=300).astype(int)] + X[:, 1]

    table = np.c_[code, X[:, 0]]
    found = jaxpale.explain(model, table, bootstrap=0)
    assert_same(found.importance.total[0], (model(table) - X[:, 0]).std(), rtol=1e-3)
    assert abs(found.terms(table[:50]).remainder).max() < 1e-4


def test_a_forests_features_are_not_rough():
    from sklearn.ensemble import RandomForestRegressor

    forest = RandomForestRegressor(10, random_state=0).fit(X, X[:, 0] + random(5).normal(size=ROWS))
    found = jaxpale.effects(forest, X, paths=())
    assert max(len(found[name].grid) for name in found) <= 46


def test_pairs_have_standard_errors():
    def of_table(seed):
        table = random(seed).normal(size=(500, 3))
        found = jaxpale.interactions(
            lambda X: X[:, 0] * X[:, 1] * (1 + X[:, 2]),
            table,
            pairs=[(0, 1)],
            bootstrap=30,
            backend="host",
        )
        return found.pairs[0, 1], found.stderr[0, 1]

    size, stderr = np.array([of_table(seed) for seed in range(30)]).T
    assert 2 / 3 < stderr.mean() / size.std() < 3 / 2


@pytest.mark.slow
def test_pairs_of_adult_against_brute_force():
    gaps = real_tables.gaps(*adult(), rows=4_000, trees=60)
    for pair in "age : occupation", "marital-status : occupation":
        assert gaps[pair][0] == pytest.approx(gaps[pair][1], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("occupation", 0.12), ("native-country", 0.1)])
def test_main_effects_of_adult_against_brute_force(name, limit):
    X, y = adult()
    model, errors = boosted(X, y), []
    for rows in (X.sample(4_000, random_state=seed) for seed in range(10)):
        found = jaxpale.importance(model, rows, features=name, link="logit", paths=())
        errors.append(found.main[0] / real_tables.means(model, rows, [name]).std() - 1)
    assert np.sqrt(np.mean(np.square(errors))) < limit
