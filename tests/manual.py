"""Runs the manual's examples. `python tests/manual.py` rewrites what they print and draw.

An example may be followed by a `text` block, which holds what it prints, and then by a picture
whose name starts with `example_`, which is the last figure that it opened.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"(?<!-->\n)```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[\w/]*example_\w+\.png)\))?",
    re.S,
)
NUMBER = re.compile(r"-?\d+(?:\.\d*)?")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text())
]


class Outcome(NamedTuple):
    example: re.Match
    printed: str
    figure: object


def run(page):
    """Each example's outcome. They share their names, as in a notebook."""
    names = {"__name__": "example"}
    for example in EXAMPLE.finditer(page.read_text()):
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),  # for the files that it writes
            contextlib.redirect_stdout(io.StringIO()) as printed,
        ):
            exec(compile(example["code"], str(page), "exec"), names)
        yield Outcome(example, printed.getvalue(), pyplot.gcf() if pyplot.get_fignums() else None)
        pyplot.close("all")


def described(figure):
    """A figure's words and the extent of its data. Pixels would vary with matplotlib's version."""
    lines = []
    for ax in figure.axes:
        legend = [text.get_text() for text in ax.get_legend().texts] if ax.get_legend() else []
        extent = " ".join(f"{end:.1f}" for end in np.nan_to_num(ax.dataLim.extents, 0, 0, 0, 0))
        lines.append(
            " | ".join([ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *legend, extent])
        )
    return "\n".join(lines)


def description_in(picture):
    with Image.open(picture) as image:
        return image.text["Description"]


def reads_the_same(found, shown):
    """Whether two texts differ only in spaces, and by rounding in their last decimals."""
    if NUMBER.sub("#", found).split() != NUMBER.sub("#", shown).split():
        return False
    return all(
        abs(float(new) - float(old)) <= ("." in old) * 2.5 * 0.1 ** len(old.partition(".")[2])
        for new, old in zip(NUMBER.findall(found), NUMBER.findall(shown), strict=True)
    )


def refresh(page):
    text = page.read_text()
    outcomes = []
    for example, printed, figure in run(page):
        if example["picture"]:
            notes = {"Description": described(figure), "Software": None}
            figure.savefig(page.parent / example["picture"], dpi=90, metadata=notes)
        outcomes.append((example, printed))
    for example, printed in reversed(outcomes):
        start = example.end("code") + len("```\n")
        end = start if example["printed"] is None else example.end("printed") + len("```\n")
        text = text[:start] + f"\n```text\n{printed}```\n" * bool(printed) + text[end:]
    page.write_text(text)


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    for page in map(Path, sys.argv[1:] or PAGES):
        refresh(page)
