"""One row's terms, as a waterfall."""

from typing import Any

import numpy as np

from jaxpale._checks import check_count
from jaxpale._results.tables import number_format
from jaxpale._results.terms import TERMS_SHOWN, Terms
from jaxpale.plot import _style

LONGEST_LINE = 44


def waterfall(
    terms: Terms, *, ax: Any = None, top: int | None = TERMS_SHOWN, output: Any = None
) -> Any:
    """From the mean prediction to one row's, by its largest terms. Any remainder is always shown.

    Args:
        terms: Those of one row, such as `terms[0]`.
        ax: The axes to draw on.
        top: The most terms to show one by one; None shows all.
        output: The output to show, by name or position. By default the row's highest.
    """
    row = terms._one(output)
    names, steps = zip(*row._steps(None if top is None else check_count("top", top)), strict=True)
    labels, ends = [*map(_label, names)], row.base + np.cumsum(steps)
    colours = [_style.COLOURS[step > 0] for step in steps]
    if row.prediction is None:
        labels.append("remainder (unknown without the model)")
    elif not row._is_exact:
        colours[-1] = "0.6"
    size = 4.8 + 0.075 * max(map(len, "\n".join(labels).splitlines())), 1.3 + 0.36 * len(labels)
    (ax,) = _style.axes_for(ax, 1, size)
    style, y = number_format(np.array(steps), digits=3), np.arange(len(steps))
    ax.use_sticky_edges = False
    ax.barh(y, steps, 0.7, left=ends - steps, color=colours)
    ax.vlines(ends, y + 0.35, y + 0.65, color="0.4", linewidth=0.8)
    for place, step, end in zip(y, steps, ends, strict=True):
        text: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
        ax.annotate(format(step, "+z" + style), (max(end, end - step), place), (3, 0), **text)
    ax.axvline(row.base, color="0.6", linestyle=":", zorder=0)
    ax.set_yticks(range(len(labels)), labels, **_style.PLAIN)
    ax.set_ylim(len(labels) - 0.35, -0.6)
    ax.set_xmargin(0.15)
    ax.set_xlabel(_style.units_of(terms), **_style.PLAIN)
    ax.set_title(row_title(terms, row), fontsize="medium", **_style.PLAIN)
    return ax


def row_title(terms: Terms, row: Terms) -> str:
    reached = row.base + row.values.sum() if row.prediction is None else row.prediction
    style = "z" + number_format(np.array([step for _, step in row._steps(TERMS_SHOWN)]), digits=3)
    end = "the terms' sum" if row.prediction is None else "the prediction"
    named = f"output {_style.shown(row.outputs[0])}: " * (len(terms.outputs) > 1)
    return f"{named}from the mean, {row.base:{style}}, to {end}, {reached:{style}}"


def _label(term: str) -> str:
    lines = term.replace(" with ", "\nwith ", len(term) > LONGEST_LINE).splitlines()
    return "\n".join(_style.shown(line, LONGEST_LINE) for line in lines)
