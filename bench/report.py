"""Measurements against their targets, as text."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from bench.peers import CURVES

# In multiples of the floor.
TARGETS = {
    "quantile": {"bike": 2.7, "mid": 1.2, "wide": 1.1, "host": 1.15},
    "guided": {"bike": 4, "mid": 1.5, "wide": 1.5, "host": 1.4},
    "default": {"bike": 6, "mid": 2.2, "wide": 2.2, "host": 1.6},
    "under jit": {"mid": 2.4},
    "gradient": {"mid": 0.3, "wide": 0.15},
}
# One run's time over another's.
RATIOS = (
    ("plain function", "default", 1.3),
    ("dict input", "default", 1.15),
    ("weights", "default", 2),
    ("bootstrap", "default", 2),
    ("pairs", "pairs floor", 2),
)
FIRST_CALL = {"tiny": 8, "bike": 4, "mid": 4, "mixed": 3}  # times effector's
REGIONS = 0.33  # times effector's
MEMORY_GB = {"longest": 1.3, "pairs": 2}
SCRATCH_GB = 4
DEVICE_GAP = 0.01  # a tree's near ties may go either way


class Check(NamedTuple):
    name: str
    value: float
    target: float


def checks(results: dict[str, Any]) -> Iterator[Check]:
    loads = results["workloads"]
    for name, found in loads.items():
        times = found["seconds"]
        for run, targets in TARGETS.items():
            if name in targets:
                yield Check(f"{name}: {run} / floor", times[run] / times["floor"], targets[name])
        if others := [times[peer] for peer in CURVES if peer in times]:
            yield Check(f"{name}: quantile / fastest peer", times["quantile"] / min(others), 1)
            if name in ("mid", "wide"):
                yield Check(f"{name}: guided / fastest peer", times["guided"] / min(others), 1)
        for run, other, target in RATIOS:
            if run in times and other in times:
                yield Check(f"{name}: {run} / {other}", times[run] / times[other], target)
    for name, times in results.get("first-call", {}).items():
        if "effector" in times:
            yield Check(
                f"{name}: first call / effector's",
                times["first"] / times["effector"],
                FIRST_CALL[name],
            )
    for name, times in results.get("regions", {}).items():
        if "effector" in times:
            yield Check(
                f"{name}: regions / effector's", times["jaxpale"] / times["effector"], REGIONS
            )
    if "agreement" in results:
        yield Check(
            "largest gap from the CPU's results", max(results["agreement"].values()), DEVICE_GAP
        )
    for name, found in results.get("gpu-compile", {}).get("programs", {}).items():
        yield Check(f"{name}: scratch GB on an H100", found["scratch GB"], SCRATCH_GB)
    if "growth" in results:
        times = results["growth"]["seconds"]
        yield Check("ten times the rows: time", times["longest"] / times["long"], 11)
    for name, peak in results.get("memory", {}).items():
        if name in MEMORY_GB:
            yield Check(f"{name}: peak GB", peak["process"] / 1e9, MEMORY_GB[name])


def _times(times: dict[str, float], unit: str) -> Iterator[str]:
    for run, seconds in times.items():
        yield f"  {run:20}{seconds:10.3f} s{seconds / times[unit]:10.2f} x {unit}"


def _first_call(first: dict[str, float]) -> str:
    return f"first call {first['seconds']:.1f} s, of which compiling {first['compiling']:.1f} s"


def lines(results: dict[str, Any]) -> Iterator[str]:
    yield ", ".join(f"{key} {value}" for key, value in results["machine"].items())
    for name, found in results["workloads"].items():
        yield f"\n{name}"
        yield f"  model rows, for each row and feature: {found['model rows']:.3f}"
        yield from _times(found["seconds"], "floor")
        if gaps := found["disagreement"]:
            yield "  curves differ by: " + ", ".join(
                f"{peer} {gap:.1%}" for peer, gap in gaps.items()
            )
    if "first-call" in results:
        yield "\nseconds in a new process"
        for name, times in results["first-call"].items():
            yield f"  {name:8}" + ", ".join(
                f"{run} {seconds:.2f}" for run, seconds in times.items()
            )
    for name, times in results.get("regions", {}).items():
        yield f"\nregions of every feature, on {name}"
        yield from _times(times, "jaxpale")
    if "agreement" in results:
        yield "\ngaps from the CPU's results, as shares of the largest importance"
        yield from (f"  {name:20}{gap:10.1e}" for name, gap in results["agreement"].items())
    if "gpu-compile" in results:
        yield "\ncompiled for an H100, and not run"
        if reason := results["gpu-compile"].get("skipped"):
            yield f"  skipped: {reason}"
        for name, found in results["gpu-compile"].get("programs", {}).items():
            yield f"  {name:18}" + ", ".join(f"{key} {value}" for key, value in found.items())
    if "growth" in results:
        yield "\ngrowth"
        yield from _times(results["growth"]["seconds"], "long floor")
        for name, first in results["growth"]["first call"].items():
            yield f"  {name}: {_first_call(first)}"
    if "scaling" in results:
        yield "\nscaling, on mid"
        yield from _times(results["scaling"]["seconds"], "mesh of 1")
    if "memory" in results:
        yield "\npeak memory"
        for name, peak in results["memory"].items():
            process, device = peak["process"] / 1e9, peak["device"] / 1e9
            yield f"  {name:20}{process:10.2f} GB" + f", device {device:.2f} GB" * (device > 0)
    yield "\ntargets" + " (a quick run shows nothing about them)" * results["quick"]
    for name, value, target in checks(results):
        yield f"  {name:40}{value:7.2f} <= {target:<4} {'ok' if value <= target else 'MISSED'}"
