"""The patches of images, in a process of their own: `python -m bench.images small`."""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from scipy.ndimage import gaussian_filter

import jaxpale
from bench import memory, timing, workloads

# Rows, side, side of a patch, and journeys. The large ones make few, as they are not timed.
SIZES = {"small": (2_000, 32, 8, 2_048), "large": (64, 224, 32, 16), "quick": (100, 8, 4, 64)}
STEPS = 8


class Convolutional(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.first = nnx.Conv(3, 16, (3, 3), strides=2, rngs=rngs)
        self.second = nnx.Conv(16, 32, (3, 3), strides=2, rngs=rngs)
        self.last = nnx.Linear(32, 1, rngs=rngs)

    def __call__(self, images):
        return self.last(nnx.relu(self.second(nnx.relu(self.first(images)))).mean((1, 2)))[:, 0]


def smooth_images(rows, side):
    """Neighbouring pixels are correlated, so that every journey takes all its steps."""
    noise = np.random.default_rng(0).standard_normal((rows, side, side, 3), np.float32)
    return gaussian_filter(noise, (0, side / 10, side / 10, 1))


def floor(model, images, rows):
    """The time of `rows` rows through the model alone, at its best batch size."""
    predict = workloads.compiled(model)
    looped = jax.jit(lambda batches: jax.lax.map(predict, batches))
    table, times = jnp.asarray(np.resize(images, (4_096, *images.shape[1:]))), []
    for size in 64, 256, 1_024, 4_096:
        batches = table.reshape(-1, size, *images.shape[1:])
        times.append(timing.interleaved({"": lambda own=batches: looped(own)}, 5)[""])
    return min(times) * rows / len(table)


def here(name):
    rows, side, size, journeys = SIZES[name]
    images, model = smooth_images(rows, side), Convolutional()

    def explain(journeys, groups=None):
        groups = groups or jaxpale.slices(images, axis=(0, 1), size=size)
        return jaxpale.group_importance(model, images, groups, journeys=journeys, progress=False)

    began = time.perf_counter()
    explain(2, dict([next(iter(jaxpale.slices(images, axis=(0, 1), size=size).items()))]))
    found = {"seconds to start": time.perf_counter() - began}
    found["seconds"] = timing.seconds(lambda: explain(journeys))
    found["peak GB"] = memory.own_peak() / 1e9
    if name != "large":
        found["floor"] = floor(model, images, (side // size) ** 2 * 2 * STEPS * journeys)
    return found


def measure(quick):
    def in_a_process(name):
        command = [sys.executable, "-m", "bench.images", name]
        return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))

    return {name: in_a_process(name) for name in (("quick",) if quick else ("small", "large"))}


if __name__ == "__main__":
    print(json.dumps(here(sys.argv[1])))
