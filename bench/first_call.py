"""The first call in a new process, after imports: `python -m bench.first_call tiny jaxpale`."""

import importlib.util
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpale
from bench import peers, workloads
from bench.timing import seconds

NAMES = ("tiny", "bike", "mid", "mixed")


def measure(quick: bool, rounds: int) -> dict[str, dict[str, float]]:
    def in_a_new_process(name, library):
        command = [sys.executable, "-m", "bench.first_call", name, library]
        return json.loads(
            subprocess.check_output(command, cwd=Path(__file__).parents[1]).splitlines()[-1]
        )

    libraries = ["jaxpale", *["effector"] * bool(importlib.util.find_spec("effector"))]
    medians = {}
    for name in NAMES[:1] if quick else NAMES:
        turns = [in_a_new_process(name, library) for _ in range(rounds) for library in libraries]
        runs = dict.fromkeys(run for turn in turns for run in turn)
        medians[name] = {run: float(np.median([t[run] for t in turns if run in t])) for run in runs}
    return medians


def mixed_frame():
    """8,000 rows of six numbers and three categories, and a LightGBM model of them."""
    import lightgbm

    random = np.random.default_rng(0)
    size = random.lognormal(size=8_000)
    frame = pd.DataFrame({f"n{j}": (size + random.normal(size=8_000)).round(2) for j in range(6)})
    for name, levels in ("cut", 5), ("colour", 7), ("clarity", 8):
        frame[name] = pd.Categorical.from_codes(
            random.integers(levels, size=8_000), list("ABCDEFGH")[:levels]
        )
    y = size * (1 + frame.cut.cat.codes / 4) + frame.colour.cat.codes + random.normal(size=8_000)
    return frame, lightgbm.LGBMRegressor(verbose=-1).fit(frame, y), {}


def _jaxpale(X, model, options):
    def call(X, **more):
        return seconds(lambda: jaxpale.importance(model, X, **options, **more))

    return {
        "first": call(X),
        "one row fewer": call(X[:-1]),
        "other features": call(X, features=[0, 2]),
    }


def _effector(X, model, options):
    import effector  # noqa: F401  (its import is not timed)

    if isinstance(X, pd.DataFrame):  # it takes numbers, so the model gets its categories back
        kinds = X.select_dtypes("category").dtypes.to_dict()

        def predict(rows, names=X.columns):
            frame = pd.DataFrame(rows, columns=names)
            codes = {
                n: pd.Categorical.from_codes(frame[n].round().astype(int), dtype=k)
                for n, k in kinds.items()
            }
            return model.predict(frame.assign(**codes))

        X = X.assign(**{name: X[name].cat.codes for name in kinds}).to_numpy(float)
        wrapped = peers.Estimator(predict)
    else:
        wrapped = peers.Estimator(workloads.compiled(model))
    with warnings.catch_warnings(action="ignore"):
        return {"effector": seconds(lambda: peers.effector_curves(wrapped, X))}


if __name__ == "__main__":
    workload = mixed_frame() if sys.argv[1] == "mixed" else workloads.load(sys.argv[1], False)
    print(json.dumps({"jaxpale": _jaxpale, "effector": _effector}[sys.argv[2]](*workload)))
