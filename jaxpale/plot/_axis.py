"""A feature's axis: levels, times, or numbers on a plain or a quantile scale."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpale._checks import check_choice
from jaxpale.plot._style import PLAIN, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INCHES_A_LEVEL = 0.12
INCHES_A_LETTER = 0.06
LONGEST_LEVEL = 24
MOST_LEVEL_TICKS = 250
LEAST_BINS_TO_CROP = 6
UNEVEN = "#CC79A7"


def room_for(levels: int, least: float) -> float:
    """The inches that an axis needs to label every level."""
    return max(least, 1.2 + INCHES_A_LEVEL * min(levels, MOST_LEVEL_TICKS))


def room_below(levels: Any) -> float:
    """The inches that the labels of these levels may take, once they are turned."""
    longest = max(len(shown(level, LONGEST_LEVEL)) for level in levels)
    return INCHES_A_LETTER * longest if len(levels) * longest > 30 else 0


def feature_axis(
    ax: "Axes", side: str, name: Hashable, grid: Any, categorical: bool, scale: str = "auto"
) -> np.ndarray:
    """Set up the x or y axis for a feature, and return where its grid points lie."""
    from matplotlib import dates, ticker

    check_choice("scale", scale, ("auto", "linear", "quantile"))
    axis, label, grid = getattr(ax, f"{side}axis"), shown(name), np.asarray(grid)
    if categorical:
        grid = _level_ticks(ax, side, grid)
    elif grid.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        grid = dates.date2num(grid)
        first, last = dates.date2num(np.array(["0001-01-02", "9999-12-30"], "M8[D]"))
        margin = 0.3 * np.ptp(grid)  # with room for the band of missing values
        if grid.min() - margin < first or grid.max() + margin > last:  # which matplotlib refuses
            grid = grid.clip(first, last)
            getattr(ax, f"set_{side}lim")(
                max(grid.min() - margin / 6, first), min(grid.max() + margin / 6, last)
            )
    else:
        if grid.dtype.kind == "m":
            grid, unit = _in_a_unit(grid)
            label = f"{label} ({unit})"
        grid = grid.astype(float)
        edges, is_first = np.unique(grid), not ax.has_data()
        is_skewed = scale == "auto" and is_first and _is_skewed(edges)
        if len(edges) > 1 and (scale == "quantile" or is_skewed):
            _space_evenly(ax, side, edges)
        if getattr(ax, f"get_{side}scale")() == "function":
            label += "\n(quantile scale: lines bend)"
        elif getattr(ax, f"get_{side}scale")() == "linear":
            whole, steps = bool((grid % 1 == 0).all()), [1, 2, 2.5, 5, 10]
            bins = 3 if np.abs(grid).max() >= 1e4 else 5
            axis.set_major_locator(ticker.MaxNLocator(bins, integer=whole, steps=steps))
    axis.set_label_text(label, **PLAIN)
    return grid


def _in_a_unit(durations: np.ndarray) -> tuple[np.ndarray, str]:
    """Years and months have no fixed length in hours."""
    unit = np.datetime_data(durations.dtype)[0]
    unit = unit if unit in ("Y", "M") else "h"
    name = {"Y": "years", "M": "months", "h": "hours"}[unit]
    return durations / np.timedelta64(1, unit), name  # type: ignore[call-overload]


def place_for_missing(ax: "Axes", x: np.ndarray) -> float:
    """The middle of a labelled band to the right of a numeric axis's values."""
    for label in (text for text in ax.texts if text.get_gid() == "missing"):
        return label.get_position()[0]
    scale, ticks = ax.xaxis.get_transform(), ax.get_xticks()
    low, high = scale.transform(np.array([x.min(), x.max()]))
    start, middle, end = scale.inverted().transform(
        high + np.array([0.05, 0.12, 0.19]) * (high - low or 1)
    )
    ax.axvspan(start, end, color="0.94", linewidth=0, zorder=0)
    if ax.get_xscale() == "linear":
        ax.set_xticks(ticks[(ticks >= x.min()) & (ticks < start)])
    style: dict[str, Any] = {"fontsize": "x-small", "ha": "center", "va": "bottom"}
    ax.text(middle, 1, "missing", transform=ax.get_xaxis_transform(), gid="missing", **style)
    return middle


