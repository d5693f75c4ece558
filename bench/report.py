"""Measurements against their targets, as text."""

from collections.abc import Iterator
from typing import Any, NamedTuple

# In multiples of the floor.
GUIDED = {"bike": 5, "mid": 1.7, "wide": 1.8, "mid-correlated": 2.1, "wide-correlated": 2.4}
# For parts that have floors of their own: a run, what it is measured by, and the target.
RATIOS = {
    "training": (("guided", "floor", 3), ("penalty", "own gradient", 1.6)),
    "readings": (("loss", "loss floor", 2), ("attribute", "attribute floor", 2)),
}
FIRST_JITTED_CALL = 2.5  # guided, over main effects alone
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
        if name in GUIDED:  # the quicker the model, the higher all multiples, so effector's counts
            target = max(GUIDED[name], round(times.get("effector", 0) / times["floor"], 2))
            yield Check(f"{name}: guided / floor", times["guided"] / times["floor"], target)
    for part in RATIOS.keys() & results.keys():
        for run, other, target in RATIOS[part]:
            times = results[part]["seconds"]
            yield Check(f"{part}: {run} / {other}", times[run] / times[other], target)
    if first := results.get("training", {}).get("first"):
        ratio = first["guided"] / first["main alone"]
        yield Check("training: first guided call / main alone", ratio, FIRST_JITTED_CALL)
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
    for part in RATIOS.keys() & results.keys():
        yield f"\n{part}"
        yield from _times(results[part]["seconds"], RATIOS[part][0][1])
        for name, seconds in results[part].get("first", {}).items():
            yield f"  first call, {name:20}{seconds:8.1f} s"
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
