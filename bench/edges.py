"""Adaptive against quantile edges, on effects that hide in a tail: `python -m bench.edges`."""

import examples
import numpy as np

import jaxpale

SIZES = (500, 10_000)


def adult(column):
    return lambda random, n: random.choice(examples.load_adult()[0][column], n)


# An additive effect, and how its column is drawn.
EFFECTS = {
    "exp": (np.exp, lambda r, n: r.normal(size=n)),
    "step": (lambda x: 1.0 * (x > 7000), adult("capital gain")),
    "bump": (lambda x: 1.0 * ((x > 1800) & (x < 2000)), adult("capital loss")),
    "zeros": (lambda x: np.sin(2 * x), lambda r, n: r.normal(size=n) * (r.random(n) < 0.01)),
    "fast": (lambda x: np.sin(12 * x), lambda r, n: r.random(n)),
}


def mean_error(name: str, rows: int, bins: int | None) -> float:
    """The main importance over the effect's standard deviation, less 1, averaged over tables."""
    effect, draw = EFFECTS[name]
    columns = [draw(np.random.default_rng(seed), rows) for seed in range(8)]
    options = {"paths": (), "bins": bins, "backend": "host"}
    ratios = [
        jaxpale.importance(lambda X: effect(X[:, 0]), x[:, None], **options).main[0]
        / effect(x).std()
        for x in columns
        if effect(x).std() > 0
    ]
    return float(np.mean(ratios) - 1)


if __name__ == "__main__":
    print("effect     rows  adaptive  quantile")
    for name in EFFECTS:
        for rows in SIZES:
            adaptive, quantile = (mean_error(name, rows, bins) for bins in (None, round(rows**0.5)))
            print(f"{name:8}{rows:7}{adaptive:+10.1%}{quantile:+10.1%}")
