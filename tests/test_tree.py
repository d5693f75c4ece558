"""Each way of growing the tree, against the plain recursion."""

import jax
import numpy as np
import plain
import pytest
from jaxpale._ale.candidates import Shortlist
from numpy.testing import assert_array_equal

from jaxpale._ale import neighbours, tree
from jaxpale._ale.bins import Members


def check(sizes, paths, capacity, placeholders):
    random = np.random.default_rng(0)
    bin = random.permutation(np.repeat(np.arange(len(sizes) + 1), [*sizes, placeholders]))
    X = random.normal(size=(len(bin), 4))
    effect = np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + 0.1 * X[:, 0]
    rows = [np.flatnonzero(bin == k) for k in range(len(sizes))]
    expected = plain.connected(X, 0, rows, [effect[own] for own in rows], paths, {})

    first = np.r_[0, np.cumsum([*sizes, placeholders])].astype(np.int32)
    members = Members(bin.astype(np.int32), np.ones(len(bin)), first)
    others = Shortlist(np.argsort(X[:, 1:].T).astype(np.int32), np.ones(3, bool))
    by_bin = np.argsort(bin, kind="stable").astype(np.int32)
    grow = jax.jit(lambda *args: tree.connected_order(*args, capacity, weighted=False))
    order = np.asarray(grow(effect, members, by_bin, others, np.int32(paths)))
    assert_array_equal(effect[order[: sum(sizes)]], np.concatenate(expected))


@pytest.mark.core
def test_from_lists_to_neighbours_where_the_keys_wrap_around(x64):
    """Over 65,536 slots, an odd number of keys, and leaves at two depths."""
    sizes = [1, 2, 5, 23, 24, 700, *range(1000, 1045)]
    check(sizes, paths=23, capacity=40, placeholders=40_000)


def test_the_largest_regions_that_neighbours_take(x64):
    check([2 * neighbours.SMALL, 3, 2 * neighbours.SMALL], paths=200, capacity=256, placeholders=0)


def test_lists_alone_scored_in_overlapping_stretches(x64, monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_KEYS", 0)
    monkeypatch.setattr(tree, "TERMS_AT_ONCE", 40)
    check([1, 150, 7, 300, 43], paths=37, capacity=37, placeholders=0)
