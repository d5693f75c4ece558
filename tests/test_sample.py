"""Rows from a loader."""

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
