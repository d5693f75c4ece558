"""How often the bootstrap's 95% intervals cover the truth: `python -m bench.coverage`."""

from typing import NamedTuple

import examples
import numpy as np

import jaxpale
from bench import truth

ROWS = 2_000
CASES = ("four_predictors", "network_20_correlated", "binary_partner")


class Coverage(NamedTuple):
    """Each has an entry for each feature whose truth is known."""

    coverage: np.ndarray
    error_ratio: np.ndarray  # the mean standard error over the true spread
    bias: np.ndarray


def population_values() -> dict[str, np.ndarray]:
    """Roots for the paper's four-predictor function, in which x1 and x2 are independent."""
    x = (np.arange(100_000) + 0.5) / 100_000
    main = np.array([np.var(4 * x), np.var(3.87 * x**2), np.var(2.97 / (1 + np.exp(5 - 10 * x)))])
    total = main + np.array([1, 1, 0]) * (13.86 / 12) ** 2
    return {"main": np.sqrt(main), "total": np.sqrt(total)}


def measure(case: str, samples: int = 400, replicates: int = 200) -> dict[str, Coverage]:
    if case in truth.CASES:
        model, sample = truth.CASES[case].model, truth.CASES[case].sample
        truths = {"total": np.array([truth.CASES[case].truth()])}
    else:
        model, sample = examples.four_predictor_truth, examples.four_predictors
        truths = population_values()
    options = {"features": range(len(truths["total"])), "paths": "guided", "backend": "host"}
    results = [
        jaxpale.importance(model, sample(ROWS, seed), bootstrap=replicates, key=seed, **options)
        for seed in range(samples)
    ]
    intervals, found = [result.interval(0.95) for result in results], {}
    for name, true in truths.items():
        values = np.array([getattr(result, name) for result in results])
        errors = np.array([getattr(result.stderr, name) for result in results])
        low, high = np.array([[getattr(end, name) for end in both] for both in intervals]).swapaxes(
            0, 1
        )
        covered = (low <= true) & (true <= high)
        found[name] = Coverage(
            covered.mean(0), errors.mean(0) / values.std(0, ddof=1), values.mean(0) / true - 1
        )
    return found


if __name__ == "__main__":
    print(f"{'case':24}measure feature  coverage  stderr/spread   bias")
    for case in CASES:
        for name, summary in measure(case).items():
            for index, (covered, ratio, bias) in enumerate(zip(*summary, strict=True)):
                print(f"{case:24}{name:8}x{index + 1:<7} {covered:8.1%} {ratio:14.2f} {bias:+6.1%}")
