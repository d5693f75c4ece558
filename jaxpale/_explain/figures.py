"""An explanation's pictures: its panels, and the one figure that joins them."""

from collections.abc import Iterable
from typing import Any

from jaxpale import plot
from jaxpale._explain.findings import Findings
from jaxpale.plot import _style
from jaxpale.plot._axis import room_below

CURVES, PAIRS, BARS = 4, 2, 12
SHARES = {"main effects": _style.COLOURS[0], "pairs": _style.COLOURS[3], "rest": "0.75"}


def draw_curve(findings: Findings, feature: int, ax: Any) -> None:
    plot.curve(findings.found.effects._curve(feature), ax=ax, output=[findings.output_name])
    if (legend := ax.get_legend()) is not None:
        legend.remove()
    ax.set_ylabel("effect")  # the whole view is of one output, and says its units once


def draw_pair(findings: Findings, pair: tuple[int, int], ax: Any) -> None:
    plot.surface(findings.found.pairs._of(*pair), ax=ax, output=[findings.output_name])
    colours = [own.colorbar for own in ax.collections if own.colorbar]
    (colours[0].ax if colours else ax).set_ylabel("added effect")
    ax.set_title("")


def room_for_labels(findings: Findings, features: Iterable[int]) -> float:
    """The inches that the levels of any of these features take under an axis."""
    curves = (findings.found.effects._curves[own] for own in features)
    return max((room_below(own.grid) for own in curves if own.categorical), default=0)


def overview(findings: Findings) -> Any:
    from matplotlib import pyplot

    curves, pairs = findings.order[:CURVES], findings.leading_pairs[:PAIRS]
    lines = filter(None, [curves[:2], curves[2:], sum(pairs, ())])
    heights = [2.7 + room_for_labels(findings, own) for own in lines]
    figure = pyplot.figure(figsize=(15, max(sum(heights), 4) + 0.8), layout="constrained")
    figure.suptitle(f"What the model depends on, in units of {findings.units}", **_style.PLAIN)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1, 2))[0]
    bars, shares = left.subplots(2, height_ratios=(14, 1))
    plot.importance(findings.found.importance, ax=bars, top=BARS, output=[findings.output_name])
    _style.legend(bars, [], [], _style.left_out(BARS, len(findings.order), "features"), above=True)
    bars.set(title="", xlabel="importance")
    _draw_shares(findings, shares)

    rows = right.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    panels = [rows[place // 2].add_subplot(1, 2, 1 + place % 2) for place in range(len(curves))]
    for feature, panel in zip(curves, panels, strict=True):
        draw_curve(findings, feature, panel)
    _style.share_scale(panels, "y")
    for place, pair in enumerate(pairs, 1):
        draw_pair(findings, pair, rows[-1].add_subplot(1, PAIRS, place))
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    if caveats := findings.caveats():
        figure.supxlabel("\n".join(caveats), fontsize="small", **_style.PLAIN)
    return figure


def _draw_shares(findings: Findings, ax: Any) -> None:
    start, bars, names = 0.0, [], []
    for (name, colour), share in zip(SHARES.items(), findings.shares, strict=True):
        bars.append(ax.barh(0, max(share, 0), left=start, color=colour))
        names.append(f"{name} {share:z.0%}")
        start += max(share, 0)
    ax.set(xlim=(0, start), xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel("shares of the prediction's variance")
    ax.legend(bars, names, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