def _level_ticks(ax: "Axes", side: str, levels: np.ndarray) -> np.ndarray:
    """Label the levels. Those that an earlier curve on these axes has keep their places."""
    axis, names = getattr(ax, f"{side}axis"), [shown(level, LONGEST_LEVEL) for level in levels]
    known = [tick.get_text() for tick in axis.get_ticklabels() if tick.get_gid() == "level"]
    places = np.arange(len(names))
    if known and len(set(names)) == len(names) <= MOST_LEVEL_TICKS:
        of_curve, names = names, list(dict.fromkeys([*known, *names]))
        places = np.array([names.index(name) for name in of_curve])
    every = -(-len(names) // MOST_LEVEL_TICKS)
    box = ax.get_window_extent()
    points = 72 * (box.width if side == "x" else box.height) / ax.figure.dpi / len(names[::every])
    style: dict[str, Any] = {"fontsize": float(np.clip(0.8 * points, 3, 9)), "gid": "level"}
    if side == "x" and 0.7 * style["fontsize"] * (max(map(len, names)) + 1) > points:
        turn = 40 if points > 24 else 90
        style |= {"rotation": turn, "ha": "right", "va": "center", "rotation_mode": "anchor"}
    axis.set_ticks(np.arange(len(names))[::every], names[::every], **PLAIN, **style)
    return places


def _is_skewed(edges: np.ndarray) -> bool:
    """Whether most bins would be squeezed into a sliver of the axis."""
    if len(edges) < 9:
        return False
    low, high = np.quantile(edges, [0.2, 0.8])
    return bool(high - low < 0.12 * (edges[-1] - edges[0]))


def _space_evenly(ax: "Axes", side: str, edges: np.ndarray) -> None:
    """Make the bins equally wide, and mark the axis so that it is not taken for a plain one."""
    # One far point at each end continues the outer bins, for the margins.
    places = np.r_[-1e3, np.arange(len(edges)), len(edges) - 1 + 1e3]
    steps = np.diff(edges)
    values = np.r_[edges[0] - 1e3 * steps[0], edges, edges[-1] + 1e3 * steps[-1]]
    functions = (lambda x: np.interp(x, values, places), lambda x: np.interp(x, places, values))
    getattr(ax, f"set_{side}scale")("function", functions=functions)
    ticks = np.unique(edges[np.linspace(0, len(edges) - 1, 5).round().astype(int)])
    digits = next((n for n in range(2, 17) if len({f"{t:.{n}g}" for t in ticks}) == len(ticks)), 17)
    labels = [f"{float(f'{tick:.{digits}g}'):.15g}" for tick in ticks]
    slant = {"rotation": 30, "ha": "right"} if side == "x" and sum(map(len, labels)) > 20 else {}
    getattr(ax, f"set_{side}ticks")(ticks, labels, **slant)
    spine = ax.spines["bottom" if side == "x" else "left"]
    spine.set(linestyle=(0, (2, 2)), color=UNEVEN, linewidth=2)
    getattr(ax, f"{side}axis").label.set_color(UNEVEN)


def without_tails(edges: np.ndarray, counts: np.ndarray) -> slice:
    """The edges but for an outer bin that is wide, has few rows, and is sparse beside the next."""
    if len(counts) < LEAST_BINS_TO_CROP or edges.dtype.kind in "mM":
        return slice(0, len(edges))
    widths = abs(np.diff(edges.astype(float)))

    def is_tail(outer: int, inner: int) -> bool:
        is_sparse = 3 * (counts[outer] / widths[outer]) < counts[inner] / widths[inner]
        is_wide = widths[outer] > 2 * widths[inner]
        return bool(is_wide and is_sparse and counts[outer] < 0.15 * counts.sum())

    with np.errstate(all="ignore"):
        return slice(int(is_tail(0, 1)), len(edges) - is_tail(-1, -2))
