"""Thin bins, panels and repeated rows: where real rows alone cannot carry a curve."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import adult, assert_same, boosted, compiled, data_file, normal

import jaxpale
from bench import real_truth


def imputed(seed, copies=False):
    """Four rows hold the mean of whole years, and so are the only members of the bin below it."""
    random = np.random.default_rng(seed)
    X = np.c_[random.integers(6, 18, 2_000), random.lognormal(size=2_000)]
    X[:4, 0] = 11.4
    X[:4, 1] = 25 if copies else X[:4, 1]
    return X.astype("f4")


def step(X):
    return (X[:, 0] > 11.2) * X[:, 1]


@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_rows_with_a_value_of_their_own_do_not_set_the_step(seed, copies):
    X = imputed(seed, copies)
    found = jaxpale.importance(step, X, features=0, paths="guided")
    assert found.main[0] == pytest.approx((X[:, 0] > 11.2).std() * X[:, 1].mean(), rel=0.25)
    assert found.total[0] < 1.3 * (X[:, 0] > 11.2).std() * np.sqrt((X[:, 1] ** 2).mean())


@pytest.mark.parametrize("paths", [(), "quantile", "connected"])
def test_the_main_importance_does_not_depend_on_the_paths(paths):
    for X, model in (imputed(0), step), (panel(30, 0), of_stores):
        mains = (jaxpale.importance(model, X, paths=rules).main for rules in (paths, "guided"))
        assert_allclose(*mains, rtol=1e-6)


def test_an_additive_feature_with_thin_bins_stays_exact():
    X = imputed(0, copies=True)
    found = jaxpale.importance(lambda X: (X[:, 0] > 11.2) + X[:, 1], X, features=0)
    assert_allclose([found.main[0], found.total[0]], (X[:, 0] > 11.2).std(), rtol=1e-4)


def panel(stores, seed, weeks=52):
    fixed = np.repeat(normal(stores, 2, seed=seed), weeks, axis=0)
    return np.c_[fixed, normal(len(fixed), 2, seed=seed + 100)[:, 0]].astype("f4")


def of_stores(X):
    return X[:, 0] * X[:, 1] + X[:, 2]


@pytest.mark.parametrize(("stores", "weeks"), [(20, 52), (50, 52), (100, 8)])
def test_panels_and_repeated_rows_keep_their_totals(stores, weeks, unchecked_shapes):
    ratios = []
    for seed in range(6):
        X, options = panel(stores, seed, weeks), {"features": 0, "backend": "host"}
        truth = X[:, 0].std() * np.sqrt((X[:, 1] ** 2).mean())
        clusters = {"bootstrap": 2, "clusters": np.arange(len(X)) // weeks}
        found = [
            jaxpale.importance(of_stores, X, paths="guided", **options),
            jaxpale.importance(of_stores, X, paths="guided", **options, **clusters),
            jaxpale.group_importance(of_stores, X, **options),
        ]
        ratios.append([result.total[0] / truth for result in found])
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.15)


def test_real_dependence_on_the_hour_is_not_taken_for_copies():
    hour = np.random.default_rng(0).integers(24, size=4_000)
    X = np.c_[hour, normal(4_000, 2)[:, 0] / 4 - np.cos(hour * np.pi / 12)]

    def wild_off_the_data(X):
        gap = abs(X[:, 1] + np.cos(X[:, 0] * np.pi / 12))
        return X[:, 0] / 7 + 20 * np.maximum(gap - 1.3, 0) ** 2

    for call in jaxpale.importance, jaxpale.group_importance:
        found = call(wild_off_the_data, X, features=0)
        assert found.total[0] == pytest.approx(hour.std() / 7, rel=0.05)


@pytest.mark.parametrize("table", [imputed(0)[:1_500], panel(30, 0, 20)], ids=["thin", "panel"])
def test_every_way_to_run_carries_the_curve_alike(table):
    def totals(scale, X, **options):
        def model(X):
            return scale * jnp.tanh(X[:, 0] / 4 - 2) * X[:, 1]

        found = jaxpale.importance(model, X, paths="guided", features=0, **options)
        return jnp.stack([found.main[0], found.total[0]])

    data, expected = jaxpale.prepare(table), totals(1.0, table)
    assert_same(compiled(totals, 1.0, data, mesh=jax.make_mesh((4,), ("rows",))), expected, 2e-3)
    assert_same(jax.jit(totals)(1.0, table), expected, 2e-3)
    # Both are proportional to the scale.
    assert_same(jax.jit(jax.grad(lambda s: totals(s, data).sum()))(1.0), expected.sum(), 2e-3)


@pytest.mark.parametrize("levels", [2, 3, 6])
@pytest.mark.parametrize("group", [["weight"], ["weight", "other"]], ids=["alone", "in a pair"])
def test_a_text_column_follows_a_group(levels, group):
    random = np.random.default_rng(0)
    kind, names = random.integers(levels, size=3_000), random.permutation(list("uvwxyz"))[:levels]
    X = pd.DataFrame(normal(3_000, 2), columns=["weight", "other"]).assign(species=names[kind])
    X["weight"] = 3 * kind + 0.7 * X.weight

    def wild_off_the_data(X):
        gap = abs(X.weight - X.species.map({name: 3 * k for k, name in enumerate(names)}))
        return X.weight + X.other + 2 * np.maximum(gap - 2.5, 0) ** 2

    found = jaxpale.group_importance(wild_off_the_data, X, {"group": group})
    assert found.total[0] == pytest.approx(X[group].sum(axis=1).std(), rel=0.2)


def test_levels_follow_a_journey_alike_under_jit():
    X = normal(600, 3).astype("f4")
    X[:, 2] = np.array([2, 0, 1])[np.digitize(X[:, 0] + X[:, 2] / 3, [-0.5, 0.5])]
    data, groups = jaxpale.prepare(X, categorical=[2]), {"one": [0], "two": [0, 1]}

    def totals(scale, data):
        def model(X):
            return scale * X[:, 0] * (X[:, 1] + X[:, 2])

        return jaxpale.group_importance(model, data, groups, journeys=256).total

    assert_allclose(jax.jit(totals)(1.0, data), totals(1.0, data), rtol=5e-3)


def with_correlated_levels(seed):
    random, (slope, centre) = np.random.default_rng(seed), normal(30, 2, seed=99).T
    level = random.integers(30, size=1_500)
    X = np.c_[level, centre[level] + 0.3 * random.normal(size=1_500)]
    options = {"features": 0, "categorical": [0], "paths": "guided", "bootstrap": 50}
    return jaxpale.importance(lambda X: slope[np.int_(X[:, 0])] * X[:, 1], X, **options)[0]


def with_a_stray_level(seed):
    X = normal(3_000, 2, seed=seed)
    X[:, 0] = np.r_[3, np.digitize(X[1:, 0], [-0.5, 0.5])]
    options = {"features": 0, "categorical": [0], "key": seed, "backend": "host"}
    return jaxpale.group_importance(lambda X: (X[:, 0] == 1) * X[:, 1], X, **options)[0]


def with_a_rare_flag(seed):
    X = normal(3_000, 2, seed=seed)
    X[:, 0] = X[:, 0] > 2.33
    options = {"features": 0, "key": seed, "backend": "host"}
    return jaxpale.group_importance(lambda X: 10 * X[:, 0] + X[:, 1], X, **options)[0]


@pytest.mark.parametrize("find", [with_correlated_levels, with_a_stray_level, with_a_rare_flag])
def test_the_stated_error_is_near_the_spread_over_fresh_samples(find, unchecked_shapes):
    totals, errors = np.array([(one.total, one.stderr) for one in map(find, range(20))]).T
    assert 0.5 < errors.mean() / totals.std(ddof=1) < 2


@pytest.mark.slow
def test_a_column_of_adult_has_one_total():
    X, y = adult()
    model, names = boosted(X, y, 100), ["age", "capital-gain", "capital-loss"]
    totals = [
        jaxpale.importance(model, X, features=names).total,
        jaxpale.explain(model, X, features=names, pairs=0, bootstrap=0).importance.total,
        jaxpale.group_importance(model, X, features=names).total,
    ]
    assert (np.max(totals, axis=0) < 1.15 * np.min(totals, axis=0)).all()


@pytest.mark.slow
def test_boosted_trees_on_real_tables(unchecked_shapes):
    cases = real_truth.cases(pd.read_csv(data_file("bike_hour.csv")), *adult())["boosted trees"]
    found = [real_truth.errors(case) for case in cases.values()]
    for rows, limit in zip(real_truth.LENGTHS, (0.09, 0.06), strict=True):
        assert (np.mean([case[rows].error for case in found], axis=0) < limit).all()
        assert (np.mean([case[rows].coverage for case in found], axis=0) >= 0.85).all()
    assert max(case[12_000].error[1] for case in found) < 0.2
