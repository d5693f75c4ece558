"""Every path rule against known totals: `python -m bench.accuracy`."""

import argparse

import numpy as np

import jaxpale
from bench.truth import CASES, FITTED

RULES = ("quantile", "connected", "guided")
SIZES = (1_000, 10_000)
KNOWN_LIMIT = "rare_partner"  # every rule runs low on it, so it is left out of the means


def totals(case, rows, seeds=4):
    """Each rule's total for column 0, averaged over tables."""
    options = {
        "features": [0],
        "categorical": case.categorical,
        "backend": "host",
        "progress": False,
    }
    results = [
        jaxpale.importance(case.model, case.sample(rows, seed), **options) for seed in range(seeds)
    ]
    return {
        rule: float(np.mean([getattr(result, rule)[0] for result in results])) for rule in RULES
    }


def errors(cases, sizes=SIZES, seeds=4):
    """By number of rows, case and rule: the total over the truth, less 1."""
    truths = {name: case.truth() for name, case in cases.items()}
    return {
        rows: {
            name: {
                rule: total / truths[name] - 1 for rule, total in totals(case, rows, seeds).items()
            }
            for name, case in cases.items()
        }
        for rows in sizes
    }


def mean_error(by_case, rule):
    return np.mean(
        [abs(by_case[name][rule]) for name in by_case if name in CASES and name != KNOWN_LIMIT]
    )


def draw(by_rows, path):
    from matplotlib import pyplot, ticker

    figure, axes = pyplot.subplots(
        1, len(by_rows), figsize=(9, 5.6), sharey=True, layout="constrained"
    )
    for ax, (rows, by_case) in zip(axes, by_rows.items(), strict=True):
        for rule, marker, colour in zip(
            RULES, "^so", ("#E69F00", "#009E73", "#0072B2"), strict=True
        ):
            ratios = [1 + own[rule] for own in by_case.values()]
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
    options, by_rows = parser.parse_args(), errors(CASES | FITTED)
    for rows, by_case in by_rows.items():
        print(f"\n{f'{rows:,} rows':24}" + "".join(f"{rule:>11}" for rule in RULES))
        for name, own in by_case.items():
            print(f"{name:24}" + "".join(f"{own[rule]:+11.1%}" for rule in RULES))
        print(
            f"{'mean, without sign':24}" + "".join(f"{mean_error(by_case, r):11.1%}" for r in RULES)
        )
    print(f"\nThe means leave out {KNOWN_LIMIT} and the fitted models.")
    draw(by_rows, options.picture)


if __name__ == "__main__":
    main()
