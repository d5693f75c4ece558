"""Properties on random tables, and agreement with the plain reference."""

import jax
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same, compiled

import jaxpale

pytestmark = pytest.mark.usefixtures("x64")

# Each size compiles anew, so a few are drawn once and hypothesis draws the tables.
_random = np.random.default_rng(7)
SIZES = [(2, 2, 3, 2)] + [
    tuple(int(size) for size in _random.integers((low, 2, 2, 3), (high, 13, 40, 8)))
    for low, high in ((10, 40), (60, 250))
]
ADDITIVE, UNUSED, CONSTANT, LEVELS = 2, 3, 4, 5
tables = st.tuples(st.integers(0, 2**32 - 1), st.sampled_from([0, 2, 3, 9]), st.booleans())
each_size = pytest.mark.parametrize("size", SIZES, ids=str)


def model(X):
    xp = X.__array_namespace__()
    a, b, level = X[:, 0], xp.where(xp.isnan(X[:, 1]), 0.3, X[:, 1]), X[:, LEVELS]
    return (
        xp.sin(a) * b
        + (b + 0.4 * a) ** 2 * xp.cos(2 * level)
        + X[:, ADDITIVE] ** 3
        + X[:, CONSTANT]
    )


def draw(size, seed, distinct=0, gaps=False):
    rows, bins, paths, levels = size
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 6))
    X[:, 1] += X[:, 0]
    if distinct:
        X[:, 1:4] = np.round(X[:, 1:4] * distinct / 4)
    if gaps and rows > 2:
        X[random.choice(rows, rows // 5, replace=False), 1] = np.nan
    X[:, CONSTANT] = 1.5
    X[:, LEVELS] = random.permutation(
        np.r_[:levels, random.integers(0, levels, rows - levels) // 2]
    )
    return X, {"bins": bins, "n_paths": paths, "categorical": [LEVELS]}


@pytest.mark.slow
@each_size
@settings(max_examples=12)
@given(tables)
@pytest.mark.parametrize(("missing", "center"), [("level", "optimal"), ("ignore", "path")])
def test_equals_the_plain_reference(size, missing, center, table):
    X, options = draw(size, *table)
    data = jaxpale.prepare(X, missing=missing, level_rule="paper", **options)
    levels = {LEVELS: np.array(data.layout.labels[LEVELS])}
    on_xla = compiled(jaxpale.importance, model, data, center=center)
    on_numpy = jaxpale.importance(model, data, center=center)
    assert_same(on_xla.variance, on_numpy.variance, 1e-9, 1e-12)
    for measure, expected in plain.importance(
        model, X, *size[1:3], levels, missing, center
    ).items():
        assert_allclose(getattr(on_xla.variance, measure), expected, rtol=1e-9, atol=1e-12)


@each_size
@settings(max_examples=15)
@given(tables)
def test_totals_and_special_features(size, table):
    X, options = draw(size, *table)
    result = jaxpale.importance(model, X, **options)
    main, quantile, connected = map(np.asarray, (result.main, result.quantile, result.connected))
    for total in (quantile, connected, np.asarray(result.guided)):
        assert (total >= main).all()
        assert_allclose(total[ADDITIVE], main[ADDITIVE], rtol=1e-12)
        assert total[UNUSED] == total[CONSTANT] == 0


@each_size
@settings(max_examples=3)
@given(tables, st.sampled_from([0.25, 2.0, 64.0]), st.integers(-8, 8))
def test_rescaling_a_column_changes_nothing(size, table, scale, shift):
    X, options = draw(size, *table)
    scale, shift = np.array([1, scale, 1, 1, 1, 1]), np.array([0, shift, 0, 0, 0, 0])
    rescaled = jaxpale.importance(
        lambda Z: model((Z - shift) / scale), X * scale + shift, **options
    )
    assert_same(rescaled.variance, jaxpale.importance(model, X, **options).variance, 1e-9, 1e-12)


@each_size
@settings(max_examples=8)
@given(tables)
def test_shuffling_rows_changes_nothing(size, table):
    X, options = draw(size, *table)
    shuffled = np.random.default_rng(1).permutation(X)
    options["level_rule"] = "paper"  # guides are a sample, and may carry a curve
    one, other = (jaxpale.importance(model, rows, **options).variance for rows in (X, shuffled))
    assert_same((one.main, one.quantile), (other.main, other.quantile), 1e-9, 1e-12)


def test_shuffling_untied_rows_keeps_connected_totals():
    def smooth(X):
        return jax.numpy.sin(X[:, 0] * X[:, 1]) + X[:, 2] * X[:, 0]

    for seed in range(5):
        X = np.random.default_rng(seed).normal(size=(137, 3))
        one, other = (jaxpale.importance(smooth, rows, paths="connected") for rows in (X, X[::-1]))
        assert_same(one, other, 1e-9, 1e-12)


@pytest.mark.parametrize(("batch_size", "backend"), [(1, "jax"), (37, "jax"), (37, "host")])
def test_any_batch_size(batch_size, backend):
    X, options = draw(SIZES[-1], 0, 3, True)
    seen = []

    def watched(X):
        seen.append(len(X))
        return model(X)

    found = jaxpale.importance(watched, X, batch_size=batch_size, backend=backend, **options)
    assert_same(found.variance, jaxpale.importance(model, X, **options).variance, 1e-9, 1e-12)
    assert max(seen) <= batch_size


@each_size
@settings(max_examples=5)
@given(tables)
def test_any_outputs(size, table):
    X, options = draw(size, *table)

    def both(X):
        return jax.numpy.stack([1e6 * X[:, 0] * X[:, 2], model(X)], axis=1)

    second = jax.tree.map(lambda v: v[:, 1], jaxpale.importance(both, X, **options).variance)
    assert_same(second, jaxpale.importance(model, X, **options).variance, 1e-9, 1e-12)


@each_size
@settings(max_examples=5)
@given(tables)
def test_any_features(size, table):
    X, options = draw(size, *table)
    every = jaxpale.importance(model, X, **options).variance
    some = jaxpale.importance(model, X, features=["x1", 0], **options)
    assert some.features == ("x1", "x0")
    assert_same(some.variance, jax.tree.map(lambda v: np.asarray(v)[[1, 0]], every), 1e-9, 1e-12)


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.integers(3, 9), st.sampled_from([None, 10]))
def test_level_order_equals_the_plain_reference(seed, levels, bins):
    random = np.random.default_rng(seed)
    level = random.integers(0, levels, 173)
    X = np.column_stack(
        [level, random.normal(np.sin(3 * level)), random.poisson(1 + level), np.r_[:173] // 2]
    )
    X[::9, 1] = np.nan
    labels, coordinate = plain.level_coordinates(X, 0, categorical={2, 3}, by_share=bins is None)
    options = {"bins": bins, "level_rule": "paper"} if bins else {}
    found = jaxpale.prepare(X, categorical=[0, 2, 3], features=[0], **options).layout.labels[0]
    expected = tuple(labels[np.argsort(coordinate)])
    assert found in (expected, expected[::-1])


def test_levels_that_nothing_tells_apart_stay_sorted():
    level = np.repeat([3.0, 1.0, 4.0, 2.0], 5)
    for other in (np.tile(np.arange(5), 4), np.arange(20)):  # distances all 0, and all 1
        data = jaxpale.prepare(np.column_stack([level, other]), categorical=[0, 1])
        assert data.layout.labels[0] == (1, 2, 3, 4)
