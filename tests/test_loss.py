"""What helps the loss: known answers, classifiers, and the report."""

import re

import examples
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from support import assert_same, boosted, data_file, never, normal, table, words

import jaxpale
from bench import group_truth

X = normal(8_000, 3)
NOISE = np.random.default_rng(1).normal(size=len(X))


def product(X):
    return X[:, 0] * (1 + X[:, 1])


def by_permutation(predict, loss, X, y, column):
    def shuffled(seed):
        other = X.copy()
        other[:, column] = np.random.default_rng(seed).permutation(X[:, column])
        return loss(predict(other), y).mean()

    return np.mean([shuffled(seed) for seed in range(10)]) - loss(predict(X), y).mean()


def huber(predicted, y):
    return np.asarray(optax.huber_loss(predicted, y))


@pytest.mark.parametrize(
    ("loss", "plain"), [("absolute_error", lambda a, b: abs(a - b)), (optax.huber_loss, huber)]
)
def test_an_independent_feature_gets_its_permutation_importance(loss, plain):
    y = product(X) + NOISE
    found = jaxpale.loss_importance(product, X, y, loss=loss)
    assert_allclose(
        found.increase[:2], [by_permutation(product, plain, X, y, j) for j in (0, 1)], 0.06
    )
    assert found.increase[2] == found.stderr[2] == 0
    assert_allclose(found.loss, plain(product(X), y).mean(), rtol=1e-5)


def test_the_true_mean_gets_twice_the_total_squared():
    X = normal(16_000, 3, 0.8)
    found = jaxpale.loss_importance(product, X, product(X) + np.resize(NOISE, len(X)))
    total = jaxpale.importance(product, X, paths="guided", center="path")
    assert_allclose(found.increase, 2 * total.variance.total, rtol=0.08)


def test_a_linear_model_at_any_correlation():
    X, slopes = normal(8_000, 3, 0.9), np.array([1, 0.5, -1])
    y = X @ [2, 0, 1] + NOISE
    expected = 2 * slopes**2 * X.var(0) + 2 * slopes * ((y - X @ slopes) @ X / len(X))
    found = jaxpale.loss_importance(lambda X: X @ slopes, X, y)
    assert_allclose(found.increase, expected, rtol=0.08)
    # x1 helps only by standing in for x0. What it holds beyond x0 adds nothing.
    assert found.to_frame().verdict.tolist() == ["helps", "cannot tell", "does harm"]


def test_noise_helps_only_on_the_rows_that_were_fitted():
    X = normal(4_000, 4, 0.95)[:, ::-1]
    y = X[:, 0] + NOISE[:4_000]
    model, groups = boosted(X[:2_000], y[:2_000], 100), {"alone": [1], "pair": [2, 3]}
    old, new = (
        jaxpale.loss_importance(model, X[own], y[own], groups=groups)
        for own in (slice(2_000), slice(2_000, None))
    )
    assert (old.increase > 4 * old.stderr).all()
    assert (abs(new.increase) < 3 * new.stderr).all()


def test_models_that_agree_near_the_data_get_the_same():
    case = group_truth.CASES["off_the_data"]
    X = case.sample(4_000, 0)

    def tame(X):
        return X[:, 0] * X[:, 1] + X[:, 3]

    both = (
        jaxpale.loss_importance(own, X, tame(X), features=[1]).increase
        for own in (case.model, tame)
    )
    assert_allclose(*both, rtol=0.05)


@pytest.mark.slow
def test_intervals_cover(unchecked_shapes):
    def covers(seed):
        X = normal(500, 3, 0.7, seed)
        found = jaxpale.loss_importance(
            lambda X: X[:, 0] + X[:, 1], X, X.sum(1), features=[0], key=seed, backend="host"
        )
        low, high = found.interval()
        return low[0] < 2 < high[0]

    assert np.mean([covers(seed) for seed in range(100)]) >= 0.9


@pytest.mark.parametrize(
    ("model", "offset"),
    [(RandomForestClassifier(30, random_state=0), 0), (LogisticRegression(), -7)],
    ids=["forest", "rare"],
)
def test_probabilities_are_floored_as_permutation_would(model, offset):
    X = normal(20_000, 3)
    y = np.where(
        2 * X[:, 0] + X[:, 1] + offset + np.random.default_rng(2).logistic(size=len(X)) > 0,
        "yes",
        "no",
    )
    model.fit(X[:4_000], y[:4_000])
    X, y = X[4_000:], y[4_000:]
    chances = model.predict_proba(X)
    floor = min(chances[chances > 0].min() / 2, 0.01)

    def log_loss(chances, y):
        chances = np.maximum(chances, floor)
        return -np.log(np.where(y == "yes", chances[:, 1], chances[:, 0]) / chances.sum(1))

    found = jaxpale.loss_importance(model, X, y, features=[0])
    assert_allclose(found.increase[0], by_permutation(model.predict_proba, log_loss, X, y, 0), 0.15)
    assert_allclose(found.loss, log_loss(chances, y).mean(), rtol=1e-4)


