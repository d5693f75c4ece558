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
        # With the usual number of paths, the truth's own error is a sixth of a standard error.
        truths = {"total": np.array([truth.CASES[case].truth(paths=80_000)])}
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


def confident_classifier(tables: int = 100, rows: int = 600) -> Coverage:
    """The total of one pixel of the digits, made independent of the others, over all classes.

    Its truth is then Sobol's total, which is found by trying all 17 values in every image.
    """
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    (images, digit), pixel = load_digits(return_X_y=True), 21
    fitted = LogisticRegression(max_iter=2_000).fit(images, digit)
    values, counts = np.unique(images[:, pixel], return_counts=True)

    def model(X):
        return fitted.predict_proba(X)

    def with_pixel(X, value):
        return np.c_[X[:, :pixel], np.broadcast_to(value, len(X)), X[:, pixel + 1 :]]

    each = np.array([model(with_pixel(images, value)) for value in values])
    share = counts / counts.sum()
    true, found = (
        np.sqrt(np.tensordot(share, (each - np.tensordot(share, each, 1)) ** 2, 1).sum(1).mean()),
        [],
    )
    for seed in range(tables):
        image, donor = np.random.default_rng(seed).integers(len(images), size=(2, rows))
        X = with_pixel(images[image], images[donor, pixel])
        options = {"paths": "guided", "center": "path", "backend": "host", "key": seed}
        result = jaxpale.importance(model, X, features=[pixel], bootstrap=100, **options).overall
        found.append((result.total[0], result.stderr.total[0]))
    total, stderr = np.array(found).T
    covered = abs(total - true) <= 1.96 * stderr
    return Coverage(covered.mean(), stderr.mean() / total.std(ddof=1), total.mean() / true - 1)


if __name__ == "__main__":
    print(f"{'case':24}measure feature  coverage  stderr/spread   bias")
    for case in CASES:
        for name, summary in measure(case).items():
            for index, (covered, ratio, bias) in enumerate(zip(*summary, strict=True)):
                print(f"{case:24}{name:8}x{index + 1:<7} {covered:8.1%} {ratio:14.2f} {bias:+6.1%}")
    print("{:40} {:8.1%} {:14.2f} {:+6.1%}".format("digits, 600 rows", *confident_classifier()))
