"""Sample weights act as repeated rows, and the bootstrap reweights them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROWS, Counted, assert_same, curved, mixed_table, table

import jaxpale
from jaxpale._ale import bootstrap

COUNTS = {"bins": 12, "n_paths": 30}


@pytest.mark.parametrize(
    "weight",
    [np.random.default_rng(0).integers(0, 4, 2000), np.arange(2000) % 2],
    ids=["0 to 3", "0 or 1"],
)
def test_whole_weights_equal_repeated_rows(weight, x64):
    X = np.concatenate([mixed_table(seed) for seed in range(5)]).astype(float)
    X[weight == 0, 2] += 10  # levels that no counted row has
    options = {"categorical": [2], **COUNTS}
    weighted = jaxpale.effects(curved, X, sample_weight=weight, **options)
    repeated = jaxpale.effects(curved, X.repeat(weight, axis=0), **options)
    one, other = weighted.importance, repeated.importance
    assert_same(
        (one.main, one.quantile, weighted.mean),
        (other.main, other.quantile, repeated.mean),
        1e-9,
        1e-12,
    )
    assert_allclose(one.connected, other.connected, rtol=0.03)
    for feature in weighted:
        assert_array_equal(weighted[feature].grid, repeated[feature].grid)
        assert_allclose(weighted[feature].counts, repeated[feature].counts)
        assert_allclose(weighted[feature].values, repeated[feature].values, atol=1e-9)


def test_whole_weights_equal_repeated_rows_for_pairs(x64):
    X, weight = table().astype(float), np.random.default_rng(0).integers(0, 4, ROWS)
    weighted = jaxpale.interactions(curved, X, sample_weight=weight, bins=12, pair_bins=6)
    repeated = jaxpale.interactions(curved, X.repeat(weight, axis=0), bins=12, pair_bins=6)
    assert_same((weighted.variance, weighted.r2), (repeated.variance, repeated.r2), 1e-9, 1e-12)
    assert_same(weighted[0, 1], repeated[0, 1], 1e-9, 1e-12)


@pytest.mark.parametrize("weight", [1, 0.1, np.float32(0.1), 3e8])
def test_equal_weights_equal_none(weight):
    found = jaxpale.importance(curved, table(), sample_weight=np.full(ROWS, weight))
    assert_same(found, jaxpale.importance(curved, table()))


@pytest.mark.parametrize("scale", [0.1, np.float32(0.1), 7.3])
def test_the_scale_of_weights_does_not_matter(scale):
    weight = np.random.default_rng(0).integers(3, 6, ROWS).astype(np.result_type(scale))
    one, other = (jaxpale.prepare(table(), sample_weight=w) for w in (weight, weight * scale))
    assert_array_equal(one.bins.donor, other.bins.donor)
    assert_same(jaxpale.importance(curved, one), jaxpale.importance(curved, other))


def test_a_host_model_never_sees_a_row_of_weight_zero():
    X, weight = table(), np.arange(ROWS) % 2
    X[weight == 0] = np.nan

    def strict(X):
        assert np.isfinite(X).all()
        return 2 * X[:, 0]

    result = jaxpale.importance(strict, X, sample_weight=weight, backend="host")
    assert_allclose(result.total, [2 * X[1::2, 0].std(), 0, 0], rtol=1e-5)
    assert result.missing.tolist() == [0, 0, 0]


def test_edges_that_only_weights_bring_too_close_for_float32():
    X, weight = table().astype(float), np.ones(ROWS)
    X[:10, 0], weight[:10] = 2e9 + np.arange(10), 100

    def model(X):
        return (X[:, 0] - 2e9).clip(0)

    result = jaxpale.importance(model, X, sample_weight=weight, paths=(), bins=20)
    assert result.backend == "host"
    values = np.repeat(model(X), weight.astype(int))
    assert result.main[0] == pytest.approx(values.std(), rel=1e-3)


def test_weights_whose_index_is_in_another_order():
    frame, weight = pd.DataFrame(table()), pd.Series(np.linspace(1, 2, ROWS))
    with pytest.raises(ValueError, match=r"by position.*loc\[X.index\]"):
        jaxpale.prepare(frame[::-1], sample_weight=weight)
    for same_rows in frame, frame.set_index(frame.index + 5):
        assert_allclose(jaxpale.prepare(same_rows, sample_weight=weight).weight, weight, rtol=1e-6)


def test_the_bootstrap_costs_no_model_rows_and_changes_no_estimate():
    plain, resampled = Counted(curved), Counted(curved)
    without = jaxpale.importance(plain, table())
    result = jaxpale.importance(resampled, table(), bootstrap=200)
    assert resampled.rows == plain.rows > 0
    assert_same(result.variance, without.variance)
    assert without.stderr is None

    low, high = result.interval(0.9)
    assert_allclose(high.total - result.total, 1.644854 * result.stderr.total, rtol=1e-4)
    assert_allclose(low.main, np.maximum(result.main - 1.644854 * result.stderr.main, 0), rtol=1e-4)
    assert "±" in str(result)
    assert_allclose(result.to_frame()["main_stderr"], result.stderr.main)
    with pytest.raises(ValueError, match="level=95 is not between 0 and 1"):
        result.interval(95)
    with pytest.raises(ValueError, match=r"no standard errors.*bootstrap"):
        without.interval()


def test_the_key_fixes_the_bootstrap_on_either_backend(unchecked_shapes):
    def errors(**options):
        return jaxpale.importance(curved, table(), bootstrap=200, **options).stderr

    assert_same(errors(key=jax.random.key(3)), errors(key=jax.random.PRNGKey(3)), 0, 0)
    assert_same(errors(backend="host"), errors(key=0), 1e-3)
    assert not np.allclose(errors(key=1).main, errors().main, rtol=1e-4)


def test_draws_that_are_too_many_to_store_are_the_same_draws(monkeypatch):
    draws = bootstrap.Draws(
        np.array([0, 3], np.uint32), None, None, rows=50, replicates=4, at_once=3
    )
    stored = bootstrap.drawn_once(draws)
    monkeypatch.setattr(bootstrap, "MOST_STORED", 199)
    assert stored.stored is not None
    assert bootstrap.drawn_once(draws).stored is None
    for batch in *np.arange(2), jnp.array(1):
        assert_allclose(draws.weights(batch), stored.weights(batch), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("at_once", [1, 3])
def test_errors_are_the_spread_of_calls_weighted_by_the_draws(engine, at_once, monkeypatch):
    # The second batch of three holds a replicate that was not asked for.
    monkeypatch.setattr(bootstrap, "batch_size", lambda replicates, cells: at_once)
    X, edges = mixed_table(), [-1.0, 0.0, 0.5]
    frame = pd.DataFrame(X).astype({2: pd.CategoricalDtype(np.unique(X[:, 2]), ordered=True)})

    def explained(**options):
        result = jaxpale.importance(
            lambda X: jnp.stack([curved(jnp.asarray(X)), jnp.asarray(X)[:, 0] ** 3], axis=1),
            frame,
            bins={0: edges, 1: edges},
            paths="quantile",
            groups={"both": [0, 2]},
            **options,
        )
        return result, result.overall

    def roots(replicate):
        key = jax.random.fold_in(jax.random.key(7), replicate)
        result, overall = explained(sample_weight=np.array(jax.random.exponential(key, (ROWS,))))
        return result.main, result.total, overall.total, result.groups, overall.groups

    result, overall = explained(bootstrap=5, key=jax.random.key(7))
    found = result.stderr.main, result.stderr.total, overall.stderr.total, result.groups_stderr
    expected = jax.tree.map(lambda *own: np.std(own, 0, ddof=1), *map(roots, range(5)))
    assert_same((*found, overall.groups_stderr), expected, 1e-3)


def test_keys_of_other_kinds_and_a_key_that_is_traced_alone():
    def errors(key):
        return jaxpale.importance(curved, table(), paths=(), bootstrap=200, key=key).stderr.main

    expected = errors(3)
    assert_allclose(jax.vmap(errors)(jnp.array([2, 3]))[1], expected, rtol=1e-3)
    other = errors(jax.random.key(3, impl="rbg"))
    assert_allclose(other, expected, rtol=0.25)
    assert not np.allclose(other, expected, rtol=1e-4)


def test_standard_errors_of_a_linear_model_under_jit():
    X, data = table(), jaxpale.prepare(table())

    def compiled(replicates):
        explain = jax.jit(
            lambda key: jaxpale.effects(
                lambda X: 2 * X[:, 0], data, paths=(), bootstrap=replicates, key=key
            )
        )
        return explain.lower(jax.random.key(0)).compile()

    few, many = compiled(100), compiled(2000)
    assert many.memory_analysis().temp_size_in_bytes == few.memory_analysis().temp_size_in_bytes
    found, x = many(jax.random.key(0)), X[:, 0] - X[:, 0].mean()
    # The slope is fixed, so only the sample's mean and deviation vary.
    assert_allclose(found[0].stderr, 2 * x.std() / ROWS**0.5, rtol=0.06)
    assert_allclose(found.importance.stderr.main[0], (x**2).std() / x.std() / ROWS**0.5, rtol=0.06)
    assert_allclose(found[0].interval().high - found[0].values, 1.96 * found[0].stderr, rtol=1e-3)
