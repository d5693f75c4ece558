"""The coverage of intervals when rows depend on each other: `python -m bench.clusters`."""

import functools

import numpy as np
from scipy.signal import lfilter

import jaxpale

MEMORY = 0.8


def windows(random, rows=6_000, block=60):
    """Each row has today's values of three series, and is much like the next."""
    series = lfilter([(1 - MEMORY**2) ** 0.5], [1, -MEMORY], random.normal(size=(3, rows + 50)))
    return series.T[50:], np.arange(rows) // block


def repeats(random, rows=4_000, times=4):
    return random.normal(size=(rows // times, 3)).repeat(times, axis=0), np.arange(rows) // times


TABLES = {"windows": windows, "repeats": repeats}
SHORT_TABLES = {
    "short windows": functools.partial(windows, rows=2_000, block=40),
    "short repeats": functools.partial(repeats, rows=2_000, times=8),
}


def model(X):
    return X[:, 0] + X[:, 1] * X[:, 2]


def coverage(kind, clustered, tables=200):
    """For a feature, a pair and a group whose totals are 1, and an increase in the loss of 2."""
    found = []
    for seed in range(tables):
        X, label = (TABLES | SHORT_TABLES)[kind](np.random.default_rng(seed))
        options = {"clusters": label if clustered else None, "key": seed, "backend": "host"}
        feature = jaxpale.importance(
            model, X, features=[1], paths="guided", bootstrap=60, **options
        )
        pair = jaxpale.interactions(model, X, features=[1, 2], bootstrap=60, **options)
        group = jaxpale.group_importance(model, X, features=[0], **options)
        loss = jaxpale.loss_importance(model, X, model(X), features=[0], **options)
        found.append(
            [
                (feature.total[0] - 1) / feature.stderr.total[0],
                (pair.pairs[0, 1] - 1) / pair.stderr[0, 1],
                (group.total[0] - 1) / group.stderr[0],
                (loss.increase[0] - 2) / loss.stderr[0],
            ]
        )
    shares = (np.abs(found) < 1.96).mean(0).tolist()
    return dict(zip(("feature", "pair", "group", "loss"), shares, strict=True))


if __name__ == "__main__":
    for kind in TABLES | SHORT_TABLES:
        for clustered in False, True:
            print(f"{kind:15}{'clusters' if clustered else 'rows':10}", coverage(kind, clustered))
