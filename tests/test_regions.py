"""Regions: known answers, the user's subgroups, and rules that mean what they say."""

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from support import Counted, curved, data_file, mixed_table, never, table

import jaxpale
from jaxpale._regions.wording import threshold

N = 10_000


def uniform(rows=N, columns=4):
    return np.random.default_rng(0).random((rows, columns))


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("skewed", [False, True])
def test_a_threshold_is_found_exactly(skewed, unit):
    X = uniform()
    X[:, 1] = np.random.default_rng(1).lognormal(sigma=2, size=N) if skewed else X[:, 1]
    found = jaxpale.regions(lambda X: unit * X[:, 0] * jnp.sign(X[:, 1] - 0.37), X, features=0)[0]
    assert len(found) == 2
    ((name, operator, value),) = found[0].conditions
    assert (name, operator) == ("x1", "<=")
    assert abs(value - 0.37) < 0.005
    assert_array_equal(found[0].contains(X), X[:, 1] <= 0.37)
    assert found.explained > 0.95
    assert_allclose(found[1].main, unit * X[X[:, 1] > 0.37, 0].std(), rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_an_effect_in_one_corner_gives_exactly_its_rows(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.random((4_000, 3)), columns=["x0", "x1", "x2"])
    frame["g"] = random.choice(list("abcd"), 4_000)

    def present(t):
        return (t.x1 > 0.5) & t.g.isin(["a", "c"])

    found = jaxpale.regions(lambda t: t.x0 * present(t), frame, features="x0")["x0"]
    active = max(found, key=lambda region: region.main)
    assert_array_equal(active.contains(frame), present(frame))
    assert_array_equal(sum(region.contains(frame).astype(int) for region in found), 1)
    assert "g in {a, c}" in active.rule


def additive(X):
    return np.sin(4 * X[:, 0]) + X[:, 1] ** 2 + X[:, 2]


def test_two_splits_on_one_category_make_one_condition():
    frame = pd.DataFrame({"x": table()[:, 0], "g": list("abcdefgh") * 50})
    slope = dict(zip("abcdefgh", [0, 0, 4, 4, 10, 10, 14, 14], strict=True))
    found = jaxpale.regions(lambda t: t.x * t.g.map(slope), frame, features="x")["x"]
    assert [len(region.conditions) for region in found] == [1] * 4
    levels = sorted("".join(frame.g[region.contains(frame)].unique()) for region in found)
    assert levels == ["ab", "cd", "ef", "gh"]


@pytest.mark.parametrize("rows", [200, N])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_additive_function_has_no_split(rows, dtype):
    found = jaxpale.regions(additive, uniform(rows).astype(dtype))
    for feature in found:
        assert [(r.rule, r.share, r.conditions) for r in found[feature]] == [("all rows", 1, ())]
        assert found[feature].explained == 0


@pytest.mark.parametrize("rows", [1_000, 4_000])
@pytest.mark.parametrize(
    "model",
    [RandomForestRegressor(50, random_state=0), HistGradientBoostingRegressor()],
    ids=["forest", "boosted"],
)
def test_trees_fitted_to_an_additive_function_have_no_split(model, rows):
    X = uniform(rows, 5)
    found = jaxpale.regions(
        model.fit(X, additive(X) + np.random.default_rng(1).normal(0, 0.3, rows)), X
    )
    assert [len(found[feature]) for feature in found] == [1] * 5


def test_a_correlated_column_is_not_taken_for_the_partner():
    X = np.random.default_rng(0).normal(size=(N, 3))
    X[:, 1] = X[:, 0] + 0.2 * X[:, 1]
    found = jaxpale.regions(lambda X: X[:, 0] ** 2 + X[:, 0] * (X[:, 2] > 0), X, features=0)[0]
    assert {name for region in found for name, *_ in region.conditions} == {"x2"}


def test_hour_splits_on_workingday():
    X, y = examples.load_bike(data_file("bike_hour.csv"))
    found = jaxpale.regions(examples.bike_network(X, y, steps=300), X, features="hour")["hour"]
    assert {region.conditions[0] for region in found} == {
        ("workingday", "<=", 0),
        ("workingday", ">", 0),
    }
    assert found.explained > 0.8


def test_it_costs_no_more_rows_than_effects(engine):
    searched, plain = Counted(curved), Counted(curved)
    jaxpale.regions(searched, table())
    jaxpale.effects(plain, table(), paths=())
    assert 0 < searched.rows <= plain.rows


def test_subgroups_equal_the_effects_of_their_rows():
    X = np.round(mixed_table())
    X[:, 0] = np.arange(400) % 5
    found = jaxpale.regions(curved, X, by="x2", categorical=2, features=0)[0]
    assert [region.rule for region in found] == [f"x2 is {level}" for level in range(4)]
    for region in found:
        alone = jaxpale.effects(curved, X[region.contains(X)], paths=(), features=0)
        assert_allclose(region.curve.values, alone[0].values, atol=1e-4)
        assert_allclose(region.main, alone.importance.main[0], rtol=1e-5)
    assert [r.share for r in jaxpale.regions(curved, table(), by=1)[0]] == [0.25] * 4


def test_weights_count_as_repeated_rows():
    X, weight = uniform(1_000), np.random.default_rng(1).integers(0, 3, 1_000)

    def search(X, **options):
        return jaxpale.regions(
            lambda X: X[:, 0] * (X[:, 1] > 0.6), X, features=0, bins=10, **options
        )[0]

    for one, other in zip(
        search(X, sample_weight=weight), search(X.repeat(weight, axis=0)), strict=True
    ):
        assert one.conditions == other.conditions
        assert_allclose([one.share, one.main], [other.share, other.main], rtol=1e-5)


@pytest.mark.parametrize("filler", [0, 1])
def test_missing_values_go_to_the_side_that_the_rule_says(filler):
    X = uniform(2_000)
    X[::5, 1] = np.nan
    found = jaxpale.regions(
        lambda X: X[:, 0] * (np.nan_to_num(X[:, 1], nan=filler) > 0.5), X, features=0
    )[0]
    assert ["or missing" in region.rule for region in found] == [not filler, bool(filler)]
    assert_array_equal(found[1].contains(X), np.nan_to_num(X[:, 1], nan=filler) > 0.5)


def test_rules_speak_in_display_units_and_conditions_in_those_of_x():
    X = uniform(2_000)
    batch = {"numbers": X[:, :2], "hot": np.eye(3)[(3 * X[:, 2]).astype(int)]}

    def model(b):
        return jnp.stack(
            [b["numbers"][:, 0] * (b["numbers"][:, 1] > 0.25), b["numbers"][:, 0] * b["hot"][:, 1]],
            1,
        )

    options = {
        "one_hot": {"colour": "hot"},
        "display": {"numbers[1]": 100 - 40 * X[:, 1]},
        "features": "numbers[0]",
    }
    first, second = (
        jaxpale.regions(model, batch, output=output, **options)["numbers[0]"] for output in (0, 1)
    )
    assert (first[0].rule, first[0].conditions) == (
        "numbers[1] > 90",
        (("numbers[1]", "<=", 0.25),),
    )
    assert_array_equal(max(second, key=lambda r: r.main).contains(batch), batch["hot"][:, 1])
    together = jaxpale.regions(model, batch, **options)
    assert len(together["numbers[0]"]) == 4
    assert together.to_frame().shape == (8, 6)


def test_times_as_the_feature_and_as_the_partner():
    X = uniform(1_000)
    frame = pd.DataFrame(
        {
            "x": X[:, 0],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta((60 * X[:, 1]).round(), "D"),
        }
    )
    found = jaxpale.regions(lambda t: t.x * (t.day.dt.month > 1), frame)
    assert found["x"][0].rule == "day <= 2024-01-31"
    assert_array_equal(found["x"][0].contains(frame[["day"]]), frame.day.dt.month == 1)
    assert found["day"][0].conditions[0][0] == "x"
    with pytest.raises(ValueError, match="has no column 'day'"):
        found["x"][0].contains(frame[["x"]])


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (0.36995, 0.37004, 0.37),
        (-3.0, 7.0, 0),
        (-0.52, -0.49, -0.5),
        (1234.0, 1500.0, 1300),
        (0.1, 0.100001, 0.1),
        (17, 18, 17),
    ],
)
@pytest.mark.parametrize("size", [4, 8])
def test_thresholds_have_the_fewest_digits(low, high, expected, size):
    ends = np.array([low, high], f"{'i' if isinstance(low, int) else 'f'}{size}")
    assert threshold(*ends) == expected
    assert (ends <= expected).tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "x9"}, "by: there is no column 'x9'"),
        ({"by": 1, "categorical": 1, "features": 0}, "by=1 has 400 levels, over the limit of 50"),
        ({"max_depth": 5}, "max_depth=5 is over the limit of 4"),
        ({"min_share": 0}, r"min_share=0 is not in \(0, 0.5\]"),
        ({"min_share": 0.6}, "min_share=0.6"),
        ({"min_gain": -1}, "min_gain=-1"),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpale.regions(never, table(), **options)


