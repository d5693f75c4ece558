"""The text of every error and warning. Bad data and options are refused before the model runs."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from flax import linen
from sklearn.linear_model import LinearRegression
from support import ROWS, Network, curved, never, table

import jaxpale
from jaxpale._engine import progress

X = table()
FRAME = pd.DataFrame(X, columns=["age", "height", "weight"])
HOT = np.eye(3)[np.arange(ROWS) % 3]


def changed(value):
    frame = FRAME.copy()
    frame.loc[[7, 9], "height"] = value
    return frame


BAD_DATA = [
    (X[:, 0], {}, r"must be 2-D.*\(400,\).*reshape"),
    (X[:1], {}, r"shape \(1, 3\).*at least two rows"),
    (pl.from_numpy(X).lazy(), {}, "lazy frame.*collect"),
    (scipy.sparse.csr_matrix(X), {}, "sparse.*toarray"),
    (np.ma.masked_less(X, 0), {}, "masked array.*filled"),
    (X.astype(complex), {}, "'x0' has dtype complex128"),
    (pl.DataFrame({"a": [[1], [2]]}), {}, "'a' holds lists"),
    (FRAME.set_axis(["a", "b", "a"], axis=1), {}, "X has 'a' 2 times"),
    (changed(np.inf), {}, "'height' is infinite in 2 rows, first in row 7.*NaN"),
    (
        FRAME,
        {"features": ["hieght"]},
        "features: there is no column 'hieght'. Did you mean 'height'",
    ),
    (FRAME, {"features": ["age", 0]}, "features has 'age' 2 times"),
    (FRAME, {"features": []}, "features is empty"),
    (FRAME, {"features": [True, False, True]}, "names or positions, not a mask"),
    (FRAME, {"categorical": [3]}, "categorical: position 3 is out of range. Pass 0 to 2"),
    (FRAME.set_axis([1, 0, 2], axis=1), {"features": [0]}, "both the label.*and the position"),
    (X, {"feature_names": ["a", "b"]}, "2 names, but X has 3 columns"),
    (X, {"feature_names": ["a", "b", "b"]}, "feature_names has 'b' 2 times"),
    (
        X,
        {"one_hot": {"g": [0, 1]}},
        "'x0' of the one_hot group 'g' holds values other than 0 and 1",
    ),
    (np.ones((4, 2)), {"one_hot": {"g": [0, 1]}}, "'g' has more than one 1 in 4 rows"),
    (HOT, {"one_hot": {"g": [0, 1], "h": [1, 2]}}, "one_hot has 'x1' 2 times"),
    (HOT, {"one_hot": {"x2": [0, 1]}}, "'x2' already names a column"),
    (HOT, {"one_hot": {"g": []}}, r"one_hot\['g'\] is empty"),
    (HOT, {"one_hot": [0, 1]}, "one_hot is a list. Pass a dict"),
    (X, {"sample_weight": [1, 2]}, r"shape \(2,\), but X has 400 rows"),
    (X, {"sample_weight": np.r_[1, -1, np.ones(398)]}, "negative in 1 rows, first in row 1"),
    (X, {"sample_weight": np.full(ROWS, np.nan)}, "sample_weight is missing or infinite"),
    (X, {"sample_weight": np.zeros(ROWS)}, "positive in fewer than two rows"),
    (X, {"sample_weight": ["heavy"] * ROWS}, "sample_weight has dtype.*Pass numbers"),
    (X, {"within_bin": "middle"}, "within_bin='middle' is unknown.*'midpoint'"),
    (X, {"paths": ["qpale"]}, "paths='qpale' is unknown.*'quantile'"),
    (X, {"paths": [min, max]}, "paths has 2 functions"),
    (X, {"center": "median"}, "center='median' is unknown"),
    (X, {"local_effects": "slope"}, "local_effects='slope' is unknown"),
    (X, {"link": "probit"}, "link='probit' is unknown"),
    (X, {"backend": "gpu"}, "backend='gpu' is unknown"),
    (X, {"precision": "best"}, "precision='best' is unknown"),
    (X, {"progress": "yes"}, "progress='yes' is unknown"),
    (X, {"mesh": 4}, "mesh is a int.*jax.make_mesh"),
    (X, {"bins": 2.5}, "bins must be an integer"),
    (X, {"batch_size": 0}, "batch_size=0 is too small"),
    (X, {"bootstrap": 1}, "bootstrap=1 has no spread"),
    (X, {"bootstrap": 9, "key": "seed"}, "key is a str.*jax.random.key"),
    (X, {"bootstrap": 9, "key": np.zeros((3, 2), "u4")}, r"shape \(3, 2\). Pass one key"),
    (X, {"bins": 10_001}, "bins=10,001 is over the limit of 10,000"),
    (X, {"n_paths": 65_537}, "n_paths=65,537 is over the limit of 65,536"),
    (X, {"bins": 10_000, "n_paths": 65_536}, "limit of 50,000,000 slabs"),
    (np.r_[:1001][:, None], {"categorical": [0]}, "'x0' has 1,001 levels.*identifier"),
]


@pytest.mark.parametrize(("data", "options", "message"), BAD_DATA, ids=[c[2] for c in BAD_DATA])
def test_bad_data_or_options(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpale.importance(never, data, **options)


BAD_PAIRS = [
    (X, {"pair_bins": 201}, "pair_bins=201 is over the limit of 200"),
    (np.eye(101), {}, "5,050 pairs, over the limit of 5,000.*list the pairs"),
    (np.c_[:800, :800] // 2, {"categorical": [0, 1]}, "'x0', 'x1' has over 100,000 cells"),
    (X, {"features": [0]}, "one feature, so no pair"),
    (X, {"pairs": ("x0", "x1")}, "pairs holds 'x0'. Pass a list of pairs"),
    (X, {"pairs": [(0, 0)]}, "pairs of different features"),
    (X, {"pairs": []}, "pairs is empty"),
    (X, {"pairs": [(0, 2)], "features": [0, 1]}, "not within features"),
]


@pytest.mark.parametrize(("data", "options", "message"), BAD_PAIRS, ids=[c[2] for c in BAD_PAIRS])
def test_bad_pairs(data, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpale.interactions(never, data, **options)


def test_a_table_too_long_for_a_tree(monkeypatch):
    monkeypatch.setattr(jaxpale._checks, "MAX_LIST_ENTRIES", 799)
    with pytest.raises(ValueError, match=r"lists of 800 entries.*Explain a sample"):
        jaxpale.importance(never, X)


def test_data_options_beside_prepared_data():
    with pytest.raises(ValueError, match=r"too late for 'bins', 'within_bin'.*jaxpale\.prepare"):
        jaxpale.importance(never, jaxpale.prepare(X), bins=5, within_bin="linear")


BAD_MODELS = [
    (lambda X: X[:3, 0], {}, r"shape \(3,\) for (\d+) rows. It must return \(\1,\)"),
    (lambda X: X[:, :, None] * np.ones(2), {}, r"shape \((\d+), 3, 2\) for \1 rows"),
    (lambda X: (X - X.mean(0))[:, 0], {}, "depends on the other rows in its batch.*eval mode"),
    (lambda X: (X - X.mean(0))[:, 0], {"backend": "host"}, "depends on the other rows"),
    (lambda X: {"y": X}, {}, "returned a dict that is not an array"),
    (lambda X: (X[:, 0], {}), {"backend": "jax"}, "returned a tuple that is not an array"),
    (lambda X: ["cat"] * len(X), {}, "real numbers.*not labels"),
    (lambda X: jnp.log(X[:, 0]), {}, r"not finite for \d+ rows with 'x0' moved"),
    (
        lambda X: X[:, 0],
        {"link": "logit"},
        "link='logit' needs predictions from 0 to 1.*Leave link out",
    ),
    (
        lambda X: X[:, 0],
        {"link": "log", "backend": "host"},
        "link='log' needs predictions of 0 or more",
    ),
    (lambda X: 1e60 * np.asarray(X, float)[:, 0], {}, "overflow float32. Rescale"),
    (lambda X: np.asarray(X)[:, 0], {"backend": "jax"}, "cannot trace.*backend='host'"),
    (
        lambda X: np.ones((len(X), 1 + len(X) // 100)),
        {"batch_size": 267},
        "always return the same outputs",
    ),
    (
        lambda X: np.ones((len(X), 1 + len(X) // 100)),
        {"backend": "host"},
        "1 outputs for one batch",
    ),
    (curved, {"paths": lambda X, j: X}, r"paths returned shape \(400, 3\) for 'x0'"),
    (X, {}, "model is a ndarray.*model first"),
    (linen.Dense(1), {}, "holds no weights.*params=variables"),
    (LinearRegression(), {"params": {}}, "holds its own weights"),
    (LinearRegression(), {"backend": "jax"}, "cannot trace a LinearRegression"),
]


@pytest.mark.parametrize(
    ("model", "options", "message"), BAD_MODELS, ids=[c[2] for c in BAD_MODELS]
)
def test_bad_models(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpale.importance(model, X, **{"paths": (), **options})


@pytest.mark.parametrize("backend", ["jax", "host"])
def test_a_model_that_fails_on_missing_values(backend):
    message = "not finite for 2 rows with 'age' moved.*missing values in 'height'. Impute"
    with pytest.raises(ValueError, match=message):
        jaxpale.importance(Network(), changed(np.nan), backend=backend, paths=())


def test_a_gradient_that_is_not_finite():
    def model(X):
        return jnp.where(X[:, 0] > 0, jnp.sqrt(X[:, 0]), 0)

    with pytest.raises(ValueError, match=r"importances of 'x0' are not.*'difference'"):
        jaxpale.importance(model, X, local_effects="gradient", paths=())


def test_strings_for_a_jax_model():
    for model in (Network(), lambda X: jnp.sum(X, axis=1)):
        with pytest.raises(TypeError, match=r"strings or times in 'weight'. Code them as numbers"):
            jaxpale.importance(model, FRAME.assign(weight="heavy"))


def test_a_host_model_inside_jit_or_on_transformed_data():
    model = LinearRegression().fit(X, X[:, 0])
    with pytest.raises(TypeError, match="host model cannot run under jit"):
        jax.jit(lambda: jaxpale.importance(model, X))()
    with pytest.raises(TypeError, match=r"pass what jaxpale\.prepare returned"):
        jaxpale.importance(model, jax.device_put(jaxpale.prepare(X)))


def test_traced_scores_need_a_traced_run():
    def total(sign):
        return jaxpale.importance(curved, X, paths=lambda X, j: sign * X[:, 0]).total

    with pytest.raises(TypeError, match=r"returned traced scores.*under jax\.jit"):
        jax.vmap(total)(jnp.array([1, -1]))


WARNINGS = [
    (lambda X: X.astype(jnp.bfloat16)[:, 0].astype(float), X, {}, "computes in bfloat16.*float32"),
    (lambda X: 1e6 + X[:, 0], X, {}, "near 1e.06 but vary by only.*Take the offset out"),
    (lambda X: 1e9 + X[:, 0], X, {}, "near 1e.09 but vary by only 0"),
    (
        lambda X: X[:, 1],
        X + np.array([2e9, 0, 0]),
        {"backend": "jax"},
        "edges of 'x0' apart.*Centre",
    ),
]


@pytest.mark.parametrize(
    ("model", "data", "options", "message"), WARNINGS, ids=[c[3] for c in WARNINGS]
)
def test_warnings(model, data, options, message):
    with pytest.warns(jaxpale.AccuracyWarning, match=message) as caught:
        jaxpale.importance(model, data, paths=(), **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("backend", ["jax", "host"])
def test_progress(backend, capsys, monkeypatch):
    def shown(**options):
        jaxpale.importance(curved, X, paths=(), backend=backend, **options)
        return capsys.readouterr().err

    assert "100%" in shown(progress=True)
    jaxpale.interactions(curved, X, backend=backend, progress=True)
    assert "100%" in capsys.readouterr().err.split("\r")[-1]
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert shown() == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "jaxpale" in shown()
    assert shown(progress=False) == ""


ENDLESS = """
import os, signal, jax, numpy as np, jaxpale
signal.signal(signal.SIGINT, signal.default_int_handler)
seen = [0]
def count(rows):
    seen[0] += rows
    if seen[0] - rows <= 5_000 < seen[0]:  # past the trials of the model
        print("started", flush=True)
def model(X):
    jax.debug.callback(count, len(X))
    return jax.lax.fori_loop(0, 1_000, lambda _, y: jax.numpy.sin(y) + 1, X[:, 0])
try:
    X = np.random.default_rng(0).normal(size=(20_000, 500))
    jaxpale.importance(model, X, paths=(), backend=%r)
except KeyboardInterrupt:
    os._exit(42)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("backend", ["jax", "host"])
def test_an_interrupt_stops_long_work(backend):
    command = [sys.executable, "-c", ENDLESS % backend]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert b"started" in process.stdout.readline()
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 42
        finally:
            process.kill()


def test_midpoints_of_one_bin():
    with pytest.raises(ValueError, match=r"one bin: 'x0', 'x1', 'x2'. Use within_bin"):
        jaxpale.importance(curved, np.sign(X), within_bin="midpoint")
