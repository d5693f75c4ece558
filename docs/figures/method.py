"""Draws method.png, for the worked example: `python docs/figures/method.py`."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import jaxpale

BLUE, ORANGE = "#0072B2", "#E69F00"
X = np.array([[0.0, 2], [1, 3], [1, 4], [2, 1], [2, 2], [2, 3]])
effects = jaxpale.effects(lambda X: X[:, 0] * X[:, 1], X, features=0, paths="quantile")
curve, paths = effects[0].values, np.asarray(effects[0].paths("quantile"))
x, z = X.T
lower = np.maximum(x - 1, 0)

figure, (bins, local, joined, spread) = pyplot.subplots(1, 4, figsize=(11, 3), layout="constrained")
for start, height in zip(lower, z, strict=True):
    arrow = {"arrowstyle": "->", "color": ORANGE, "linewidth": 1.5}
    bins.annotate("", (start + 1, height), (start, height), arrowprops=arrow)
    local.plot([start + 0.04, start + 0.96], [0, height], color=ORANGE)
bins.plot(x, z, "o", color="black")
bins.set(title="1. Each row crosses its bin", ylabel="z", ylim=(0.5, 4.5), yticks=[1, 2, 3, 4])
for start, mean in enumerate(np.diff(curve)):
    local.plot([start + 0.04, start + 0.96], [0, mean], color=BLUE, linewidth=3, linestyle=":")
local.set(title="2. Local effects, and their means", ylabel="change in the prediction")
joined.plot([0, 1, 2], paths.T, color=ORANGE)
joined.plot([0, 1, 2], curve, color=BLUE, linewidth=3, linestyle=":")
joined.set(title="3. Paths, and the curve", ylabel="effect")
for ax in (bins, local, joined):
    ax.set(xlabel="x", xticks=[0, 1, 2], xlim=(-0.15, 2.15))
    ax.grid(axis="x", color="0.85")

result, at_rows = effects.importance[0], x.astype(int)
for place, values, colour in (0, curve[at_rows], BLUE), (1, paths[:, at_rows], ORANGE):
    levels, counts = np.unique(np.round(values, 3), return_counts=True)
    spread.scatter([place] * len(levels), levels, 500 * counts / counts.sum(), colour)
labels = [f"on the curve:\nmain {result.main:.2f}", f"on all paths:\ntotal {result.total:.2f}"]
spread.set_xticks([0, 1], labels)
spread.set(title="4. The spread of the rows", xlim=(-0.6, 1.6), ylim=joined.get_ylim())
for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
