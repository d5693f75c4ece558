"""A new row reaches the model with the values that it was given, in the table's own form."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import normal

import jaxpale

START = pd.Timestamp("2020-01-01 00:00:00.000000007", tz="Europe/Paris")
TABLE = pd.DataFrame({"a": normal(200, 2)[:, 0], "t": START + pd.to_timedelta(np.arange(200), "h")})
LIBRARIES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.table}


def by_attribute(model, X, rows):
    return jaxpale.attribute(model, X, rows, references=2, steps=1)


def by_terms(model, X, rows):
    return jaxpale.explain(model, X, bootstrap=0, pairs=0).terms(rows)


each_call = pytest.mark.parametrize("call", [by_attribute, by_terms])


def clock(X):
    X = X if isinstance(X, pd.DataFrame) else X.to_pandas()
    return X.a + 100 * X.t.dt.hour + 10 * X.t.dt.nanosecond


@each_call
@pytest.mark.parametrize("of_rows", LIBRARIES.values(), ids=LIBRARIES)
@pytest.mark.parametrize("of_table", LIBRARIES.values(), ids=LIBRARIES)
def test_times_keep_their_instant_and_get_the_tables_zone(of_table, of_rows, call):
    row = pd.DataFrame({"a": [1], "t": TABLE.t[5:6].dt.tz_convert("Asia/Tokyo").array})
    assert call(clock, of_table(TABLE), of_rows(row)).prediction[0] == 571


@pytest.mark.parametrize("of_table", LIBRARIES.values(), ids=LIBRARIES)
def test_a_time_that_is_finer_than_the_tables_stays_so(of_table):
    coarse = TABLE.assign(t=TABLE.t.dt.as_unit("us"))
    assert by_attribute(clock, of_table(coarse), of_table(TABLE[5:6].assign(a=1))).prediction == 571


def test_a_time_with_no_zone_is_refused_beside_zoned_ones():
    with pytest.raises(ValueError, match=r"'t' has the time zone None in rows"):
        by_attribute(clock, TABLE, TABLE[:1].assign(t=pd.Timestamp("2020-01-01")))


@each_call
@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
def test_nan_stays_apart_from_null(frame, call):
    X = pl.DataFrame({"a": TABLE.a.to_numpy(), "b": np.arange(200) % 7})
    rows = frame({"a": [float("nan"), None], "b": [1.0, 2.0]})
    found = call(lambda X: X["a"].fill_null(5).fill_nan(-5), X, rows)
    assert found.prediction.tolist() == [-5, 5]


@each_call
def test_a_new_level_of_an_enum_comes_last(call):
    X = pl.DataFrame({"g": pl.Series(["v", "u"] * 100, dtype=pl.Enum(["v", "u"]))})
    found = call(lambda X: X["g"].to_physical(), X, pl.DataFrame({"g": ["new", "u"]}))
    assert found.prediction.tolist() == [2, 1]


@each_call
def test_a_frames_attrs_reach_the_model(call):
    X = TABLE[["a"]].assign(b=np.arange(200) % 7)
    X.attrs["slopes"] = np.array([2, 3])
    found = call(lambda X: X @ X.attrs["slopes"], X, pd.DataFrame({"a": [1], "b": [2]}))
    assert found.prediction[0] == 8


@each_call
@pytest.mark.parametrize("row", [TABLE.iloc[0], {"a": 1.0, "t": START}, [1.0, 2.0]], ids=type)
def test_one_row_that_is_no_table_is_refused(row, call):
    with pytest.raises(ValueError, match=r"rows is one row.*X\[:1\]"):
        call(clock, TABLE, row)


def test_a_list_of_records_is_refused():
    with pytest.raises(TypeError, match=r"list of dicts.*DataFrame"):
        by_attribute(clock, TABLE, TABLE[:2].to_dict("records"))


@pytest.mark.parametrize("ids", [[[1, 2]], [[1, 2, 3], [1]]])
def test_an_unpadded_row_is_refused(ids):
    X = {"ids": np.arange(60).reshape(20, 3) % 7}
    with pytest.raises(ValueError, match="Pad or crop"):
        by_attribute(lambda X: X["ids"].sum(1), X, {"ids": ids})


@pytest.mark.parametrize(
    ("shown", "label"), [(lambda a: np.exp(4 + a), "a = under 4.9"), (lambda a: 50 + a, "a = 43 ")]
)
def test_only_a_straight_display_goes_on_beyond_the_table(shown, label):
    X = pd.DataFrame({"a": np.linspace(-2.4, 2.4, 200)})
    found = jaxpale.explain(lambda X: X.a, X, display={"a": shown(X.a)}, bootstrap=0)
    assert label in str(found.terms(pd.DataFrame({"a": [-7.0]})))
