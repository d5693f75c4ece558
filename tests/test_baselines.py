"""Permutation and Shapley importance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from support import assert_same, curved, never, table

from jaxpale import baselines, prepare

X, BETA = np.concatenate([table(seed) for seed in range(5)]), np.float32([2, -1, 0])


def linear(X):
    return X @ BETA


@pytest.mark.parametrize("backend", ["jax", "host"])
def test_closed_forms_of_a_linear_model(backend):
    expected = abs(BETA) * X.std(0)
    permuted = baselines.permutation(linear, X, linear(X), backend=backend)
    assert permuted.backend == backend
    assert_allclose(permuted.values, 2**0.5 * expected, rtol=0.01, atol=1e-4)
    assert_allclose(
        baselines.shapley(linear, X, backend=backend).values, expected, rtol=0.01, atol=1e-4
    )


def test_few_samples_do_not_inflate_shapley_values():
    found = baselines.shapley(linear, X, samples=3)
    assert_allclose(found.values, abs(BETA) * X.std(0), rtol=0.04, atol=1e-4)


def test_shapley_values_split_a_product_in_half():
    independent = np.random.default_rng(0).choice([-1.0, 1.0], size=X.shape)
    found = baselines.shapley(lambda X: X[:, 0] * X[:, 1], independent)
    assert_allclose(found.values, [0.5, 0.5, 0], atol=0.015)


def test_results_depend_on_the_key_but_not_on_features():
    for method in (baselines.shapley, lambda *a, **k: baselines.permutation(*a, curved(X), **k)):
        every = method(curved, X)
        assert_same(method(curved, X, features=["x1"]).values, every.values[1:2])
        assert not np.allclose(method(curved, X, key=1).values, every.values, rtol=1e-5)


def test_a_one_hot_group_moves_together():
    hot = np.eye(3)[np.arange(len(X)) % 3]
    y = 3 * hot[:, 0] + 100

    def model(X):
        return 3 * X[:, 0] + 100 * jnp.sum(X, axis=1)

    options = {"one_hot": {"g": [0, 1, 2]}}
    assert_allclose(baselines.shapley(model, hot, **options).values, y.std(), rtol=0.02)
    assert_allclose(
        baselines.permutation(model, hot, y, **options).values, 2**0.5 * y.std(), rtol=0.02
    )


def test_a_classifiers_labels_serve_as_targets():
    labels = np.where(linear(X) > 0, "yes", "no")
    model = LogisticRegression(C=0.05).fit(X, labels)
    found = baselines.permutation(model, X, labels, repeats=3)
    assert_same(found, baselines.permutation(model, X, 1.0 * (labels == "yes"), repeats=3))
    assert found.to_frame()["permutation"].tolist() == found.values.tolist()
    assert str(found).splitlines()[2].startswith("x0")
    with pytest.raises(ValueError, match="class labels, which have no value on the scale of link"):
        baselines.permutation(model, X, labels, link="logit")


def test_errors():
    for y, message in [
        (X, r"y has shape \(2000, 3\)"),
        (np.full(len(X), np.nan), "y has missing or infinite values"),
        (np.full(len(X), "a"), "y has dtype <U1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            baselines.permutation(linear, X, y)
    with pytest.raises(ValueError, match="samples=1 is too small"):
        baselines.shapley(never, X, samples=1)
    with pytest.raises(ValueError, match="take no sample_weight"):
        baselines.shapley(never, prepare(X, sample_weight=np.ones(len(X))))
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: baselines.shapley(linear, X))()
    with pytest.raises(ValueError, match=r"not finite for .* with features shuffled"):
        baselines.shapley(lambda X: jnp.log(X[:, 0]), X)