def test_explain_takes_a_classifiers_loss_of_its_probabilities():
    y = np.digitize(table()[:, 0] + NOISE[:400], [-1, 1]) * 10
    model = LogisticRegression().fit(table(), y)
    found = jaxpale.explain(model, table(), y=y, link="log", bootstrap=0)
    assert_same(found.loss, jaxpale.loss_importance(model, table(), y))


@pytest.mark.core
def test_logits_under_jit_and_on_a_mesh():
    X, y, w = table(), np.arange(400) % 3, jnp.asarray(normal(3, 3), "float32")
    data, options = jaxpale.prepare(X), {"journeys": 256, "steps": 2}

    def earned(w, y, loss=optax.softmax_cross_entropy_with_integer_labels, **more):
        return jaxpale.loss_importance(lambda X: X @ w, data, y, loss=loss, **options, **more)

    expected = earned(w, y, "cross_entropy")
    for found in jax.jit(earned)(w, y), earned(w, y, mesh=jax.make_mesh((4,), ("rows",))):
        figures = [(one.increase, one.stderr, one.loss) for one in (found, expected)]
        assert_same(*figures, rtol=2e-3, atol=1e-4)
    assert_same(earned(w, y, None, link="softmax").loss, expected.loss, rtol=0.02)


def test_weights_count_as_repeats():
    weight, y = np.where(abs(X[:, 0]) < 1, 4, 1), product(X)
    weighted = jaxpale.loss_importance(product, X, y, sample_weight=weight)
    repeated = jaxpale.loss_importance(product, X.repeat(weight, 0), y.repeat(weight))
    assert_allclose(weighted.increase, repeated.increase, rtol=0.1)


FRAME = pd.DataFrame(table(), columns=[*"abc"])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.zeros(399), r"y has shape \(399,\), but X has 400 rows"),
        (np.r_[np.zeros(399), np.nan], "missing or infinite values, first in row 399"),
        (np.array(["a"] * 399 + [None]), "missing or infinite values, first in row 399"),
        (FRAME.a[::-1], r"another order.*y.loc\[X.index\]"),
    ],
)
def test_bad_targets_are_refused_before_the_model_is_called(y, message):
    with pytest.raises(ValueError, match=message):
        jaxpale.loss_importance(never, FRAME, y)


@pytest.mark.parametrize(
    ("model", "y", "loss", "message"),
    [
        (LogisticRegression().fit(FRAME, FRAME.a > 0), np.arange(400) % 3, None, "the label 2"),
        (lambda X: 4 * X.a, FRAME.a > 0, None, "as logits do.*cross_entropy"),
        (lambda X: 4 * X.a, FRAME.a > 0, "log_loss", "needs probabilities"),
        (lambda X: X.a, FRAME.a, lambda a, b: np.outer(a, b), "a loss for each row"),
        (lambda X: X.a, FRAME.a, lambda a, b: a[:, 1] - b, r"predictions of shape \(400,\)"),
        (lambda X: X.a, FRAME.a, "mse", "loss='mse' is unknown"),
    ],
)
def test_a_loss_that_does_not_fit_is_refused(model, y, loss, message):
    with pytest.raises(ValueError, match=message):
        jaxpale.loss_importance(model, FRAME, y, loss=loss)


def test_a_loss_without_targets_is_refused():
    with pytest.raises(ValueError, match="Pass y as well"):
        jaxpale.explain(never, np.eye(3), loss="absolute_error")


def test_a_linear_model_of_labels_passes():
    assert (
        jaxpale.loss_importance(lambda X: 0.5 + 0.27 * X.a, FRAME, FRAME.a > 0)["a"].increase > 0.2
    )


def test_the_report_tells_the_truth_about_planted_columns():
    X, y = examples.load_bike(data_file("bike_hour.csv"))
    noise, jitter, promotion, fading = np.random.default_rng(0).normal(size=(4, len(X)))
    X = X.assign(noise=noise, copy=X.hum + 0.2 * X.hum.std() * jitter, promotion=promotion)
    y = (y - y.mean()) / y.std() + fading / 2
    old, new = np.random.default_rng(1).permutation(len(X))[:12_000].reshape(2, -1)
    model = boosted(X.iloc[old], (y + promotion / 3)[old], 200)
    found = jaxpale.explain(model, X.iloc[new], y=(y - promotion / 3)[new], bootstrap=0, pairs=0)
    verdicts, text = found.to_frame().set_index("feature"), words(found.to_html())
    assert "uses promotion does harm" in text
    assert verdicts.verdict["noise"] == "makes little difference"
    assert verdicts.verdict["copy"] == "cannot tell"
    assert re.search(r"accuracy rests most on hour.*best constant is 1.3", text)
    assert verdicts.verdict["hour"] == "helps"


