"""Measurements against their targets, as text."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from bench.peers import CURVES

# In multiples of the floor.
TARGETS = {
    "quantile": {"bike": 3, "mid": 1.5, "wide": 1.5, "host": 1.3},
    "connected": {"bike": 7, "mid": 2.5, "wide": 2.3, "host": 1.6},
    "prepared": {"bike": 6, "mid": 2, "wide": 2},
    "gradient": {"mid": 0.5, "wide": 0.2},
}
MEMORY_GB = {"longest": 1.5, "pairs": 2}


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
        if "plain function" in times:
            yield Check(
                f"{name}: plain function / module",
                times["plain function"] / times["connected"],
                1.3,
            )
        if "pairs" in times:
            yield Check(f"{name}: pairs / their floor", times["pairs"] / times["pairs floor"], 2)
    if {"mid", "wide"} <= set(loads) and not results["quick"]:
        mid, wide = (loads[name]["first call"]["compiling"] for name in ("mid", "wide"))
        yield Check("compile time: wide / mid", wide / mid, 1.5)
    if "growth" in results:
        times = results["growth"]["seconds"]
        yield Check("ten times the rows: time", times["longest"] / times["long"], 12)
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
        yield f"\n{name}: {_first_call(found['first call'])}"
        yield f"  model rows, for each row and feature: {found['model rows']:.3f}"
        yield from _times(found["seconds"], "floor")
        yield "  stages: " + ", ".join(
            f"{stage} {share:.0%}" for stage, share in found["stages"].items()
        )
        if gaps := found["disagreement"]:
            yield "  curves differ by: " + ", ".join(
                f"{peer} {gap:.1%}" for peer, gap in gaps.items()
            )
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
        yield f"  {name:36}{value:7.2f} <= {target:<4} {'ok' if value <= target else 'MISSED'}"
