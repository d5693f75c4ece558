"""Second-order effects."""

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROWS, Counted, assert_same, curved, table

import jaxpale


def test_four_predictors_at_four_rows_a_pair():
    model = Counted(examples.four_predictor_truth)
    result = jaxpale.interactions(model, examples.four_predictors(10_000))
    expected = np.zeros((4, 4))
    expected[0, 1] = expected[1, 0] = 1.155
    assert_allclose(result.pairs, expected, rtol=0.03, atol=1e-3)
    assert_allclose(result.second_order[:2], 1.633, rtol=0.03)
    assert result.r2 > 0.999
    # Six pairs, four main effects, and the predictions themselves.
    assert 1 <= model.rows / (10_000 * (6 * 4 + 4 * 2 + 1)) < 1.01


def test_pairs_do_not_explain_a_three_way_product():
    X = np.random.default_rng(0).uniform(-1, 1, size=(10_000, 4))
    assert jaxpale.interactions(lambda X: X[:, 0] * X[:, 1] * X[:, 2], X).r2 < 0.05


def test_an_additive_model_has_flat_surfaces_however_correlated():
    X = table()
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    result = jaxpale.interactions(lambda X: X[:, 0] ** 2 + jnp.sin(X[:, 1]) - X[:, 2], X)
    assert (result[0, 1].counts == 0).mean() > 0.5
    for pair in ((0, 1), (0, 2), (1, 2)):
        assert_allclose(result[pair].values, 0, atol=1e-4)


def test_a_surface_has_no_main_effects_of_its_own():
    X = table()
    surface = jaxpale.interactions(curved, X)[0, 1]
    bilinear = jax.scipy.interpolate.RegularGridInterpolator(surface.grids, surface.values)
    again = jaxpale.effects(lambda X: bilinear(X[:, :2]), X, bins=7, paths=())
    assert abs(surface.values).max() > 1
    assert_allclose([*again.importance.main, again.mean], 0, atol=1e-4)


def test_the_joint_effect_of_a_product_is_the_product():
    X = np.column_stack([np.arange(ROWS) % 4, np.arange(ROWS) // 4 % 2, np.full(ROWS, 2.0)])
    result = jaxpale.interactions(lambda X: 5 + X[:, 0] * X[:, 1] * X[:, 2], X)
    surface = result[0, 1]
    assert_allclose(surface.joint, 5 + 2 * np.outer(*surface.grids), atol=1e-5)
    assert_allclose(surface.values, 2 * np.outer([-1.5, -0.5, 0.5, 1.5], [-0.5, 0.5]), atol=1e-5)
    assert surface.counts.tolist() == [[200], [100], [100]]
    assert_allclose(result[1, 0].joint, surface.joint.T, atol=1e-5)
    assert result[2, 0].values.tolist() == [[0, 0, 0, 0]]
    assert result.r2 == pytest.approx(1)


def test_the_host_backend_and_missing_values():
    X = table()
    X[::10, 1] = np.nan

    def model(X):
        return curved(jnp.nan_to_num(X))

    result = jaxpale.interactions(model, X)
    assert_same(jaxpale.interactions(model, X, backend="host"), result, atol=1e-4)
    assert result[0, 1].counts.sum() == 360
    complete = ~np.isnan(X[:, 1])
    bilinear = jax.scipy.interpolate.RegularGridInterpolator(
        result[0, 1].grids, result[0, 1].values
    )
    terms = np.r_[bilinear(X[complete, :2]), np.zeros(40)]  # a row with a gap has a term of 0
    assert_allclose(result.pairs[0, 1], terms.std(), rtol=1e-4)


def test_listed_pairs_and_several_outputs():
    every = jaxpale.interactions(curved, table())
    some = jaxpale.interactions(
        lambda X: curved(X)[:, None] * jnp.array([[1, 3]]), table(), pairs=[("x1", 0)]
    )
    assert_allclose(some.pairs[0, 1], every.pairs[0, 1] * np.array([1, 3]), rtol=1e-4)
    assert_allclose(some[1, 0].joint[..., 1], 3 * every[1, 0].joint, rtol=1e-3, atol=1e-3)
    assert np.isnan(some.pairs[0, 2]).all()
    assert (some.r2 < every.r2).all()
    assert "only the 1 of 3 pairs" in str(some)
    assert "only" not in str(every)
    assert some.to_frame().to_dict("list") | {"importance": 0} == {
        "first": ["x0", "x0"],
        "second": ["x1", "x1"],
        "output": ["y0", "y1"],
        "importance": 0,
    }
    with pytest.raises(KeyError, match=r"not computed\. List it in pairs"):
        some[0, 2]


def test_a_pair_that_leaves_the_models_domain_is_named():
    X = table()
    X[:, 1] = X[:, 0]

    def model(X):
        return jnp.where(abs(X[:, 0] - X[:, 1]) > 2.5, jnp.inf, 0.0)

    with pytest.raises(ValueError, match=r"not finite for \d+ rows with 'x0' and 'x1' moved"):
        jaxpale.interactions(model, X, bins=400, pair_bins=2)
