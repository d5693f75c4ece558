"""Results as pages of HTML. The templates in `pages` have their layout and their fixed words."""

import functools
from typing import Any

import numpy as np

from jaxpale._checks import check_count
from jaxpale._explain import pictures
from jaxpale._explain.comparison import Comparison
from jaxpale._explain.explanation import Explanation
from jaxpale._explain.findings import FEATURES_SHOWN, Entry, Findings, entries_of_groups
from jaxpale._results import page_of
from jaxpale._results.groups import ByGroup, GroupImportance
from jaxpale._results.loss import LossImportance
from jaxpale._results.outputs import by_output, find_output, units
from jaxpale._results.tables import name_of, number_format
from jaxpale._results.terms import Terms
from jaxpale.plot._style import COLOURS

CURVES, PAIRS, REGIONS, MOST_ROWS = 6, 4, 2, 50


@functools.cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "pages")
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "autoescape": True}
    environment = jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, **options)
    environment.filters |= {"format": format, "name": name_of, "visibly": _visibly}
    environment.filters["style_of"] = lambda values: number_format(np.array(values), digits=3)
    return environment


def _visibly(value: float, style: str) -> str:
    """With more digits, if it would show as 0 and is not."""
    shown = format(value, style)
    return format(value, style.partition(".")[0] + ".1g") if value and not float(shown) else shown


def _render(template: str, largest: Any, whole_page: bool = True, **content: Any) -> str:
    styles = {"style": "z" + number_format(largest, digits=3), "finer": number_format(largest)}
    layout = _templates().get_template(f"{template}.html")
    page = layout.render(content | styles, whole_page=whole_page)
    return page.encode(errors="backslashreplace").decode()  # a name may hold an escaped byte


def _top(top: int | None) -> int | None:
    return None if top is None else check_count("top", top)


@page_of.register
def _of_an_explanation(
    found: Explanation,
    output: Any = None,
    title: str | None = None,
    top: int | None = FEATURES_SHOWN,
    rows: Terms | None = None,
    whole_page: bool = True,
) -> str:
    """The ranking is over all outputs unless one is asked for. The pictures are always of one."""
    ranking, findings = found._findings(output), found._findings(found._one_output(output))
    top, pairs = (
        _top(top),
        [pair for pair in ranking.leading_pairs if pair in findings.pairs][:PAIRS],
    )
    groups = entries_of_groups(found.groups, ranking.output) if found.groups else []
    split = [of_feature for of_feature in found.regions._by_feature if len(of_feature) > 1]
    split = [of_feature for of_feature in split if findings.stands_alone(of_feature.curve.feature)]
    with pictures.drawing():
        drawn = {
            "curves": pictures.curves(findings, ranking.leading[:CURVES]),
            "surfaces": [pictures.surface(findings, pair) for pair in pairs],
            "regions": [pictures.regions(findings, of_feature) for of_feature in split[:REGIONS]],
            "waterfalls": [] if rows is None else _rows(rows, output),
        }
    return _render(
        "explanation",
        ranking.total,
        whole_page,
        title=title,
        found=found,
        ranking=ranking,
        findings=findings,
        entries=ranking.entries[:top],
        groups=groups[:top],
        outputs=_outputs(found)[:top],
        mean=by_output(found.effects.mean, findings.outputs)[findings.output],
        top=top,
        is_clustered=found.importance._is_clustered,
        **drawn,
    )


def _outputs(found: Explanation) -> list[tuple[Findings, float]]:
    """Of several outputs, each one's findings and mean."""
    means = np.asarray(found.effects.mean) if len(found.pairs.outputs) > 1 else ()
    return [(Findings(found, index), mean) for index, mean in enumerate(means)]


def _rows(rows: Terms, output: Any) -> list[pictures.Picture]:
    if not isinstance(rows, Terms):
        raise TypeError(
            f"rows is a {type(rows).__name__}. Pass what terms or jaxpale.attribute returned."
        )
    if len(rows := rows._as_rows()) > MOST_ROWS:
        raise ValueError(f"rows has {len(rows):,} rows, over the limit of {MOST_ROWS}. Pass fewer.")
    names = range(1, len(rows) + 1) if rows.index is None else rows.index
    output = output if len(rows.outputs) > 1 else None
    return [pictures.row(terms, name, output) for terms, name in zip(rows, names, strict=True)]


