"""A pair's surface, and the matrix of pair importances."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpale._results.interactions import Interactions, Surface
from jaxpale._results.outputs import units
from jaxpale.plot import _style
from jaxpale.plot._axis import feature_axis, room_for, without_tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 7


def surface(
    effect: Surface, *, ax: Any = None, joint: bool = False, output: Any = None, scale: str = "auto"
) -> Any:
    """A pair's surface as a map, or as a line for each level of a feature with up to seven.

    Crosses mark the cells, and the combinations of levels, that hold no data. There the surface is
    an extrapolation. So it is in the far tails, which are left out unless you choose a `scale`.

    Args:
        effect: What to draw.
        ax: Axes to draw on, one for each output shown.
        joint: Draw the joint effect in place of the pure interaction.
        output: The output or outputs to show, or `"all"`. By default the three that vary most.
        scale: As for [`curve`][jaxpale.plot.curve].
    """
    whole, effect = effect, _where_the_data_is(effect) if scale == "auto" else effect
    notes = ["far tails left out"] * (effect.values.shape != whole.values.shape)
    values = _style.unstacked(effect.joint if joint else effect.values, effect.outputs, 3)
    outputs = _style.chosen_outputs(output, effect.outputs)
    if output is None:
        most = _style.FEW_OUTPUTS if ax is None else np.size(ax)
        outputs = _style.strongest_outputs(values, most)
    counts = [len(labels or ()) for labels in effect._labels]
    # A constant feature has one edge, which makes one line and no cell.
    levels = [1 if values.shape[axis] == 1 else counts[axis] or np.inf for axis in (0, 1)]
    as_lines = min(levels) <= MOST_LINES
    wide, high = (max(counts), 0) if as_lines else counts
    size = room_for(wide, 4.6) + 1.2, room_for(high, 3.8)
    axes = _style.axes_for(ax, len(outputs), size, columns=3)
    label = f"{'joint' if joint else 'interaction'} effect on {_style.units_of(effect)}"
    for panel, index in zip(axes, outputs, strict=True):
        if as_lines:
            _lines(panel, effect, values[..., index], int(np.argmin(levels)), scale)
            panel.set_ylabel(label, **_style.PLAIN)
        else:
            colours = _colours(effect, values[..., outputs], joint)
            mesh = _map(panel, effect, values[..., index], colours, scale)
            panel.figure.colorbar(mesh, ax=panel).set_label(label, **_style.PLAIN)
        crosses = ["crosses: no data"] * (not as_lines and bool(_without_rows(effect).any()))
        panel.set_title("\n".join(notes + crosses), loc="right", fontsize="x-small")
        _style.title_output(panel, effect.outputs, index)
    if as_lines:
        _style.share_scale(axes, "y")
    note = _style.left_out(len(outputs), len(effect.outputs), "outputs")
    if note and output is None and ax is None:
        axes[0].figure.suptitle(note, fontsize="medium")
    return _style.one_or_all(axes)


def _where_the_data_is(effect: Surface) -> Surface:
    """Across a long tail the surface is one straight line, which may even have the wrong sign."""
    _style.unstacked(effect.values, effect.outputs, 3)
    counts, whole = np.asarray(effect.counts), list(zip(effect.grids, effect._labels, strict=True))
    points = tuple(
        slice(0, len(grid)) if labels else without_tails(np.asarray(grid), counts.sum(1 - which))
        for which, (grid, labels) in enumerate(whole)
    )
    edges = [
        None if labels else grid[kept] for (grid, labels), kept in zip(whole, points, strict=True)
    ]
    return dataclasses.replace(
        effect,
        values=effect.values[points],
        joint=effect.joint[points],
        counts=counts[tuple(slice(kept.start, kept.stop - 1) for kept in points)],
        _edges=(edges[0], edges[1]),
        _occurrences=None if effect._occurrences is None else effect._occurrences[points],
    )


def _axis(ax: "Axes", side: str, effect: Surface, which: int, scale: str) -> np.ndarray:
    categorical = effect._labels[which] is not None
    return feature_axis(ax, side, effect.features[which], effect.grids[which], categorical, scale)


def _mark_empty(ax: "Axes", x: np.ndarray, y: np.ndarray, size: float) -> Any:
    return ax.plot(
        x, y, "x", color="0.15", markersize=size, markeredgewidth=0.8, gid="empty", zorder=3
    )[0]


def _without_rows(effect: Surface) -> np.ndarray:
    """By each feature's level, or if it is numeric by its bin."""
    rows = effect._occurrences
    if rows is None or not np.any(rows):  # files of format 1 have them only for two sets of levels
        padding = [(0, int(labels is not None)) for labels in effect._labels]
        return np.pad(np.asarray(effect.counts) == 0, padding)
    return np.asarray(rows)[tuple(slice(None if labels else -1) for labels in effect._labels)] == 0


