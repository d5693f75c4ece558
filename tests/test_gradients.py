"""Importances as penalties, and local effects from the gradient."""

import examples
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import assert_same, curved, mixed_table, network, table, weights

import jaxpale


@pytest.mark.core
def test_gradients_agree_with_finite_differences(x64):
    data, params, direction = jaxpale.prepare(table().astype(float)), weights(), weights(1)

    def variances(step):
        moved = jax.tree.map(lambda p, d: p + step * d, params, direction)
        found = jaxpale.importance(network, data, params=moved).variance
        return jnp.stack([found.main, found.quantile, found.connected, found.guided])

    expected = (variances(1e-7) - variances(-1e-7)) / 2e-7
    assert_allclose(jax.jit(jax.jacrev(variances))(0.0), expected, rtol=1e-5)


def test_gradients_are_finite_where_an_importance_is_zero():
    X = table()
    X[:, 2] = 1

    def everything(beta):
        result = jaxpale.importance(lambda X: X @ beta, X, paths="quantile")
        return sum(
            leaf.sum()
            for leaf in jax.tree.leaves(
                (result.variance, result.total, result.interaction, result.main)
            )
        )

    gradient = jax.jit(jax.grad(everything))(jnp.array([1.0, 0.0, 1.0]))
    assert np.isfinite(gradient).all()
    assert gradient[0] > 0


def test_the_backward_pass_does_not_hold_every_activation():
    X, params = np.random.default_rng(0).normal(size=(20_000, 3)), weights(hidden=1024)
    data = jaxpale.prepare(X)

    def penalty(params, data):
        return jaxpale.importance(network, data, params=params, paths=(), batch_size=256).main.sum()

    memory = jax.jit(jax.grad(penalty)).lower(params, data).compile().memory_analysis()
    one_pass = len(X) * 1024 * 4
    assert memory.temp_size_in_bytes < one_pass / 4


def test_penalties_remove_a_feature_and_an_interaction():
    X = np.random.default_rng(0).uniform(-1, 1, size=(400, 3)).astype(np.float32)
    y = X[:, 0] + X[:, 0] * X[:, 1] + 0.5 * X[:, 2]
    data, optimiser = jaxpale.prepare(X), optax.adam(0.02)

    def loss(params, strength):
        found = jaxpale.importance(network, data, params=params, paths="quantile").variance
        penalised = jnp.stack([found.total[2], found.interaction[0]])
        return jnp.mean((network(params, X) - y) ** 2) + strength @ penalised, penalised

    @jax.jit
    def train(strength):
        def step(carry, _):
            grads, penalised = jax.grad(loss, has_aux=True)(carry[0], strength)
            updates, state = optimiser.update(grads, carry[1])
            return (optax.apply_updates(carry[0], updates), state), penalised

        (params, _), penalised = jax.lax.scan(step, (start, optimiser.init(start)), length=400)
        return network(params, jnp.asarray(X)), penalised[-1]

    start = weights(hidden=16)
    free = train(jnp.zeros(2))[1]
    for index, rest in enumerate([y - 0.5 * X[:, 2], y - X[:, 0] * X[:, 1]]):
        predicted, penalised = train(20 * jnp.eye(2)[index])
        assert penalised[index] < free[index] / 10
        assert np.var(predicted - rest) < 0.05 * np.var(rest)


def both_modes(model, X, **options):
    modes = ("gradient", "difference")
    return [jaxpale.importance(model, X, local_effects=mode, **options) for mode in modes]


def test_gradient_mode_is_exact_for_a_linear_model():
    assert_same(*both_modes(lambda X: X @ jnp.array([2.0, -1.0, 0.0]), table()))


def test_gradient_mode_keeps_differences_for_discrete_columns():
    X = np.round(mixed_table())
    assert_same(*both_modes(curved, X, categorical=[2], paths="quantile"))
    traced = jax.jit(lambda X: jaxpale.importance(curved, X, paths=(), local_effects="gradient"))(X)
    assert_same(traced.main, jaxpale.importance(curved, X, paths=()).main)


def test_gradient_mode_on_curved_functions():
    X = examples.four_predictors(10_000)
    slopes, differences = both_modes(examples.four_predictor_truth, X)
    for measure in ("main", "quantile", "connected"):
        assert_allclose(getattr(slopes, measure), getattr(differences, measure), rtol=0.03)

    X = np.random.default_rng(0).normal(size=X.shape)
    result = jaxpale.importance(lambda X: jnp.sin(3 * X).sum(1), X, local_effects="gradient")
    assert_allclose(result.total, result.main, rtol=0.02)


@pytest.mark.core
def test_gradient_mode_with_several_outputs_and_a_link():
    def model(X):
        return jnp.exp(X @ jnp.array([[1.0, 0.0], [0.5, -1.0], [0.0, 0.2]]))

    result = jaxpale.importance(model, table(), link="log", local_effects="gradient", paths=())
    assert_allclose(result.main, [[1, 0], [0.5, 1], [0, 0.2]] * table().std(0)[:, None], atol=1e-4)


def test_gradient_mode_refuses_a_host_model():
    with pytest.raises(ValueError, match="needs a model that JAX can differentiate"):
        jaxpale.importance(lambda X: np.asarray(X)[:, 0], table(), local_effects="gradient")


def test_a_guided_total_is_a_penalty_that_ends_in_an_additive_model():
    X = np.random.default_rng(0).uniform(-1, 1, size=(400, 3)).astype(np.float32)
    X[:, 1] += X[:, 0]
    y, data = X[:, 0] + X[:, 0] * X[:, 2] + X[:, 1], jaxpale.prepare(X, features=[0])

    def model(beta, X):
        return X @ beta[:3] + beta[3] * X[:, 0] * X[:, 2]

    def loss(beta):
        found = jaxpale.importance(model, data, params=beta, paths="guided")
        error = jnp.mean((model(beta, X) - y) ** 2)
        return error + 4 * found.variance.interaction[0], found.total + found.interaction

    step = jax.jit(jax.grad(loss, has_aux=True))
    beta = jnp.array([1.0, 1.0, 0.0, 0.0])
    roots = jax.jit(jax.grad(lambda beta: loss(beta)[1].sum()))
    assert np.isfinite([step(beta)[0], roots(beta), roots(0 * beta)]).all()
    for _ in range(300):
        beta -= 0.3 * step(beta)[0]
    # The penalty is 4 times the term's own mean square, so its coefficient shrinks to a fifth.
    assert float(beta[3]) == pytest.approx(0.2, abs=0.02)