@page_of.register
def _of_groups(groups: GroupImportance, output: Any, title: str | None) -> str:
    _refuse_a_stack(groups)
    outputs = groups.outputs
    index = None if output is None else find_output(output, outputs)
    entries: list[Entry] = entries_of_groups(groups, index)
    alt = f"The total of each slice. It is largest for {entries[0].name}."
    scale = units(groups._link, outputs)
    if len(outputs) > 1 and index is None:
        scale += f", over all {len(outputs):,} outputs"
    elif len(outputs) > 1:
        scale += f" for output {outputs[index or 0]!r}"
    return _render(
        "groups",
        np.array(entries[0].total),
        title=title,
        is_clustered=groups._is_clustered,
        entries=entries[:FEATURES_SHOWN],
        count=len(entries),
        units=scale,
        drawn=_slices(groups, alt, output),
    )


@page_of.register
def _of_the_loss(found: LossImportance, title: str | None, top: int | None) -> str:
    _refuse_a_stack(found)
    alt = f"The rise in the loss for each slice. It is largest for {found._lines()[0].name}."
    return _render(
        "loss",
        np.asarray(found.increase),
        title=title,
        found=found,
        top=_top(top),
        is_clustered=found._is_clustered,
        drawn=_slices(found, alt),
    )


def _refuse_a_stack(found: ByGroup) -> None:
    if found._stacked:
        raise ValueError("A stacked result has no page. Pick one entry first.")


def _slices(found: ByGroup, alt: str, output: Any = None) -> list[pictures.Picture]:
    """The picture of groups that lie along one or two axes."""
    if found._grid is None or len(found._grid.shape) > 2:
        return []
    kind = "map" if len(found._grid.shape) == 2 else "line"
    with pictures.drawing():
        return [pictures.of_plot(found.plot, alt, kind=kind, output=output)]


@page_of.register
def _of_a_comparison(found: Comparison, title: str | None, top: int | None) -> str:
    gaps = np.nan_to_num(0 * found.value if found.curve_gap is None else found.curve_gap).max(1)
    in_sets = {name for members in found._redundant for name in members}
    alone = [feature for feature in found._order if found.features[feature] not in in_sets]
    changed = sorted(
        (feature for feature in alone if gaps[feature] > 0), key=lambda feature: -gaps[feature]
    )[:CURVES]
    outputs, names = found._ranked[0].outputs, [found.features[feature] for feature in changed]
    output = outputs[-1] if len(outputs) > 1 else None
    with pictures.drawing():
        drawn = [pictures.overlaid(found._curves_of(name), str(name), output) for name in names]
    shifts = np.nan_to_num(found.difference[:, -1])
    errors = np.nan_to_num(np.hypot(found.stderr[:, 0], found.stderr[:, -1]))
    least = np.maximum(2 * errors, 0.02 * np.nanmax(abs(found.value)))
    moved = [feature for feature in alone if abs(shifts[feature]) > least[feature]]
    moved.sort(key=lambda feature: -abs(shifts[feature]))
    return _render(
        "comparison",
        found.value,
        title=title,
        found=found,
        order=found._order[: _top(top)],
        gaps=gaps,
        longest=float(np.nanmax(abs(found.value))) or 1,
        reversed=[
            found.features[feature] for feature in alone if found._is_reversed[feature].any()
        ],
        rose=[found.features[feature] for feature in moved if shifts[feature] > 0][:3],
        fell=[found.features[feature] for feature in moved if shifts[feature] < 0][:3],
        partial=[
            found.features[feature] for feature in np.flatnonzero(np.isnan(found.value).any(1))
        ],
        colours=COLOURS,
        drawn=drawn,
        is_clustered=all(getattr(ranking, "_is_clustered", False) for ranking in found._ranked),
    )
