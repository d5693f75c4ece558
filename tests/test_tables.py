"""Input as people have it: odd columns, data frames, missing values and one-hot groups."""

import datetime
import decimal
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROWS, assert_same, mixed_table, table

import jaxpale

random = np.random.default_rng(0)
NOISE = random.normal(size=ROWS)
LEVEL = random.choice(4, ROWS, p=[0.7, 0.2, 0.07, 0.03])
NAMES = np.array(["low", "mid", "high", "top"])


def main_effects(model, X, **options):
    return jaxpale.effects(model, X, paths=(), **options)


def beside_noise(x):
    return np.column_stack([x, NOISE])


def doubled(X):
    return 2 * X[:, 0]


def by_name(frame):
    return (
        frame["g"].astype(object).map(dict(zip(NAMES, [0, 1, 4, 9], strict=True))).fillna(-1)
        + frame["z"]
    )


def test_a_constant_column_has_a_flat_curve():
    found = main_effects(doubled, beside_noise(np.full(ROWS, 3.0)))
    assert found.importance.main[0] == 0
    assert (found[0].grid.tolist(), found[0].values.tolist()) == ([3], [0])


@pytest.mark.parametrize(
    "x",
    [np.where(np.arange(ROWS) % 25, 1, NOISE), np.exp(2 * NOISE), (LEVEL == 1) * 1.0],
    ids=["96% one value", "log-normal", "0 or 1"],
)
def test_a_linear_model_is_exact_on_any_column(x):
    found = main_effects(doubled, beside_noise(x))
    assert_allclose(found.importance.main[0], 2 * x.std(), rtol=1e-5)
    assert_allclose(np.diff(found[0].values) / np.diff(found[0].grid), 2, rtol=1e-3)


def test_missing_numbers_are_counted_and_can_be_left_out():
    x = np.where(np.arange(ROWS) % 10, NOISE**2, np.nan)
    result = main_effects(
        lambda X: 2 * jnp.nan_to_num(X).sum(1), beside_noise(x), missing="ignore"
    ).importance
    assert_allclose(result.main, [2 * np.nanstd(x), 2 * NOISE.std()], rtol=1e-5)
    assert result.missing.tolist() == [40, 0]
    assert "Missing values: x0 (40)" in str(result)


def test_a_column_that_is_all_missing_has_no_importance():
    result = main_effects(lambda X: X[:, 1], beside_noise(np.full(ROWS, np.nan))).importance
    assert (result.main[0], result.missing[0]) == (0, ROWS)


def test_strings_unused_levels_and_unbalanced_levels():
    strings = pd.DataFrame({"g": pd.Series(NAMES[LEVEL], dtype=object), "z": NOISE})
    unused = strings.astype({"g": pd.CategoricalDtype(["absent", *NAMES])})
    curve, other = (main_effects(by_name, frame)["g"] for frame in (strings, unused))
    assert sorted(curve.grid) == sorted(NAMES)
    assert_array_equal(curve.grid, other.grid)
    assert_same(curve, other)
    assert curve.counts.tolist() == [(strings.g == name).sum() for name in curve.grid]
    assert abs(np.average(curve.values, weights=curve.counts)) < 1e-6
    effect = dict(zip(curve.grid, curve.values, strict=True))
    assert effect["top"] - effect["low"] == pytest.approx(9)


def test_a_declared_order_is_kept_with_missing_last():
    ordered = pd.Categorical.from_codes(np.where(NOISE > 1.5, -1, LEVEL), NAMES, ordered=True)
    frame = pd.DataFrame({"g": ordered, "z": NOISE, "h": NAMES[LEVEL[::-1]]})
    found = main_effects(by_name, frame)
    assert list(found["g"].grid) == [*NAMES, None]
    assert_allclose(np.diff(found["g"].values), [1, 3, 5, -10], rtol=1e-5)
    assert found.importance.missing[0] == (NOISE > 1.5).sum()

    declared = pl.DataFrame({"g": pl.Series(NAMES[LEVEL], dtype=pl.Enum(NAMES))})
    for X in (declared, pa.Table.from_pandas(frame[["g"]].dropna(), preserve_index=False)):
        assert jaxpale.prepare(X).layout.labels == (tuple(NAMES),)


