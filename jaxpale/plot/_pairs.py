"""A pair's surface, and the matrix of pair importances."""

from typing import Any

import numpy as np

from jaxpale._results.interactions import Interactions, Surface
from jaxpale.plot import _style

MOST_LINES = 7


def surface(effect: Surface, *, ax: Any = None, joint: bool = False, output: Any = None) -> Any:
    """A pair's surface as a map, or as a line for each level of a feature with up to seven.

    Crosses mark the cells that hold no data, where the surface is an extrapolation.

    Args:
        effect: What to draw.
        ax: Axes to draw on, one for each output shown.
        joint: Draw the joint effect in place of the pure interaction.
        output: The output to show, by name or position; all by default.
    """
    values = _style.unstacked(effect.joint if joint else effect.values, effect.outputs, 3)
    outputs = _style.chosen_outputs(output, effect.outputs)
    axes = _style.axes_for(ax, len(outputs), (5.6, 3.8), columns=3)
    levels = [np.inf if labels is None else len(labels) for labels in effect._labels]
    # A constant feature has one edge, which makes one line and no cell.
    levels = [1 if size == 1 else count for size, count in zip(values.shape, levels, strict=False)]
    label = "joint effect" if joint else "interaction effect"
    for panel, index in zip(axes, outputs, strict=True):
        if min(levels) <= MOST_LINES:
            _lines(panel, effect, values[..., index], int(np.argmin(levels)))
            panel.set_ylabel(label)
        else:
            panel.figure.colorbar(
                _map(panel, effect, values[..., index], joint), ax=panel, label=label
            )
        _style.title_output(panel, effect.outputs, index)
    return _style.one_or_all(axes)


def _axis(ax: Any, side: str, effect: Surface, which: int) -> np.ndarray:
    categorical = effect._labels[which] is not None
    return _style.feature_axis(ax, side, effect.features[which], effect.grids[which], categorical)


def _mark_empty(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    ax.plot(x, y, "x", color="0.25", markersize=3.5, markeredgewidth=0.7, gid="empty")


def _middles(points: np.ndarray) -> np.ndarray:
    return (points[1:] + points[:-1]) / 2


def _lines(ax: Any, effect: Surface, values: np.ndarray, by: int) -> None:
    x = _axis(ax, "x", effect, 1 - by)
    values, counts = np.moveaxis(values, by, 0), np.moveaxis(np.asarray(effect.counts), by, 0)
    marker = "" if effect._labels[1 - by] is None else "o"
    lines = [
        ax.plot(x, line, marker=marker, **_style.line_style(level), gid="curve")[0]
        for level, line in enumerate(values)
    ]
    # A cell lies between two levels, and is marked on both of their lines.
    level, bin = np.nonzero(counts == 0)
    level, bin = np.r_[level, level + 1], np.r_[bin, bin]
    _mark_empty(ax, _middles(x)[bin], _middles(values.T)[bin, level])
    _style.legend(ax, lines, list(effect.grids[by]), title=_style.shown(effect.features[by]))


def _map(ax: Any, effect: Surface, values: np.ndarray, joint: bool) -> Any:
    x, y = _axis(ax, "x", effect, 0), _axis(ax, "y", effect, 1)
    reach = np.abs(values).max() or 1
    colours = {"cmap": "viridis"} if joint else {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    # Between levels there is nothing to interpolate.
    shading = "gouraud" if effect._labels == (None, None) else "nearest"
    mesh = ax.pcolormesh(x, y, values.T, shading=shading, rasterized=True, **colours)
    down, across = np.nonzero(np.asarray(effect.counts) == 0)
    _mark_empty(ax, _middles(x)[down], _middles(y)[across])
    return mesh


def pairs(result: Interactions, *, ax: Any = None, top: int | None = 25, output: Any = None) -> Any:
    """The matrix of pair importances. Pairs that were not computed are grey.

    Args:
        result: What to draw.
        ax: Axes to draw on, one for each output shown.
        top: Show only the features of the strongest pairs; None shows all.
        output: The output to show, by name or position; all by default.
    """
    from matplotlib import colormaps

    values = _style.unstacked(result.pairs, result.outputs, 3)
    outputs = _style.chosen_outputs(output, result.outputs)
    order = _style.largest(np.nan_to_num(values[..., outputs]).max((1, 2)), top)
    names = [_style.shown(result.features[index], 24) for index in order]
    side = 2.2 + 0.2 * len(order) + 0.07 * max(map(len, names))
    axes = _style.axes_for(ax, len(outputs), (side + 1, side), columns=3)
    colours = colormaps["Blues"].with_extremes(bad="0.8")
    for panel, index in zip(axes, outputs, strict=True):
        image = panel.imshow(values[np.ix_(order, order)][..., index], cmap=colours, vmin=0)
        panel.set_xticks(range(len(order)), names, rotation=90, **_style.PLAIN)
        panel.set_yticks(range(len(order)), names, **_style.PLAIN)
        panel.figure.colorbar(image, ax=panel, label="pair importance", shrink=0.8)
        _style.title_output(panel, result.outputs, index)
    return _style.one_or_all(axes)
