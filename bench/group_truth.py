"""Groups whose total is known, beside grouped permutation: `python -m bench.group_truth`.

A table is a function of correlated normal columns. On a true journey the group's normals move in a
straight line, and the others keep their distance from their regression on the group.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import jaxpale
from bench.truth import ishigami, network

LENGTHS, TABLES = (4_000, 500), 4


class GroupCase(NamedTuple):
    model: Callable
    correlation: np.ndarray
    group: list
    of_normals: Callable = np.asarray

    def normals(self, rows, seed):
        independent = np.random.default_rng(seed).normal(size=(rows, len(self.correlation)))
        return independent @ np.linalg.cholesky(self.correlation).T

    def sample(self, rows, seed):
        return self.of_normals(self.normals(rows, seed))

    def truth(self, steps=12):
        journeys = 1_600_000 // len(self.correlation) + 20_000
        own = self.correlation[self.group]
        start, end = self.normals(journeys, 12345), self.normals(journeys, 54321)
        step = (end - start)[:, self.group] @ np.linalg.solve(own[:, self.group], own) / steps
        half = np.zeros_like(step)
        half[:, self.group] = step[:, self.group] / 2
        sums = 0
        for middle in (start + (turn + 0.5) * step for turn in range(steps)):
            after, before = (self.model(self.of_normals(middle + own)) for own in (half, -half))
            sums += after - before
        return np.sqrt(np.mean(sums**2) / 2)

    def estimate(self, rows, seed):
        table, groups = self.sample(rows, seed), {"group": self.group}
        return jaxpale.group_importance(self.model, table, groups, key=seed, backend="host")[0]

    def by_permutation(self, rows, seed):
        """On the scale of the total, as shuffling doubles a variance."""
        table, options = self.sample(rows, seed), {"groups": {"group": self.group}, "repeats": 5}
        found = jaxpale.baselines.permutation(self.model, table, self.model(table), **options)
        return found.values[0] / 2**0.5


def chain(columns, neighbours):
    return neighbours ** np.abs(np.subtract.outer(range(columns), range(columns)))


def off_the_data(X):
    """Columns 1 and 2 nearly agree in the data. Where they do not, the model is wild."""
    return X[:, 0] * X[:, 1] + X[:, 3] + 20 * np.maximum(abs(X[:, 1] - X[:, 2]) - 1, 0) ** 2


def series(between_channels):
    return np.kron(chain(24, 0.9), chain(3, between_channels))


IMAGE, PATCH = np.kron(chain(12, 0.85), chain(12, 0.85)), np.arange(144).reshape(12, 12)[4:8, 4:8]
CASES = {
    "whole_product": GroupCase(lambda X: X[:, 0] * X[:, 1], np.eye(3), [0, 1]),
    "ishigami": GroupCase(ishigami, np.eye(4), [0, 2], ndtr),
    "network": GroupCase(network(12, 1), np.eye(12), [0, 1, 2, 3]),
    "linear_correlated": GroupCase(lambda X: X @ [1, -2, 0.5, 3, 1], chain(5, 0.9), [1, 2]),
    "network_correlated": GroupCase(network(12, 2), chain(12, 0.8), [4, 5, 6]),
    "skewed": GroupCase(network(8, 3), chain(8, 0.7), [2, 3], lambda Z: np.expm1(Z / 2)),
    "off_the_data": GroupCase(off_the_data, np.kron(np.eye(3), chain(2, 0.98))[1:5, 1:5], [0, 1]),
    "time_steps": GroupCase(network(72, 4, 1.5), series(0.4), [*range(30, 42)]),
    "channel": GroupCase(network(72, 5, 1.5), series(0.6), [*range(1, 72, 3)]),
    "patch": GroupCase(network(144, 6, 1.5), IMAGE, PATCH.ravel().tolist()),
}


def _wild(gap, beyond):
    return 20 * np.maximum(abs(np.nan_to_num(gap)) - beyond, 0) ** 2


def embeddings(rows, seed):
    """Two related embeddings of 128 numbers. The model reads the first, whose total is 1."""
    first, noise = np.random.default_rng(seed).normal(size=(2, rows, 128))
    return np.hstack([first, 0.98 * first + 0.199 * noise])


def absolute(rows, seed):
    x, noise, other = np.random.default_rng(seed).normal(size=(3, rows))
    return np.c_[x, abs(x) + noise / 10, other]


def with_gaps(*columns):
    def table(rows, seed):
        random = np.random.default_rng(seed)
        X = random.multivariate_normal([0, 0], chain(2, 0.98), rows)
        X[:, columns] = np.where(random.random((rows, len(columns))) < 0.05, np.nan, X[:, columns])
        return X

    return table


def _of_embeddings(X):
    return X[:, :128].sum(1) / 128**0.5 + _wild(abs(X[:, :128] - X[:, 128:]).mean(1), 0.5)


def _with_gaps(X):
    return np.nan_to_num(X[:, 0]) + _wild(X[:, 0] - X[:, 1], 1)


# Each is a model that is wild off the data, a table, a group and its total.
WILD = {
    "embeddings": (_of_embeddings, embeddings, [*range(128)], 1),
    "absolute_value": (lambda X: X[:, 0] + _wild(abs(X[:, 0]) - X[:, 1], 1), absolute, [0], 1),
    "gaps_in_the_feature": (_with_gaps, with_gaps(0), [0], 0.95**0.5),
    "gaps_in_the_follower": (_with_gaps, with_gaps(1), [0], 1),
    "gaps_in_both": (_with_gaps, with_gaps(0, 1), [0], 0.95**0.5),
}


def error_when_wild(name, rows=4_000):
    model, table, group, truth = WILD[name]
    found = [
        jaxpale.group_importance(
            model, table(rows, seed), {"group": group}, key=seed, backend="host"
        )
        for seed in range(TABLES)
    ]
    return np.mean([own.total[0] for own in found]) / truth - 1


def error(case, rows, truth):
    return np.mean([case.estimate(rows, seed).total for seed in range(TABLES)]) / truth - 1


def stderr_over_spread(case, rows, tables):
    total, stderr = np.array([case.estimate(rows, seed) for seed in range(tables)]).T
    return stderr.mean() / total.std(ddof=1)


if __name__ == "__main__":
    print(f"{'':20}{'error':>16}{'stderr / spread':>18}{'permutation':>13}")
    print(f"{'rows':20}" + "".join(f"{rows:8,}" for rows in LENGTHS) * 2 + f"{LENGTHS[0]:15,}")
    for name, case in CASES.items():
        truth = case.truth()
        shuffled = np.mean([case.by_permutation(LENGTHS[0], seed) for seed in range(TABLES)])
        errors = "".join(f"{error(case, rows, truth):+8.1%}" for rows in LENGTHS)
        ratios = "".join(f"{stderr_over_spread(case, rows, 100):8.2f}" for rows in LENGTHS)
        print(f"{name:20}{errors}{ratios}{shuffled / truth - 1:+15.0%}")
    print("\n".join(f"{name:20}{error_when_wild(name):+8.1%}" for name in WILD))
