"""The model gets the user's own table and numbers, and its outputs are read for what they are."""

import functools
import warnings

import jax
import jax.numpy as jnp
import lightgbm
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import xgboost
from flax import linen, nnx
from flax.training.train_state import TrainState
from jax.experimental import checkify
from numpy.testing import assert_allclose
from sklearn import base, cluster, ensemble, linear_model, multiclass, pipeline, svm
from sklearn.utils import all_estimators
from support import ROWS, Network, assert_same, compilations, table

import jaxpale

X, BETA = table().astype(float), np.array([3.0, 1.0, 0.0])
FRAME, LINEAR = pd.DataFrame(X, columns=["a", "b c", "d"]), BETA * X.std(0)
random = np.random.default_rng(0)


def main(model, table, **options):
    return np.asarray(jaxpale.importance(model, table, paths=(), **options).main)


@pytest.mark.parametrize(
    "model",
    [lambda t: t.var(axis=1), lambda t: t.std(axis=1), lambda t: np.nan_to_num(t.sum(axis=1))],
    ids=["var", "std", "sum"],
)
def test_a_function_written_for_frames_gets_a_frame(model):
    frame = FRAME.mask(np.arange(X.size).reshape(X.shape) == 22)  # pandas skips a missing value
    assert_allclose(main(model, frame), main(model, frame, backend="host"), rtol=1e-4)


def test_a_model_that_reads_the_index_is_refused():
    frame = FRAME.set_index(FRAME.index + 10**6)
    with pytest.raises(ValueError, match=r"index.*reset_index"):
        main(lambda t: t.a * (t.index >= 10**6), frame)
    for labelled in frame, FRAME.set_index(FRAME.index % 2):
        both = main(lambda t: pd.concat([t.a, 3 * t.a.sort_index()], axis=1).sum(axis=1), labelled)
        assert_allclose(both[0], 4 * X[:, 0].std(), rtol=1e-4)


def test_train_states():
    def state(apply, params):
        return TrainState.create(apply_fn=apply, params=params, tx=optax.sgd(0.1))

    dense, kernel = linen.Dense(1, use_bias=False), {"kernel": jnp.asarray(BETA[:, None])}
    for model in (
        state(lambda p, A: A @ p.get("w", jnp.ones(3)), {"w": jnp.asarray(BETA)}),
        state(lambda p, A: dense.apply({"params": p}, A), kernel),
        state(lambda variables, A: dense.apply(variables, A), kernel),
        state(dense.apply, kernel),
    ):
        assert_allclose(main(model, X), LINEAR, atol=1e-4)
    graph, params = nnx.split(Network())
    assert_same(
        main(nnx.TrainState.create(graph, params=params, tx=optax.sgd(0.1)), X), main(Network(), X)
    )


@pytest.mark.parametrize("where", ["everywhere", "one row"])
def test_large_values_reach_the_model_whole(where):
    large = (
        np.full(ROWS, 20_000_001.0)
        if where == "everywhere"
        else np.where(np.arange(ROWS) == 7, 20_000_001, 1)
    )
    rows = np.column_stack([X, large])
    assert_allclose(main(lambda A: A[:, 0] * (A[:, 3] % 2), rows)[0], X[:, 0].std(), rtol=1e-5)
    with pytest.raises(ValueError, match=r"32 bits.*'x3'"):
        main(lambda A: jnp.asarray(A)[:, 0] * (jnp.asarray(A)[:, 3] % 2), rows)


def test_sums_of_64_bit_integers():
    cents = random.integers(8 * 10**8, 10**9, size=(ROWS, 3))
    assert_allclose(main(lambda A: A.sum(1) / 100, cents), cents.std(0) / 100, rtol=1e-5)
    assert_allclose(
        main(lambda p, A: A.sum(1) / float(p.shape[0]), cents, params=jnp.ones(1)),
        cents.std(0),
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="32 bits"):
        main(jax.jit(lambda A: A.sum(1) / 100), cents)


