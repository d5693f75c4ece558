"""A progress bar that counts model rows."""

import sys
from typing import Any

from tqdm import tqdm

from jaxpale._checks import check_choice

DELAY = 1.5  # seconds


def check_progress(progress: Any) -> None:
    check_choice("progress", progress, ("auto", True, False))


def progress_bar(progress: Any, rows: int, traced: bool) -> Any:
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown = watched if progress == "auto" else progress
    return tqdm(
        desc="jaxpale",
        total=rows,
        unit=" rows",
        unit_scale=True,
        delay=DELAY if progress == "auto" else 0,
        leave=progress is True,
        disable=traced or not shown,
    )
