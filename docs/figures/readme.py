"""Draws the README's pictures: `python docs/figures/readme.py`. The report's needs Chromium."""

import contextlib
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import jaxpale

HERE = Path(__file__).resolve().parent
BLUE, ORANGE = "#0072B2", "#D55E00"


def draw_local_effects():
    random = np.random.default_rng(0)
    size = random.uniform(30, 130, 60)
    X = np.c_[size, size / 25 + random.normal(0, 0.3, 60)]
    curve = jaxpale.effects(lambda X: 120 * X[:, 0] ** 0.5 + 50 * X[:, 1], X, bins=8)[0]
    edges = np.asarray(curve.grid)
    upper = np.maximum(np.searchsorted(edges, size), 1)

    figure, axes = pyplot.subplots(1, 3, figsize=(10.5, 3), layout="constrained")
    axes[0].plot(random.permutation(size), X[:, 1], "x", color=ORANGE, label="asked of the model")
    axes[1].hlines(X[:, 1], edges[upper - 1], edges[upper], color=ORANGE)
    titles = "Shuffling size leaves the data", "A local effect crosses one bin"
    for ax, title in zip(axes, titles, strict=False):
        ax.plot(*X.T, "o", color=BLUE, markersize=4, label="real flats")
        ax.set(title=title, xlabel="size, in m²", ylabel="rooms")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower left", ncols=2, frameon=False
    )
    axes[2].plot(edges, curve.values, "o-", color=ORANGE, markersize=4)
    axes[2].set(title="Their means add up to a curve", xlabel="size, in m²")
    axes[2].set_ylabel("effect on the rent, in euros")
    for ax in axes[1:]:
        ax.vlines(edges, 0, 1, color="0.88", transform=ax.get_xaxis_transform(), zorder=0)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE / "local_effects.png", dpi=90)


def photograph_the_report():
    example = re.search(r"```python\n(.*?)```", (HERE.parents[1] / "README.md").read_text(), re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(example[1], {})
        options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=760,600"]
        picture = f"--screenshot={HERE / 'report.png'}"
        subprocess.run(["chromium", *options, picture, "report.html"], check=True)


if __name__ == "__main__":
    draw_local_effects()
    photograph_the_report()
