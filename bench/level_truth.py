"""Features with many levels, against known effects: `python -m bench.level_truth`.

Column 0 has the levels. Each has its own height, its own slope in column 1 and its own value at
each of the 30 levels of column 2. Column 1 may be correlated with them, and column 3 is ignored.
"""

from typing import NamedTuple

import numpy as np

import jaxpale

OTHER_LEVELS = 30
OPTIONS = {"categorical": [0, 2], "center": "path", "backend": "host"}


class Truth(NamedTuple):
    """Roots of variances. The pairs hold where the correlation is 0."""

    main: float
    total: float
    with_number: float
    with_levels: float


class LevelCase:
    def __init__(self, levels, tail=0.0, correlation=0.0):
        """A level's share falls as its rank to the power of `tail`."""
        random, odds = np.random.default_rng(7), 1 / np.arange(1, levels + 1) ** tail
        self.correlation, self.share = correlation, random.permutation(odds / odds.sum())
        place = np.sort(random.normal(size=levels))
        place -= self.share @ place
        self.centre = correlation * place / np.sqrt(self.share @ place**2)  # of column 1
        self.height, slope = random.normal(size=(2, levels)) * [[0.5], [1]]
        self.slope = slope - self.share @ slope
        table = 0.7 * random.normal(size=(levels, OTHER_LEVELS))
        self.table, self.label = table - table.mean(1, keepdims=True), random.permutation(levels)

    def sample(self, rows, seed=0):
        random = np.random.default_rng(seed)
        level = random.choice(len(self.share), rows, p=self.share)
        number = self.centre[level] + np.sqrt(1 - self.correlation**2) * random.normal(size=rows)
        other = random.integers(OTHER_LEVELS, size=rows)
        return np.c_[self.label[level], number, other, random.normal(size=rows)]

    def model(self, X):
        xp = X.__array_namespace__()
        height, slope, table, level_of = map(
            xp.asarray, (self.height, self.slope, self.table, np.argsort(self.label))
        )
        level = level_of[X[:, 0].astype(int)]
        return height[level] + slope[level] * X[:, 1] + table[level, X[:, 2].astype(int)]

    def truth(self):
        share, middle = self.share, (self.centre[1:] + self.centre[:-1]) / 2
        curve = np.r_[0, np.cumsum(np.diff(self.height) + np.diff(self.slope) * middle)]
        main = share @ curve**2 - (share @ curve) ** 2
        number = (1 - self.correlation**2) * share @ self.slope**2
        levels = share @ ((self.table - share @ self.table) ** 2).mean(1)
        return Truth(*np.sqrt([main, main + number + levels, number, levels]))


CASES = {
    "even_50": LevelCase(50),
    "tail_50": LevelCase(50, tail=1),
    "tail_200": LevelCase(200, tail=1),
    "correlated_50": LevelCase(50, correlation=0.7),
    "correlated_tail_200": LevelCase(200, tail=1, correlation=0.7),
}


def errors(case, rows=2_000, tables=20, bootstrap=0, **options):
    """For main and total: the root mean square error, and how often an interval covers."""
    options |= {"features": [0], "paths": "guided", "bootstrap": bootstrap, **OPTIONS}
    found = [
        jaxpale.importance(case.model, case.sample(rows, seed), key=seed, **options)
        for seed in range(tables)
    ]
    truth = np.array(case.truth()[:2])
    gaps = np.array([(own.main[0], own.total[0]) for own in found]) - truth
    stderr = np.array([(own.stderr.main[0], own.stderr.total[0]) for own in found if own.stderr])
    covered = (abs(gaps) <= 1.96 * stderr).mean(0) if bootstrap else None
    return np.sqrt((gaps**2).mean(0)) / truth, covered


def pair_errors(case, rows=3_000, tables=4):
    """The mean errors of the two true pairs, and how many other pairs `explain` reported."""
    found = [
        jaxpale.explain(case.model, case.sample(rows, seed), bootstrap=0, **OPTIONS)
        for seed in range(tables)
    ]
    sizes = [[own.partners("x0").get(name, 0) for name in ("x1", "x2")] for own in found]
    others = sum(
        len(own.pairs.to_frame()) - np.count_nonzero(size)
        for own, size in zip(found, sizes, strict=True)
    )
    return np.mean(sizes, 0) / case.truth()[2:] - 1, others


if __name__ == "__main__":
    print(f"{'':20}{'error':>16}{'coverage':>16}{'paper, error':>16}{'pairs':>16}{'others':>8}")
    print(f"{'':20}" + f"{'main':>8}{'total':>8}" * 3 + f"{'number':>8}{'levels':>8}")
    for name, case in CASES.items():
        shares = [
            *np.ravel(errors(case, tables=60, bootstrap=100)),
            *errors(case, level_rule="paper")[0],
        ]
        pairs, others = pair_errors(case) if case.correlation == 0 else ((), "")
        print(f"{name:20}" + "".join(f"{own:8.1%}" for own in (*shares, *pairs)) + f"{others:>8}")
