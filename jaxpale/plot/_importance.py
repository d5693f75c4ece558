"""Importances as bars, and over the steps of training."""

from typing import Any

import numpy as np

from jaxpale._checks import check_choice
from jaxpale._results.importance import Importance
from jaxpale.plot import _style

MAIN, TOTAL = _style.COLOURS[0], _style.COLOURS[3]


def importance(
    result: Importance,
    *,
    ax: Any = None,
    top: int | None = None,
    output: Any = None,
    level: float = 0.95,
) -> Any:
    """Sorted bars of main effect and total. The part of a total that shows is due to interactions.

    Args:
        result: What to draw.
        ax: Axes to draw on, one for each output shown.
        top: Show only this many features.
        output: The output to show, by name or position; all by default.
        level: The coverage of the intervals, if the result has standard errors.
    """
    outputs = _style.chosen_outputs(output, result.outputs)
    measures = [("main", "main effect", MAIN)]
    if result.total is not None:
        measures.insert(0, ("total", "total", TOTAL))
    values = {
        name: _style.unstacked(getattr(result, name), result.outputs, 2) for name, *_ in measures
    }
    order = _style.largest(values[measures[0][0]][:, outputs].max(1), top)
    names = [_style.shown(result.features[index]) for index in order]
    size = (4 + 0.07 * max(map(len, names)), 1.2 + (0.28 if len(order) < 40 else 0.17) * len(order))
    axes, places = _style.axes_for(ax, len(outputs), size, columns=3), np.arange(len(order))

    for panel, index in zip(axes, outputs, strict=True):
        bars = []
        for name, _, colour in measures:
            bars.append(panel.barh(places, values[name][order, index], 0.7, color=colour))
            if result.stderr is not None:
                ends = (getattr(end, name) for end in result.interval(level))
                low, high = (_style.unstacked(end, result.outputs, 2)[order, index] for end in ends)
                panel.hlines(places + (0.12 if name == "main" else -0.12), low, high, color="black")
        panel.set_yticks(places, names, **_style.PLAIN)
        panel.set(ylim=(len(order) - 0.4, -0.6), xlabel="importance, in units of the prediction")
        _style.title_output(panel, result.outputs, index)
    _style.legend(
        axes[-1], bars[::-1], [label for _, label, *_ in measures[::-1]], loc="lower right"
    )
    return _style.one_or_all(axes)


def history(
    result: Importance,
    *,
    ax: Any = None,
    steps: Any = None,
    measure: str | None = None,
    top: int | None = 7,
    output: Any = None,
) -> Any:
    """A line for each feature over the leading axis of a stacked result.

    Args:
        result: Results stacked by `lax.scan`, `vmap` or `jax.tree.map`.
        ax: Axes to draw on, one for each output shown.
        steps: The step of each entry; 0, 1, ... by default.
        measure: The field to draw; by default `"total"`, or else `"main"`.
        top: Show only the features whose lines reach highest; None shows all.
        output: The output to show, by name or position; all by default.
    """
    measure = measure or ("main" if result.total is None else "total")
    check_choice("measure", measure, list(result._computed()))
    values = _style.unstacked(getattr(result, measure), result.outputs, 3)
    steps = np.arange(len(values)) if steps is None else np.asarray(steps)
    outputs = _style.chosen_outputs(output, result.outputs)
    order = _style.largest(np.nan_to_num(values[..., outputs]).max((0, 2)), top)
    axes = _style.axes_for(ax, len(outputs), (6.5, 3.4), columns=2)
    for panel, index in zip(axes, outputs, strict=True):
        lines = [
            panel.plot(steps, values[:, feature, index], **_style.line_style(place))[0]
            # A feature keeps its colour between plots, whatever its rank.
            for place, feature in zip(order.argsort().argsort(), order, strict=True)
        ]
        panel.set(xlabel="step", ylabel=f"{measure} importance", ylim=(0, None))
        _style.title_output(panel, result.outputs, index)
    names = [result.features[feature] for feature in order]
    _style.legend(
        axes[-1], lines, names, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(names) // 15
    )
    return _style.one_or_all(axes)
