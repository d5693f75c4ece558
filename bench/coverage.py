"""How often the bootstrap's 95% intervals cover the truth: `python -m bench.coverage`."""

from typing import NamedTuple

import examples
import numpy as np

import jaxpale

ROWS = 2_000


class Coverage(NamedTuple):
    """Each for x1 to x3."""

    coverage: np.ndarray
    error_ratio: np.ndarray  # the mean standard error over the true spread
    bias: np.ndarray


def population_values() -> dict[str, np.ndarray]:
    """Roots for the paper's four-predictor function, in which x1 and x2 are independent."""
    x = (np.arange(100_000) + 0.5) / 100_000
    main = np.array([np.var(4 * x), np.var(3.87 * x**2), np.var(2.97 / (1 + np.exp(5 - 10 * x)))])
    total = main + np.array([1, 1, 0]) * (13.86 / 12) ** 2
    return {"main": np.sqrt(main)} | dict.fromkeys(
        ("quantile", "connected", "guided"), np.sqrt(total)
    )


def measure(samples: int = 200, replicates: int = 200) -> dict[str, Coverage]:
    results = [
        jaxpale.importance(
            examples.four_predictor_truth,
            examples.four_predictors(ROWS, seed),
            features=[0, 1, 2],
            bootstrap=replicates,
            key=seed,
        )
        for seed in range(samples)
    ]
    intervals, found = [result.interval(0.95) for result in results], {}
    for name, truth in population_values().items():
        values = np.array([getattr(result, name) for result in results])
        errors = np.array([getattr(result.stderr, name) for result in results])
        low, high = np.array([[getattr(end, name) for end in both] for both in intervals]).swapaxes(
            0, 1
        )
        covered = (low <= truth) & (truth <= high)
        found[name] = Coverage(
            covered.mean(0), errors.mean(0) / values.std(0, ddof=1), values.mean(0) / truth - 1
        )
    return found


if __name__ == "__main__":
    print("measure    feature  coverage  stderr/spread   bias")
    for name, summary in measure().items():
        for index, (covered, ratio, bias) in enumerate(zip(*summary, strict=True)):
            print(f"{name:10} x{index + 1:<7} {covered:8.1%} {ratio:14.2f} {bias:+6.1%}")