def test_of_twelve_correlated_lags_the_harmful_one_is_named():
    lag = np.arange(12)
    X = normal(4_000, 12) @ np.linalg.cholesky(0.93 ** abs(lag - lag[:, None])).T
    y = X[:, 0] - X[:, 6] + NOISE[:4_000] / 2
    found = jaxpale.loss_importance(lambda X: X[:, 0] + X[:, 6] / 4, X, y, backend="host")
    verdicts = found.to_frame().set_index("group").verdict
    assert (verdicts.pop("x0"), verdicts.pop("x6")) == ("helps", "does harm")
    assert set(verdicts) == {"makes little difference"}
    assert not np.delete(found.increase, [0, 6]).any()


def test_the_four_verdicts_and_the_baseline_in_a_table_and_on_a_page():
    X, slopes = normal(300, 4), np.array([1, 0.5, 0, 0.25])
    y = X @ [1, -1, 0, 0] + 2 * NOISE[:300]
    found = jaxpale.loss_importance(lambda X: X @ slopes, X, y, backend="host")
    verdicts = ["helps", "does harm", "makes little difference", "cannot tell"]
    assert found.to_frame().verdict.tolist() == verdicts
    assert_allclose(found.baseline, y.var())
    for text in repr(found), words(found.to_html()):
        assert all(verdict in text for verdict in verdicts)
        assert f"best constant is {y.var():.4g}" in text


def test_a_model_that_is_worse_than_a_constant_is_called_so_first():
    found = jaxpale.explain(product, table(), y=-product(table()), bootstrap=0, backend="host")
    for shown in found, found.loss:
        assert "worse than a constant" in repr(shown).splitlines()[0]
        assert "worse than a constant" in words(shown.to_html())[:200]


@pytest.mark.slow
def test_a_lognormal_driver_helps(unchecked_shapes):
    def helps(seed):
        X = np.exp(1.5 * normal(1_000, 2, seed=seed))
        y = X[:, 0] + NOISE[:1_000]
        found = jaxpale.loss_importance(lambda X: X[:, 0], X, y, features=[0], backend="host")
        return found.to_frame().verdict[0] == "helps"

    assert np.mean([helps(seed) for seed in range(100)]) >= 0.95


def test_the_driver_of_a_rare_class_helps():
    X = normal(100_000, 2)
    y = 1.5 * X[:, 0] - 7.8 + np.random.default_rng(2).logistic(size=len(X)) > 0
    found = jaxpale.loss_importance(LogisticRegression().fit(X, y), X, y)
    assert 110 < y.sum() < 150
    assert found.to_frame().verdict.tolist() == ["helps", "makes little difference"]


@pytest.mark.slow
def test_noise_beside_a_partner_seldom_helps_trees(unchecked_shapes):
    verdicts = []
    for seed, correlation in enumerate([0.5, 0.8, 0.9, 0.95] * 4):
        drivers, rest = normal(3_000, 3, seed=seed), normal(3_000, 3, seed=100 + seed)
        X = np.c_[drivers, correlation * drivers + (1 - correlation**2) ** 0.5 * rest]
        y = drivers @ [1, 0.7, 0.5] + np.random.default_rng(seed + 200).normal(size=len(X))
        forest = RandomForestRegressor(20, min_samples_leaf=3, random_state=0)
        for model in forest.fit(X[:1_500], y[:1_500]), boosted(X[:1_500], y[:1_500], 100):
            found = jaxpale.loss_importance(model, X[1_500:], y[1_500:], features=[3, 4, 5])
            verdicts += found.to_frame().verdict.tolist()
    assert verdicts.count("helps") <= 0.03 * len(verdicts)


def test_a_stack_of_increases_is_drawn_over_its_steps():
    each = [jaxpale.loss_importance(lambda X, s=s: s * X[:, 0], X, X[:, 0]) for s in (1, -1)]
    ax = jax.tree.map(lambda *leaves: np.stack(leaves), *each).plot()
    assert_allclose(ax.lines[0].get_ydata(), [own.increase[0] for own in each])
    assert ax.get_ylabel() == "increase in the squared error"


def test_the_pixels_of_large_images_are_refused_at_once():
    with pytest.raises(ValueError, match="Make larger groups"):
        jaxpale.loss_importance(never, np.zeros((4, 224, 224, 3), "f4"), np.zeros(4))


def test_a_loss_that_overflows_is_refused():
    with pytest.raises(ValueError, match="overflow float32"):
        jaxpale.loss_importance(lambda X: 1e20 * np.asarray(X)[:, 0], X, X[:, 0])
