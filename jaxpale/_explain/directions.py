"""A curve in a few words."""

import numpy as np

from jaxpale._results.effects import Curve
from jaxpale._results.outputs import by_output

AGAINST = 0.2  # of its span: how far a curve may go the other way
TURN = 0.1  # likewise: how far it must come back from a peak
TAIL = 0.01  # of the rows, at each end
MOST_LEVELS = 24


def direction(curve: Curve, output: int) -> str:
    values = by_output(curve.values, curve.outputs)[:, output].astype(float)
    grid, counts = np.asarray(curve.grid), np.asarray(curve.counts, float)
    if curve.categorical:
        level = grid[values.argmax()]
        highest = "highest if missing" if level is None else f"highest for {_short(level)}"
        return highest if len(grid) <= MOST_LEVELS else "varies"
    weight = np.convolve(counts, [0.5, 0.5]) if counts.any() else np.ones(len(grid))
    if curve.missing_effect is not None:
        of_gaps = by_output(curve.missing_effect, curve.outputs)[output]
        if float(curve._missing_count) * of_gaps**2 > weight @ values**2:  # type: ignore[arg-type]
            return "highest if missing" if of_gaps > 0 else "lowest if missing"
    running = np.cumsum(weight) / weight.sum()
    kept = np.flatnonzero((running >= TAIL) & (running - weight / weight.sum() <= 1 - TAIL))
    if np.ptp(values[kept]) < np.ptp(values) / 2:  # the tails hold the effect
        kept = np.arange(len(grid))
    kept = kept[::-1] if grid[-1] < grid[0] else kept  # as a display may fall
    return _shape(values[kept], grid[kept])


def _shape(values: np.ndarray, grid: np.ndarray) -> str:
    def rises(part: np.ndarray) -> bool:
        return bool((np.maximum.accumulate(part) - part).max() <= AGAINST * np.ptp(values))

    for word, signed in ("peaks", values), ("dips", -values):
        top = signed.argmax()
        turns = signed[top] - max(signed[0], signed[-1]) > TURN * np.ptp(values)
        if turns and rises(signed[: top + 1]) and rises(-signed[top:]):
            return f"{word} at {_at(grid, int(top))}"
    return "rises" if rises(values) else "falls" if rises(-values) else "varies"


def _at(grid: np.ndarray, point: int) -> str:
    """To about a hundredth of the grid's span."""
    if grid.dtype.kind == "M":
        is_long = np.ptp(grid) > np.timedelta64(30, "D")
        return str(np.datetime_as_string(grid[point], "D" if is_long else "m"))
    if grid.dtype.kind != "f":
        return str(grid[point])
    digits = 2 - int(np.ceil(np.log10(np.ptp(grid))))
    return f"{round(float(grid[point]), digits):z,.10g}"


def _short(level: object) -> str:
    return text if len(text := str(level)) <= 24 else f"{text[:23]}…"
