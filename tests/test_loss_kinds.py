"""Every kind of output, through every link, loss and spelling of y, against outside metrics."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn import linear_model, metrics
from sklearn.neural_network import MLPClassifier
from sklearn.svm import LinearSVC
from support import normal

import jaxpale

ROWS = 4_000
X = pd.DataFrame(normal(ROWS, 2), columns=["a", "b"])
RANDOM = np.random.default_rng(1)
SIGNAL = (X.a + X.b / 2).to_numpy()
LOGITS = np.c_[SIGNAL, -X.a, X.b]
AMOUNT = SIGNAL + RANDOM.normal(size=ROWS)
COUNT = RANDOM.poisson(2 * np.exp(SIGNAL / 2))
COST = RANDOM.gamma(4, np.exp(SIGNAL / 2))
FLAG = (1.5 * SIGNAL + RANDOM.logistic(size=ROWS) > 0).astype(int)
CLASS = (LOGITS + RANDOM.gumbel(size=LOGITS.shape)).argmax(1)
LABELS = (LOGITS + RANDOM.logistic(size=LOGITS.shape) > 0).astype(int)
WORDS = np.array(["high", "low", "mid"])


def of_labels(y, chances):
    return sum(map(metrics.log_loss, y.T, chances.T))


def one_less_auc(y, score):
    return 1 - metrics.roc_auc_score(y if np.ndim(score) == 1 else np.eye(3)[y], score)


SQUARED = {None: metrics.mean_squared_error, "squared_error": metrics.mean_squared_error}
QUANTITIES = SQUARED | {
    "absolute_error": metrics.mean_absolute_error,
    metrics.mean_absolute_error: metrics.mean_absolute_error,
    metrics.r2_score: lambda y, predicted: -metrics.r2_score(y, predicted),
}
POISSON = dict.fromkeys(
    [None, "poisson", metrics.mean_poisson_deviance], metrics.mean_poisson_deviance
)
GAMMA = dict.fromkeys([None, "gamma", metrics.mean_gamma_deviance], metrics.mean_gamma_deviance)
CHANCES = dict.fromkeys([None, "log_loss", "cross_entropy"], metrics.log_loss) | {
    "auc": one_less_auc
}
BINARY = CHANCES | {metrics.log_loss: metrics.log_loss, "squared_error": metrics.brier_score_loss}
OF_LABELS = dict.fromkeys([None, "log_loss", "cross_entropy"], of_labels)
SCORES = dict.fromkeys([None, "auc"], one_less_auc)


class Case(NamedTuple):
    model: object
    predict: object  # what the metric takes
    y: np.ndarray
    losses: dict
    links: tuple = (None,)
    spellings: tuple = ()  # of y, besides the usual ones


def regressor(model, y, losses, links=(None,)):
    return Case(model.fit(X, y), model.predict, y, losses, links)


def classifier(model, y, losses, links=(None, "log", "logit"), spellings=()):
    def predict(X):
        chances = model.predict_proba(X)
        return chances[:, 1] if chances.shape[1] == 2 else chances

    return Case(model.fit(X, y), predict, y, losses, links, spellings)


def in_words():
    model = linear_model.LogisticRegression().fit(X, WORDS[CLASS])
    as_columns = pd.get_dummies(WORDS[CLASS]).iloc[:, ::-1]
    spellings = (
        WORDS[CLASS],
        pd.Categorical(WORDS[CLASS], WORDS[::-1]),
        as_columns,
        np.eye(3)[CLASS],
    )
    return Case(model, model.predict_proba, CLASS, CHANCES, (None, "log", "centered"), spellings)


def scores(y):
    model = LinearSVC().fit(X, y)
    return Case(model, model.decision_function, y, SCORES)


def logits_of(X):
    return np.c_[X.a + X.b / 2, -X.a, X.b]


def boosters(library, regression, classification, poisson, **options):
    def make(name, **more):
        return getattr(pytest.importorskip(library), name)(n_estimators=25, **options, **more)

    return {
        f"{library} quantities": lambda: regressor(make(regression), AMOUNT, SQUARED),
        f"{library} rates": lambda: regressor(make(regression, objective=poisson), COUNT, POISSON),
        f"{library} binary": lambda: classifier(make(classification), FLAG, BINARY, ["logit"]),
        f"{library} classes": lambda: classifier(make(classification), CLASS, CHANCES, [None]),
    }


def statsmodels(name, y, losses, **options):
    formulas = pytest.importorskip("statsmodels.formula.api")
    model = getattr(formulas, name)("y ~ a + b", X.assign(y=y), **options).fit(disp=0)
    return Case(model, lambda X: np.asarray(model.predict(X)), y, losses)


CASES = {
    "quantities": lambda: regressor(linear_model.Ridge(), AMOUNT, QUANTITIES),
    "rates": lambda: regressor(
        linear_model.PoissonRegressor(alpha=0), COUNT, POISSON, (None, "log")
    ),
    "costs": lambda: regressor(linear_model.GammaRegressor(alpha=0), COST, GAMMA, (None, "log")),
    "binary": lambda: classifier(
        linear_model.LogisticRegression(), FLAG, BINARY, spellings=(FLAG, FLAG == 1)
    ),
    "classes": in_words,
    "labels": lambda: classifier(
        MLPClassifier(4, solver="lbfgs", tol=0.01, random_state=0), LABELS, OF_LABELS
    ),
    "one score": lambda: scores(FLAG),
    "scores": lambda: scores(CLASS),
    "softmax": lambda: Case(
        logits_of, lambda X: softmax(logits_of(X), 1), CLASS, CHANCES, ["softmax"]
    ),
    "sigmoid": lambda: Case(
        logits_of, lambda X: expit(logits_of(X)), LABELS, OF_LABELS, ["sigmoid"]
    ),
    **boosters("lightgbm", "LGBMRegressor", "LGBMClassifier", "poisson", verbose=-1, num_leaves=8),
    **boosters("xgboost", "XGBRegressor", "XGBClassifier", "count:poisson", max_depth=3),
    **boosters(
        "catboost",
        "CatBoostRegressor",
        "CatBoostClassifier",
        "Poisson",
        verbose=0,
        allow_writing_files=False,
    ),
    "statsmodels ols": lambda: statsmodels("ols", AMOUNT, SQUARED),
    "statsmodels poisson": lambda: statsmodels("poisson", COUNT, POISSON),
    "statsmodels probit": lambda: statsmodels("probit", FLAG, BINARY),
    "statsmodels mnlogit": lambda: statsmodels("mnlogit", CLASS, CHANCES),
}


def assert_as_by_permutation(found, predict, metric, y, X=X):
    loss = metric(y, predict(X))
    shuffled = [X.assign(a=np.random.default_rng(seed).permutation(X.a)) for seed in range(3)]
    increase = np.mean([metric(y, predict(own)) for own in shuffled]) - loss
    assert_allclose(found.loss, loss, rtol=1e-4)
    assert_allclose(found.increase[0], increase, rtol=0.15)
    assert found.to_frame().verdict[0] == "helps"


def loss_of_a(model, y, **options):
    return jaxpale.loss_importance(model, X, y, features=["a"], **options)


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_output_gets_its_permutation_importance(name, unchecked_shapes):
    case = CASES[name]()
    y = case.y
    usual = y, y.tolist(), y.reshape(ROWS, -1), (pd.Series if y.ndim == 1 else pd.DataFrame)(y)
    spellings = case.spellings or usual
    trials = [
        (link, loss, spellings[0]) for link, loss in itertools.product(case.links, case.losses)
    ]
    for link, loss, spelled in [*trials, *((case.links[0], None, own) for own in spellings[1:])]:
        found = loss_of_a(case.model, spelled, link=link, loss=loss)
        assert_as_by_permutation(found, case.predict, case.losses[loss], y)


def chances_of(X):
    return softmax(logits_of(X), 1)


def rate_of(X):
    return 2 * np.exp(X.a / 2 + X.b / 4)


def log_rate_of(X):
    return np.log(rate_of(X))


@pytest.mark.parametrize(
    ("name", "wrong", "message", "remedy"),
    [
        ("binary", {"link": "sigmoid"}, "needs logits.*Leave link out", {}),
        ("classes", {"link": "softmax"}, "needs logits.*Leave link out", {}),
        ("rates", {"loss": "log_loss"}, "rates.*loss='poisson'", {"loss": "poisson"}),
        ("rates", {"loss": "gamma"}, "loss='poisson' if y holds zeros", {"loss": "poisson"}),
        ("binary", {"loss": "poisson"}, "do not suit.*loss='log_loss'", {"loss": "log_loss"}),
        ("one score", {"loss": "log_loss"}, "scores of classes.*loss='auc'", {"loss": "auc"}),
    ],
)
def test_what_makes_no_sense_is_refused_and_the_remedy_works(name, wrong, message, remedy):
    case = CASES[name]()
    y = case.spellings[0] if case.spellings else case.y
    with pytest.raises(ValueError, match=message):
        loss_of_a(case.model, y, **wrong)
    metric = case.losses[remedy.get("loss")]
    assert_as_by_permutation(loss_of_a(case.model, y, **remedy), case.predict, metric, case.y)


@pytest.mark.parametrize(
    ("model", "loss", "remedy"),
    [
        (logits_of, None, "cross_entropy"),
        (logits_of, "log_loss", "cross_entropy"),
        (chances_of, None, "log_loss"),
        (chances_of, "cross_entropy", "log_loss"),
    ],
)
def test_a_bare_function_must_not_contradict_its_loss(model, loss, remedy):
    with pytest.raises(ValueError, match=f"loss='{remedy}'"):
        loss_of_a(model, CLASS, loss=loss)
    assert_as_by_permutation(
        loss_of_a(model, CLASS, loss=remedy), chances_of, metrics.log_loss, CLASS
    )


def test_logarithms_are_not_scored_against_counts():
    with pytest.raises(ValueError, match="returns their exponentials"):
        loss_of_a(log_rate_of, COUNT, loss="poisson")
    found = loss_of_a(lambda X: np.exp(log_rate_of(X)), COUNT, loss="poisson")
    assert_as_by_permutation(found, rate_of, metrics.mean_poisson_deviance, COUNT)


def test_an_exposure_becomes_a_column():
    table = X.assign(exposure=np.random.default_rng(3).uniform(0.2, 3, ROWS))
    y = np.random.default_rng(4).poisson(rate_of(X) * table.exposure)
    model = statsmodels("poisson", y, {}, exposure=table.exposure).model
    with pytest.raises(ValueError, match=r"exposure=X\['exposure'\]"):
        loss_of_a(model, y)

    def wrapped(X):
        return model.predict(X[["a", "b"]], exposure=X["exposure"])

    found = jaxpale.loss_importance(wrapped, table, y, features=["a", "b"], loss="poisson")
    assert_as_by_permutation(found, wrapped, metrics.mean_poisson_deviance, y, table)


def test_a_ranker_has_no_default_loss():
    ranker = pytest.importorskip("lightgbm").LGBMRanker(n_estimators=20, verbose=-1)
    ranker.fit(X, FLAG, group=[20] * (ROWS // 20))
    with pytest.raises(ValueError, match=r"no default loss.*loss='auc'"):
        loss_of_a(ranker, FLAG)
    assert_as_by_permutation(
        loss_of_a(ranker, FLAG, loss="auc"), ranker.predict, one_less_auc, FLAG
    )


def test_named_targets_meet_named_outputs():
    def model(X):
        return pd.DataFrame({"up": X.a, "down": -2 * X.a})

    y = model(X)[["down", "up"]]
    assert loss_of_a(model, y).loss == loss_of_a(model, dict(y)).loss == 0
    with pytest.raises(ValueError, match="Name them alike"):
        loss_of_a(model, y.rename(columns={"up": "other"}))


def test_a_function_may_take_several_targets_and_gaps():
    y = {"amount": np.where(X.b > 0, AMOUNT, np.nan), "cost": COST}

    def loss(predicted, y):
        return np.nan_to_num(y["cost"] * (predicted - y["amount"]) ** 2)

    found = loss_of_a(lambda X: X.a, y, loss=loss)
    assert_as_by_permutation(found, lambda X: X.a, lambda y, own: loss(own, y).mean(), y)


WEIGHTS = np.array([[1, -1, 0], [0.5, 0, 1]], np.float32)  # those of `logits_of`


def in_flax():
    nnx = pytest.importorskip("flax.nnx")
    network = nnx.Linear(2, 3, rngs=nnx.Rngs(0))
    network.kernel[...] = WEIGHTS
    return network, optax.softmax_cross_entropy_with_integer_labels


def in_keras():
    keras = pytest.importorskip("keras")
    network = keras.Sequential([keras.Input([2]), keras.layers.Dense(3, "softmax", False)])
    network.set_weights([WEIGHTS])
    return network, keras.losses.SparseCategoricalCrossentropy()


def in_torch():
    torch = pytest.importorskip("torch")
    network = torch.nn.Linear(2, 3, bias=False)
    network.weight.data = torch.tensor(WEIGHTS.T)
    return network, torch.nn.CrossEntropyLoss()


@pytest.mark.parametrize("make", [in_flax, in_keras, in_torch])
def test_a_network_with_its_own_loss(make):
    network, loss = make()
    assert_as_by_permutation(
        loss_of_a(network, CLASS, loss=loss), chances_of, metrics.log_loss, CLASS
    )


@pytest.mark.parametrize(
    ("loss", "last", "y"),
    [
        ("absolute_error", lambda logits: logits[:, 0], AMOUNT),
        ("poisson", lambda logits: jnp.exp(logits[:, 0] / 2), COUNT),
        pytest.param(
            "gamma", lambda logits: jnp.exp(logits[:, 0] / 2), COST, marks=pytest.mark.slow
        ),
        ("log_loss", jax.nn.softmax, CLASS),
    ],
)
def test_named_losses_under_jit(loss, last, y):
    data = jaxpale.prepare(X.to_numpy("float32"))

    def increase(weights, y, **options):
        model = functools.partial(lambda weights, X: last(X @ weights), weights)
        return jaxpale.loss_importance(model, data, y, loss=loss, features=[0], **options)

    traced, eager = jax.jit(increase)(WEIGHTS, y), increase(WEIGHTS, y, backend="host")
    for name in "increase", "loss", "baseline":
        assert_allclose(getattr(traced, name), getattr(eager, name), rtol=2e-3)


def test_logits_as_probabilities_give_nan_under_jit():
    def increase(weights):
        table = X.to_numpy("float32")[:400]
        options = {"loss": "log_loss", "journeys": 256, "features": [0]}
        return jaxpale.loss_importance(lambda X: X @ weights, table, CLASS[:400], **options)

    assert np.isnan(jax.jit(increase)(WEIGHTS).increase).all()
