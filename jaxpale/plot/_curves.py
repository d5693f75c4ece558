"""Main-effect curves: alone, with a fan of paths, or region by region."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpale._ale import norm, safe_divide
from jaxpale._checks import as_list
from jaxpale._results import normal_quantile
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.outputs import by_output, find_output
from jaxpale._results.regions import FeatureRegions, Regions
from jaxpale.plot import _style
from jaxpale.plot._axis import feature_axis, place_for_missing, room_below, room_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATHS = 64
MOST_LINES = 7
LONGEST_RULE = 90
MOST_NUMBERED_COUNTS = 12
HISTOGRAM_BARS = 30


def curve(
    effect: Curve,
    *,
    ax: Any = None,
    paths: str | None = None,
    output: Any = None,
    level: float = 0.95,
    rug: bool = True,
    scale: str = "auto",
    color: Any = None,
    label: str | None = None,
) -> Any:
    """One feature's main effect.

    Args:
        effect: What to draw.
        ax: The axes to draw on.
        paths: A rule, such as `"guided"`, whose paths to draw behind the curve (up to 64, evenly
            picked). They fan out where the feature interacts.
        output: The output or outputs to show, by name or position, or `"all"`. By default the
            seven that vary most.
        level: The coverage of the band, if the curve has standard errors.
        rug: Whether to show where the rows lie, as grey bars along the bottom.
        scale: `"linear"`; `"quantile"`, on which bins are equally wide; or `"auto"`, which is that
            for a strongly skewed feature.
        color: The curve's colour.
        label: Its name in the legend.
    """
    values = _style.unstacked(effect.values, effect.outputs, 2)
    fan = None if paths is None else by_output(effect.paths(paths), effect.outputs)
    several, color = len(effect.outputs) > 1, _style.as_colour(color)
    size = _width_for(effect, 5) + 1.5 * several, _height_for(effect, 3.4) + 0.4 * (fan is not None)
    (ax,) = _style.axes_for(ax, 1, size)
    x = feature_axis(ax, "x", effect.feature, effect.grid, effect.categorical, scale)
    outputs = _style.chosen_outputs(output, effect.outputs)
    outputs = _style.strongest_outputs(values, MOST_LINES) if output is None else outputs
    earlier, entries = sum(line.get_gid() == "curve" for line in ax.lines), []
    for place, index in enumerate(outputs):
        style = _style.line_style(place if color else earlier + place, color)
        if fan is not None:
            colour = style["color"] if len(outputs) > 1 or color else _style.COLOURS[3]
            strands = _draw_fan(ax, x, fan[..., index], colour)
        if effect.stderr is not None:
            low, high = (by_output(end, effect.outputs)[:, index] for end in effect.interval(level))
            _draw_band(ax, x, low, high, effect.categorical, style["color"])
        parts = [label] * bool(label) + [effect.outputs[index]] * several
        name = ": ".join(map(_style.shown, parts))
        entries.append((_draw_line(ax, x, values[:, index], effect, style | {"label": name}), name))
        _draw_missing(ax, x, effect, index, style["color"], level)
    if rug and not earlier:
        _draw_counts(ax, x, effect)
    _label_effect(ax, effect)
    if fan is not None:
        entries = [(line, name or "main effect") for line, name in entries]
        entries.append((strands[0], f"{len(strands)} {paths} paths: their spread is interaction"))
    if entries[0][1]:
        note = _style.left_out(len(outputs), len(effect.outputs), "outputs")
        title = note if output is None else None
        _style.legend(ax, *zip(*entries, strict=True), title=title, above=not several)  # type: ignore[misc]
    return ax


def _width_for(effect: Curve, least: float) -> float:
    return room_for(len(effect.grid) * effect.categorical, least)


def _height_for(effect: Curve, least: float) -> float:
    return least + (room_below(effect.grid) if effect.categorical else 0)


def _label_effect(ax: "Axes", effect: Curve) -> None:
    ax.set_ylabel(f"effect on {_style.units_of(effect)}", **_style.PLAIN)


def _draw_line(
    ax: "Axes", x: np.ndarray, y: np.ndarray, effect: Curve, style: dict[str, Any]
) -> Any:
    """With gaps where the curve has no data, as a region's may."""
    empty, order = np.asarray(effect.counts) == 0, np.argsort(x, stable=True)
    if effect.categorical or len(x) == 1:
        size = 5 if len(x) < 30 else 3
        style = style | {"marker": "o", "markersize": size, "linestyle": ":", "linewidth": 1}
        x, y = x[order], (np.where(empty, np.nan, y) if effect.categorical else y)[order]
    elif empty.any():
        gaps = np.flatnonzero(empty) + 1
        x, y = np.insert(x, gaps, x[gaps]), np.insert(y.astype(float), gaps, np.nan)
    return ax.plot(x, y, **{"linewidth": 2, "gid": "curve", **style})[0]