def test_a_threshold_at_an_observed_value_is_no_cause_for_a_warning():
    rows = X.round(1)
    assert main(jax.jit(lambda A: 1.0 * (A[:, 0] >= 0.1) + (A[:, 1] > 0.3)), rows)[2] == 0


@pytest.mark.parametrize("unit", [1e-22, 1e25])
def test_any_unit_of_prediction(unit, engine):
    def explain(unit):
        def model(A):
            return unit * (A[:, 0] * A[:, 1] + A[:, 2])

        result = jaxpale.importance(model, X, paths="quantile", bootstrap=5, groups={"g": [0, 2]})
        pairs = jaxpale.interactions(model, X)
        values = (
            result.main,
            result.total,
            result.stderr.total,
            result.groups["g"],
            pairs.pairs[0, 1],
            pairs.second_order,
        )
        return [np.asarray(v) / np.float32(unit) for v in values], pairs.r2

    assert_same(explain(unit), explain(1))


def test_a_unit_that_float32_cannot_hold():
    with pytest.raises(ValueError, match="underflow"):
        main(lambda A: 1e-50 * A[:, 0], X)


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_columns_in_another_order_than_in_training(library):
    frame, y = FRAME if library is pd else pl.from_pandas(FRAME), X @ BETA
    boosted = lightgbm.LGBMRegressor(n_estimators=10, verbose=-1, n_jobs=1).fit(FRAME, y)
    linear, other = (
        linear_model.Ridge().fit(FRAME, y),
        xgboost.XGBRegressor(n_estimators=5, n_jobs=1).fit(FRAME, y),
    )
    for model in (boosted, boosted.predict, boosted.booster_, linear, other, other.get_booster()):
        assert_allclose(main(model, frame[["d", "b c", "a"]])[::-1], main(model, FRAME), rtol=1e-4)


def test_the_order_of_training_is_found_behind_a_partial_or_a_pipeline():
    boosted = lightgbm.LGBMRegressor(n_estimators=10, verbose=-1, n_jobs=1)
    piped = pipeline.make_pipeline("passthrough", boosted).fit(FRAME, X @ BETA)
    for model in piped, functools.partial(boosted.predict, raw_score=True):
        assert_allclose(main(model, FRAME.iloc[:, ::-1])[::-1], main(boosted, FRAME), atol=1e-6)
    with pytest.raises(ValueError, match=r"fitted with 'd'.*'a' in other places"):
        main(boosted.booster_, X[:, ::-1], feature_names=FRAME.columns[::-1])
    named = main(boosted.booster_, X, feature_names=FRAME.columns)
    assert_allclose(named, main(boosted, FRAME), atol=1e-6)


def test_scores_of_pairs_of_classes_are_named_as_pairs():
    machine = svm.SVC(decision_function_shape="ovo").fit(X, np.digitize(X[:, 0], [0.3, 0.6]))
    outputs = jaxpale.importance(machine, X, paths=()).outputs
    assert outputs == ("0 against 1", "0 against 2", "1 against 2")


def test_a_class_of_ones_own_may_use_the_attributes_of_estimators():
    class Own:
        def feature_name(self, index):
            return "abc"[index]

        def predict(self, rows):
            return rows @ BETA

    assert_allclose(main(Own(), X), LINEAR, atol=1e-4)


def test_two_labels_are_not_two_classes():
    model = multiclass.OneVsRestClassifier(linear_model.LogisticRegression()).fit(
        X, (X[:, :2] > 0).astype(int)
    )
    assert_allclose(main(model, X), main(lambda A: model.predict_proba(A), X))


def test_labels_are_not_quantities():
    clusters = cluster.KMeans(4, random_state=0).fit(X)
    for model in (clusters, clusters.predict):
        with pytest.raises(TypeError, match=r"returns labels.*model\.transform"):
            main(model, X)
    outliers = ensemble.IsolationForest(n_estimators=10, random_state=0).fit(X)
    assert_allclose(main(outliers, X), main(outliers.decision_function, X))


