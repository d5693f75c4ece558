"""Importances as bars, or as lines over the steps of training."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpale._checks import check_choice
from jaxpale._results.baseline import Baseline
from jaxpale._results.effects import Curve, Effects
from jaxpale._results.groups import ByGroup
from jaxpale._results.importance import MEASURES, Importance
from jaxpale._results.loss import LossImportance
from jaxpale._results.outputs import find_output, units
from jaxpale._results.tables import number_format
from jaxpale.plot import _style
from jaxpale.plot._curves import curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_FEATURES = 100


class Series(NamedTuple):
    """One bar for each feature."""

    name: str
    colour: Any
    alpha: float
    values: dict[Hashable, float]
    intervals: dict[Hashable, tuple[float, float]] | None


class Drawn(NamedTuple):
    series: list[Series]
    features: list[Hashable]
    artists: list[Any]


# The axes keep what they show, so that a later result's bars can join the right features.
DRAWN = "_jaxpale_bars"


def importance(
    result: Importance,
    *,
    ax: Any = None,
    top: int | None = None,
    output: Any = None,
    level: float = 0.95,
    color: Any = None,
    label: str | None = None,
) -> Any:
    """Each feature's total and main effect, as two bars. The total includes the main effect.

    A second result on the same axes is matched to the first by the features' names.

    Args:
        result: What to draw.
        ax: Axes to draw on, one for each output shown.
        top: Show only this many features; by default up to 100.
        output: The output or outputs to show, `"all"`, or `"overall"`. By default up to three
            outputs get a panel each, on one scale, and more are shown overall.
        level: The coverage of the intervals, if the result has standard errors.
        color: The colour of the total. The main effect gets a paler shade.
        label: The result's name in the legend.
    """
    outputs, overall = result.outputs, _style.wants_overall(output, result.outputs, ax)
    result = result.overall if overall else result
    indices = [0] if overall else _style.chosen_outputs(output, outputs)
    measures = {"total": f"total ({result.rule} paths)"} if result.rule else {}
    measures["main"] = "main effect alone"
    by = _style.unstacked(getattr(result, next(iter(measures))), result.outputs, 2)[:, indices]
    order = _style.largest(_style.together(by)[:, 0], MOST_FEATURES if top is None else top)
    features = [result.features[index] for index in order]
    size = _size(features, len(measures), len(indices))
    axes = _style.axes_for(ax, len(indices), size, columns=3)
    for panel, index in zip(axes, indices, strict=True):
        taken = {str(bars.colour) for bars in _earlier(panel).series}
        colour = _style.as_colour(color) or _style.line_style(len(taken))["color"]
        series = [
            _series(f"{label}: {name}" if label else name, colour, result, measure, index, level)
            for measure, name in measures.items()
        ]
        series[-1] = series[-1]._replace(alpha=0.45 if len(series) > 1 else 1)
        draw_bars(panel, series, features, f"importance, in units of {_style.units_of(result)}")
        _style.title_output(panel, outputs, None if overall else index)
    _finish(axes, _style.left_out(len(features), len(result.features), "features"))
    return _style.one_or_all(axes)


def compare(
    results: Mapping[Any, Any],
    *,
    ax: Any = None,
    measure: str | None = None,
    top: int | None = None,
    output: Any = None,
    level: float = 0.95,
    color: Any = None,
) -> Any:
    """Several results side by side, matched by the features' names.

    Args:
        results: By their names in the legend. They are explanations, importances, groups and
            baselines, or else curves, which are laid over each other.
        ax: The axes to draw on.
        measure: The field to draw of each `Importance`; by default `"total"`, or else `"main"`.
        top: Show only this many features; by default up to 100.
        output: The output to show, by name or position; by default all together.
        level: The coverage of the intervals, for results that have standard errors.
        color: A list with a colour for each result.
    """
    from matplotlib import colors

    if not isinstance(results, Mapping) or not results:
        raise TypeError("compare needs a dict of results, such as {'before': a, 'after': b}.")
    colours = _style.COLOURS if color is None else [color] if colors.is_color_like(color) else color
    if all(isinstance(found, Curve) for found in results.values()):
        for (name, found), colour in zip(results.items(), itertools.cycle(colours)):
            ax = curve(
                found, ax=ax, output=output, level=level, color=colour, label=_style.shown(name)
            )
        return ax
    series, links, scales = [], [], set()
    for (name, result), colour in zip(results.items(), itertools.cycle(colours)):
        result = getattr(result, "importance", result)
        if not isinstance(result, Importance | ByGroup | Baseline):
            raise TypeError(
                f"{name!r} is a {type(result).__name__}. Pass importances or baselines."
            )
        computed = MEASURES if isinstance(result, Baseline) else list(result._computed())
        chosen = measure or _default_measure(computed)
        check_choice("measure", chosen, computed)
        outputs = result.outputs
        index = None if output is None else find_output(output, outputs)
        series.append(_series(_style.shown(name), colour, result, chosen, index, level))
        links.append(result._link)
        scales.add(_style.units_of(result) if output is None else units(result._link))
    if len(set(links)) > 1:
        both = zip(series, links, strict=True)
        series = [bars._replace(name=f"{bars.name}, in {units(link)}") for bars, link in both]
    features = list(dict.fromkeys(feature for bars in series for feature in bars.values))
    highest = np.array(
        [max(bars.values.get(feature, 0) for bars in series) for feature in features]
    )
    order = _style.largest(highest, MOST_FEATURES if top is None else top)
    kept = [features[index] for index in order]
    (ax,) = _style.axes_for(ax, 1, _size(kept, len(series), 1))
    shared = units(links[0] if len(set(links)) == 1 else None)
    label = f"importance, in units of {scales.pop() if len(scales) == 1 else shared}"
    draw_bars(ax, series, kept, measure_of(result) if isinstance(result, LossImportance) else label)
    _style.title_output(ax, outputs, index)
    _finish([ax], _style.left_out(len(kept), len(features), "features"))
    return ax


def _default_measure(computed: Sequence[str]) -> str:
    return "total" if "total" in computed else computed[0]


def measure_of(result: ByGroup) -> str:
    if isinstance(result, LossImportance):
        return f"increase in the {result._name}"
    return f"total importance, in units of {_style.units_of(result)}"


def _series(
    name: str, colour: Any, result: Any, measure: str, output: int | None, level: float
) -> Series:
    """Of one output, or if that is None of all together."""
    if not isinstance(result, Baseline) and output is None:
        result, output = result.overall, 0

    def by_feature(array: Any) -> dict[Hashable, Any]:
        values = _style.unstacked(array, result.outputs, 2)
        column = _style.together(values)[:, 0] if output is None else values[:, output]
        return dict(zip(result.features, column, strict=True))

    if isinstance(result, Baseline):
        return Series(name, colour, 1, by_feature(result.values), None)
    intervals = None
    if result.stderr is not None:
        low, high = (by_feature(getattr(end, measure, end)) for end in result.interval(level))
        intervals = {feature: (low[feature], high[feature]) for feature in low}
    return Series(name, colour, 1, by_feature(getattr(result, measure)), intervals)


def _size(features: list[Hashable], bars: int, panels: int) -> tuple[float, float]:
    longest = max(len(_style.shown(name)) for name in features)
    row = (0.06 + 0.14 * bars) * (0.7 if len(features) > 30 else 1)
    return 3.2 + 2.6 / panels + 0.075 * longest, 1.1 + row * len(features)


def _earlier(ax: "Axes") -> Drawn:
    """Nothing, if the axes have been cleared since."""
    drawn = getattr(ax, DRAWN, None)
    if drawn is None or not any(drawn.artists[0] is container for container in ax.containers):
        return Drawn([], [], [])
    return drawn


def draw_bars(ax: "Axes", series: list[Series], features: list[Hashable], label: str) -> None:
    earlier = _earlier(ax)
    for artist in earlier.artists:
        artist.remove()
    series = [*earlier.series, *series]
    features = list(dict.fromkeys([*earlier.features, *features]))
    every_value = np.array([value for bars in series for value in bars.values.values()])
    style = number_format(every_value, digits=3)
    height, artists = 0.8 / len(series), list[Any]()
    text: dict[str, Any] = {"textcoords": "offset points", "va": "center", "color": "0.25"}
    text["fontsize"] = "x-small" if len(features) <= 30 else "xx-small"
    for index, of_result in enumerate(series):
        present = [feature for feature in features if feature in of_result.values]
        y = np.array([*map(features.index, present)]) - 0.4 + (index + 0.5) * height
        ends = values = [of_result.values[feature] for feature in present]
        bars = ax.barh(
            y, values, height, color=of_result.colour, alpha=of_result.alpha, label=of_result.name
        )
        artists.append(bars)
        if of_result.intervals is not None and present:
            spans = [
                of_result.intervals.get(name, (of_result.values[name],) * 2) for name in present
            ]
            low, ends = np.transpose(spans).tolist()
            artists.append(ax.hlines(y, low, ends, color="black", linewidth=1))
        for value, end, place in zip(values, ends, y, strict=True):
            artists.append(ax.annotate(format(value, style), (end, place), (3, 0), **text))
    small: dict[str, Any] = {"fontsize": "small"} if len(features) > 30 else {}
    ax.set_yticks(range(len(features)), list(map(_style.shown, features)), **_style.PLAIN, **small)
    ax.set_ylim(len(features) - 0.4, -0.6)
    ax.set_xlabel(label, **_style.PLAIN)
    ax.set_xmargin(0.14)
    ax.autoscale(axis="x")
    ax.set_xlim(left=None if (every_value < 0).any() else 0, auto=None)
    setattr(ax, DRAWN, Drawn(series, features, artists))


def _finish(axes: list["Axes"], note: str | None) -> None:
    _style.share_scale(axes, "x")
    last = axes[min(len(axes), 3) - 1]
    if (old := last.get_legend()) is not None:
        old.remove()
    series = _earlier(last).series
    _style.legend(last, last.containers[-len(series) :], [bars.name for bars in series], note)


def history(
    result: Importance | ByGroup | Sequence[Importance | ByGroup],
    *,
    ax: Any = None,
    steps: Any = None,
    measure: str | None = None,
    top: int | None = 7,
    output: Any = None,
    color: Any = None,
    label: str | None = None,
) -> Any:
    """A line for each feature over a list of results, or over the leading axis of a stacked one.

    Args:
        result: A list of results, or results stacked by `lax.scan`, `vmap` or `jax.tree.map`.
        ax: Axes to draw on, one for each output shown.
        steps: The step of each entry; 0, 1, ... by default.
        measure: The field to draw; by default `"total"`, or else `"main"`.
        top: Show only the features whose lines reach highest, and say so; None shows all.
        output: As for [`importance`][jaxpale.plot.importance].
        color: One colour for all lines, which then differ in their dashes.
        label: Put before each feature's name in the legend.
    """
    first, measure, values = _over_steps(result, measure)
    steps = np.arange(len(values)) if steps is None else np.asarray(steps)
    if steps.shape != (len(values),):
        raise ValueError(
            f"steps has shape {steps.shape}, but there are {len(values)} results. Give one each."
        )
    overall = _style.wants_overall(output, first.outputs, ax)
    values = _style.together(values) if overall else values
    outputs = [0] if overall else _style.chosen_outputs(output, first.outputs)
    order = _style.largest(np.nan_to_num(_style.together(values[..., outputs])).max((0, 2)), top)
    axes = _style.axes_for(ax, len(outputs), (4 + 3 / len(outputs), 3.4), columns=3)
    for panel, index in zip(axes, outputs, strict=True):
        lines = [
            panel.plot(steps, values[:, feature, index], **_style.line_style(place, color))[0]
            # A feature keeps its colour between plots, whatever its rank.
            for place, feature in zip(order.argsort().argsort(), order, strict=True)
        ]
        scale = "" if first._link is None else f", in {units(first._link)}"
        title = measure_of(first) if measure == "increase" else f"{measure} importance{scale}"
        panel.set(xlabel="step", ylabel=title)
        panel.update_datalim([(0, 0)], updatex=False)
        panel.autoscale_view()  # with a margin below 0, or the axis would hide an unused feature
        if steps.dtype.kind in "iu":
            panel.locator_params("x", integer=True)
        _style.title_output(panel, first.outputs, None if overall else index)
    _style.share_scale(axes, "y")
    names = [f"{label}: " * bool(label) + _style.shown(first.features[index]) for index in order]
    note = _style.left_out(len(order), len(first.features), "features")
    _style.legend(axes[min(len(axes), 3) - 1], lines, names, note)
    return _style.one_or_all(axes)


def _over_steps(result: Any, measure: str | None) -> tuple[Any, str, np.ndarray]:
    """The first result, the measure, and its values by step, feature and output."""
    is_one = isinstance(result, Importance | ByGroup | Effects)
    given = [result] if is_one else list(result)
    entries = [entry.importance if isinstance(entry, Effects) else entry for entry in given]
    if not entries or not all(isinstance(entry, Importance | ByGroup) for entry in entries):
        raise TypeError("history needs a stacked Importance, or a list of at least one.")
    first = entries[0]
    measure = measure or _default_measure(list(first._computed()))
    for entry in entries:
        check_choice("measure", measure, list(entry._computed()))
        if set(entry.features) != set(first.features) or entry.outputs != first.outputs:
            raise ValueError("The results have different features or outputs. Use plot.compare.")
    if is_one:
        return first, measure, _style.unstacked(getattr(first, measure), first.outputs, 3)
    values = []
    for entry in entries:
        order = [entry.features.index(name) for name in first.features]
        values.append(_style.unstacked(getattr(entry, measure), entry.outputs, 2)[order])
    return first, measure, np.stack(values)
