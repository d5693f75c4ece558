"""Rows from a loader."""

import collections
import itertools
import tracemalloc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import seeded

import jaxpale


def test_it_is_even_over_batches_that_come_in_order():
    cuts = np.sort(np.random.default_rng(0).integers(1_000, size=30))
    drawn = [jaxpale.sample(np.split(np.arange(1_000), cuts), 100, key) for key in range(200)]
    assert all(len(set(own)) == 100 for own in drawn)
    assert abs(np.bincount(np.ravel(drawn) // 100) / 2_000 - 1).max() < 0.07


def test_a_loader_gives_what_a_batch_is():
    torch = seeded("torch")
    rows = [{"x": torch.full((2,), float(i)), "name": f"row {i}", "a": i} for i in range(90)]
    X, y = jaxpale.sample(torch.utils.data.DataLoader([(own, own["a"]) for own in rows], 8), 20)
    assert (
        list(X) == ["x", "name", "a"] and X["x"].shape == (20, 2) and X["x"].dtype == torch.float32
    )
    assert X["x"][:, 0].tolist() == y.tolist() == [int(name[4:]) for name in X["name"]]


def test_few_rows_are_all_returned_in_order():
    found = jaxpale.sample([jnp.arange(3), jnp.arange(3, 5)])
    assert isinstance(found, jax.Array) and found.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("library", [pd, pl, pa], ids=lambda own: own.__name__)
def test_frames_whose_categories_differ_are_joined(library):
    def batch(number):
        frame = pd.DataFrame({"number": [number] * 50, "shop": pd.Categorical([f"s{number}"] * 50)})
        if library is pd:
            return frame, frame.number
        frame = (
            pl.from_pandas(frame).cast({"shop": pl.Enum([f"s{number}"])})
            if library is pl
            else pa.table(frame)
        )
        return frame, frame["number"]

    X, y = jaxpale.sample(map(batch, range(12)), rows=200)
    assert (type(X), type(y)) == tuple(map(type, batch(0)))
    X = X if library is pd else X.to_pandas()
    assert X.shop.dtype == "category" and X.shop.nunique() == 12 and len(X) == 200
    assert (
        list(X.shop)
        == [f"s{number}" for number in np.asarray(y)]
        == [f"s{own}" for own in X.number]
    )


def test_it_holds_its_result_and_one_batch(capsys):
    jaxpale.sample([np.ones(3)])
    tracemalloc.start()
    found = jaxpale.sample((np.ones((50, 1_000)) for _ in range(600)), 2_000, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.15 * found.nbytes
    assert "30.0k rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        (iter(()), "no rows"),
        ([np.ones((2, 3)), np.ones((2, 4))], "Pad or crop"),
        ([(np.ones(2), np.ones(3))], "equally many rows"),
        ([pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1]})], "the columns"),
        (np.ones((4, 2)), "one table"),
        ([np.ma.masked_equal(np.eye(2), 0)], "masked array.*filled"),
        ([{"ids": [[1, 2], [3]]}], "Pad or crop"),
        ([list(np.ones((8, 3)))], "If they are rows, stack them"),
        ([pd.DataFrame({"a": [1]}), pl.DataFrame({"a": [1]})], "different libraries"),
        ([np.ones(2), np.array(["a", "b"])], "the dtype"),
    ],
)
def test_bad_batches(batches, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpale.sample(batches)


def test_no_batch_outlives_its_turn():
    earlier = []

    def load():
        assert not any(batch() is not None for batch in earlier)
        earlier.append(weakref.ref(batch := np.ones((5, 2))))
        return {"x": batch}

    assert jaxpale.sample((load() for _ in range(4)), rows=8)["x"].shape == (8, 2)


ROWS = np.arange(60.0).reshape(20, 3)


@pytest.mark.parametrize("size", [2, 3, 7])
@pytest.mark.parametrize(
    ("batch", "rows_in"),
    [
        (lambda X: X.tolist(), lambda drawn: drawn),
        (lambda X: list(map(tuple, X.tolist())), lambda drawn: drawn),
        (lambda X: [X.tolist(), X[:, 0].tolist()], lambda drawn: drawn[0]),
        (lambda X: {"x": X.tolist(), "y": X[:, 0].tolist()}, lambda drawn: drawn["x"]),
        (lambda X: (collections.UserDict(ids=X), X[:, 0]), lambda drawn: drawn[0]["ids"]),
    ],
    ids=["lists", "tuples", "with labels", "in a dict", "a tokenizer's"],
)
def test_rows_stay_rows(batch, rows_in, size):
    drawn = jaxpale.sample(batch(ROWS[start : start + size]) for start in range(0, 20, size))
    assert np.array_equal(rows_in(drawn), ROWS)


def test_record_batches_keep_their_names_and_types():
    table = pa.table({"a": ROWS[:, 0], "id": 2**60 + np.arange(20), "g": ["u", "v"] * 10})
    assert jaxpale.sample(table.to_batches(6)).equals(table)
    found = jaxpale.importance(lambda X: X["a"], table.to_batches()[0], features="a", paths=())
    assert found.main[0] == pytest.approx(ROWS[:, 0].std())


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_go_by_name(frame):
    drawn = jaxpale.sample([frame({"a": [1], "b": [2]}), frame({"b": [4], "a": [3]})])
    assert np.asarray(drawn["a"]).tolist() == [1, 3]


def test_tensors_keep_their_values_if_their_dtype_widens():
    torch = seeded("torch")
    assert jaxpale.sample([torch.tensor([1]), torch.tensor([0.5])]).tolist() == [1, 0.5]


def test_a_dataset_of_rows_is_refused_and_its_loader_is_not():
    torch = seeded("torch")
    dataset = torch.utils.data.TensorDataset(torch.randn(50, 24, 3), torch.randn(50, 24))
    with pytest.raises(TypeError, match=r"single rows.*DataLoader"):
        jaxpale.sample(dataset)
    assert jaxpale.sample(torch.utils.data.DataLoader(dataset, 256))[0].shape == (50, 24, 3)


def test_an_endless_generator_is_refused_and_a_slice_of_it_is_not(monkeypatch):
    monkeypatch.setattr("jaxpale._rows.batches.MOST_BATCHES", 50)
    with pytest.raises(ValueError, match=r"may be endless.*islice"):
        jaxpale.sample(itertools.repeat(ROWS))
    assert len(jaxpale.sample(itertools.islice(itertools.repeat(ROWS), 60))) == 1_200
