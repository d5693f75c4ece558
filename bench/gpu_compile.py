"""Compile `jit(importance)` with XLA's GPU compiler, which needs no GPU. Nothing is run.

`python -m bench.gpu_compile ROWS COLUMNS` does one table. The CUDA plugin holds descriptions of
real devices, and the compiler is given that of an H100.
"""

import importlib.util
import json
import mmap
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxpale
from jaxpale._engine.devices import pretending

DEVICE = "NVIDIA H100 80GB HBM3"
TABLES = ((20_000, 20), (20_000, 100), (10_000, 2_000), (10_000, 5_000), (2_000_000, 30))


def _plugin() -> Path | None:
    plugins = importlib.util.find_spec("jax_plugins")
    folders = plugins.submodule_search_locations if plugins else ()
    return next((p for f in folders for p in Path(f).glob("xla_cuda*/xla_cuda_plugin.so")), None)


def measure(quick: bool) -> dict:
    if _plugin() is None:
        return {"skipped": "the cuda extra is not installed: pip install '.[cuda]'"}

    def compiled(rows, columns):
        command = [sys.executable, "-m", "bench.gpu_compile", str(rows), str(columns)]
        environment, root = os.environ | {"JAX_PLATFORMS": "cpu"}, Path(__file__).parents[1]
        return json.loads(
            subprocess.check_output(command, cwd=root, env=environment).splitlines()[-1]
        )

    tables = TABLES[:1] if quick else TABLES
    return {
        "programs": {f"{rows:,} x {columns:,}": compiled(rows, columns) for rows, columns in tables}
    }


def _described_device():
    from jax.experimental import topologies

    with _plugin().open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        at = text.find(f'device_description_str: "{DEVICE}"'.encode())
        config = text[text.rfind(b"gpu_device_info {", 0, at) : text.find(b"\0", at)].decode()
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def network(weights, X):
    for layer in weights[:-1]:
        X = jnp.tanh(X @ layer)
    return X @ weights[-1]


def traced(rows, columns, outputs=1, sharding=None, **options):
    """The default call on a raw table, from shapes alone."""

    def array(*shape):
        return jax.ShapeDtypeStruct(shape, "float32", sharding=sharding)

    explain = jax.jit(lambda weights, X: jaxpale.importance(network, X, params=weights, **options))
    weights = [array(columns, 128), array(128, 128), array(128, outputs)]
    # Where only a CPU is present, a trace would have its sizes and kernels alone.
    with pretending(accelerators=range(jax.local_device_count())):
        return explain.trace(weights, array(rows, columns))


if __name__ == "__main__":
    sharding = jax.sharding.make_single_device_sharding(_described_device())
    start = time.perf_counter()
    program = traced(*map(int, sys.argv[1:]), sharding=sharding).lower().compile()
    text = program.as_text()
    report = {"scratch GB": round(program.memory_analysis().temp_size_in_bytes / 1e9, 2)}
    for name, op in {
        "fusions": "fusion",
        "loops": "while",
        "branches": "conditional",
        "scatters": "scatter",
    }.items():
        report[name] = len(re.findall(rf"[\s)]{op}\(", text))
    print(json.dumps(report | {"seconds to compile": round(time.perf_counter() - start)}))
