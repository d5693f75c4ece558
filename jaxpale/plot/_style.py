"""Colours, axes and labels that the figures share."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpale._checks import check_count
from jaxpale._results.base import by_output, find_output

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
LONGEST_NAME = 36
MOST_LEVEL_TICKS = 30
# Users' text is never read as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def line_style(index: int) -> dict[str, Any]:
    dashes = DASHES[index // len(COLOURS) % len(DASHES)]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes}


def shown(name: Any, longest: int = LONGEST_NAME) -> str:
    """A name as typed, but with the middle of a long one left out."""
    if isinstance(name, float | np.floating):
        name = f"{name:g}"
    text = "(missing)" if name is None else str(name)
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def axes_for(ax: Any, count: int, size: tuple[float, float], columns: int = 4) -> list[Any]:
    """The axes that were given, or `count` new ones of this size in inches."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, object)))
        if len(given) < count:
            raise ValueError(f"This plot needs {count} axes, but got {len(given)}. Pass more.")
        return given[:count]
    from matplotlib import pyplot

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in made:
        axes.spines[["top", "right"]].set_visible(False)
    return made


def one_or_all(axes: list[Any]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def chosen_outputs(output: Any, outputs: Sequence[Hashable]) -> list[int]:
    return list(range(len(outputs))) if output is None else [find_output(output, outputs)]


def title_output(ax: Any, outputs: Sequence[Hashable], output: int) -> None:
    if len(outputs) > 1:
        ax.set_title(shown(outputs[output]), **PLAIN)


def unstacked(array: Any, outputs: Sequence[Hashable], axes: int) -> np.ndarray:
    """The values with their outputs last, which must then have `axes` axes."""
    values = by_output(array, outputs)
    if values.ndim != axes:
        raise ValueError(
            "This plot cannot show a result with these leading axes. Pick one entry first, as "
            "with jax.tree.map(lambda leaf: leaf[0], result)."
        )
    return values


def largest(values: np.ndarray, top: int | None) -> np.ndarray:
    return np.argsort(-values, kind="stable")[: None if top is None else check_count("top", top)]


def legend(ax: Any, handles: Sequence[Any], names: Sequence[Any], **options: Any) -> None:
    drawn = ax.legend(handles, list(map(shown, names)), frameon=False, fontsize="small", **options)
    for text in (*drawn.get_texts(), drawn.get_title()):
        text.set(**PLAIN)


def feature_axis(ax: Any, side: str, name: Hashable, grid: Any, categorical: bool) -> np.ndarray:
    """Set up the x or y axis for a feature, and return where its grid points lie."""
    axis, label, grid = getattr(ax, f"{side}axis"), shown(name), np.asarray(grid)
    if categorical:
        every = -(-len(grid) // MOST_LEVEL_TICKS)
        names = [shown(level, 20) for level in grid[::every]]
        slanted = side == "x" and sum(map(len, names)) + len(names) > 28
        style = {"rotation": 90 if len(names) > 8 else 40, "ha": "right", "rotation_mode": "anchor"}
        small = {"fontsize": "x-small"} if len(names) > 12 else {}
        grid = np.arange(len(grid))
        axis.set_ticks(grid[::every], names, **PLAIN, **(style if slanted else {}), **small)
    elif grid.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        grid = dates.date2num(grid)
    else:
        if grid.dtype.kind == "m":
            grid, label = grid / np.timedelta64(1, "h"), f"{label} (hours)"
        grid = grid.astype(float)
        if _is_skewed(grid):
            _space_evenly(ax, side, grid)
            label += " (quantile scale)"
        elif (grid % 1 == 0).all():
            axis.get_major_locator().set_params(integer=True)
    axis.set_label_text(label, **PLAIN)
    return grid


def _is_skewed(edges: np.ndarray) -> bool:
    """Whether most bins would be squeezed into a sliver of the axis."""
    if len(edges) < 9:
        return False
    low, high = np.quantile(edges, [0.15, 0.85])
    return bool(high - low < 0.15 * (edges[-1] - edges[0]))


def _space_evenly(ax: Any, side: str, edges: np.ndarray) -> None:
    # One far point at each end continues the outer bins, for the margins.
    places = np.r_[-1e3, np.arange(len(edges)), len(edges) - 1 + 1e3]
    steps = np.diff(edges)
    values = np.r_[edges[0] - 1e3 * steps[0], edges, edges[-1] + 1e3 * steps[-1]]
    functions = (lambda x: np.interp(x, values, places), lambda x: np.interp(x, places, values))
    getattr(ax, f"set_{side}scale")("function", functions=functions)
    ticks = edges[np.linspace(0, len(edges) - 1, 5).round().astype(int)]
    digits = next((n for n in range(3, 17) if len({f"{t:.{n}g}" for t in ticks}) == 5), 17)
    getattr(ax, f"set_{side}ticks")(ticks, [f"{float(f'{t:.{digits}g}'):.15g}" for t in ticks])
