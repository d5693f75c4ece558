"""Importances over the steps of training."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpale._checks import check_choice
from jaxpale._results.base import units
from jaxpale._results.effects import Effects
from jaxpale._results.importance import Importance
from jaxpale.plot import _style


def history(
    result: Importance | Sequence[Importance],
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
        panel.set(xlabel="step", ylabel=f"{measure} importance{scale}")
        panel.update_datalim([(0, 0)], updatex=False)
        panel.autoscale_view()  # with a margin below 0, or the axis would hide an unused feature
        if steps.dtype.kind in "iu":
            panel.locator_params("x", integer=True)
        _style.title_output(panel, first.outputs, None if overall else index)
    _style.share_scale(axes, "y")
    names = [
        f"{label}: " * bool(label) + _style.shown(first.features[feature]) for feature in order
    ]
    note = _style.left_out(len(order), len(first.features), "features")
    _style.legend(axes[min(len(axes), 3) - 1], lines, names, note)
    return _style.one_or_all(axes)


def _over_steps(result: Any, measure: str | None) -> tuple[Importance, str, np.ndarray]:
    """The first result, the measure, and its values by step, feature and output."""
    given = [result] if isinstance(result, Importance | Effects) else list(result)
    entries = [entry.importance if isinstance(entry, Effects) else entry for entry in given]
    if not entries or not all(isinstance(entry, Importance) for entry in entries):
        raise TypeError("history needs a stacked Importance, or a list of at least one.")
    first = entries[0]
    measure = measure or ("main" if first.total is None else "total")
    for entry in entries:
        check_choice("measure", measure, list(entry._computed()))
        if set(entry.features) != set(first.features) or entry.outputs != first.outputs:
            raise ValueError("The results have different features or outputs. Use plot.compare.")
    if isinstance(result, Importance | Effects):
        return first, measure, _style.unstacked(getattr(first, measure), first.outputs, 3)
    values = [
        _style.unstacked(getattr(entry, measure), entry.outputs, 2)[
            list(map(entry.features.index, first.features))
        ]
        for entry in entries
    ]
    return first, measure, np.stack(values)