def test_it_is_eager_only():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda X: jaxpale.regions(curved, X))(table())
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.grad(lambda s: jaxpale.regions(lambda X: s * curved(X), table())[0][0].main)(1.0)


def test_each_side_of_a_column_of_two_levels_is_named():
    X = np.column_stack([table()[:, 0], table()[:, 1] > 0])
    found = jaxpale.regions(lambda X: X[:, 0] * X[:, 1], X, features=0, categorical=[1])[0]
    assert sorted(region.rule for region in found) == ["x1 is 0", "x1 is 1"]
    assert (sum(region.contains(X) for region in found) == 1).all()


@pytest.mark.parametrize("kind", ["numbers", "text", "units", "dates", "levels"])
def test_contains_takes_any_few_rows(kind):
    step = np.random.default_rng(0).integers(30, size=400)
    values = {
        "numbers": np.arange(30.0),
        "text": np.arange(30).astype(str),
        "units": [f"{k} kg" for k in range(30)],
        "dates": pd.date_range("2024", periods=30).astype(str),
        "levels": pd.Categorical(np.arange(30) > 9),
    }[kind]
    frame, high = pd.DataFrame({"a": table()[:, 0], "v": pd.Index(values)[step]}), values[10:]
    found = jaxpale.regions(lambda t: t.a * t.v.isin(high), frame, features="a")["a"]
    assert len(found) == 2
    for region in found:
        mask = region.contains(frame)
        assert_array_equal(mask, (step > 9) == (region.main > 0))
        for rows in 0, 1, 5:
            assert_array_equal(region.contains(frame[:rows]), mask[:rows])
    if kind != "levels":
        assert sum(region.contains(frame[:1].assign(v=None)) for region in found) == 1
    with pytest.raises(TypeError, match=r"by is a Series\. Name one column"):
        jaxpale.regions(never, frame, by=frame.a > 0)


