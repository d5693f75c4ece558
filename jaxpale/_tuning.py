"""How much work to do at once, on each platform."""

import os
from typing import Any, NamedTuple

import jax


class Tuning(NamedTuple):
    batch_cells: int  # numbers in the model's widest array for one batch
    most_rows: int
    block_cells: int  # numbers in the widest array of one block of features or pairs
    vectorise: bool  # whether a block's features run side by side, or one after another
    threads: int

    def batch_size(self, widest: int) -> int:
        return min(max(self.batch_cells // widest, 128), self.most_rows)

    def block_size(self, jobs: int, cells: int, width: int, devices: int) -> int:
        """How many features or pairs go together. A remainder costs a second compilation.

        Each has `cells` local effects, and works on arrays `width` times as large.
        """
        most = max(self.block_cells // (cells * width if self.vectorise else cells), 1) * devices
        if devices == 1 and jobs * cells > self.block_cells // 2:
            most = min(most, -(-jobs // self.threads))
        if most >= jobs:
            return jobs
        even = [size for size in range(most, most // 3, -devices) if jobs % size == 0]
        return even[0] if even else most


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# A CPU wants batches that stay in its cache, and a core for each feature.
CPU = Tuning(2**17, 2**13, 2**17, vectorise=False, threads=min(cores(), 8))
# An accelerator wants few, large kernels. These sizes bound its memory; they are not measured.
ACCELERATOR = Tuning(2**26, 2**20, 2**25, vectorise=True, threads=1)


def tuning_for(mesh: Any) -> Tuning:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(mesh, jax.sharding.Mesh):
        device = mesh.devices.flat[0]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return CPU if platform == "cpu" else ACCELERATOR


def host_batch_size(columns: int) -> int:
    return min(max(2**22 // columns, 256), 2**16)
