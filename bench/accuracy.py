"""Every path rule against known totals, each with its own centre: `python -m bench.accuracy`."""

import argparse
import functools

import numpy as np

import jaxpale
from bench.truth import CASES, FITTED, SOBOL

RULES = ("quantile", "connected", "guided")
TABLES = {1_000: 10, 10_000: 8}  # how many there are of each length


def totals(case, rows, rules, center):
    """Each rule's total for column 0, on each table."""
    options = {"features": [0], "categorical": case.categorical, "backend": "host"}
    options["center"] = center
    results = [
        jaxpale.importance(case.model, case.sample(rows, seed), paths=rules, **options)
        for seed in range(TABLES[rows])
    ]
    return {rule: np.array([getattr(result, rule)[0] for result in results]) for rule in rules}


def errors(cases, rules=RULES, center=None):
    """By number of rows, case and rule: each table's total over the truth, less 1."""
    centers = {rule: center or ("path" if rule == "guided" else "optimal") for rule in rules}

    @functools.cache
    def truth(name, center):
        return cases[name].truth(center)

    return {
        rows: {
            name: {
                rule: found / truth(name, centers[rule]) - 1
                for rule, found in totals(case, rows, rules, center).items()
            }
            for name, case in cases.items()
        }
        for rows in TABLES
    }


def mean_error(by_case, rule):
    """Of the mean over tables, which shows the bias."""
    return np.mean([abs(by_case[name][rule].mean()) for name in CASES])


def error_of_one_table(by_case, rule):
    return np.mean([abs(by_case[name][rule]) for name in CASES])


def sobol_errors(rows=10_000):
    """For each model, the largest error of a column with `center="path"`, over four tables."""
    tables = [np.random.default_rng(seed).random((rows, 3)) for seed in range(4)]
    options = {"paths": "guided", "center": "path", "backend": "host"}
    return {
        name: abs(
            np.mean([jaxpale.importance(model, X, **options).total for X in tables], 0) / truth - 1
        ).max()
        for name, (model, truth) in SOBOL.items()
    }


def draw(by_rows, path):
    from matplotlib import pyplot, ticker

    figure, axes = pyplot.subplots(
        1, len(by_rows), figsize=(9, 5.6), sharey=True, layout="constrained"
    )
    for ax, (rows, by_case) in zip(axes, by_rows.items(), strict=True):
        for rule, marker, colour in zip(
            RULES, "^so", ("#E69F00", "#009E73", "#0072B2"), strict=True
        ):
            ratios = [1 + own[rule].mean() for own in by_case.values()]
            ax.plot(ratios, list(by_case), marker, color=colour, label=rule)
        ax.axvline(1, color="0.4", linewidth=0.8, zorder=0)
        ax.set(xscale="log", xlim=(0.15, 5), xlabel="total over the truth", title=f"{rows:,} rows")
        ax.set_xticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        ax.grid(axis="y", color="0.92")
    axes[0].invert_yaxis()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy", description=__doc__)
    parser.add_argument("--picture", default="accuracy.png", help="where to write the picture")
    parser.add_argument("--center", choices=["path", "optimal"], help="of all rules")
    options = parser.parse_args()
    by_rows = errors(CASES | FITTED, center=options.center)
    for rows, by_case in by_rows.items():
        print(f"\n{f'{rows:,} rows':24}" + "".join(f"{rule:>11}" for rule in RULES))
        for name, own in by_case.items():
            print(f"{name:24}" + "".join(f"{own[rule].mean():+11.1%}" for rule in RULES))
        for name, mean in ("mean, without sign", mean_error), ("of one table", error_of_one_table):
            print(f"{name:24}" + "".join(f"{mean(by_case, rule):11.1%}" for rule in RULES))
    print("\nThe means leave out the fitted models.\n\nAgainst Sobol's totals, at 10,000 rows")
    print("\n".join(f"{name:24}{error:11.1%}" for name, error in sobol_errors().items()))
    draw(by_rows, options.picture)


if __name__ == "__main__":
    main()