def test_a_rule_mentions_missing_values_only_if_the_region_has_them():
    rows = np.random.default_rng(0).random((3000, 2))
    rows[:300, 1] = np.nan

    def model(rows):
        return (
            np.asarray(rows)[:, 0] * 4.0 ** np.digitize(np.asarray(rows)[:, 1], [0.3, 0.6]) ** 0.5
        )

    regions = jaxpale.regions(model, rows, features=0)[0]
    assert len(regions) > 2
    for region in regions:
        assert ("missing" in region.rule) == region.contains(rows)[0], region.rule


@pytest.mark.parametrize("ordered", [False, True])
def test_a_region_that_lacks_some_levels(ordered):
    random, price = np.random.default_rng(0), np.random.default_rng(1).normal(size=10)
    sold = {"a": [0, 1, 2, 3, 9], "b": [2, 3, 4, 5, 6], "c": [0, 5, 6, 7, 8], "d": [1, 4, 7, 8, 9]}
    shop = random.choice(list(sold), 3000)
    item = np.array([random.choice(sold[own]) for own in shop])
    frame = pd.DataFrame({"item": pd.Categorical(item, ordered=ordered), "shop": shop})
    found = jaxpale.regions(lambda d: price[np.asarray(d.item)], frame, features="item", by="shop")
    for region in found["item"]:
        assert region.main == pytest.approx(price[item[region.contains(frame)]].std(), rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_regions_curve_does_not_run_away_where_it_has_no_rows(sign):
    common = np.r_[np.zeros(1600), np.random.default_rng(0).uniform(0, 10_000, 400).round()]
    gain = np.r_[common, np.zeros(190), [5001.0] * 5, [10_000.0] * 5]
    frame = pd.DataFrame({"gain": sign * gain, "rare": np.arange(2200) >= 2000})

    def model(frame):
        return 0.1 + 0.8 * (sign * np.asarray(frame.gain) > 5000)

    for region in jaxpale.regions(model, frame, features="gain", by="rare")["gain"]:
        assert region.main == pytest.approx(model(frame[region.contains(frame)]).std(), rel=0.25)
        assert np.ptp(region.curve.values) <= 1
