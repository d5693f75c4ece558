"""How much work to do at once, and in which form, on each platform."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jax import lax

T = TypeVar("T")


class Cost(NamedTuple):
    """What one job, a feature or a pair, takes."""

    cells: int  # its local effects or slabs, whichever are more
    scratch: int  # bytes


class Tuning(NamedTuple):
    sequential: bool  # whether features run one after another, with kernels made for one core
    batch_cells: int  # numbers in the widest array of one batch, the model's or our own
    most_rows: int  # in one batch
    budget: int  # bytes of scratch memory for one block of jobs
    threads: int
    shrunk: int = 0  # how often it has run out of memory

    def batch_size(self, widest: int) -> int:
        least = 128 if self.sequential else 1
        return min(max(self.batch_cells // widest, least), self.most_rows)

    def at_once(self, scratch: int) -> int:
        """How many items of this many bytes go side by side."""
        return 1 if self.sequential else max(self.budget // scratch, 1)

    def block_size(self, jobs: int, cost: Cost, devices: int) -> int:
        """How many jobs go together. All blocks are of one size, so one program serves them."""
        if not self.sequential:
            most = self.at_once(cost.scratch) * devices
        else:
            most = max(BLOCK_CELLS // cost.cells, 1) * devices
            if devices == 1:
                # Enough blocks for the threads, and no padding, which would cost model rows.
                share = jobs if jobs * cost.cells <= BLOCK_CELLS // 2 else -(-jobs // self.threads)
                return max(size for size in range(1, min(most, share) + 1) if jobs % size == 0)
        blocks = -(-jobs // most)
        return min(-(-jobs // (blocks * devices)) * devices, jobs)

    def halved(self) -> "Tuning":
        return self._replace(
            batch_cells=self.batch_cells // 2,
            most_rows=max(self.most_rows // 2, 1),
            budget=self.budget // 2,
            threads=1,
        )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


BLOCK_CELLS = 2**17
# NumPy's work for each row, and for a feature of any length, in a model's multiplications.
EFFORT_A_ROW, EFFORT_A_FEATURE = 2**11, 2**24
LONG_ARRAYS = 6 * 2**20  # bytes of scratch memory for one job
# A CPU wants batches that stay in its cache, and a core for each feature.
CPU = Tuning(True, batch_cells=2**17, most_rows=2**13, budget=2**28, threads=min(cores(), 8))
# An accelerator wants few, large kernels. These sizes bound its memory; they are not timed.
ACCELERATOR = Tuning(False, batch_cells=2**26, most_rows=2**20, budget=2**31, threads=1)

_current: contextvars.ContextVar[Tuning | None] = contextvars.ContextVar("tuning", default=None)


def current() -> Tuning:
    """The tuning of the program that is being traced."""
    return _current.get() or of_device(default_device())


@contextlib.contextmanager
def using(tuning: Tuning) -> Iterator[None]:
    token = _current.set(tuning)
    try:
        yield
    finally:
        _current.reset(token)


def for_either_platform(work: Callable[[], T]) -> T:
    """Trace `work` with both tunings: only the compiler knows which platform a trace is for."""

    def tuned(tuning: Tuning) -> T:
        with using(tuning):
            return work()

    return lax.platform_dependent(cpu=lambda: tuned(CPU), default=lambda: tuned(ACCELERATOR))


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def of_device(device: jax.Device) -> Tuning:
    return CPU if is_cpu(device) else ACCELERATOR


def within_free_memory(tuning: Tuning, statistics: dict[str, int] | None) -> Tuning:
    """Halve the sizes until a block takes at most a third of the memory that is free."""
    if statistics and "bytes_limit" in statistics:
        free = statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)
        while tuning.budget > max(free // 3, 2**22):
            tuning = tuning.halved()
    return tuning


def is_quick(rows: int, effort: float) -> bool:
    """Whether a compiled model predicts a feature's rows sooner than NumPy summarises them.

    `effort` is about the model's multiplications for a row.
    """
    return effort < EFFORT_A_ROW or rows * (effort + EFFORT_A_ROW) < EFFORT_A_FEATURE


def threads_to_predict() -> int:
    """For a slower model on NumPy: more than the cores, as some always wait for it."""
    return min(2 * CPU.threads, 8)


def threads_to_summarise(cost: Cost) -> int:
    """On NumPy, threads whose arrays are short only queue for the interpreter lock."""
    return min(CPU.threads, 2) if cost.scratch >= LONG_ARRAYS else 1


def host_batch_size(columns: int) -> int:
    return min(max(2**22 // columns, 256), 2**16)
