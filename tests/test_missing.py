"""Missing numbers as a value of their own, and the order of rare levels."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import ROWS, assert_same, table

import jaxpale


def with_gaps(share=0.3):
    X = table()
    X[np.random.default_rng(1).permutation(ROWS)[: int(share * ROWS)], 0] = np.nan
    return X


def own_effect(X):
    return jnp.where(jnp.isnan(X[:, 0]), 5, 2 * jnp.nan_to_num(X[:, 0]))


def additive(X):
    return own_effect(X) + X[:, 1]


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
@pytest.mark.parametrize("mode", ["difference", "gradient"])
def test_an_additive_effect_gets_its_deviation_over_all_rows(engine, share, mode):
    X = with_gaps(share)
    found = jaxpale.importance(additive, X, local_effects=mode, groups={"g": [0], "both": [0, 1]})
    own = [found.main[0], found.quantile[0], found.connected[0], found.guided[0], found.groups["g"]]
    assert_allclose(own, own_effect(X).std(), rtol=1e-4)
    assert_allclose(found.groups["both"], additive(X).std(), rtol=1e-4)
    assert found.missing[0] == share * ROWS


@pytest.mark.parametrize("within_bin", ["linear", "step", "midpoint"])
def test_a_model_that_sees_only_the_gap(within_bin):
    X = with_gaps()
    X[:, 2] = np.where(np.isnan(X[:, 0]), np.nan, 7)  # constant, where it has a value

    def model(X):
        return 10 * jnp.isnan(X[:, 0]) + X[:, 1] + jnp.isnan(X[:, 2])

    found = jaxpale.importance(model, X, features=[0, 2], within_bin=within_bin)
    assert_allclose(found.total, 0.21**0.5 * np.array([10, 1]), rtol=1e-5)
    assert jaxpale.importance(model, X, features=[0], missing="ignore").total[0] == 0


def test_a_column_with_no_value_at_all_has_no_effect():
    found = jaxpale.effects(additive, with_gaps(1))
    assert found.importance.total[0] == 0
    assert found[0].missing_effect is None


def test_the_curve_has_a_point_for_missing_values(engine, tmp_path):
    X, weight = with_gaps(), np.arange(ROWS) % 3
    found = jaxpale.effects(additive, X, sample_weight=weight, bootstrap=20)
    curve, mean = found["x0"], np.average(own_effect(X), weights=weight)
    assert_allclose(curve.values, 2 * curve.grid - mean, atol=1e-4)
    assert_allclose(curve.missing_effect, 5 - mean, atol=1e-4)
    assert curve.counts.sum() == weight[~np.isnan(X[:, 0])].sum()
    assert found["x1"].missing_effect is None
    assert jaxpale.effects(additive, X, missing="ignore")["x0"].missing_effect is None

    last = curve.to_frame().iloc[-1]
    assert np.isnan(last["grid"])
    assert (last["effect"], last["count"]) == (
        curve.missing_effect,
        weight[np.isnan(X[:, 0])].sum(),
    )
    assert last["stderr"] > 0
    found.save(tmp_path / "effects.json")
    assert jaxpale.load(tmp_path / "effects.json")["x0"].missing_effect == curve.missing_effect

    (point,) = (line for line in curve.plot().lines if line.get_gid() == "missing")
    assert point.get_xdata()[0] > curve.grid[-1]
    assert point.get_ydata()[0] == curve.missing_effect
    pyplot.close("all")


def test_a_traced_table_and_a_mesh_have_the_same_spur():
    X, mesh = with_gaps(), jax.make_mesh((4,), ("rows",))

    def explain(X, **options):
        return jaxpale.effects(lambda X: own_effect(X) * X[:, 1], X, paths="guided", **options)

    expected = explain(X)
    for found in jax.jit(explain)(X), explain(X, mesh=mesh):
        assert_same(found.importance, expected.importance)
        assert_same(found[0].missing_effect, expected[0].missing_effect)


def test_groups_count_the_gaps():
    rows = np.random.default_rng(0).normal(size=(2000, 2))
    rows[:1000, 0] = rows[700:1200, 1] = np.nan
    groups = {"one": [0], "both": [0, 1]}
    result = jaxpale.importance(lambda X: np.nan_to_num(X).sum(1), rows, groups=groups)
    assert_allclose(result.groups["one"], result.main[0], rtol=1e-5)
    assert_allclose(result.groups["both"], np.nan_to_num(rows).sum(1).std(), rtol=1e-5)


def test_second_order_sums_count_the_gaps():
    X = with_gaps()
    found = jaxpale.interactions(additive, X)
    assert_allclose([found.r2, found.second_order[0]], [1, own_effect(X).std()], rtol=1e-4)


def test_a_region_in_which_only_the_gap_matters():
    X = with_gaps()
    found = jaxpale.regions(lambda X: jnp.isnan(X[:, 0]) * (X[:, 2] > 0), X, features=0)[0]
    without, where_it_acts = found
    gaps = np.isnan(X[where_it_acts.contains(X), 0])
    assert_allclose([without.main, where_it_acts.main], [0, gaps.std()], atol=1e-6)
    assert_allclose(where_it_acts.curve.missing_effect, 1 - gaps.mean(), rtol=1e-5)


def test_a_region_takes_the_whole_tables_step_where_it_has_no_rows():
    x = np.r_[np.linspace(0, 10, 400), np.tile([0, 0, 0, 5.01, 10], 20)]
    X = np.column_stack([x, np.arange(500) >= 400])
    for region in jaxpale.regions(lambda X: 0.8 * (X[:, 0] > 5), X, features=0, by=1, bins=400)[0]:
        assert_allclose(region.main, 0.8 * (x[region.contains(X)] > 5).std(), rtol=0.01)
        assert np.ptp(region.curve.values) == pytest.approx(0.8)


@pytest.mark.parametrize(
    "read", [pd.read_csv, pl.read_csv, lambda file: pa.table(pd.read_csv(file))]
)
def test_bare_separators_at_the_end_of_a_file_are_no_rows(read):
    X = read(io.StringIO("a,b\n1,1\n2,\n4,3\n,\n,\n"))
    found = jaxpale.importance(lambda X: np.nan_to_num(np.asarray(X["a"], float), nan=99), X)
    assert found.missing.tolist() == [0, 1]
    assert_allclose(found.main[0], np.std([1, 2, 4]), rtol=1e-6)


def order_of_levels(X, **options):
    found = jaxpale.effects(lambda X: X[:, 1], X, features=0, categorical=0, paths=(), **options)
    return found[0].grid.tolist()


def test_three_rows_of_a_rare_level_do_not_reorder_the_common_ones():
    def keeps_the_order(seed, **options):
        random = np.random.default_rng(seed)
        code, X = random.integers(5, size=3_000), random.normal(size=(3_000, 12))
        X[:, 0], X[:, 1] = np.array([2, 0, 4, 1, 3])[code], X[:, 1] + 0.4 * code
        before = order_of_levels(X, **options)
        X[:3, 0] = 9
        after = [level for level in order_of_levels(X, **options) if level != 9]
        return before in (after, after[::-1])

    # Two neighbours that nearly tie may swap whenever a row changes.
    assert sum(map(keeps_the_order, range(20))) >= 17
    assert sum(keeps_the_order(seed, level_rule="paper") for seed in range(20)) <= 10
