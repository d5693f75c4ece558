"""The screen for partners, and what is confirmed."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import curved, never, table

import jaxpale
from bench import partners
from bench.group_truth import chain


def normal(rows, columns, neighbours=0.0, seed=0):
    independent = np.random.default_rng(seed).normal(size=(rows, columns))
    return independent @ np.linalg.cholesky(chain(columns, neighbours)).T


def pairs_of(result):
    frame = result.to_frame()
    return set(zip(frame["first"], frame["second"], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [0.0, 0.8])
def test_planted_pairs_are_found_and_no_bystander(neighbours, unchecked_shapes):
    X = normal(10_000, 100, neighbours)
    found = jaxpale.explain(partners.planted, X, bootstrap=0, backend="host")
    assert pairs_of(found.pairs) == {(f"x{a}", f"x{b}") for a, b in partners.PLANTED}
    assert found.partners("x4") == {} and list(found.partners(3)) == ["x40"]


@pytest.mark.slow
def test_on_a_network_the_pairs_found_hold_most_of_the_best_ten(unchecked_shapes):
    assert partners.share_of_the_best_ten(seed=0) > 0.9


@pytest.mark.parametrize("offset", [0, 1_000])
def test_an_additive_model_has_no_partners(offset):
    X = normal(3_000, 5, 0.7).astype("f4")
    X[:, 4] = X[:, 4].round()
    found = jaxpale.explain(lambda X: offset + (jax.numpy.sin(X) + X**2).sum(1), X)
    assert len(found.pairs.to_frame()) == 0 and "unexplained" not in str(found)
    assert_allclose(found.shares, [1, 0, 0], atol=0.01)
    assert all(len(found.regions[name]) == 1 for name in found.regions)


@pytest.mark.parametrize("rows", [500, 5_000])
@pytest.mark.parametrize("kind", [np.asarray, np.sign])
def test_a_three_way_product_is_unexplained(rows, kind):
    found = jaxpale.explain(lambda X: X[:, :3].prod(1) + X[:, 3], kind(normal(rows, 5)))
    assert len(found.pairs.to_frame()) == 0 and found.shares.rest > 0.4
    flagged = {line.split()[0] for line in str(found).splitlines() if "unexplained" in line}
    assert flagged == {"x0", "x1", "x2"}


def test_a_sign_is_explained_by_its_partner_though_pinning_raises_its_total():
    X = normal(4_000, 3)
    X[:, 0] = np.sign(X[:, 0])
    found = jaxpale.explain(lambda X: X[:, 0] * X[:, 1], X, center="optimal")
    assert found.importance.total[0] > 1.35 and "unexplained" not in str(found)
    assert found.partners("x0") == {"x1": pytest.approx(1, abs=0.04)}


def test_the_screen_finds_levels_flags_and_gaps_with_weights():
    random, rows = np.random.default_rng(0), 4_000
    frame = pd.DataFrame(normal(rows, 20), columns=[f"n{index}" for index in range(20)])
    frame["town"] = random.choice(list("abcde"), rows)
    frame["flag"] = (random.random(rows) < 0.1).astype(int)
    frame.loc[random.random(rows) < 0.3, "n1"] = np.nan

    def model(X):
        return (X.town == "c") * X.n0 + X.flag * X.n5 + X.n1.fillna(0) * X.n2 + X.n3**2

    weight = random.integers(0, 3, rows)
    found = jaxpale.interactions(model, frame, pairs=3, sample_weight=weight)
    assert pairs_of(found) == {("n0", "town"), ("n5", "flag"), ("n1", "n2")}
    listed = jaxpale.interactions(model, frame, pairs=pairs_of(found), sample_weight=weight)
    assert_allclose(found.pairs, listed.pairs)


def test_a_number_of_pairs_on_either_engine(engine):
    X = normal(3_000, 3).astype("f4")
    every, best = jaxpale.interactions(curved, X), jaxpale.interactions(curved, X, pairs=1)
    assert pairs_of(best) == {("x0", "x1")}
    assert_allclose(best.pairs[0, 1], every.pairs[0, 1], rtol=1e-5)
    assert len(jaxpale.interactions(curved, X, pairs=10).to_frame()) == 3


def test_a_bad_number_of_pairs():
    for pairs, message in (0, "too small"), (2.5, "an integer"), (True, "an integer"):
        with pytest.raises((ValueError, TypeError), match=message):
            jaxpale.interactions(never, table(), pairs=pairs)
    with pytest.raises(TypeError, match=r"interactions\(pairs=2\) cannot run under jit"):
        jax.jit(lambda X: jaxpale.interactions(curved, X, pairs=2))(table())


def test_r_squared_says_when_features_are_left_out():
    assert "only 2 of 3 features" in str(jaxpale.interactions(curved, table(), features=[0, 1]))
    assert "features" not in str(jaxpale.interactions(curved, table()))
    assert "Only 2 of 3 features" in str(jaxpale.explain(curved, table(), features=[0, 1]))
