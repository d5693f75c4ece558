"""An explanation as one page of HTML. `report.html` has its layout and its fixed words."""

import base64
import functools
import io
import re
import warnings
from collections.abc import Hashable, Sequence
from importlib import resources
from typing import Any, NamedTuple

from jaxpale import plot
from jaxpale._explain import figures
from jaxpale._explain.findings import FEATURES_SHOWN, Findings
from jaxpale._results import by_output, normal_quantile
from jaxpale._results.effects import Curve
from jaxpale._results.tables import number_format
from jaxpale.plot import _style
from jaxpale.plot._axis import room_below, room_for

CURVES, PAIRS, REGIONS = 6, 4, 2


class Bar(NamedTuple):
    """A line of a ranking."""

    name: Hashable
    total: float
    main: float
    margin: float | None  # of its 95% interval
    partners: Sequence[Hashable] = ()
    is_unexplained: bool = False


class Key(NamedTuple):
    title: str
    entries: Sequence[tuple[str, bool, str]]  # a colour, whether it is a cross, and a text


class Picture(NamedTuple):
    caption: str
    alt: str
    source: str
    key: Key | None = None


def page(findings: Findings) -> str:
    return _template().render(_content(findings), whole_page=True)


def body(findings: Findings) -> str:
    return _template().render(_content(findings), whole_page=False)


@functools.cache
def _template() -> Any:
    import jinja2

    text = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True}
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, **options)
    environment.filters["format"] = format
    return environment.from_string(text)


def _content(findings: Findings) -> dict[str, Any]:
    from matplotlib import style

    found, leading, pairs = findings.found, findings.leading, findings.leading_pairs
    split = [own for own in found.regions._by_feature if len(own) > 1][:REGIONS]
    # The browser sets the text, as it has the fonts for any language.
    text_as_text = {"svg.fonttype": "none", "svg.hashsalt": "jaxpale", "font.size": 9.5}
    with style.context(["default", text_as_text]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        pictures = {
            "curves": _curves(findings, leading[:CURVES]),
            "surfaces": [_surface(findings, pair) for pair in pairs[:PAIRS]],
            "regions": [_regions(findings, own) for own in split],
        }
    return pictures | {
        "findings": findings,
        "rows": found._rows,
        "mean": by_output(found.effects.mean, findings.outputs)[findings.output],
        "spread": findings.chosen(found._spread),
        "bars": [_bar(findings, own) for own in findings.order[:FEATURES_SHOWN]],
        "finer": number_format(findings.total, digits=4),
        "slight": len(findings.order) - len(leading),
        "group_bars": _group_bars(findings),
        "pairs": [(findings.features[a], findings.features[b]) for a, b in pairs],
        "warnings": found._warnings,
    }


def _margin(stderr: Any) -> float:
    return float(normal_quantile(0.95, stderr) * stderr)


def _bar(findings: Findings, feature: int) -> Bar:
    stderr = findings.stderr
    return Bar(
        findings.features[feature],
        findings.total[feature],
        findings.main[feature],
        None if stderr is None else _margin(stderr[feature]),
        list(findings.chief_partners(feature)),
        findings.is_unexplained(feature),
    )


def _group_bars(findings: Findings) -> list[Bar]:
    if (groups := findings.found.groups) is None:
        return []
    total, stderr = findings.chosen(groups.total), findings.chosen(groups.stderr)
    order = _style.largest(total, FEATURES_SHOWN)
    return [Bar(groups.groups[own], total[own], total[own], _margin(stderr[own])) for own in order]


def _curves(findings: Findings, features: list[int]) -> list[Picture]:
    curves = [findings.found.effects._curve(own) for own in features]
    axes = [_axes_for(curve, 3.6, 2.6) for curve in curves]
    for feature, ax in zip(features, axes, strict=True):
        figures.draw_curve(findings, feature, ax)
    if axes:
        _style.share_scale(axes, "y")
    return [
        Picture(str(curve.feature), _described(findings, curve), _source(ax))
        for curve, ax in zip(curves, axes, strict=True)
    ]


def _described(findings: Findings, curve: Curve) -> str:
    values = by_output(curve.values, curve.outputs)[:, findings.output]
    low, high = (
        f"{values[own]:z{findings.style}} at {_style.shown(curve.grid[own])}"
        for own in (values.argmin(), values.argmax())
    )
    return f"The effect of {curve.feature}. It is lowest, {low}, and highest, {high}."


def _surface(findings: Findings, pair: tuple[int, int]) -> Picture:
    first, second = (findings.found.effects._curve(own) for own in pair)
    ax = _axes_for(max(first, second, key=lambda own: len(own._labels or ())), 4.4, 3)
    figures.draw_pair(findings, pair, ax)
    names, size = (
        f"{first.feature} and {second.feature}",
        f"{findings.pairs[pair]:{findings.style}}",
    )
    alt = f"What {names} do together, beyond their own curves. Its importance is {size}."
    key = _key(ax)
    return Picture(f"{names}: {size}", alt, _source(ax), key)


def _regions(findings: Findings, regions: Any) -> Picture:
    ax, name = _axes_for(regions.curve, 4.4, 3), regions.curve.feature
    plot.regions(regions, ax=ax, output=findings.output_name)
    ax.set_ylabel("effect")
    rules = [f"{region.rule} ({region.share:.0%} of rows)" for region in regions]
    key = _key(ax, ["all rows", *rules])
    return Picture(
        str(name), f"The effect of {name} where {'; where '.join(rules)}.", _source(ax), key
    )


def _key(ax: Any, texts: Sequence[str] = ()) -> Key | None:
    """Take the legend off a picture, since text in the page can wrap."""
    from matplotlib.colors import to_hex

    if (legend := ax.get_legend()) is None:
        return None
    legend.remove()
    for stand_in in ax.child_axes:
        stand_in.remove()
    marks = [(to_hex(own.get_color()), own.get_marker() == "x") for own in legend.legend_handles]
    title = "" if texts else legend.get_title().get_text()
    texts = texts or [own.get_text() for own in legend.texts]
    return Key(title, [(*mark, text) for mark, text in zip(marks, texts, strict=True)])


def _axes_for(curve: Curve, width: float, height: float) -> Any:
    """On a figure that pyplot does not know, so that no notebook shows it."""
    from matplotlib.figure import Figure

    if curve.categorical:
        width, height = room_for(len(curve.grid), width), height + room_below(curve.grid)
    ax = Figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _source(ax: Any) -> str:
    ax.figure.savefig(
        file := io.StringIO(), format="svg", dpi=130, metadata={"Date": None}, bbox_inches="tight"
    )
    legal = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", file.getvalue())  # in XML
    return f"data:image/svg+xml;base64,{base64.b64encode(legal.encode()).decode()}"