def _draw_missing(
    ax: "Axes", x: np.ndarray, effect: Curve, output: int, colour: Any, level: float = 0.95
) -> None:
    """The effect of lacking a number, as a point of its own to the right of the curve."""
    if effect.missing_effect is None:
        return
    place, y = place_for_missing(ax, x), by_output(effect.missing_effect, effect.outputs)[output]
    ax.plot([place], [y], "D", color=colour, markersize=6, gid="missing")
    if (stderr := effect._missing_stderr) is not None:
        margin = normal_quantile(level, stderr) * by_output(stderr, effect.outputs)[output]
        ax.vlines(place, y - margin, y + margin, color=colour, gid="band")


def _draw_fan(ax: "Axes", x: np.ndarray, paths: np.ndarray, colour: Any) -> list[Any]:
    picked = np.unique(np.linspace(0, len(paths) - 1, MOST_PATHS).round().astype(int))
    alpha = float(np.clip(8 / len(picked), 0.3, 0.8))
    return ax.plot(x, paths[picked].T, color=colour, alpha=alpha, linewidth=0.7, gid="path")


def _draw_band(
    ax: "Axes", x: np.ndarray, low: np.ndarray, high: np.ndarray, categorical: bool, colour: Any
) -> None:
    if categorical:
        ax.vlines(x, low, high, color=colour, gid="band")
    else:
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, gid="band")


def _draw_counts(ax: "Axes", x: np.ndarray, effect: Curve) -> None:
    """Along the bottom: a histogram, or a bar for each level's rows."""
    below, counts = ax.get_xaxis_transform(), np.asarray(effect.counts)
    if not effect.categorical:
        _draw_histogram(ax, x, counts)
        return
    heights = 0.14 * counts / (counts.max() or 1)
    ax.bar(x, heights, 0.7, color="0.87", transform=below, gid="count", zorder=0)
    ax.set_ymargin(0.3)
    numbered = range(len(x)) if len(x) <= MOST_NUMBERED_COUNTS else [counts.argmax()]
    style: dict[str, Any] = {"size": "xx-small", "color": "0.35", "ha": "center", "va": "bottom"}
    turn, unit = 90 * (6 < len(x) <= MOST_NUMBERED_COUNTS), " rows" * (len(numbered) < len(x))
    for level in numbered:
        text = f"{counts[level]:,.0f}" if counts.max() >= 100 else f"{counts[level]:.3g}"
        ax.text(x[level], 0.01, text + unit, transform=below, rotation=turn, gid="count", **style)


def _draw_histogram(ax: "Axes", x: np.ndarray, counts: np.ndarray) -> None:
    if len(x) < 3 or x[0] == x[-1]:
        return
    if (x % 1 == 0).all() and ax.get_xscale() == "linear":  # a bar is centred on a whole number
        x = x + np.sign(x[-1] - x[0]) * np.where(np.arange(len(x)) > 0, 0.5, -0.5)
    # Narrow bins are pooled, as their heights would be mostly noise.
    places, below = ax.xaxis.get_transform().transform(x), ax.get_xaxis_transform()
    cell = (HISTOGRAM_BARS * (places - places[0]) / (places[-1] - places[0]) - 1e-9).astype(int)
    kept = np.union1d([0], np.flatnonzero(np.diff(cell, append=-1)))
    width = abs(np.diff(places[kept]))
    density = safe_divide(np.add.reduceat(counts, kept[:-1]), width)
    heights = 0.14 * safe_divide(density, density.max()).repeat(2)
    style: dict[str, Any] = {"color": "0.87", "linewidth": 0, "zorder": 0, "gid": "rug"}
    ax.fill(x[kept].repeat(2), np.r_[0, heights, 0], transform=below, **style)