def _middles(points: np.ndarray) -> np.ndarray:
    return (points[1:] + points[:-1]) / 2


def _lines(ax: "Axes", effect: Surface, values: np.ndarray, by: int, scale: str) -> None:
    x, values = _axis(ax, "x", effect, 1 - by, scale), np.moveaxis(values, by, 0)
    marker = "" if effect._labels[1 - by] is None else "o"
    lines = [
        ax.plot(x, line, marker=marker, markersize=4, **_style.line_style(level), gid="curve")[0]
        for level, line in enumerate(values)
    ]
    level, point = np.nonzero(np.moveaxis(_without_rows(effect), by, 0))
    if effect._labels[1 - by] is None:
        x, values = _middles(x), _middles(values.T).T
    if effect._labels[by] is None:  # a cell lies between two values, and is marked on both lines
        level, point = np.r_[level, level + 1], np.r_[point, point]
    marks = _mark_empty(ax, x[point], values[level, point], 8 if all(effect._labels) else 4)
    names, some = list(effect.grids[by]), len(level) > 0
    title = _style.shown(effect.features[by])
    _style.legend(ax, lines + [marks] * some, names + ["no data"] * some, title)


def _colours(effect: Surface, values: np.ndarray, joint: bool) -> dict[str, Any]:
    # The scale is never so fine that an additive pair's rounding errors look like a pattern.
    reach = max(np.abs(values).max(), 1e-4 * np.ptp(np.asarray(effect.joint))) or 1
    if joint:
        return {"cmap": "viridis", "vmin": values.min(), "vmax": values.max()}
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def _map(
    ax: "Axes", effect: Surface, values: np.ndarray, colours: dict[str, Any], scale: str
) -> Any:
    x, y = _axis(ax, "x", effect, 0, scale), _axis(ax, "y", effect, 1, scale)
    # Between levels there is nothing to interpolate.
    smooth = effect._labels == (None, None)
    shading = "gouraud" if smooth else "nearest"
    mesh = ax.pcolormesh(x, y, values.T, shading=shading, rasterized=True, **colours)  # type: ignore[arg-type]
    empty = _without_rows(effect)
    if empty.any():  # faded, as the surface is largest where it is least known
        sides = [
            np.r_[along, len(along)] - 0.5 if labels else along
            for along, labels in zip((x, y), effect._labels, strict=True)
        ]
        veil = np.ma.masked_array(np.zeros(empty.shape), ~empty).T
        ax.pcolormesh(*sides, veil, cmap="Greys", vmin=0, vmax=1, alpha=0.75, rasterized=True)
    down, across = np.nonzero(empty)
    x = x if effect._labels[0] else _middles(x)
    y = y if effect._labels[1] else _middles(y)
    _mark_empty(ax, x[down], y[across], 3.5)
    return mesh


def pairs(result: Interactions, *, ax: Any = None, top: int | None = 25, output: Any = None) -> Any:
    """The matrix of pair importances. Pairs that were not computed are grey.

    Args:
        result: What to draw.
        ax: Axes to draw on, one for each output shown.
        top: Show only the features of the strongest pairs; None shows all.
        output: As for [`importance`][jaxpale.plot.importance].
    """
    from matplotlib import colormaps

    values = _style.unstacked(result.pairs, result.outputs, 3)
    overall = _style.wants_overall(output, result.outputs, ax)
    values = _style.together(values) if overall else values
    outputs = [0] if overall else _style.chosen_outputs(output, result.outputs)
    strongest = np.nan_to_num(_style.together(values[..., outputs])).max((1, 2))
    order, highest = _style.largest(strongest, top), np.nan_to_num(values[..., outputs]).max() or 1
    names = [_style.shown(result.features[index], 24) for index in order]
    side = 2.2 + 0.2 * len(order) + 0.07 * max(map(len, names))
    axes = _style.axes_for(ax, len(outputs), (side + 1, side), columns=3)
    colours = colormaps["Blues"].with_extremes(bad="0.8")
    label = "pair importance" + ("" if result._link is None else f", in {units(result._link)}")
    for panel, index in zip(axes, outputs, strict=True):
        matrix = values[np.ix_(order, order)][..., index]
        image = panel.imshow(matrix, cmap=colours, vmin=0, vmax=highest)
        panel.set_xticks(range(len(order)), names, rotation=90, **_style.PLAIN)
        panel.set_yticks(range(len(order)), names, **_style.PLAIN)
        panel.set_xlabel(_style.left_out(len(order), len(result.features), "features") or "")
        panel.figure.colorbar(image, ax=panel, label=label, shrink=0.8)
        _style.title_output(panel, result.outputs, None if overall else index)
    return _style.one_or_all(axes)
