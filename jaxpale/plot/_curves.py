"""Main-effect curves, and the fan of paths about them."""

from typing import Any

import numpy as np

from jaxpale._data.names import as_list
from jaxpale._results.base import by_output
from jaxpale._results.effects import Curve, Effects
from jaxpale.plot import _style

MOST_PATHS = 64


def curve(
    effect: Curve,
    *,
    ax: Any = None,
    paths: str | None = None,
    output: Any = None,
    level: float = 0.95,
    rug: bool = True,
) -> Any:
    """One feature's main effect. A strongly skewed feature gets an axis on which bins are equal.

    Args:
        effect: What to draw.
        ax: The axes to draw on.
        paths: A rule, such as `"connected"`, whose paths to draw behind the curve (up to 64,
            evenly picked). They fan out where the feature interacts.
        output: The output to show, by name or position; all by default.
        level: The coverage of the band, if the curve has standard errors.
        rug: Whether to mark the edges, which are quantiles of the data.
    """
    values = _style.unstacked(effect.values, effect.outputs, 2)
    fan = None if paths is None else by_output(effect.paths(paths), effect.outputs)
    (ax,) = _style.axes_for(ax, 1, (5, 3.4))
    x = _style.feature_axis(ax, "x", effect.feature, effect.grid, effect.categorical)
    outputs, lines = _style.chosen_outputs(output, effect.outputs), []
    for index in outputs:
        style = _style.line_style(index)
        if fan is not None:
            picked = np.unique(np.linspace(0, len(fan) - 1, MOST_PATHS).round().astype(int))
            colour = _style.COLOURS[3] if len(outputs) == 1 else style["color"]
            alpha = float(np.clip(8 / len(picked), 0.3, 0.8))
            ax.plot(
                x, fan[picked, :, index].T, color=colour, alpha=alpha, linewidth=0.7, gid="path"
            )
        if effect.stderr is not None:
            low, high = (by_output(end, effect.outputs)[:, index] for end in effect.interval(level))
            if effect.categorical:
                ax.vlines(x, low, high, color=style["color"], gid="band")
            else:
                ax.fill_between(
                    x, low, high, color=style["color"], alpha=0.25, linewidth=0, gid="band"
                )
        if effect.categorical or len(x) == 1:
            style |= {"marker": "o", "markersize": 5, "linestyle": ":", "linewidth": 1}
        lines += ax.plot(x, values[:, index], **{"linewidth": 2, **style}, gid="curve")
    if rug and not effect.categorical:
        below = ax.get_xaxis_transform()
        ax.plot(
            x,
            np.full(len(x), 0.02),
            "|",
            color="0.35",
            markeredgewidth=0.6,
            transform=below,
            gid="rug",
        )
    ax.set_ylabel("effect on the prediction")
    if len(effect.outputs) > 1:
        _style.legend(ax, lines, [effect.outputs[index] for index in outputs])
    return ax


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
    if features is None:
        ranking = effects.importance
        by = ranking.main if ranking.total is None else ranking.total
        order = _style.largest(_style.unstacked(by, ranking.outputs, 2).max(1), top)
        chosen = [effects._curve(index) for index in order]
    else:
        chosen = [effects[feature] for feature in as_list(features)]
    given = options.pop("ax", axes)
    panels = _style.axes_for(given, len(chosen), (3.1, 2.6))
    for index, (panel, effect) in enumerate(zip(panels, chosen, strict=True)):
        curve(effect, ax=panel, **options)
        if index and panel.get_legend() is not None:
            panel.get_legend().remove()
        if given is None and not panel.get_subplotspec().is_first_col():
            panel.set_ylabel("")
    limits = np.array([panel.get_ylim() for panel in panels])
    for panel in panels:
        panel.set_ylim(limits.min(), limits.max())
    return np.array(panels, object)
