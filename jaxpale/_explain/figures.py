"""An explanation's pictures: its panels, and the one figure that joins them."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpale import plot
from jaxpale._explain.findings import Entry, Findings
from jaxpale._results.effects import Curve
from jaxpale._results.interactions import Surface
from jaxpale.plot import _style
from jaxpale.plot._axis import room_below
from jaxpale.plot._importance import Series, draw_bars

CURVES, PAIRS, BARS = 4, 2, 12
LEVELS_IN_A_CURVE, LEVELS_IN_A_MAP = 24, 16
SHARES = {"main effects": _style.COLOURS[0], "pairs": _style.COLOURS[3], "rest": "0.75"}


def commonest(curve: Curve, most: int = LEVELS_IN_A_CURVE) -> Curve:
    """A small picture has room for the commonest levels alone."""
    if len(curve._labels or ()) <= most:
        return curve
    kept = np.argsort(-np.asarray(curve.counts), stable=True)[:most]
    return with_levels(curve, [curve._labels[level] for level in kept])  # type: ignore[index]


def with_levels(curve: Curve, labels: Any) -> Curve:
    kept = {at: label for at, label in enumerate(curve._labels or ()) if label in (labels or ())}
    if not kept:
        return curve
    arrays: dict[str, Any] = {
        name: np.asarray(values)[list(kept)]
        for name in ("values", "counts", "stderr")
        if (values := getattr(curve, name)) is not None
    }
    return dataclasses.replace(curve, **arrays, _paths={}, _labels=tuple(kept.values()))


def about_levels(curve: Curve, most: int = LEVELS_IN_A_CURVE) -> str:
    count = len(curve._labels or ())
    return f"The {most} commonest of {count:,} levels of {curve.feature}." * (count > most)


def _of_commonest_levels(surface: Surface, curves: list[Curve]) -> Surface:
    shown = [commonest(curve, LEVELS_IN_A_MAP)._labels for curve in curves]
    if surface._occurrences is None or tuple(shown) == surface._labels:
        return surface
    points = [
        np.flatnonzero([not labels or label in labels for label in grid])
        for grid, labels in zip(surface.grids, shown, strict=True)
    ]
    arrays = {
        name: np.asarray(getattr(surface, name))[np.ix_(*points)]
        for name in ("values", "joint", "_occurrences")
    }
    counts = np.asarray(surface.counts)[np.ix_(*(along[:-1] for along in points))]
    return dataclasses.replace(surface, **arrays, counts=counts, _labels=(shown[0], shown[1]))  # type: ignore[arg-type]


def draw_curve(findings: Findings, feature: int, ax: Any) -> None:
    curve = commonest(findings.found.effects._curve(feature))
    plot.curve(curve, ax=ax, output=[findings.output_name])
    if (legend := ax.get_legend()) is not None:
        legend.remove()
    ax.set_ylabel("effect")  # the whole view is of one output, and says its units once


def draw_pair(findings: Findings, pair: tuple[int, int], ax: Any) -> None:
    curves = [findings.found.effects._curve(feature) for feature in pair]
    surface = _of_commonest_levels(findings.found.pairs._of(*pair), curves)
    plot.surface(surface, ax=ax, output=[findings.output_name])
    colours = [drawn.colorbar for drawn in ax.collections if drawn.colorbar]
    (colours[0].ax if colours else ax).set_ylabel("added effect")
    ax.set_title("")


def room_for_labels(findings: Findings, features: Iterable[int]) -> float:
    """The inches that the levels of any of these features take under an axis."""
    curves = (findings.found.effects._curves[feature] for feature in features)
    return max((room_below(curve.grid) for curve in curves if curve.categorical), default=0)


def overview(ranking: Findings, findings: Findings) -> Any:
    """The `ranking` may be over all outputs. The curves and pairs are those of one."""
    from matplotlib import pyplot

    curves, pairs = ranking.order[:CURVES], ranking.leading_pairs[:PAIRS]
    lines = filter(None, [curves[:2], curves[2:], sum(pairs, ())])
    heights = [2.7 + room_for_labels(findings, line) for line in lines]
    figure = pyplot.figure(
        figsize=(15 if curves else 7, max(sum(heights), 4) + 0.8), layout="constrained"
    )
    figure.suptitle(f"What the model depends on, in units of {ranking.units}", **_style.PLAIN)
    widths = (1, 2) if curves else (1,)  # there is none if all features are in redundant sets
    left, *right = figure.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0]
    bars, shares = left.subplots(2, height_ratios=(14, 1))
    note = _style.left_out(BARS, len(ranking.entries), "features")
    draw_entries(ranking.entries[:BARS], bars, note)
    _draw_shares(ranking, shares)
    if curves:
        if ranking.output is None:
            right[0].suptitle(f"In units of {findings.units}", fontsize="medium", **_style.PLAIN)
        rows = right[0].subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        _draw_panels(findings, curves, pairs, rows)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    if caveats := ranking.caveats(for_coders=True):
        figure.supxlabel("\n".join(caveats), fontsize="small", **_style.PLAIN)
    return figure


def _draw_panels(
    findings: Findings, curves: list[int], pairs: list[tuple[int, int]], rows: Any
) -> None:
    """Two curves to a row, and the pairs in the last."""
    panels = [rows[place // 2].add_subplot(1, 2, 1 + place % 2) for place in range(len(curves))]
    for feature, panel in zip(curves, panels, strict=True):
        draw_curve(findings, feature, panel)
        title = about_levels(findings.found.effects._curves[feature])
        panel.set_title(title, fontsize="x-small", **_style.PLAIN)
    _style.share_scale(panels, "y")
    for place, pair in enumerate(pairs, 1):
        draw_pair(findings, pair, rows[-1].add_subplot(1, PAIRS, place))


def draw_entries(entries: list[Entry], ax: Any, note: str | None) -> None:
    totals = {entry.name: entry.total for entry in entries}
    margins = {
        entry.name: (max(entry.total - entry.margin, 0), entry.total + entry.margin)
        for entry in entries
        if entry.margin is not None
    }
    mains = {entry.name: entry.main for entry in entries if entry.main is not None}
    series = [
        Series("total", _style.COLOURS[0], 1, totals, margins or None),
        Series("main effect alone", _style.COLOURS[0], 0.45, mains, None),
    ]
    draw_bars(ax, series, list(totals), "importance")
    _style.legend(ax, ax.containers, [bars.name for bars in series], note, above=True)


def _draw_shares(findings: Findings, ax: Any) -> None:
    start, bars, names = 0.0, [], []
    for (name, colour), share in zip(SHARES.items(), findings.rounded_shares, strict=True):
        bars.append(ax.barh(0, max(share, 0), left=start, color=colour))
        names.append(f"{name} {share:z.0%}")
        start += max(share, 0)
    ax.set(xlim=(0, start), xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel("shares of the prediction's variance")
    ax.legend(bars, names, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
