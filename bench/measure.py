"""Everything that is measured on one workload."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

import jaxpale
from bench import peers, timing, workloads
from jaxpale._engine.devices import pretending

MOST_DISAGREEMENT = 0.05


def _model_rows(workload) -> int:
    X, model, options = workload
    sizes = []

    def counted(X):
        if not isinstance(model, workloads.Perceptron):
            sizes.append(len(X))
            return model.predict(X)
        size = len(X)
        jax.debug.callback(lambda _: sizes.append(size), X[0, 0])
        return model(X)

    backend = "jax" if isinstance(model, workloads.Perceptron) else "host"
    jaxpale.importance(counted, X, paths="guided", backend=backend, **options)
    jax.effects_barrier()
    return sum(sizes)


def _own_runs(name, workload) -> dict[str, Any]:
    X, model, options = workload
    raw = functools.partial(jaxpale.importance, model, X, progress=False, **options)
    data = jaxpale.prepare(X, **options)
    prepared = functools.partial(jaxpale.importance, model, data, progress=False)
    runs = {
        "floor": workloads.floors(workload, 2 * X.size),
        "quantile": lambda: raw(paths="quantile"),
        "guided": lambda: raw(paths="guided"),
        "default": raw,
        "prepared": lambda: prepared(paths="guided"),
        "prepare alone": lambda: jaxpale.prepare(X, **options),
        "explain": lambda: jaxpale.explain(model, X, progress=False, **options),
        "main alone": lambda: raw(paths=()),
    }

    if name.endswith("correlated"):
        return {run: runs[run] for run in ("floor", "guided", "prepared", "main alone")}

    def under_jit(**options):
        return functools.partial(
            jax.jit(functools.partial(jaxpale.importance, **options)), model, data
        )

    if name in ("mid", "wide"):
        runs["gradient under jit"] = under_jit(paths="quantile", local_effects="gradient")
    if name == "mid":
        guided = functools.partial(jaxpale.importance, paths="guided", progress=False)
        runs["guided under jit"], runs["default under jit"] = under_jit(paths="guided"), under_jit()
        runs["plain function"] = lambda: guided(lambda X: model(X), X)
        split, half = workloads.TwoArrays(model), X.shape[1] // 2
        both = {"first": X[:, :half].copy(), "second": X[:, half:].copy()}
        runs["dict input"] = lambda: guided(split, both)
        weight = np.random.default_rng(0).uniform(0.5, 2, len(X))
        runs["weights"] = lambda: guided(model, X, sample_weight=weight)
        runs["bootstrap"] = lambda: guided(model, X, bootstrap=200)
    if name == "bike":
        runs["pairs floor"] = workloads.floors(workload, 2 * X.size * (X.shape[1] - 1))
        runs["pairs"] = lambda: jaxpale.interactions(model, X, progress=False, **options)
    return runs


def against_peers(name: str, quick: bool, rounds: int, alibi: str | None) -> dict[str, Any]:
    workload = workloads.load(name, quick)
    X, model, _ = workload
    found, runs = {}, _own_runs(name, workload)
    with contextlib.ExitStack() as stack:
        others = {} if name == "trees" or (quick and name != "mid") else peers.installed(workload)
        if name.endswith("correlated"):
            others = {peer: run for peer, run in others.items() if peer == "effector"}
        if others and alibi:
            others["alibi"] = stack.enter_context(peers.alibi(alibi, workload))
        ours = jaxpale.effects(model, X, paths=(), bins=peers.BINS) if others else None
        found["disagreement"] = {
            peer: peers.disagreement(others[peer](), ours, X)
            for peer in peers.CURVES
            if peer in others
        }
        if max(found["disagreement"].values(), default=0) > MOST_DISAGREEMENT:
            raise SystemExit(f"The curves differ on {name}: {found['disagreement']}")
        slow = {"shap": others.pop("shap")} if "shap" in others else {}  # timed once
        times = timing.interleaved(runs | others, rounds) | timing.interleaved(slow, 1)
    return found | {
        "seconds": times,
        "model rows": _model_rows(workload) / X.size,
    }


def growth(quick: bool, rounds: int) -> dict[str, Any]:
    runs = {}
    for name in ("long", "longest"):
        X, model, _ = workload = workloads.load(name, quick)
        runs[f"{name} floor"] = workloads.floors(workload, 2 * X.size)[0]
        runs[name] = functools.partial(jaxpale.importance, model, X, progress=False)
        runs[f"{name}, guided"] = functools.partial(runs[name], paths="guided")
    for run in ("long floor", "longest floor", "long"):
        timing.seconds(runs[run])
    return {"seconds": timing.interleaved(runs, rounds, warm=True)}


def scaling(quick: bool, rounds: int) -> dict[str, Any]:
    X, model, _ = workloads.load("mid", quick)
    data, devices = jaxpale.prepare(X), jax.devices()
    counts = sorted({len(devices), *(2**power for power in range(len(devices).bit_length()))})
    meshes = {
        count: jax.make_mesh((count,), ("work",), devices=devices[:count]) for count in counts
    }
    explain = functools.partial(jaxpale.importance, model, data, progress=False)
    runs = {
        f"mesh of {count}": functools.partial(explain, mesh=mesh) for count, mesh in meshes.items()
    }
    return {"seconds": timing.interleaved({"no mesh": explain, **runs}, rounds)}


def against_the_cpu(quick: bool) -> dict[str, float]:
    """The largest gap between this device's importances and the CPU's, over the largest of them.

    With no accelerator, this compares the JAX engine with NumPy's.
    """
    gaps = {}
    for name in ("bike", "mid"):

        def results(name: str = name) -> dict[str, np.ndarray]:
            X, model, options = workloads.load(name, quick)
            result = jaxpale.importance(model, X, progress=False, **options)
            measures = {m: getattr(result, m) for m in ("main", "quantile", "connected", "guided")}
            pairs = jaxpale.interactions(
                model, X, pairs=[(0, 1), (0, 2)], progress=False, **options
            )
            return jax.device_get(measures | {"second order": pairs.second_order})

        with pretending(compiled=True):
            here = results()
        with jax.default_device(jax.devices("cpu")[0]):
            on_cpu = results()
        for measure, expected in on_cpu.items():
            gaps[f"{name} {measure}"] = float(abs(here[measure] - expected).max() / expected.max())
    return gaps
