"""Clocks. Machines are noisy, so contenders take turns and only ratios are compared."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return (time.perf_counter() - start) * getattr(run, "scale", 1)


def interleaved(runs: dict[str, Any], rounds: int, warm: bool = False) -> dict[str, float]:
    """The median time of each run, after a round that is not counted unless they are `warm`.

    A list holds several ways to do one job. All take their turns, and the least median counts.
    """
    ways = {name: run if isinstance(run, list) else [run] for name, run in runs.items()}
    turns = range(rounds if warm else rounds + 1)
    times = [{name: list(map(seconds, ways[name])) for name in runs} for _ in turns][-rounds:]
    return {name: float(np.median([found[name] for found in times], axis=0).min()) for name in runs}
