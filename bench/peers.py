"""Other libraries, given the same compiled model, all rows and 100 bins."""

import contextlib
import importlib.util
import io
import json
import logging
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin

from bench.workloads import compiled

BINS = 100
SHAP_ROWS = 20
CURVES = ("alibi", "effector", "scikit-explain", "PyALE")


class Estimator(RegressorMixin, BaseEstimator):
    def __init__(self, function):
        self.function = function

    def fit(self, X, y):
        return self

    def __sklearn_is_fitted__(self):
        return True

    def predict(self, X):
        return np.asarray(self.function(np.asarray(X, np.float32)))


def fitted_effector(predict, X):
    import effector

    schema = {"feature_types": ["continuous"] * X.shape[1]}
    ale = effector.ALE(X, predict, nof_instances="all", schema=schema)
    ale.fit(
        binning_method=effector.axis_partitioning.Fixed(BINS, min_points_per_bin=0), centering=False
    )
    return ale


def effector_curves(model, X, frame=None):
    ale = fitted_effector(model.predict, X)
    grids = np.linspace(X.min(0), X.max(0), BINS + 1).T
    return [(grid, ale.eval(j, grid, centering=False)) for j, grid in enumerate(grids)]


def _scikit_explain(model, X, frame):
    import skexplain

    toolkit = skexplain.ExplainToolkit(
        ("m", model), frame, np.zeros(len(X)), estimator_output="raw"
    )
    found = toolkit.ale(features=list(frame), n_bins=BINS)
    return [(found[f"{n}__bin_values"].values, found[f"{n}__m__ale"].values[0]) for n in frame]


def _pyale(model, X, frame):
    import PyALE

    options = {"feature_type": "continuous", "grid_size": BINS, "include_CI": False, "plot": False}
    found = [PyALE.ale(frame, model, [name], **options) for name in frame]
    return [(curve.index.to_numpy(), curve["eff"].to_numpy()) for curve in found]


def _permutation(model, X, frame):
    from sklearn.inspection import permutation_importance

    permutation_importance(
        model, X, model.predict(X), scoring="neg_mean_squared_error", n_repeats=5
    )


def _shap(model, X, frame):
    import shap

    # Its batches vary in size. Seeded, a warm run repeats them and compiles nothing.
    shap.PermutationExplainer(model.predict, X[:100], seed=0)(X[:SHAP_ROWS], silent=True)


PEERS = {
    "effector": ("effector", effector_curves),
    "scikit-explain": ("skexplain", _scikit_explain),
    "PyALE": ("PyALE", _pyale),
    "permutation": ("sklearn", _permutation),
    "shap": ("shap", _shap),
}


def installed(workload):
    """A run for each peer that can be imported."""
    model, X = Estimator(compiled(workload.model)), workload.X
    frame = pd.DataFrame(X).add_prefix("x")

    def quietly(peer):
        def run():
            logging.disable(logging.INFO)
            with (
                warnings.catch_warnings(action="ignore"),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                return peer(model, X, frame)

        run.scale = len(X) / SHAP_ROWS if peer is _shap else 1
        return run

    return {
        name: quietly(peer)
        for name, (module, peer) in PEERS.items()
        if importlib.util.find_spec(module)
    }


@contextlib.contextmanager
def alibi(python, workload):
    """alibi needs an older NumPy, so it waits for its turns in a process of its own."""
    layers = workload.model.layers
    weights = [np.asarray(part[...]) for layer in layers for part in (layer.kernel, layer.bias)]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "workload.npz", workload.X, *weights)
        command = [
            python,
            Path(__file__).with_name("alibi_process.py"),
            path,
            workload.model.activation,
        ]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as process:

            def run():
                print(file=process.stdin, flush=True)
                return [np.array(curve) for curve in json.loads(process.stdout.readline())]

            yield run


def disagreement(curves, effects, X):
    """The worst spread of a peer's curve about ours, as a share of that feature's main effect.

    Libraries treat columns of a few values differently, so only the others are compared. A tiny
    main effect counts as a tenth of the largest.
    """
    gaps, main = [], np.asarray(effects.importance.main)
    for (grid, values), x, name, size in zip(curves, X.T, effects, main, strict=True):
        if len(np.unique(x)) >= 50:
            inner = x[(x >= grid[0]) & (x <= grid[-1])]
            ours = np.interp(inner, effects[name].grid, effects[name].values)
            gaps.append(np.std(np.interp(inner, grid, values) - ours) / max(size, main.max() / 10))
    return float(max(gaps))
