"""The first call in a new process, after imports: `python -m bench.first_call tiny guided`."""

import functools
import importlib.util
import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from flax import nnx

import jaxpale
from bench import peers, workloads
from bench.timing import seconds

NAMES = ("tiny", "bike", "mid", "mixed")
WAITS = ("prepared", "long", "bootstrap", "pairs", "regions", "gradient")


def _in_a_new_process(*arguments):
    command = [sys.executable, "-m", "bench.first_call", *arguments]
    return json.loads(
        subprocess.check_output(command, cwd=Path(__file__).parents[1]).splitlines()[-1]
    )


def measure(quick: bool, rounds: int) -> dict[str, dict[str, float]]:
    calls = ["default", "guided", *["effector"] * bool(importlib.util.find_spec("effector"))]
    medians = {}
    for name in NAMES[:1] if quick else NAMES:
        turns = [[_in_a_new_process(name, call) for call in calls] for _ in range(rounds)]
        medians[name] = dict(zip(calls, np.median(turns, axis=0).tolist(), strict=True))
    return medians


def waits(quick: bool) -> dict[str, dict[str, float]]:
    """The first and the second call of other kinds, none of which may wait for the compiler."""
    return {name: _in_a_new_process(name, "twice") for name in (WAITS[:1] if quick else WAITS)}


class Embedding(nnx.Module):
    """For nine numbers and four columns of codes."""

    def __init__(self):
        self.codes = nnx.Embed(6, 4, rngs=nnx.Rngs(0))
        self.rest = workloads.Perceptron([25, 64, 64, 1], "tanh")

    def __call__(self, X):
        embedded = self.codes(X["codes"]).reshape(len(X["codes"]), -1)
        return self.rest(jnp.concatenate([X["numbers"], embedded], axis=1))


def _other_call(name):
    random = np.random.default_rng(0)
    if name == "bootstrap":
        X = {
            "numbers": random.normal(size=(4_454, 9)),
            "codes": random.integers(6, size=(4_454, 4)),
        }
        return functools.partial(
            jaxpale.importance, Embedding(), X, categorical="codes", bootstrap=100
        )
    if name == "long":
        model, X = workloads.Perceptron([13, 64, 64, 1], "tanh"), random.normal(size=(120_000, 13))
        return functools.partial(jaxpale.importance, model, X)
    X, model, options = workloads.load("mid" if name in ("prepared", "gradient") else "bike", False)
    return {
        "prepared": lambda: jaxpale.importance(model, jaxpale.prepare(X)),
        "gradient": lambda: jaxpale.importance(model, X, local_effects="gradient"),
        "pairs": lambda: jaxpale.interactions(model, X, **options),
        "regions": lambda: jaxpale.regions(model, X, **options),
    }[name]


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
        return seconds(lambda: peers.effector_curves(wrapped, X))


def _time(name, call):
    if call == "twice":
        run = _other_call(name)
        return {"first": seconds(run), "second": seconds(run)}
    X, model, options = mixed_frame() if name == "mixed" else workloads.load(name, False)
    if call == "effector":
        return _effector(X, model, options)
    options |= {"paths": "guided"} if call == "guided" else {}
    return seconds(lambda: jaxpale.importance(model, X, **options))


if __name__ == "__main__":
    print(json.dumps(_time(*sys.argv[1:])))
