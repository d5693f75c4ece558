"""An explanation's pictures: its panels, and the one figure that joins them."""

from typing import Any

from jaxpale import plot
from jaxpale._explain.findings import Findings
from jaxpale.plot import _style

CURVES, PAIRS, BARS = 4, 2, 12
SHARES = {"main effects": _style.COLOURS[0], "pairs": _style.COLOURS[3], "rest": "0.75"}


def draw_curve(findings: Findings, feature: int, ax: Any) -> None:
    plot.curve(findings.found.effects._curve(feature), ax=ax, output=[findings.output_name])
    if (legend := ax.get_legend()) is not None:  # the whole view is of one output
        legend.remove()


def draw_pair(findings: Findings, pair: tuple[int, int], ax: Any, joint: bool = False) -> None:
    surface = findings.found.pairs._of(*pair)
    plot.surface(surface, ax=ax, output=[findings.output_name], joint=joint)


def overview(findings: Findings) -> Any:
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(13, 8.5), layout="constrained")
    figure.suptitle(f"What the model depends on, in units of {findings.units}", **_style.PLAIN)
    left, right = figure.subfigures(1, 2, width_ratios=(2, 3))
    bars, shares = left.subplots(2, height_ratios=(9, 1))
    plot.importance(findings.found.importance, ax=bars, top=BARS, output=[findings.output_name])
    _style.legend(bars, [], [], _style.left_out(BARS, len(findings.order), "features"), above=True)
    _draw_shares(findings, shares)
    curves, pairs = findings.order[:CURVES], list(findings.pairs)[:PAIRS]
    rows = right.subfigures(1 + bool(pairs), squeeze=False, height_ratios=[2, 1][: 1 + bool(pairs)])
    for place, feature in enumerate(curves, 1):
        draw_curve(findings, feature, rows[0, 0].add_subplot(2, 2, place))
    _style.share_scale(rows[0, 0].axes, "y")
    for place, pair in enumerate(pairs, 1):
        draw_pair(findings, pair, rows[1, 0].add_subplot(1, PAIRS, place))
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    if caveats := findings.caveats():
        figure.supxlabel(" ".join(caveats), fontsize="small", **_style.PLAIN)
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
