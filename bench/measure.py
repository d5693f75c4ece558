"""Everything that is measured on one workload."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpale
from bench import peers, timing, workloads
from jaxpale._models.connect import ModelOptions
from jaxpale._run.schedule import scheduled
from jaxpale._run.stages import Differences

MOST_DISAGREEMENT = 0.05


class _Done(NamedTuple):
    finite: Any


@dataclasses.dataclass(frozen=True)
class _NoPaths:
    def __call__(self, effects, jobs):
        return _Done(jnp.isfinite(effects).all((1, 2, 3)))


def _model_stage(model, data):
    """Local effects, and nothing after them."""
    layout = data.layout
    with scheduled(model, data, ModelOptions(), False, 0) as schedule:
        jobs, stage = (
            np.arange(len(layout.shapes), dtype=np.int32)[:, None],
            Differences(layout.shapes[:1]),
        )
        return schedule.run(
            jobs, (layout.rows, 4), stage, (data.x, data.bins), _NoPaths(), (), print
        )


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
    jaxpale.importance(counted, X, backend=backend, **options)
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
        "connected": raw,
        "prepared": prepared,
        "prepare alone": lambda: jaxpale.prepare(X, **options),
        "model alone": lambda: _model_stage(model, data),
        "main alone": lambda: prepared(paths=()),
        "quantile prepared": lambda: prepared(paths="quantile"),
    }
    if name in ("mid", "wide"):
        runs["gradient"] = lambda: prepared(paths="quantile", local_effects="gradient")
    if name == "mid":
        runs["plain function"] = lambda: jaxpale.importance(lambda X: model(X), X, progress=False)
        under_jit = jax.jit(jaxpale.importance)
        runs["under jit"] = lambda: under_jit(model, data)
    if name == "bike":
        runs["pairs floor"] = workloads.floors(workload, 2 * X.size * (X.shape[1] - 1))
        runs["pairs"] = lambda: jaxpale.interactions(model, X, progress=False, **options)
    return runs


def _stage_shares(times) -> dict[str, float]:
    """Stages overlap on the cores, so each is the time that adding it adds."""
    steps = [times[name] for name in ("model alone", "main alone", "quantile prepared", "prepared")]
    added = np.maximum([times["prepare alone"], *np.diff(steps, prepend=0)], 0)
    stages = ("prepare", "model", "variance", "sort", "tree")
    return dict(zip(stages, (added / added.sum()).tolist(), strict=True))


def against_peers(name: str, quick: bool, rounds: int, alibi: str | None) -> dict[str, Any]:
    workload = workloads.load(name, quick)
    X, model, options = workload
    found = {
        "first call": timing.first_call(lambda: jaxpale.importance(model, X, **options), not quick)
    }
    runs = _own_runs(name, workload)
    with contextlib.ExitStack() as stack:
        others = {} if name == "host" or (quick and name != "mid") else peers.installed(workload)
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
        slow = {"shap": others.pop("shap")} if "shap" in others else {}
        times = timing.interleaved(runs | others, rounds) | timing.interleaved(slow, 1)
    return found | {
        "seconds": times,
        "stages": _stage_shares(times),
        "model rows": _model_rows(workload) / X.size,
    }


def growth(quick: bool, rounds: int) -> dict[str, Any]:
    runs = {}
    for name in ("long", "longest"):
        X, model, _ = workload = workloads.load(name, quick)
        runs[f"{name} floor"] = workloads.floors(workload, 2 * X.size)[0]
        runs[name] = functools.partial(jaxpale.importance, model, X, progress=False)
    first = {name: timing.first_call(runs[name], False) for name in ("long", "longest")}
    return {"first call": first, "seconds": timing.interleaved(runs, rounds, warm=True)}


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
