"""Peak memory of one call, in a process of its own: `python -m bench.memory mid`.

The workloads load pandas and SciPy, as a user's process would.
"""

import json
import re
import resource
import subprocess
import sys
from pathlib import Path

import jax

import jaxpale
from bench import workloads


def peak_bytes(name: str, quick: bool) -> dict[str, int]:
    command = [sys.executable, "-m", "bench.memory", name, *["--quick"] * quick]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def own_peak() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    name, _, paths = sys.argv[1].partition(", ")
    X, model, options = workloads.load(name, "--quick" in sys.argv)
    explain = jaxpale.interactions if name == "pairs" else jaxpale.importance
    options |= {"paths": paths} if paths else {}
    jax.block_until_ready(explain(model, X, **options))
    device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    print(json.dumps({"process": own_peak(), "device": device}))