def test_xgboost_boosters_give_scores():
    linear = xgboost.train({"booster": "gblinear", "nthread": 1}, xgboost.DMatrix(X, X @ BETA), 80)
    assert_allclose(main(linear, X), LINEAR, atol=0.02)
    labels = xgboost.DMatrix(X, np.digitize(X[:, 0], [-1, 1]))
    softmax = xgboost.train({"objective": "multi:softmax", "num_class": 3, "nthread": 1}, labels, 3)
    assert_allclose(
        main(softmax, X), main(lambda A: softmax.inplace_predict(A, predict_type="margin"), X)
    )


def test_a_class_is_picked_by_its_label():
    model = linear_model.LogisticRegression().fit(X, X[:, 0] + X[:, 1] ** 2 > 1)
    for label in (False, True):
        curve = jaxpale.effects(model, X, output=label, paths=())[0]
        assert (curve.outputs, bool(curve.values[-1] > 0)) == ((label,), label)


def fitted(kind, rows, y):
    """None for an estimator that cannot be built or fitted with its defaults."""
    inner = (
        linear_model.LogisticRegression()
        if issubclass(kind, base.ClassifierMixin)
        else linear_model.Ridge()
    )
    for arguments in [(), (inner,), ([("one", inner)],)]:
        for target in (y, np.column_stack([y > np.median(y), y > y.min()])):
            try:
                return kind(*arguments).fit(rows, target)
            except (TypeError, ValueError, AttributeError, IndexError):
                continue
    return None


OF_SEVERAL_TARGETS = {"MultiOutputClassifier"}
OF_LABELS_ALONE = {"OutputCodeClassifier", "VotingClassifier"}


def test_every_estimator_of_scikit_learn_is_explained():
    rows, explained = abs(X[:90]).round(1), 0
    for name, kind in all_estimators(["regressor", "classifier"]):
        is_classifier = issubclass(kind, base.ClassifierMixin)
        with warnings.catch_warnings(action="ignore"):
            model = fitted(
                kind,
                rows,
                np.digitize(rows[:, 0], [0.5, 1.2]) if is_classifier else 1 + rows @ BETA,
            )
            if model is None or name.startswith("Radius"):  # which predict nothing far from a row
                continue
            if name in OF_SEVERAL_TARGETS:
                with pytest.raises(TypeError, match="output=0"):
                    main(model, rows)
                result = main(model, rows, output=0)
            elif name in OF_LABELS_ALONE:
                with pytest.raises(TypeError, match=r"model.predict\(X\) == label"):
                    main(model, rows)
                result = main(lambda A, model=model: model.predict(A) == 1, rows)
            else:
                result = main(model, rows)
        assert np.isfinite(result).all(), name
        assert result.any() or name.startswith(
            ("Dummy", "Quantile", "Bernoulli", "Lasso", "Elastic", "MultiTask")
        ), name
        explained += 1
    assert explained > 80


@pytest.mark.core
def test_a_model_that_reads_a_ref(engine):
    weights = jax.new_ref(jnp.asarray(BETA, "float32"))
    for scale in (1, 2):
        assert_allclose(main(lambda A: A @ weights[...], X), scale * LINEAR, atol=1e-4)
        weights[...] *= 2


@pytest.mark.core
@pytest.mark.parametrize(
    "context",
    [
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.enable_x64(True),
        lambda: jax.numpy_rank_promotion("raise"),
    ],
    ids=["generator", "x64", "rank"],
)
def test_a_context_around_the_call_reaches_the_threads(context, engine):
    with context():
        result = jaxpale.importance(lambda A: A @ BETA, np.tile(X, (60, 1)), paths=(), bootstrap=4)
        assert result.main.dtype == jnp.zeros(()).dtype
    assert_allclose(result.main, LINEAR, atol=1e-4)
    assert (np.asarray(result.stderr.main)[:2] > 0).all()


