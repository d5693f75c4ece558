"""Colours, panels and legends that the figures share."""

import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpale._ale import norm
from jaxpale._checks import as_list, check_count
from jaxpale._results.outputs import by_output, find_output, units
from jaxpale._results.tables import name_of

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
LONGEST_NAME = 36
FEW_OUTPUTS = 3  # each gets a panel by default
# Users' text is never read as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def as_colour(color: Any) -> Any:
    """A colour map gives arrays, which cannot be tested for truth."""
    return tuple(color.tolist()) if isinstance(color, np.ndarray) else color


def line_style(index: int, color: Any = None) -> dict[str, Any]:
    """Lines that share a colour differ in their dashes."""
    if color is not None:
        return {"color": color, "linestyle": DASHES[index % len(DASHES)]}
    dashes = DASHES[index // len(COLOURS) % len(DASHES)]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes}


def shown(name: Any, longest: int = LONGEST_NAME) -> str:
    """A name as typed, but with the middle of a long one left out."""
    if isinstance(name, float | np.floating):
        name = f"{name:g}" if abs(float(name)) < 1e6 else f"{name:.15g}"
    text = "(missing)" if name is None else name_of(name).encode(errors="backslashreplace").decode()
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def units_of(result: Any) -> str:
    """For an axis's label, with the name of a lone output on a line of its own."""
    scale, _, name = units(result._link, result.outputs).partition(" for ")
    return f"{scale}\nfor {shown(name)}" if name else scale


def axes_for(ax: Any, count: int, size: tuple[float, float], columns: int = 4) -> list["Axes"]:
    """The axes that were given, or `count` new ones of this size in inches."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, object)))
        if len(given) < count:
            raise ValueError(f"This plot needs {count} axes, but got {len(given)}. Pass more.")
        return given[:count]
    from matplotlib import pyplot

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in made:
        axes.spines[["top", "right"]].set_visible(False)
    return made


def one_or_all(axes: list["Axes"]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def chosen_outputs(output: Any, outputs: Sequence[Hashable]) -> list[int]:
    if output is None or (isinstance(output, str) and output == "all" and output not in outputs):
        return list(range(len(outputs)))
    keys = [output] if isinstance(output, tuple) and output in outputs else as_list(output)
    return [find_output(key, outputs) for key in keys]


def wants_overall(output: Any, outputs: Sequence[Hashable], ax: Any) -> bool:
    """By default many outputs are shown together, as are several that are given one axes."""
    if output is not None:
        return isinstance(output, str) and output == "overall" and output not in outputs
    return len(outputs) > (FEW_OUTPUTS if ax is None else np.size(np.array(ax, object)))


def strongest_outputs(values: np.ndarray, most: int) -> list[int]:
    """Those of the last axis that vary most, in their own order."""
    spread = np.ptp(np.nan_to_num(values).reshape(-1, values.shape[-1]), axis=0)
    return sorted(largest(spread, most).tolist())


def together(values: np.ndarray) -> np.ndarray:
    """Importances over all outputs, with an axis of one output."""
    return np.asarray(norm(values))[..., None]


def title_output(ax: "Axes", outputs: Sequence[Hashable], output: int | None) -> None:
    if len(outputs) > 1:
        title = f"over all {len(outputs):,} outputs" if output is None else shown(outputs[output])
        ax.set_title(title, **PLAIN)


def unstacked(array: Any, outputs: Sequence[Hashable], axes: int) -> np.ndarray:
    """The values with their outputs last, which must then have `axes` axes."""
    values = by_output(array, outputs)
    if values.ndim != axes:
        raise ValueError(
            "This plot cannot show a result with these leading axes. Pick one entry first, as "
            "with jax.tree.map(lambda leaf: leaf[0], result)."
        )
    return values


def largest(values: np.ndarray, top: int | None) -> np.ndarray:
    return np.argsort(-values, kind="stable")[: None if top is None else check_count("top", top)]


def left_out(kept: int, count: int, items: str) -> str | None:
    return f"top {kept:,} of {count:,} {items}" if kept < count else None


def share_scale(axes: Sequence["Axes"], side: str) -> None:
    limits = np.array([getattr(ax, f"get_{side}lim")() for ax in axes])
    for ax in axes:
        getattr(ax, f"set_{side}lim")(limits.min(), limits.max())


def legend(
    ax: "Axes",
    handles: Sequence[Any],
    names: Sequence[Any],
    title: str | None = None,
    above: bool = False,
    longest: int = LONGEST_NAME + 12,
) -> None:
    """Beside or above the axes, where it covers nothing. It keeps the entries that were there."""
    labels = [shown(name, longest) for name in names]
    if (old := ax.get_legend()) is not None:
        kept = [(h, t.get_text()) for h, t in zip(old.legend_handles, old.get_texts(), strict=True)]
        kept = [(handle, label) for handle, label in kept if label not in labels]
        handles, labels = [*(k[0] for k in kept), *handles], [*(k[1] for k in kept), *labels]
    columns = 1 + len(labels) // 16
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": columns}
    if above:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    style: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", "alignment": "left"}
    drawn = ax.legend(handles, labels, title=title, frameon=False, **style, **place)
    for line in drawn.get_lines():
        line.set_alpha(1)  # one strand of a fan would be too faint to see
    for text in (*drawn.get_texts(), drawn.get_title()):
        text.set(**PLAIN)
    if above and old is None:
        # A title rises to clear child axes but not a legend, so empty axes stand in for it.
        stand_in = ax.inset_axes((0, 0, 1, 1), in_layout=False, navigate=False)
        stand_in.set_axis_off()
        stand_in.set_axes_locator(functools.partial(_place_of_legend, ax))


def _place_of_legend(ax: "Axes", *_: Any) -> "Bbox":
    box = (ax.get_legend() or ax).get_window_extent()
    return box.transformed(ax.figure.transSubfigure.inverted())
