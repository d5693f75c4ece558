"""Fitted trees on real tables, against known importances: `python -m bench.real_truth`.

One feature is drawn apart from the rest of its row, so its main and total importance are Sobol's,
and a grid of values by rows gives them. The columns keep their ties, rare values and long tails,
and the models keep their jumps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import examples
import lightgbm
import numpy as np
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestRegressor

import jaxpale

LENGTHS, TABLES = (1_500, 12_000), 12


class RealCase(NamedTuple):
    model: Callable
    table: np.ndarray
    feature: int

    def sample(self, rows, seed=0):
        random = np.random.default_rng(seed)
        X = self.table[random.integers(len(self.table), size=rows)]
        X[:, self.feature] = random.choice(self.table[:, self.feature], rows)
        return X

    def truth(self):
        """The main and the total importance, to about 2%."""
        column = np.sort(self.table[:, self.feature])
        if len(np.unique(column)) > 400:
            column = column[((np.arange(1_200) + 0.5) * len(column) / 1_200).astype(int)]
        values, counts = np.unique(column, return_counts=True)
        rows = self.sample(min(6_000, max(1_200, 900_000 // len(values))), seed=12_345)
        is_feature = np.arange(rows.shape[1]) == self.feature
        grid = np.array([self.model(np.where(is_feature, value, rows)) for value in values])
        share = counts / counts.sum()
        grid -= share @ grid
        return np.sqrt([share @ grid.mean(1) ** 2, share @ (grid**2).mean(1)])


def boosted(X, y, objective):
    settings = {"n_estimators": 80, "num_leaves": 15, "verbose": -1, "n_jobs": 1}
    fitted = lightgbm.LGBMRegressor(objective=objective, **settings).fit(X.to_numpy(float), y)
    return functools.partial(fitted.booster_.predict, num_threads=1)


def forest(X, y):
    return (
        RandomForestRegressor(30, min_samples_leaf=5, random_state=0)
        .fit(X.to_numpy(float), y)
        .predict
    )


def cases(bike, adult, is_rich):
    """By kind of model, and by name. `bike` is UCI's hour.csv as it comes."""
    hours = bike[["hr", "mnth", "weekday", "workingday", "temp", "hum", "windspeed", "yr"]]
    people, (pixels, digit) = (
        adult.select_dtypes("number"),
        load_digits(return_X_y=True, as_frame=True),
    )
    money = [name for name in people if name.startswith(("capital", "age", "hours"))]
    weather = ["hr", "temp", "hum"]

    def of(model, X, names):
        return {name: RealCase(model, X.to_numpy(float), list(X).index(name)) for name in names}

    return {
        "boosted trees": of(boosted(hours, bike.cnt, "poisson"), hours, weather)
        | of(boosted(people, is_rich, "binary"), people, money),
        "random forests": of(forest(hours, bike.cnt), hours, weather)
        | of(forest(people, is_rich), people, money),
        "boosted trees on digits": of(
            boosted(pixels, digit % 2, "binary"), pixels, ["pixel_0_5", "pixel_2_4", "pixel_5_2"]
        ),
    }


class Errors(NamedTuple):
    """Each is for the main and the total importance."""

    error: np.ndarray  # the root mean square, as a share of the truth
    coverage: np.ndarray  # of 95% intervals


def errors(case, tables=TABLES, **options):
    """By number of rows."""
    options |= {"features": [case.feature], "paths": "guided", "bootstrap": 50, "backend": "host"}
    truth, by_rows = case.truth(), {}
    for rows in LENGTHS:
        found = [
            jaxpale.importance(case.model, case.sample(rows, seed), key=seed, **options)
            for seed in range(tables)
        ]
        gaps = np.array([(one.main[0], one.total[0]) for one in found]) - truth
        stderr = np.array([(one.stderr.main[0], one.stderr.total[0]) for one in found])
        by_rows[rows] = Errors(
            np.sqrt((gaps**2).mean(0)) / truth, (abs(gaps) <= 1.96 * stderr).mean(0)
        )
    return by_rows


def _line(name, by_case):
    means = [np.mean([by_rows[rows] for by_rows in by_case], axis=0) for rows in LENGTHS]
    return f"{name:26}" + "".join(f"{share:8.1%}" for share in np.ravel(means))


if __name__ == "__main__":
    import pandas as pd

    print(f"{'':26}" + "".join(f"{f'{rows:,} rows':>32}" for rows in LENGTHS))
    print(f"{'':26}" + f"{'error':>16}{'coverage':>16}" * 2)
    print(f"{'':26}" + f"{'main':>8}{'total':>8}" * 4)
    for kind, by_name in cases(
        pd.read_csv(examples.bike_file()), *examples.load_adult(whole=True)
    ).items():
        found = {name: errors(case) for name, case in by_name.items()}
        for name, by_rows in found.items():
            print(_line(f"  {name}", [by_rows]))
        print(_line(kind, found.values()))
