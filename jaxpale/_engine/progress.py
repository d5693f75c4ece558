"""A progress bar that counts model rows, and says what a wait is for."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

from jaxpale._checks import check_choice

DELAY = 0.7  # seconds before a bar that was not asked for shows
TICK = 0.1


class Bar:
    """Redrawn by a thread of its own, as the working threads may be inside the compiler."""

    def __init__(self, asked_for: bool) -> None:
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._tqdm = tqdm(
            desc="jaxpale",
            unit=" rows",
            unit_scale=True,
            miniters=0,
            smoothing=0,
            delay=0 if asked_for else DELAY,
            leave=asked_for,
        )
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._ticker.start()

    def _tick(self) -> None:
        while not self._closed.wait(TICK):
            self.advance(0)

    def start(self, task: str, rows: int) -> None:
        with self._lock:
            self._tqdm.total = self._tqdm.n + rows
        self._tqdm.set_description_str(f"jaxpale, {task}", refresh=False)
        self.say("")

    def advance(self, rows: int) -> None:
        with self._lock:
            left = rows if self._tqdm.total is None else self._tqdm.total - self._tqdm.n
            self._tqdm.update(min(rows, left))

    def say(self, status: str) -> None:
        self._tqdm.set_postfix_str(status, refresh=False)

    def close(self, finished: bool) -> None:
        self._closed.set()
        self._ticker.join()
        if finished and self._tqdm.total:
            self.say("")
            self.advance(self._tqdm.total)
        self._tqdm.close()


_bar: contextvars.ContextVar[Bar | None] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def shown(progress: bool | str, traced: bool) -> Iterator[None]:
    """A bar for as long as the work lasts, if the `progress` option calls for one."""
    check_choice("progress", progress, ("auto", True, False))
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    wanted = not traced and (watched if progress == "auto" else progress)
    bar, finished = Bar(progress is True) if wanted else None, False
    token = _bar.set(bar)
    try:
        yield
        finished = True
    finally:
        _bar.reset(token)
        if bar is not None:
            bar.close(finished)


def start(task: str, rows: int) -> None:
    """Name the task that starts now, and expect this many more rows."""
    if (bar := _bar.get()) is not None:
        bar.start(task, rows)


def advance(rows: int) -> None:
    if (bar := _bar.get()) is not None:
        bar.advance(rows)


def say(status: str) -> None:
    """Name the wait that starts now; an empty status ends it."""
    if (bar := _bar.get()) is not None:
        bar.say(status)