@pytest.mark.core
def test_64_bits_inside_the_model(engine):
    def model(A):
        with jax.enable_x64(True):
            shifted = jnp.asarray(A, jnp.float64) + np.full(3, 1e9)
            return ((shifted - 1e9) @ BETA).astype(jnp.float32)

    result = jaxpale.importance(model, table(), paths=())
    assert result.backend == "jax"
    assert_allclose(result.main, LINEAR, atol=1e-4)
    assert (jnp.ones((13, 3)) @ BETA).dtype == jnp.float32  # the constant is still of use


@pytest.mark.core
def test_a_numpy_constant_of_a_jitted_function_may_meet_large_numbers():
    slopes, counts = BETA.copy(), np.round(3000 * X).astype(int)
    jitted = jax.jit(lambda rows: rows @ slopes)
    jitted(X)
    found = main(lambda rows: jnp.dot(rows, slopes), counts)
    assert_allclose(found, BETA * counts.std(0), rtol=1e-4)


def insisting(rows):
    assert rows.dtype == jnp.int32
    return rows @ BETA


def calling_back(rows):
    declared = jax.ShapeDtypeStruct(rows.shape, jnp.int32)
    return jax.pure_callback(np.asarray, declared, rows, vmap_method="expand_dims") @ BETA


def with_random_weights(rows):
    def draw(**options):
        return jax.random.normal(jax.random.key(0), (3,), **options)

    return rows @ (BETA + draw() - draw(dtype="float32"))


def filling_a_buffer(rows):
    return jnp.zeros(len(rows), "float32").at[:].set(rows @ BETA)


@pytest.mark.core
@pytest.mark.parametrize("model", [insisting, calling_back, with_random_weights, filling_a_buffer])
def test_the_check_in_64_bits_lets_a_model_of_32_bits_be(model):
    counts = np.round(3000 * X).astype(int)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = main(jax.jit(model), counts)
    assert not caught
    assert_allclose(found, BETA * counts.std(0), rtol=1e-4, atol=0.01)


def test_a_function_that_traces_but_does_not_compile_runs_on_the_host():
    def model(rows):
        checkify.check(jnp.isfinite(rows).all(), "not finite")
        return rows @ BETA

    assert_allclose(main(model, X), LINEAR, atol=1e-4)


@pytest.mark.core
def test_programs_that_differ_only_in_a_context():
    for partitionable in (True, False):

        def slopes(partitionable=partitionable):
            with jax.threefry_partitionable(partitionable):
                return jax.random.normal(jax.random.key(0), (3,))

        assert_allclose(main(lambda A: A @ slopes(), table()), abs(slopes()) * X.std(0), rtol=1e-4)


class CallsJit(nnx.Module):
    def __init__(self, seed):
        weights = jax.random.normal(jax.random.key(seed), (3,))
        self.inner = jax.jit(lambda A: jnp.tanh(A @ weights) * (seed + 0.5))

    def __call__(self, A):
        return self.inner(A)


@pytest.mark.core
def test_new_weights_in_jitted_functions_compile_nothing(engine):
    first, second = CallsJit(0), CallsJit(1)
    before = main(first, X)
    with compilations() as compiled:
        results = main(second, X), main(second.inner, X)
    assert compiled == []
    assert_same(*results)
    assert not np.allclose(before, results[0])


def test_the_errors_of_both_backends_are_shown():
    with pytest.raises(AttributeError, match=r"With a JAX array.*contracting dimensions"):
        main(lambda A: jnp.dot(A.at[:, 0].multiply(2), jnp.ones(5)), X)
    with pytest.raises(pd.errors.InvalidIndexError, match="contracting dimensions"):
        main(lambda A: jnp.dot(A[:, :2], jnp.ones(5)), FRAME)
    with pytest.raises(KeyError, match="typo"):
        main(lambda t: t["a"] + t["typo"], FRAME)


def test_a_masked_prediction_is_no_number():
    middle = np.median(table()[:, 0])
    with pytest.raises(ValueError, match="prediction is not finite"):
        jaxpale.importance(lambda X: np.ma.log(np.asarray(X)[:, 0] - middle), table())
