"""The model of followers: off the data, in training, and fitted once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same, curved, mixed_table, network, normal, table, weights

import jaxpale
from bench import group_truth, truth
from jaxpale._plans import lines


@pytest.mark.parametrize("name", group_truth.WILD)
def test_a_model_that_is_wild_off_the_data(name, unchecked_shapes):
    assert abs(group_truth.error_when_wild(name)) < 0.1


def test_an_embedding_that_the_model_only_checks_gets_zero():
    model, sample, group, _ = group_truth.WILD["embeddings"]
    groups = {"other": np.add(group, 128)}
    assert jaxpale.group_importance(model, sample(4_000, 0), groups, journeys=512).total[0] < 0.1


@pytest.mark.parametrize(
    ("name", "within"), [("winding_partner", 0.2), ("curved", 0.05), ("switching_level", 0.1)]
)
def test_a_group_of_one_column_gets_its_centred_total(name, within):
    case = truth.CASES[name]
    X, options = case.sample(10_000), {"features": [0], "categorical": case.categorical}
    guided = jaxpale.importance(case.model, X, paths="guided", center="path", **options)
    found = jaxpale.group_importance(case.model, X, journeys=10_000, **options)
    assert_allclose(found.total, guided.total, rtol=within)


def test_dummies_that_are_kept_apart_switch_together():
    X = np.c_[np.eye(3)[np.arange(600) % 3], np.arange(600) % 3 + normal(600, 2)[:, 0]]

    def model(X):
        return np.where(X[:, :3].sum(1) == 1, X[:, 0], np.nan)

    assert_allclose(
        jaxpale.group_importance(model, X, {"all": [0, 1, 2]}).total, X[:, 0].std(), 0.05
    )


def test_a_rare_level_and_a_rare_gap_are_not_missed():
    X = np.c_[np.arange(60_000) % 3, normal(60_000, 2)[:, 0].round() > 0].astype(float)
    X[:8, 0], X[10:18, 1] = 7, np.nan
    found = jaxpale.group_importance(
        lambda X: 1.0 * (X[:, 0] == 7) + np.isnan(X[:, 1]), X, categorical=[0]
    )
    assert_allclose(found.total, (8 / 60_000) ** 0.5, rtol=0.15)


def test_the_variance_of_few_journeys_is_unbiased_and_new_keys_trace_nothing():
    data, traces = jaxpale.prepare(mixed_table(), categorical=[2]), []

    @jax.jit
    def variance(key):
        traces.append(key)
        return jaxpale.group_importance(
            curved, data, features=[0, 2], journeys=32, key=key
        ).variance

    drawn = np.array([variance(key) for key in jax.random.split(jax.random.key(0), 2_000)])
    expected = jaxpale.group_importance(curved, data, features=[0, 2], journeys=100_000).variance
    assert (abs(drawn.mean(0) - expected) < 3.5 * drawn.std(0) / 2_000**0.5).all()
    assert len(traces) == 1


@pytest.fixture
def fits(monkeypatch):
    """The type of the arrays of each fit of lines."""
    kinds, of = [], lines.LineFit.of
    monkeypatch.setattr(
        lines.LineFit, "of", lambda score, *rest: kinds.append(type(score)) or of(score, *rest)
    )
    return kinds


@pytest.mark.parametrize("call", [jaxpale.importance, jaxpale.group_importance])
def test_a_prepared_table_is_fitted_once_and_never_in_the_program(fits, call):
    data, options = (
        jaxpale.prepare(table()),
        {"paths": "guided"} if call is jaxpale.importance else {},
    )
    jax.eval_shape(lambda params: call(network, data, params=params, **options), weights())
    assert fits == [np.ndarray] * 3
    call(curved, data, **options)
    assert len(fits) == 3


def test_a_table_on_an_accelerator_is_fitted_there_before_the_program(pretend):
    expected = jaxpale.importance(network, table(), params=weights(), paths="guided")
    pretend(accelerators=range(4))
    data = jaxpale.prepare(jnp.asarray(table()))
    logged = jax.jit(
        lambda params: jaxpale.importance(network, data, params=params, paths="guided")
    )
    assert "tridiagonal" not in str(logged.trace(weights()).jaxpr)
    assert_same(logged(weights()), expected, rtol=2e-3)


def test_features_can_be_chosen_from_prepared_data():
    data, expected = jaxpale.prepare(table()), jaxpale.importance(curved, table(), features=[2, 0])
    assert_same(jaxpale.importance(curved, data, features=["x2", "x0"]), expected)
    assert_same(
        jaxpale.importance(curved, data, features=[1]),
        jaxpale.importance(curved, table(), features=[1]),
    )
    assert jaxpale.explain(curved, data, features=[1, 2]).importance.features == ("x1", "x2")
    with pytest.raises(ValueError, match="'x1', which X was not prepared for"):
        jaxpale.importance(curved, jaxpale.prepare(table(), features=[0]), features=[1])


def test_groups_are_logged_and_a_history_prints_its_last_step():
    found = [jaxpale.group_importance(network, table(), params=weights(seed)) for seed in range(3)]
    assert found[0].to_dict() == {f"total/x{j}": float(found[0].total[j]) for j in range(3)}
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *found)
    assert list(stacked.to_frame(steps=[0, 50, 100]).step) == [0] * 3 + [50] * 3 + [100] * 3
    line = next(own for own in str(stacked).splitlines() if own.startswith("x0")).split()
    assert_allclose(float(line[1]), stacked.total[-1, 0], atol=1e-3)
