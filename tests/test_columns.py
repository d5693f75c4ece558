"""A column with a natural order keeps it, and an ordinary table is not refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support import ROWS, never, table

import jaxpale
from jaxpale._data.text import Reading, read_strings

X = table().astype(float)
STEP = np.random.default_rng(0).integers(30, size=ROWS)
DAYS = pd.Timestamp("2023-12-20") + pd.to_timedelta(np.arange(30), "D")
ORDERED = {
    "whole numbers": [str(5 * k) for k in range(30)],
    "decimals": [f"{k / 7 - 2:.2f}" for k in range(30)],
    "leading zeros": [f"{7 * k:04}" for k in range(30)],
    "dates": DAYS.strftime("%Y-%m-%d"),
    "named months": DAYS.strftime("%d %b %Y"),
    "named months first": DAYS.strftime("%B %d, %Y"),
    "times with zones": DAYS.strftime("%Y-%m-%dT%H:%M:%S+02:00"),
    "months": pd.period_range("2023-01", periods=30, freq="M").astype(str),
    "quarters": pd.period_range("2020-01", periods=30, freq="Q").astype(str),
    "quarters first": pd.period_range("2020-01", periods=30, freq="Q").strftime("Q%q %Y"),
    "clock times": [f"{k // 2}:{30 * (k % 2):02}" for k in range(30)],
    "periods": pd.period_range("2023-01", periods=30, freq="M"),
    "intervals": pd.interval_range(-10, 20),
    "intervals as text": pd.interval_range(-10, 20).astype(str),
    "intervals of dates as text": pd.interval_range(DAYS[0], periods=30).astype(str),
    "bands": ["<5", *(f"{5 * k}-{5 * k + 4}" for k in range(1, 29)), "145+"],
    "bands in words": [
        "Under $1,000",
        *(f"${1000 * k:,} to ${1000 * k + 999:,}" for k in range(1, 29)),
        "$29,000 or more",
    ],
    "bands with a unit": ["< 1 year", "1 year", *(f"{k} years" for k in range(2, 29)), "29+ years"],
    "numbers with a unit": [f"{k / 2} kg" for k in range(30)],
    "long codes": [str(10**24 + k) for k in range(30)],
    "a date for never": ["0001-01-01T00:00+05:00", *DAYS[1:].strftime("%Y-%m-%dT%H:%MZ")],
    "bytes": [b"%d" % (5 * k) for k in range(30)],
    "twelve-hour times": pd.date_range("2024", periods=30, freq="45min").strftime("%I:%M %p"),
    "durations": [str(pd.Timedelta(hours=11 * k - 40)) for k in range(30)],
    "zoned categories": pd.CategoricalIndex(DAYS.tz_localize("Asia/Tokyo"), ordered=True),
}
AMBIGUOUS = {
    "decimal commas": [f"{k},5" for k in range(30)],
    "thousands": [f"{500 * k:,}" for k in range(30)],
    "thousands points": [f"{100 * k:,}".replace(",", ".") for k in range(30)],
    "day first": DAYS.strftime("%d/%m/%Y"),
    "short years": DAYS.strftime("%d-%b-%y"),
    "percentages": [f"{k}%" for k in range(30)],
    "trailing minus": [f"{k}.5" + "-" * (k % 2) for k in range(30)],
}
WITH_STRAYS = {
    "a stray mark": ["?", *map(str, range(29))],
    "a stray word among dates": ["n/a", *DAYS.strftime("%Y-%m-%d")[1:]],
}


def explained(values, **options):
    rank = {value: k for k, value in enumerate(values)}
    frame = pd.DataFrame({"a": X[:, 0], "v": pd.Index(values)[STEP]})
    return jaxpale.effects(lambda t: [rank[v] for v in t.v] + t.a, frame, paths=(), **options)


@pytest.mark.parametrize("kind", ORDERED)
def test_a_plain_order_is_kept(kind):
    found = explained(ORDERED[kind], bins=ROWS)
    assert_allclose(np.diff(found["v"].values), 1, rtol=1e-4)
    assert explained(ORDERED[kind], categorical="v")["v"].categorical


@pytest.mark.parametrize(
    "strings",
    [("2-1", "0-0", "1-3"), ("1-5", "2-3", "4-9"), ("5 kg", "5 lb", "9 kg"), ("[a, b]", "[c, d]")],
    ids=["scores", "overlapping", "two units", "lists"],
)
def test_no_order_is_made_up(strings):
    assert read_strings(strings) == Reading()


@pytest.mark.parametrize("other", ["1.10", "12e345"])
def test_strings_that_a_float_cannot_hold_apart_stay_levels(other):
    frame = pd.DataFrame({"v": np.array(["1.1", "1.2", other])[STEP % 3]})
    result = jaxpale.importance(lambda t: t.v == other, frame, paths=())
    assert_allclose(result.main, np.std(STEP % 3 == 2), rtol=1e-5)


@pytest.mark.parametrize("kind", WITH_STRAYS)
def test_a_stray_string_counts_as_missing(kind):
    with pytest.warns(jaxpale.AccuracyWarning, match="among its numbers or dates"):
        curve = explained(WITH_STRAYS[kind], bins=ROWS)["v"]
    assert_allclose(curve.values - curve.missing_effect, np.arange(1, 30), atol=1e-4)
    assert explained(WITH_STRAYS[kind], categorical="v")["v"].categorical


@pytest.mark.parametrize("kind", AMBIGUOUS)
def test_a_doubtful_order_gets_a_warning(kind):
    with pytest.warns(jaxpale.AccuracyWarning, match="'v' holds strings that look like.*Convert"):
        assert explained(AMBIGUOUS[kind])["v"].categorical
    assert explained(AMBIGUOUS[kind], categorical="v")["v"].categorical
    assert explained(AMBIGUOUS[kind], features="a").features == ("a",)


@pytest.mark.parametrize(
    "other",
    [
        [["x"] * (i % 3) for i in range(ROWS)],
        [{"k": i} for i in range(ROWS)],
        X[:, 1] * 1j,
        np.where(STEP, 1, np.inf),
    ],
    ids=["lists", "dicts", "complex", "infinite"],
)
def test_a_column_that_is_not_explained_may_hold_anything(other):
    frame = pd.DataFrame({"a": X[:, 0], "g": STEP % 4, "other": other})
    result = jaxpale.importance(
        lambda t: 3 * t.a + t.g, frame, features=["a", "g"], categorical="g"
    )
    assert_allclose(result.total, [3 * X[:, 0].std(), (STEP % 4).std()], rtol=1e-5)
    with pytest.raises((TypeError, ValueError), match=r"(?s)'other'.*features=\['a', 'g'\]"):
        jaxpale.importance(never, frame)


def test_nested_columns_of_other_libraries():
    columns = {"a": X[:, 0], "tags": [["x"] * (i % 3) for i in range(ROWS)]}
    for frame in pl.DataFrame(columns), pa.table(columns):
        assert_allclose(
            jaxpale.importance(lambda t: t["a"].to_numpy(), frame, features="a").main,
            X[:, 0].std(),
            rtol=1e-5,
        )


def test_any_byte_order():
    for rows in X.astype(">f8"), {"x": X.astype(">f4")}, pd.DataFrame(X.astype(">f8")):
        result = jaxpale.importance(
            lambda t: np.asarray(t["x"] if isinstance(t, dict) else t)[:, 0], rows
        )
        assert_allclose(result.main, [X[:, 0].std(), 0, 0], rtol=1e-5)


@pytest.mark.parametrize("in_pandas", [False, True])
@pytest.mark.parametrize("kind", ["dictionary", "null in the dictionary", "chunks", "view"])
def test_arrow_strings(kind, in_pandas):
    words = [["yes", "no", None][step % 3] for step in STEP]
    column = {
        "dictionary": lambda: pa.array(words).dictionary_encode(),
        "null in the dictionary": lambda: pa.array(words).dictionary_encode(null_encoding="encode"),
        "chunks": lambda: pa.chunked_array(
            [pa.array(part).dictionary_encode() for part in (words[:7], words[7:])]
        ),
        "view": lambda: pa.array(words, pa.string_view()),
    }[kind]()
    frame = pa.table({"a": X[:, 0], "w": column})
    frame = frame.to_pandas(types_mapper=pd.ArrowDtype) if in_pandas else frame

    def model(rows):
        own = rows["w"].array.__arrow_array__() if in_pandas else rows["w"]
        assert own.type == column.type
        return [float(word == "yes") for word in own.to_pylist()]

    result = jaxpale.importance(model, frame, paths=())
    assert_allclose(result.main, [0, (STEP % 3 == 0).std()], rtol=1e-5)
    assert result.missing[1] == (STEP % 3 == 2).sum()


def test_one_refusal_names_every_column_at_fault():
    frame = pd.DataFrame({"a": np.arange(1500.0), "far": np.inf})
    frame["tail"], frame["ticket"] = ([f"{prefix}{i}" for i in range(1500)] for prefix in "tk")
    with pytest.raises(ValueError, match=r"(?s)'far'.*'tail'.*'ticket'.*features=\['a'\]"):
        jaxpale.importance(never, frame)
