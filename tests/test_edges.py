"""Adaptive edges, and the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, curved, data_file, mixed_table, never, table

import jaxpale
from bench import edges


def grid(x, **options):
    return jaxpale.effects(lambda X: X[:, 0], x[:, None], paths=(), backend="host", **options)[
        0
    ].grid


@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1), st.integers(5, 700), st.sampled_from([1, 4, 1000]), st.booleans())
def test_adaptive_edges_equal_the_plain_reference(seed, rows, fineness, weighted):
    random = np.random.default_rng(seed)
    x = np.round(fineness * random.lognormal(size=rows)) * (random.random(rows) < 0.6)
    weight = np.r_[1, 1, random.integers(0, 4, rows - 2)] if weighted else None
    expected = plain.adaptive_edges(x, round(rows**0.5), weight)
    assert_array_equal(grid(x, sample_weight=weight), expected)


def test_pairs_take_even_steps_in_the_capped_mass():
    X = np.maximum(table(), 0)
    expected = plain.adaptive_edges(X[:, 0], 7, cubic=False)
    assert_array_equal(jaxpale.interactions(curved, X)[0, 1].grids[0], expected)
    assert_array_equal(
        jax.jit(lambda X: jaxpale.interactions(curved, X))(X)[0, 1].grids[0], expected
    )


# The largest mean error of the main importance, at 500 and 10,000 rows.
LIMITS = {
    "exp": (0.03, 0.008),
    "step": (0.01, 0.002),
    "bump": (0.002, 0.002),
    "zeros": (0.002, 0.004),
    "fast": (0.045, 0.004),
}


@pytest.mark.parametrize("name", edges.EFFECTS)
def test_the_error_of_an_additive_effect(name, monkeypatch):
    if name in ("step", "bump"):
        monkeypatch.setenv("JAXPALE_ADULT_CSV", str(data_file("adult.csv")))
    for rows, limit in zip(edges.SIZES, LIMITS[name], strict=True):
        assert abs(edges.mean_error(name, rows, None)) < limit
    if name != "fast":  # which is the price of adaptive edges
        assert abs(edges.mean_error(name, 500, 22)) > 0.08


def test_counts_and_edges_for_each_feature():
    X, bins = table(), {"x0": 5, 1: [0.5, -1, 99, -99, 0.5]}
    found = jaxpale.effects(curved, X, bins=bins)
    assert_same(found[0], jaxpale.effects(curved, X, bins=5)[0])
    assert_same(found[2], jaxpale.effects(curved, X)[2])
    x = X[:, 1]
    assert_array_equal(found[1].grid, [x.min(), x[x <= -1].max(), x[x <= 0.5].max(), x.max()])
    traced = jax.jit(lambda X: jaxpale.effects(curved, X, bins=bins, paths="quantile"))(X)
    for feature in found:
        assert_array_equal(traced[feature].grid, found[feature].grid)
    assert_allclose(traced.importance.quantile, found.importance.quantile, rtol=1e-4)


def test_edges_in_a_columns_own_type():
    days = pd.date_range("2024-01-01", periods=60)
    frame = pd.DataFrame(
        {"day": days, "n": np.arange(60, dtype="i1"), "f": np.arange(60, dtype="f4") / 10}
    )
    bins = {"day": ["2024-02-01"], "n": [10.7, 1e9], "f": [0.1]}
    found = jaxpale.effects(lambda rows: rows.n, frame, bins=bins, paths=())
    assert found["day"].grid[1] == np.datetime64("2024-02-01")
    assert found["n"].grid.tolist() == [0, 10, 59]
    assert found["f"].grid[1] == np.float32(0.1)


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        ({"x0": [0, np.inf]}, r"bins\['x0'\] has an edge that is not finite"),
        ({"x0": [np.nan]}, "not finite"),
        ({"x9": 3}, "bins: there is no column 'x9'"),
        ({"x2": 3}, r"bins\['x2'\].*categorical"),
        ({"x0": 0}, r"bins\['x0'\]=0 is too small"),
        ({"x0": []}, "flat list"),
        ({"x0": ["low"]}, "another type than its column"),
        ({"x0": 3, 0: 4}, "bins has 'x0' 2 times"),
        ([1, 2], "integer or a dict"),
    ],
)
def test_bad_bins(bins, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpale.importance(never, mixed_table(), categorical=[2], bins=bins)


def test_small_tail_bins_keep_their_spread_in_gradient_mode():
    X = np.random.default_rng(0).normal(size=(400, 2))
    slopes, differences = (
        jaxpale.importance(lambda X: jnp.prod(X, axis=1), X, local_effects=mode).total
        for mode in ("gradient", "difference")
    )
    assert_allclose(slopes, differences, rtol=0.03)


def test_edges_in_other_units_are_refused():
    x = np.linspace(-1, 1, 9)
    with pytest.raises(ValueError, match=r"bins\['x0'\] lie outside.*units of X"):
        grid(x, bins={"x0": [18, 65]})
