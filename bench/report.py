"""Measurements against their targets, as text."""

from collections.abc import Iterator
from typing import Any, NamedTuple

# In multiples of the floor.
TARGETS = {
    "guided": {"bike": 4.5, "mid": 1.45, "wide": 1.4, "trees": 1},
    "quantile": {"bike": 4, "mid": 1.3, "wide": 1.2, "trees": 1},
    "default": {"bike": 13, "mid": 2.8, "wide": 2.8, "trees": 1.3},
    "guided under jit": {"mid": 1.5},
    "gradient under jit": {"mid": 0.25, "wide": 0.12},
}
# One run's time over another's, and the workloads on which that has a target.
RATIOS = (
    ("guided", "effector", {"bike": 1, "mid": 1, "wide": 1}),
    ("guided", "alibi", {"mid": 1, "wide": 1}),
    ("explain", "guided", {"mid": 3.5, "wide": 2}),
    ("plain function", "guided", {"mid": 1.3}),
    ("weights", "guided", {"mid": 1.3}),
    ("bootstrap", "guided", {"mid": 2.5}),
)
FIRST_CALL = {"guided": {"tiny": 3, "bike": 1.5, "mid": 1.5, "mixed": 1.5}}  # times effector's
FIRST_CALL["default"] = dict.fromkeys(FIRST_CALL["guided"], 3)
REGIONS = 0.33  # times effector's
MEMORY_GB = {"longest": 1.4, "longest, guided": 1, "pairs": 2}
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
        for run, other, targets in RATIOS:
            if name in targets and other in times:
                yield Check(f"{name}: {run} / {other}", times[run] / times[other], targets[name])
    for name, times in results.get("first-call", {}).items():
        for call, targets in FIRST_CALL.items() if "effector" in times else ():
            ratio = times[call] / times["effector"]
            yield Check(f"{name}: first {call} call / effector's", ratio, targets[name])
    for name, times in results.get("waits", {}).items():
        yield Check(
            f"{name}: first call - 2 warm ones, s", times["first"] - 2 * times["second"], 1.5
        )
    for name, times in results.get("regions", {}).items():
        if "effector" in times:
            yield Check(
                f"{name}: regions / effector's", times["jaxpale"] / times["effector"], REGIONS
            )
    for name, found in results.get("images", {}).items():
        yield Check(f"{name} images: peak GB", found["peak GB"], 3 if name == "large" else 2)
        if "floor" in found:
            yield Check(f"{name} images: groups / floor", found["seconds"] / found["floor"], 2)
    if "agreement" in results:
        yield Check(
            "largest gap from the CPU's results", max(results["agreement"].values()), DEVICE_GAP
        )
    for name, found in results.get("gpu-compile", {}).get("programs", {}).items():
        yield Check(f"{name}: scratch GB on an H100", found["scratch GB"], SCRATCH_GB)
    if "growth" in results:
        times = results["growth"]["seconds"]
        for call in "", ", guided":
            yield Check(
                f"ten times the rows{call}", times[f"longest{call}"] / times[f"long{call}"], 11
            )
    for name, peak in results.get("memory", {}).items():
        if name in MEMORY_GB:
            yield Check(f"{name}: peak GB", peak["process"] / 1e9, MEMORY_GB[name])


def _times(times: dict[str, float], unit: str) -> Iterator[str]:
    for run, seconds in times.items():
        yield f"  {run:20}{seconds:10.3f} s{seconds / times[unit]:10.2f} x {unit}"


def lines(results: dict[str, Any]) -> Iterator[str]:
    yield ", ".join(f"{key} {value}" for key, value in results["machine"].items())
    for name, found in results["workloads"].items():
        yield f"\n{name}"
        yield f"  guided model rows, for each row and feature: {found['model rows']:.3f}"
        yield from _times(found["seconds"], "floor")
        if gaps := found["disagreement"]:
            yield "  curves differ by: " + ", ".join(
                f"{peer} {gap:.1%}" for peer, gap in gaps.items()
            )
    for part in {"first-call", "waits"} & results.keys():
        yield f"\n{part}: seconds in a new process"
        for name, times in results[part].items():
            yield f"  {name:10}" + ", ".join(
                f"{run} {seconds:.2f}" for run, seconds in times.items()
            )
    for name, times in results.get("regions", {}).items():
        yield f"\nregions of every feature, on {name}"
        yield from _times(times, "jaxpale")
    for name, found in results.get("images", {}).items():
        yield f"\npatches of {name} images"
        yield "  " + ", ".join(f"{key} {value:.2f}" for key, value in found.items())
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
        yield f"  {name:46}{value:7.2f} <= {target:<4} {'ok' if value <= target else 'MISSED'}"
