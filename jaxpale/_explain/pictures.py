"""A page's pictures, as SVG. The browser sets their text, as it has fonts for any language."""

import base64
import contextlib
import io
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpale import plot
from jaxpale._explain import figures
from jaxpale._explain.findings import Findings
from jaxpale._results.effects import Curve
from jaxpale._results.outputs import by_output
from jaxpale._results.terms import Terms
from jaxpale.plot import _style
from jaxpale.plot._axis import room_below, room_for

_STYLING = threading.Lock()  # matplotlib's settings are those of the whole process


class Key(NamedTuple):
    title: str
    entries: Sequence[tuple[str, bool, str]]  # a colour, whether it is a cross, and a text


class Picture(NamedTuple):
    caption: str
    alt: str
    source: str
    key: Key | None = None
    note: str = ""


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    from matplotlib import style

    text_as_text = {"svg.fonttype": "none", "svg.hashsalt": "jaxpale", "font.size": 9.5}
    with _STYLING, style.context(["default", text_as_text]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def curves(findings: Findings, features: list[int]) -> list[Picture]:
    whole = [findings.found.effects._curve(feature) for feature in features]
    axes = [_axes_for(figures.commonest(curve), 3.6, 2.6) for curve in whole]
    for feature, ax in zip(features, axes, strict=True):
        figures.draw_curve(findings, feature, ax)
    _style.share_scale(axes, "y")
    return [
        Picture(
            str(curve.feature),
            _described(findings, curve),
            _source(ax),
            note=figures.about_levels(curve),
        )
        for curve, ax in zip(whole, axes, strict=True)
    ]


def _described(findings: Findings, curve: Curve) -> str:
    values, points = by_output(curve.values, curve.outputs), list(curve.grid)
    if curve.missing_effect is not None:
        values, points = np.vstack([values, curve.missing_effect]), [*points, None]
    values = values[:, findings.output]
    low, high = (
        f"{values[point]:z{findings.style}} at {_style.shown(points[point])}"
        for point in (values.argmin(), values.argmax())
    )
    return f"The effect of {curve.feature}. It is lowest, {low}, and highest, {high}."


def surface(findings: Findings, pair: tuple[int, int]) -> Picture:
    both = [findings.found.effects._curve(feature) for feature in pair]
    longer = max(both, key=lambda curve: len(curve._labels or ()))
    ax = _axes_for(figures.commonest(longer, figures.LEVELS_IN_A_MAP), 4.4, 3)
    figures.draw_pair(findings, pair, ax)
    names = f"{both[0].feature} and {both[1].feature}"
    size = f"{findings.pairs[pair]:{findings.style}}"
    alt = f"What {names} do together, beyond their own curves. Its importance is {size}."
    key = _key(ax)
    note = " ".join(figures.about_levels(curve, figures.LEVELS_IN_A_MAP) for curve in both)
    return Picture(f"{names}: {size}", alt, _source(ax), key, note.strip())


def regions(findings: Findings, found: Any) -> Picture:
    ax, name = _axes_for(found.curve, 4.4, 3), found.curve.feature
    plot.regions(found, ax=ax, output=findings.output_name)
    ax.set_ylabel("effect")
    rules = [f"{region.rule} ({region.share:.0%} of rows)" for region in found]
    key = _key(ax, ["all rows", *rules])
    alt = f"The effect of {name} where {'; where '.join(rules)}."
    return Picture(str(name), alt, _source(ax), key)


def row(terms: Terms, name: Any, output: Any) -> Picture:
    steps = terms._one(output)._steps(8)
    ax = _axes(5.6, 3.6 if terms._grid else 1.3 + 0.32 * len(steps))
    terms.plot(ax=ax, output=output, **({} if terms._grid else {"top": 8}))
    alt = "; ".join(f"{label}: {value:+.3g}" for label, value in steps)
    return Picture(f"Row {name}", alt, _source(ax))


def overlaid(by_result: dict[Any, Curve], caption: str, output: Any) -> Picture:
    first = figures.commonest(next(iter(by_result.values())))
    ax = _axes_for(first, 3.6, 2.6)
    shown = {name: figures.with_levels(curve, first._labels) for name, curve in by_result.items()}
    plot.compare(shown, ax=ax, output=output)
    ax.set_ylabel("effect")
    key, note = _key(ax), figures.about_levels(next(iter(by_result.values())))
    alt = f"The effect of {first.feature} in each result."
    return Picture(caption, alt, _source(ax), key, note)


def of_plot(draw: Callable[..., Any], alt: str, **options: Any) -> Picture:
    return Picture("", alt, _source(draw(ax=_axes(5.6, 4.2), **options)))


def _key(ax: Any, texts: Sequence[str] = ()) -> Key | None:
    """Take the legend off a picture, since text in the page can wrap."""
    from matplotlib.colors import to_hex

    if (legend := ax.get_legend()) is None:
        return None
    legend.remove()
    for stand_in in ax.child_axes:
        stand_in.remove()
    marks = [
        (to_hex(handle.get_color()), handle.get_marker() == "x") for handle in legend.legend_handles
    ]
    title = "" if texts else legend.get_title().get_text()
    texts = texts or [text.get_text() for text in legend.texts]
    return Key(title, [(*mark, text) for mark, text in zip(marks, texts, strict=True)])


def _axes_for(curve: Curve, width: float, height: float) -> Any:
    if curve.categorical:
        width, height = room_for(len(curve.grid), width), height + room_below(curve.grid)
    return _axes(width, height)


def _axes(width: float, height: float) -> Any:
    """On a figure that pyplot does not know, so that no notebook shows it."""
    from matplotlib.figure import Figure

    ax = Figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _source(ax: Any) -> str:
    ax.figure.savefig(
        file := io.StringIO(), format="svg", dpi=130, metadata={"Date": None}, bbox_inches="tight"
    )
    legal = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", " ", file.getvalue())  # in XML
    return f"data:image/svg+xml;base64,{base64.b64encode(legal.encode()).decode()}"
