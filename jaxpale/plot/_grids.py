"""Importances that lie on a grid: a line along one axis, or a heat map over two."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpale._checks import check_choice
from jaxpale._data.groups import Grid
from jaxpale._results.groups import ByGroup
from jaxpale._results.importance import ShapedMeasures
from jaxpale._results.loss import LossImportance
from jaxpale._results.outputs import by_output, find_output
from jaxpale._results.terms import Terms
from jaxpale.plot import _style
from jaxpale.plot._importance import compare, measure_of
from jaxpale.plot._terms import row_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS, MOST_PANELS, MOST_TICKS = 12, 4, 8
MOST_NAMED_CELLS = 144


def groups(
    result: ByGroup,
    *,
    ax: Any = None,
    kind: str | None = None,
    top: int | None = None,
    output: Any = None,
    level: float = 0.95,
    color: Any = None,
    label: str | None = None,
) -> Any:
    """Totals of groups, or increases in the loss, with their intervals where there is room.

    Args:
        result: What to draw.
        ax: The axes to draw on.
        kind: `"bars"`, `"line"` for slices along one axis, or `"map"` for slices along two. By
            default a map if it can be, a line for over 12 slices, and otherwise bars.
        top: Show only this many groups, as bars.
        output: The output to show, by name or position; by default all together.
        level: The coverage of the intervals.
        color: The colour of the bars or the line, or the colour map.
        label: The result's name in the legend.
    """
    grid = result._grid if top is None else None
    kinds = ["bars", *{1: ["line"], 2: ["map"]}.get(len(grid.shape) if grid else 0, [])]
    is_short = kinds[-1] == "line" and len(result.groups) <= MOST_BARS
    check_choice("kind", kind := kind or kinds[0 if is_short else -1], kinds)
    if kind == "bars" or grid is None:
        judged = result._judged() if isinstance(result, LossImportance) else result
        shown = {label or result._measure: judged}
        return compare(shown, ax=ax, top=top, output=output, level=level, color=color)
    outputs = result.outputs
    chosen = None if output is None else find_output(output, result.outputs)
    result, index = result.overall if chosen is None else result, chosen or 0
    total = _style.unstacked(result._values, result.outputs, 2)[:, index].reshape(grid.shape)
    (ax,) = _style.axes_for(ax, 1, (5.6, 4.4) if kind == "map" else (6.4, 3.2))
    title = measure_of(result)
    if kind == "map":
        is_signed = isinstance(result, LossImportance)
        _draw_map(ax, total, grid, result.groups, title, color, is_signed)
    else:
        ends = [by_output(end, result.outputs)[:, index] for end in result.interval(level)]
        line = _draw_line(ax, total, ends, grid, result.groups, title, color)
        if label is not None:
            _style.legend(ax, [line], [label])
    _style.title_output(ax, outputs, chosen)
    return ax


def row(terms: Terms, *, ax: Any = None, output: Any = None, color: Any = None) -> Any:
    """One row's attributions to slices: a signed heat map along two axes, or a line along one.

    Args:
        terms: Those of one row, from `attribute` with `slices` as its groups.
        ax: The axes to draw on.
        output: The output to show, by name or position. By default the row's highest.
        color: The colour of the line, or the colour map.
    """
    one, grid = terms._one(output), terms._grid
    values, title = one.shaped(), f"attribution, in units of {_style.units_of(terms)}"
    assert grid is not None and one.stderr is not None
    (ax,) = _style.axes_for(ax, 1, (5.6, 4.4) if values.ndim == 2 else (6.4, 3.2))
    names = one.names[: values.size]
    if values.ndim == 2:
        _draw_map(ax, values, grid, names, title, color, is_signed=True)
    else:
        margin = 2 * one.stderr[: values.size]
        _draw_line(ax, values, [values - margin, values + margin], grid, names, title, color)
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_title(row_title(terms, one), fontsize="medium", **_style.PLAIN)
    return ax


def _middles(edges: tuple[int, ...]) -> np.ndarray:
    return (np.add(edges[:-1], edges[1:]) - 1) / 2


def _draw_line(
    ax: "Axes", values: np.ndarray, ends: Any, grid: Grid, names: Any, title: str, color: Any
) -> Any:
    places = _middles(grid.edges[0])
    line = _line(ax, places, values, grid.axes[0], title, color)
    ax.fill_between(places, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    if grid.is_named:
        some = slice(None, None, -(-len(places) // MOST_TICKS))
        ax.set_xticks(places[some], [*map(_style.shown, names[some])], **_style.PLAIN)
        ax.set_xlabel("")
    return line


def _draw_map(
    ax: "Axes", values: np.ndarray, grid: Grid, names: Any, title: str, color: Any, is_signed: bool
) -> None:
    reach = abs(values).max() or 1
    mesh = _heat_map(ax, values, grid.edges, grid.axes, reach, color or "RdBu_r" * is_signed)
    mesh.set_clim(-reach * is_signed, reach)
    _colour_bar(mesh, [ax], title)
    if grid.is_named and values.size <= MOST_NAMED_CELLS:
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        size = float(np.clip(45 / values.shape[1], 4, 9))
        style = {"ha": "center", "va": "center", "size": size, "bbox": box, **_style.PLAIN}
        for name, (y, x) in zip(names, itertools.product(*map(_middles, grid.edges)), strict=True):
            ax.text(x, y, _style.shown(name, 14), **style)


def shaped(
    result: ShapedMeasures,
    *,
    ax: Any = None,
    measure: str | None = None,
    output: Any = None,
    color: Any = None,
) -> Any:
    """The importances of one array's numbers, from `Importance.shaped`.

    A row of one axis is a line, and one of two a heat map. A third axis of up to four channels gets
    a map for each.

    Args:
        result: What to draw.
        ax: Axes to draw on, one for each channel.
        measure: The field to draw; by default `"total"`, or else `"main"`.
        output: The output to show, by name or position; by default all together.
        color: The colour of the line, or the colour map.
    """
    measure = measure or ("main" if result.total is None else "total")
    check_choice("measure", measure, list(result._computed()))
    values = _style.unstacked(getattr(result, measure), result.outputs, result._axes + 1)
    index = None if output is None else find_output(output, result.outputs)
    values = _style.together(values)[..., 0] if index is None else values[..., index]
    title = f"{measure} importance, in units of {_style.units_of(result)}"
    if values.ndim == 1:
        axes = _style.axes_for(ax, 1, (6.4, 3.2))
        _line(axes[0], np.arange(len(values)), values, 0, title, color)
    elif values.ndim == 2 or (values.ndim == 3 and values.shape[2] <= MOST_PANELS):
        maps, edges = np.atleast_3d(values), [range(n + 1) for n in values.shape[:2]]
        axes = _style.axes_for(ax, maps.shape[2], (2.6 + 3 / maps.shape[2], 4))
        for channel, panel in enumerate(axes):
            mesh = _heat_map(panel, maps[..., channel], edges, (0, 1), np.nanmax(values), color)
            panel.set_title(f"channel {channel}" * (len(axes) > 1), loc="left")
        _colour_bar(mesh, axes, title)
    else:
        raise ValueError(
            f"A row of shape {values.shape} makes no map. Cut it with jaxpale.slices along one or "
            "two axes, and pass those to group_importance."
        )
    _style.title_output(axes[0], result.outputs, index)
    return _style.one_or_all(axes)


def _line(ax: "Axes", places: Any, values: np.ndarray, axis: int, title: str, color: Any) -> Any:
    colour = _style.as_colour(color) or _style.COLOURS[len(ax.lines) % len(_style.COLOURS)]
    (line,) = ax.plot(places, values, color=colour, marker="." if len(values) <= 60 else None)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    ax.locator_params("x", integer=True)
    ax.set_xlabel(f"position on axis {axis}")
    ax.set_ylabel(title.replace(", in", ",\nin", 1), **_style.PLAIN)
    return line


def _heat_map(
    ax: "Axes", values: np.ndarray, edges: Any, axes: tuple[int, ...], highest: float, colours: Any
) -> Any:
    """In the coordinates of `imshow`, so that it can lie on a picture."""
    down, across = (np.array(cuts) - 0.5 for cuts in edges)
    mesh = ax.pcolormesh(across, down, values, cmap=colours or "viridis", vmin=0, vmax=highest or 1)
    ax.set(xlabel=f"position on axis {axes[1]}", ylabel=f"position on axis {axes[0]}")
    ax.set_ylim(down[-1], down[0])
    ax.set_aspect("equal" if 0.5 <= down[-1] / across[-1] <= 2 else "auto")
    ax.locator_params(integer=True)
    return mesh


def _colour_bar(mesh: Any, axes: list["Axes"], title: str) -> None:
    bar = axes[0].figure.colorbar(mesh, ax=axes)
    bar.set_label(title.replace(", in", ",\nin", 1), **_style.PLAIN)
