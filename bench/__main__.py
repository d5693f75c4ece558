"""Time jaxpale against its floor and its peers, on whatever device JAX finds."""

import argparse
import importlib.metadata
import json
import platform
import sys
from pathlib import Path

import jax

WORKLOADS = ("bike", "mid", "wide", "mid-correlated", "wide-correlated", "trees")
PARTS = (
    *WORKLOADS,
    "training",
    "readings",
    "first-call",
    "waits",
    "regions",
    "images",
    "growth",
    "memory",
    "scaling",
    "agreement",
    "gpu-compile",
)
PACKAGES = (
    "jax",
    "flax",
    "numpy",
    "lightgbm",
    "effector",
    "scikit-explain",
    "PyALE",
    "scikit-learn",
    "shap",
)


def machine():
    from jaxpale._engine.devices import cores

    installed = {found.name.lower(): found.version for found in importlib.metadata.distributions()}
    versions = {name: installed[name.lower()] for name in PACKAGES if name.lower() in installed}
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return {"device": device, "cores": cores(), "python": platform.python_version(), **versions}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="parts to run")
    parser.add_argument("--quick", action="store_true", help="tiny tables, to show that it works")
    parser.add_argument("--rounds", type=int, default=5, help="timed turns of each contender")
    parser.add_argument(
        "--alibi", metavar="PYTHON", help="the Python of an environment with alibi and jax"
    )
    parser.add_argument("--cpu-devices", type=int, help="split the CPU into this many devices")
    parser.add_argument(
        "--json", type=Path, default="bench.json", help="where to write the results"
    )
    options = parser.parse_args()
    if options.cpu_devices:
        jax.config.update("jax_num_cpu_devices", options.cpu_devices)

    # Only now, as these may start JAX's backend.
    from bench import (
        first_call,
        gpu_compile,
        images,
        measure,
        memory,
        readings,
        regions,
        report,
        training,
    )

    quick, rounds = options.quick, 1 if options.quick else options.rounds
    results = {"machine": machine(), "quick": quick, "workloads": {}}
    for part in options.only:
        print(f"measuring {part}", file=sys.stderr)
        if part in WORKLOADS:
            results["workloads"][part] = measure.against_peers(part, quick, rounds, options.alibi)
        elif part in ("training", "readings"):
            results[part] = {"training": training, "readings": readings}[part].measure(
                quick, rounds
            )
        elif part == "first-call":
            results[part] = first_call.measure(quick, min(rounds, 3))
        elif part == "waits":
            results[part] = first_call.waits(quick)
        elif part == "regions":
            results[part] = regions.measure(quick, rounds)
        elif part == "images":
            results[part] = images.measure(quick)
        elif part == "agreement":
            results[part] = measure.against_the_cpu(quick)
        elif part == "gpu-compile":
            results[part] = gpu_compile.measure(quick)
        elif part == "growth":
            results[part] = measure.growth(quick, min(rounds, 2))
        elif part == "memory":
            names = ("longest",) if quick else (*WORKLOADS, "longest", "longest, guided", "pairs")
            results[part] = {name: memory.peak_bytes(name, quick) for name in names}
        elif jax.device_count() > 1:
            results[part] = measure.scaling(quick, rounds)
    results["targets"] = [check._asdict() for check in report.checks(results)]
    print("\n".join(report.lines(results)))
    options.json.write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
