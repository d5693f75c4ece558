"""The loss and attributions, against the model's time for the rows that they ask for."""

import importlib.util

import numpy as np

import jaxpale
from bench import timing, workloads

ROWS, REFERENCES, STEPS = 100, 128, 4


def measure(quick, rounds):
    X, model, _ = workload = workloads.load("mid-correlated", quick)
    rows, y = X[: 2 if quick else ROWS], np.asarray(model(X))
    runs = {
        "loss": lambda: jaxpale.loss_importance(model, X, y, progress=False),
        "loss floor": workloads.floors(workload, 2 * 8 * min(len(X), 16_384) * X.shape[1]),
        "attribute": lambda: jaxpale.attribute(model, X, rows, progress=False),
        "attribute floor": workloads.floors(workload, REFERENCES * STEPS * rows.size),
    }
    if importlib.util.find_spec("shap") and not quick:
        import shap

        predict = workloads.compiled(model)
        masker = shap.maskers.Independent(X[:REFERENCES], REFERENCES)
        explainer = shap.PermutationExplainer(lambda X: np.asarray(predict(X)), masker)
        # As many model rows as `attribute` asks for.
        runs["shap"] = lambda: explainer(rows, max_evals=STEPS * X.shape[1] + 2, silent=True)
    return {"seconds": timing.interleaved(runs, rounds)}
