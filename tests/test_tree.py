"""Each way of growing the tree, against the plain recursion."""

import jax
import numpy as np
import plain
import pytest
from numpy.testing import assert_array_equal

from jaxpale._ale.bins import Members
from jaxpale._engine import devices
from jaxpale._paths import tree, tree_numpy

pytestmark = pytest.mark.usefixtures("x64", "strict")
GROWERS = ["numpy", "cpu", "accelerator"]


def check(grower, sizes, paths, capacity, placeholders, weighted=False, offset=0):
    random = np.random.default_rng(0)
    bin = random.permutation(np.repeat(np.arange(len(sizes) + 1), [*sizes, placeholders]))
    X = random.normal(size=(len(bin), 4))
    effect = np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + 0.1 * X[:, 0] + offset
    effect[bin == len(sizes)] = 0  # as a placeholder's residual is
    weight = random.lognormal(size=len(bin)) if weighted else np.ones(len(bin))
    rows = [np.flatnonzero(bin == k) for k in range(len(sizes))]
    if weighted:
        expected = [
            effect[own] for own in plain.weighted_tree(X.T[1:], rows, effect, weight, paths)
        ]
    else:
        expected = plain.connected(X, 0, rows, [effect[own] for own in rows], paths, {})

    members = Members.of(bin, len(sizes), weight if weighted else None)
    others = np.argsort(X[:, 1:].T).astype(np.int32), np.ones(3, bool)
    arrays = effect, members, np.argsort(bin, kind="stable"), *others, np.array(paths, "i4")
    if grower == "numpy":
        order = tree_numpy.leaf_order(*arrays, capacity)
    else:
        with devices.tracing_for(devices.CPU if grower == "cpu" else devices.ACCELERATOR):
            order = jax.jit(lambda *args: tree.leaf_order(*args, capacity))(*arrays)
    assert_array_equal(effect[np.asarray(order)[: sum(sizes)]], np.concatenate(expected))


@pytest.mark.core
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("grower", GROWERS)
def test_unequal_bins_and_leaves_at_two_depths(grower, weighted):
    check(
        grower, [1, 150, 7, 300, 43, 2], paths=37, capacity=40, placeholders=11, weighted=weighted
    )


@pytest.mark.parametrize("grower", ["numpy", "cpu"])
def test_a_long_table(grower):
    check(
        grower,
        [1, 2, 5, 23, 24, 700, *range(1000, 1045)],
        paths=23,
        capacity=40,
        placeholders=40_000,
    )


def test_numpy_scores_lists_in_parts_whose_running_sums_wrap_around(monkeypatch):
    """The effects are not centred here, so the sums of 40 bins pass the range of 64 bits."""
    monkeypatch.setattr(tree_numpy, "AT_ONCE", 2 * 40 * 30)
    check("numpy", [30] * 40, paths=30, capacity=30, placeholders=5, offset=50)