def every_dtype():
    whole, gap = np.arange(ROWS) % 37, np.arange(ROWS) % 10 == 0
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(whole, "D")
    return pd.DataFrame(
        {
            "nullable": pd.Series(whole, dtype="Int64").mask(gap),
            "small": (whole * 7 - 128).astype(np.int8),
            "single": NOISE.astype(np.float32),
            "flag": whole > 9,
            "maybe": pd.Series(whole > 20, dtype="boolean").mask(gap),
            "text": pd.Series(NAMES[LEVEL]).mask(gap),
            "category": pd.Categorical(NAMES[LEVEL], [*NAMES, "absent"]),
            "when": pd.Series(days.tz_localize("Europe/Paris")).mask(gap),
            "day": days.date,
            "time": [datetime.time(hour % 24) for hour in whole],
            "wait": pd.to_timedelta(whole, "s"),
            "price": [decimal.Decimal(int(cents)) / 100 for cents in whole],
        }
    )


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_the_model_gets_its_own_kind_of_frame(library):
    frame = every_dtype().set_axis(["same"] * ROWS)
    arrow = pa.Table.from_pandas(frame, preserve_index=False)
    X = {"pandas": frame, "polars": pl.from_arrow(arrow), "pyarrow": arrow}[library]

    def columns(rows):
        if library == "pandas":
            rows = pa.Table.from_pandas(rows, preserve_index=False)
        return (rows.to_arrow() if library == "polars" else rows).to_pydict()

    def types(rows):
        return rows.dtypes.to_dict() if library == "pandas" else rows.schema

    occurring = {name: set(values) for name, values in columns(X).items()}

    def model(rows):
        assert type(rows) is type(X)
        assert types(rows) == types(X)
        seen = columns(rows)
        assert all(set(values) <= occurring[name] for name, values in seen.items())
        return [
            2.0 * day.toordinal() + small
            for day, small in zip(seen["day"], seen["small"], strict=True)
        ]

    found = main_effects(model, X)
    main = dict(zip(found.features, found.importance.main.tolist(), strict=True))
    spread = (np.arange(ROWS) % 37).std()
    assert main == pytest.approx(
        dict.fromkeys(main, 0) | {"day": 2 * spread, "small": 7 * spread}, rel=1e-5
    )
    assert [name for name in found if found[name].categorical] == [
        "flag",
        "maybe",
        "text",
        "category",
    ]
    assert found["when"].grid.dtype.kind == "M"
    assert type(found.to_frame()) is type(X)
    assert frame.equals(every_dtype().set_axis(["same"] * ROWS))


def test_a_blank_last_line_read_by_polars_is_no_row():
    X = pl.read_csv(b"a,b\n1, 2\n3,\n5, 8\n\n")
    data = jaxpale.prepare(X, sample_weight=np.ones(len(X)))
    assert (data.layout.rows, data.bins.missing.tolist()) == (3, [0, 1])
    assert data.layout.labels == (None, None)
    gaps = pl.DataFrame({"a": [None, 1, 2, None], "b": [1, None, 2, None]})
    assert jaxpale.prepare(gaps).layout.rows == 4


@pytest.mark.parametrize("read", [pl.read_csv, pd.read_csv])
def test_a_blank_line_between_rows_is_dropped(read):
    X = read(io.BytesIO(b"a,b\n1,2\n,\n3,\n5,8\n,\n"))
    assert jaxpale.prepare(X).layout.rows == 3
    assert jaxpale.prepare(X, missing="level").layout.rows == 5


def test_labels_that_are_not_strings():
    frame = pd.DataFrame({("a", 1): NOISE, 7: NOISE[::-1]}, index=np.arange(ROWS)[::-1])
    found = main_effects(lambda rows: 2 * rows[7], frame)
    assert found.features == (("a", 1), 7)
    assert_allclose(found.importance.main, [0, 2 * NOISE.std()], rtol=1e-5)
    assert found[7].feature == found[1].feature == 7


def test_an_object_array_and_digits_as_strings():
    X = np.array([NOISE, LEVEL.astype(str)], object).T
    X[:, 0] = NOISE
    found = main_effects(lambda X: X[:, 0] + (X[:, 1] == "1"), X)
    assert_allclose(found.importance.main, [NOISE.std(), (LEVEL == 1).std()], rtol=1e-5)
    assert found[1].categorical


