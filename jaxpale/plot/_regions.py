"""A feature's curve in each of its regions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpale._data.names import as_list
from jaxpale._engine.arrays import norm
from jaxpale._results.base import by_output, find_output
from jaxpale._results.regions import FeatureRegions, Regions
from jaxpale.plot import _style
from jaxpale.plot._axis import feature_axis
from jaxpale.plot._curves import draw_counts, draw_line, height_for, label_effect, width_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LONGEST_RULE = 90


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
        ranked = sorted(result._by_feature, key=lambda own: (len(own) == 1, -_size(own)))
        chosen = ranked[: len(_style.largest(np.zeros(len(ranked)), top))]
        note = _style.left_out(len(chosen), len(ranked), "features")
    width, lines = max(width_for(own.curve, 5.5) for own in chosen), max(map(len, chosen))
    height = max(height_for(own.curve, 3.2) for own in chosen)
    size = (
        (width + 2.5 * -(-lines // 15), height + 0.4)
        if lines > 6
        else (width, height + 0.2 * lines)
    )
    panels = _style.axes_for(ax, len(chosen), size, columns=2)
    for panel, own in zip(panels, chosen, strict=True):
        _draw(panel, own, output, scale)
    _style.share_scale(panels, "y")
    if note and ax is None:
        panels[0].figure.suptitle(note, fontsize="medium")
    return _style.one_or_all(panels)


def _size(own: FeatureRegions) -> float:
    return sum(r.share * float(norm(by_output(r.main, own.curve.outputs))) for r in own)


def _draw(ax: "Axes", own: FeatureRegions, output: Any, scale: str) -> None:
    whole, outputs = own.curve, own.curve.outputs
    values = np.stack(
        [by_output(curve.values, outputs) for curve in (whole, *(r.curve for r in own))]
    )
    index = (
        _style.strongest_outputs(values, 1)[0] if output is None else find_output(output, outputs)
    )
    x = feature_axis(ax, "x", whole.feature, whole.grid, whole.categorical, scale)
    overall = {"color": "0.55", "linestyle": "--", "linewidth": 1.5, "gid": "overall"}
    lines, names = [draw_line(ax, x, values[0, :, index], whole, overall)], ["overall"]
    for place, region in enumerate(own):
        lines.append(
            draw_line(ax, x, values[1 + place, :, index], region.curve, _style.line_style(place))
        )
        names.append(f"{region.rule} ({region.share:.0%} of rows)")
    draw_counts(ax, x, whole)
    label_effect(ax, whole)
    title = f"output {_style.shown(outputs[index])}" if len(outputs) > 1 else None
    _style.legend(ax, lines, names, title, above=len(own) <= 6, longest=LONGEST_RULE)