def curves(
    effects: Effects,
    *,
    axes: Any = None,
    features: Any = None,
    top: int | None = 12,
    **options: Any,
) -> Any:
    """A grid of curves on one scale, the most important first.

    Args:
        effects: What to draw.
        axes: Axes to draw on, at least one for each curve.
        features: The features to show, in this order, in place of the `top` ones.
        top: The most curves to show; None shows all.
        **options: Passed to [`curve`][jaxpale.plot.curve].
    """
    ranking, note = effects.importance, None
    if features is None:
        order = ranking._ranking()[: len(_style.largest(np.zeros(len(effects)), top))]
        chosen = [effects._curve(index) for index in order]
        note = _style.left_out(len(order), len(effects), "features")
    else:
        chosen = [effects[feature] for feature in as_list(features)]
    if options.get("output") is None and len(ranking.outputs) > MOST_LINES:  # the same in all
        strongest = _style.strongest_outputs(np.concatenate([c.values for c in chosen]), MOST_LINES)
        options["output"] = [ranking.outputs[index] for index in strongest]
        of_outputs = _style.left_out(MOST_LINES, len(ranking.outputs), "outputs")
        note = f"{note}, {of_outputs}" if note else of_outputs
    given, width = options.pop("ax", axes), max(_width_for(effect, 3.1) for effect in chosen)
    height = max(_height_for(effect, 2.8) for effect in chosen)
    panels = _style.axes_for(given, len(chosen), (width, height), max(int(14 // width), 1))
    for panel, effect in zip(panels, chosen, strict=True):
        curve(effect, ax=panel, **options)
        if (place := panel.get_subplotspec()) and given is None and not place.is_first_col():
            panel.set_ylabel("")
    _keep_one_legend(panels)
    _style.share_scale(panels, "y")
    if note and given is None:
        panels[0].figure.suptitle(note, fontsize="medium")
    return np.array(panels, object)


def _keep_one_legend(panels: list["Axes"]) -> None:
    """That of the panel at the top right, where it has room."""
    keeper = max(panels, key=lambda ax: (round(ax.get_position().y1, 2), ax.get_position().x1))
    for panel in panels:
        if panel is not keeper and (legend := panel.get_legend()) is not None:
            legend.remove()


def regions(
    result: Regions | FeatureRegions,
    *,
    ax: Any = None,
    features: Any = None,
    top: int | None = 6,
    output: Any = None,
    scale: str = "auto",
) -> Any:
    """A curve for each region, labelled by its rule and share, beside the curve of all rows.

    A region's curve has a gap where it has no data.

    Args:
        result: What to draw: all features, or one.
        ax: Axes to draw on, one for each feature shown.
        features: The features to show, in this order, in place of the `top` ones.
        top: The most features to show, those with a split first; None shows all.
        output: The output to show, by name or position. By default the one that varies most.
        scale: As for [`curve`][jaxpale.plot.curve].
    """
    note = None
    if isinstance(result, FeatureRegions):
        chosen = [result]
    elif features is not None:
        chosen = [result[feature] for feature in as_list(features)]
    else:
        ranked = sorted(result._by_feature, key=lambda found: (len(found) == 1, -_size(found)))
        chosen = ranked[: len(_style.largest(np.zeros(len(ranked)), top))]
        note = _style.left_out(len(chosen), len(ranked), "features")
    width = max(_width_for(of_feature.curve, 5.5) for of_feature in chosen)
    lines = max(map(len, chosen))
    height = max(_height_for(of_feature.curve, 3.2) for of_feature in chosen)
    beside, above = (2.5 * -(-lines // 15), 0.4) if lines > 6 else (0, 0.2 * lines)  # the legend
    size = width + beside, height + above
    panels = _style.axes_for(ax, len(chosen), size, columns=2)
    for panel, of_feature in zip(panels, chosen, strict=True):
        _draw_regions(panel, of_feature, output, scale)
    _style.share_scale(panels, "y")
    if note and ax is None:
        panels[0].figure.suptitle(note, fontsize="medium")
    return _style.one_or_all(panels)


def _size(found: FeatureRegions) -> float:
    return sum(r.share * float(norm(by_output(r.main, found.curve.outputs))) for r in found)


def _draw_regions(ax: "Axes", found: FeatureRegions, output: Any, scale: str) -> None:
    whole, outputs = found.curve, found.curve.outputs
    values = np.stack([by_output(part.curve.values, outputs) for part in (found, *found)])
    (strongest,) = _style.strongest_outputs(values, 1)
    index = strongest if output is None else find_output(output, outputs)
    x = feature_axis(ax, "x", whole.feature, whole.grid, whole.categorical, scale)
    overall = {"color": "0.55", "linestyle": "--", "linewidth": 1.5, "gid": "overall"}
    lines, names = [_draw_line(ax, x, values[0, :, index], whole, overall)], ["overall"]
    _draw_missing(ax, x, whole, index, overall["color"])
    for place, region in enumerate(found):
        style = _style.line_style(place)
        _draw_missing(ax, x, region.curve, index, style["color"])
        lines.append(_draw_line(ax, x, values[1 + place, :, index], region.curve, style))
        names.append(f"{region.rule} ({region.share:.0%} of rows)")
    _draw_counts(ax, x, whole)
    _label_effect(ax, whole)
    title = f"output {_style.shown(outputs[index])}" if len(outputs) > 1 else None
    _style.legend(ax, lines, names, title, above=len(found) <= 6, longest=LONGEST_RULE)
