"""Results as text, as HTML and as data frames."""

import html
import importlib.util
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._checks import check_choice
from jaxpale._engine.ops import Array

LIBRARIES = ("pandas", "polars", "pyarrow")


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int  # leading columns that hold text
    notes: Sequence[str] = ()
    remarks: int = 0  # trailing columns that hold text

    def _holds_text(self, column: int) -> bool:
        return not self.labels <= column < len(self.header) - self.remarks

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = (
            "  ".join(
                cell.ljust(width) if self._holds_text(index) else cell.rjust(width)
                for index, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )
        return "\n".join([self.title, *aligned, *self.notes])

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left" if self._holds_text(index) else "right" for index in range(len(cells))]
            parts = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        notes = "".join(f"<div><small>{html.escape(note)}</small></div>" for note in self.notes)
        # The classes keep MathJax from reading dollar signs in names.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><div>{html.escape(self.title)}</div>'
            f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
            f"{notes}</div>"
        )


def name_of(name: Hashable) -> str:
    """A set of features is named by a tuple of theirs."""
    if not isinstance(name, tuple):
        return str(name)
    shown = name if len(name) <= 4 else (*name[:3], f"{len(name) - 3:,} more")
    return " + ".join(map(str, shown))


def number_format(*arrays: Array, digits: int = 4) -> str:
    """One format for a whole table, which gives its largest value this many digits."""
    largest = max(float(np.abs(a[np.isfinite(a)]).max(initial=0)) for a in arrays) or 1.0
    if not 1e-4 <= largest < 1e9:
        return ".2e"
    return f".{max(digits - 1 - math.floor(math.log10(largest)), 0)}f"


def ranked_table(
    title: str,
    item: str,
    names: Sequence[Hashable],
    outputs: Sequence[Hashable],
    columns: Mapping[str, np.ndarray],
    by: np.ndarray,
    errors: Mapping[str, np.ndarray] | None = None,
    notes: Sequence[str] = (),
    most: int | None = None,
) -> Table:
    """Columns of shape (items, outputs), one output after another, with the largest `by` first."""
    style, several, rows = number_format(*columns.values()), len(outputs) > 1, []
    for output, label in enumerate(outputs):
        for index in np.argsort(-by[:, output], kind="stable")[:most]:
            cells = [
                format(values[index, output], style)
                + (f" ± {errors[name][index, output]:{style}}" if errors else "")
                for name, values in columns.items()
            ]
            rows.append([*[str(label)] * several, name_of(names[index]), *cells])
    return Table(title, [*["output"] * several, item, *columns], rows, 1 + several, notes)


def long_columns(
    labels: Mapping[str, Sequence[Any]],
    outputs: Sequence[Hashable],
    values: Mapping[str, np.ndarray],
    steps: Any = None,
) -> dict[str, Any]:
    """Flatten values of shape (*stacked, items, outputs), with a column to index each axis."""
    shape = next(iter(values.values())).shape
    *stacked, item, output = np.indices(shape).reshape(len(shape), -1)
    names = ["step"] if len(stacked) == 1 else [f"step{axis}" for axis in range(len(stacked))]
    columns: dict[str, Any] = dict(zip(names, stacked, strict=True))
    if steps is not None:
        if (steps := np.asarray(steps)).shape != shape[:-2] or len(stacked) != 1:
            raise ValueError(
                f"steps has shape {steps.shape}, but the result is stacked in the shape "
                f"{shape[:-2]}. Give one step for each entry of a result that is stacked once."
            )
        columns["step"] = steps[columns["step"]]
    columns.update({name: [of_items[i] for i in item] for name, of_items in labels.items()})
    if len(outputs) > 1:
        columns["output"] = [outputs[i] for i in output]
    return columns | {name: np.broadcast_to(array, shape).ravel() for name, array in values.items()}


def make_frame(columns: Mapping[str, Any], library: str | None, default: str | None) -> Any:
    if library is not None:
        check_choice("library", library, LIBRARIES)
    wanted = [library] if library else [default] if default in LIBRARIES else LIBRARIES
    installed = [name for name in wanted if name and importlib.util.find_spec(name)]
    if not installed:
        raise ImportError(
            f"to_frame() needs {' or '.join(map(str, wanted))}. Install one with pip."
        )
    if installed[0] != "pandas":
        columns = {name: _of_one_type(values) for name, values in columns.items()}
    return nw.from_dict(dict(columns), backend=installed[0]).to_native()  # type: ignore[arg-type]


def _of_one_type(values: Any) -> Any:
    if not isinstance(values, list):
        return values
    kinds = {type(value) for value in values if value is not None}
    if len(kinds) <= 1 and kinds <= {str, int, float, bool}:
        return values
    if kinds <= {int, float}:
        return np.array(values, float)
    return [None if value is None else str(value) for value in values]