def test_arrays_are_neither_changed_nor_followed():
    X = beside_noise(NOISE**2)
    before, data = X.copy(), jaxpale.prepare(X)
    X.flags.writeable = False

    def careless(rows):
        result = 2 * np.array(rows)[:, 0]
        rows[:] = 0
        return result

    expected = main_effects(careless, X).importance
    assert_array_equal(X, before)
    X.flags.writeable = True
    X[:] = 0
    assert_same(main_effects(careless, pickle.loads(pickle.dumps(data))).importance, expected)
    assert_same(main_effects(doubled, data).importance, expected)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_large_values_are_not_rounded(dtype):
    x = (1_700_000_000 + np.arange(ROWS) % 50).astype(dtype)
    X = np.column_stack([x, x[::-1]]) * (1 if dtype is np.float64 else 10**6)

    def model(X):  # JAX can trace this, but would round it
        assert not isinstance(X, np.ndarray) or X.dtype == dtype
        return 2.0 * X[:, 0]

    found = main_effects(model, X)
    assert found.importance.backend == "host"
    assert_allclose(found.importance.main[0], 2 * (X[:, 0] - X[0, 0]).std(), rtol=1e-5)
    assert set(found[0].grid) <= set(X[:, 0])


def test_a_large_column_is_not_rounded_when_it_is_not_explained():
    X = np.column_stack([1.7e9 + np.arange(ROWS) % 3, NOISE])
    one, both = (
        main_effects(lambda X: (X[:, 0] - 1.7e9) * X[:, 1], X, features=f) for f in ([1], None)
    )
    assert_allclose(one.importance.main[0], both.importance.main[1], rtol=1e-5)
    assert one.importance.main[0] == pytest.approx(NOISE.std(), rel=0.2)


def test_products_of_64_bit_integers_do_not_overflow():
    X = np.column_stack([LEVEL * 100_000, np.full(ROWS, 100_000)])
    result = main_effects(lambda X: X[:, 0] * X[:, 1], X).importance
    assert_allclose(result.main, [1e10 * LEVEL.std(), 0], rtol=1e-5)


def test_a_jax_model_gets_one_float_array_from_a_frame():
    frame = pd.DataFrame({"g": pd.Categorical(LEVEL * 10), "flag": NOISE > 0})
    result = main_effects(lambda X: jnp.sum(X, axis=1), frame).importance
    assert result.backend == "jax"
    assert_allclose(result.main, [10 * LEVEL.std(), (NOISE > 0).std()], rtol=1e-5)


def test_a_jax_model_keeps_an_integer_array():
    embedding = jnp.array([0.0, 1, 4, 9])
    X = np.column_stack([LEVEL, LEVEL[::-1]])
    result = main_effects(lambda X: embedding[X[:, 0]], X).importance
    assert_allclose(result.main, [embedding[LEVEL].std(), 0], rtol=1e-5)


@pytest.mark.parametrize("backend", ["jax", "host"])
def test_a_one_hot_group_is_one_categorical_feature(backend):
    X = mixed_table()

    def spread(X):  # level 0 is all zeros
        return jnp.column_stack([X[:, :2], jax.nn.one_hot(X[:, 2].astype(int), 4)[:, 1:]])

    def model(Z):
        return Z[:, 0] * Z[:, 2] + jnp.sin(Z[:, 1]) * (Z[:, 3] - 2 * Z[:, 4]) + Z[:, 4]

    grouped = jaxpale.importance(model, spread(X), one_hot={"colour": [2, 3, 4]}, backend=backend)
    assert grouped.features == ("x0", "x1", "colour")
    assert_same(grouped, jaxpale.importance(lambda X: model(spread(X)), X, categorical=[2]))


def test_an_identifier_is_passed_through():
    frame = pd.DataFrame(
        {"z": np.r_[NOISE, NOISE, NOISE], "id": [f"row {i}" for i in range(3 * ROWS)]}
    )
    result = jaxpale.importance(
        lambda rows: rows.z * rows.id.str.startswith("row"), frame, features="z", paths=()
    )
    assert_allclose(result.main, NOISE.std(), rtol=1e-5)


def test_one_column_needs_no_tree():
    X = table()[:, :1]
    result = jaxpale.importance(lambda X: X[:, 0] ** 2, X, paths="connected")
    assert_allclose(result.connected, result.main, rtol=1e-5)
