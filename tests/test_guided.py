"""Guided paths: against known totals, a plain reference, and models that dislike new rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import plain_guided
import pytest
from numpy.testing import assert_allclose
from support import Counted, assert_same, curved, table

import jaxpale
from bench import accuracy, coverage, truth
from jaxpale._data.prepared import features_of
from jaxpale._paths import connected
from jaxpale._plans.carrying import count_copies
from jaxpale._plans.guides import fit_guides, place_guides
from jaxpale._plans.scores import Sample


class Placed(NamedTuple):
    seed: np.ndarray
    donors: np.ndarray  # by column, stand and guide
    stand: np.ndarray


def guides_of(X, **options):
    data = jax.device_get(jaxpale.prepare(X, **options))
    feature, scores = features_of(data).job(0, data.layout.shapes[0]), data.scored.scores
    with np.errstate(all="ignore"):
        fit = fit_guides(feature, data.scored, Sample.of(scores, data.weight))
        moved, donors, stand = place_guides(fit, feature, scores)
    every = np.tile(fit.seed, (X.shape[1], donors.shape[1], 1))
    every[moved] = donors
    return Placed(fit.seed, every, stand)


@pytest.mark.slow
def test_the_total_is_near_the_truth(unchecked_shapes):
    small, large = accuracy.errors(truth.CASES, rules=["guided"]).values()
    assert accuracy.mean_error(small, "guided") <= 0.028
    assert accuracy.mean_error(large, "guided") <= 0.02
    assert max(abs(own["guided"].mean()) for own in large.values()) <= 0.08


@pytest.mark.slow
@pytest.mark.parametrize("case", coverage.CASES)
def test_intervals_cover_the_truth(unchecked_shapes, case):
    for summary in coverage.measure(case, samples=400, replicates=100).values():
        assert summary.coverage.min() >= 0.9
        assert 0.85 < summary.error_ratio.mean() < 1.2


def partners_of_each_kind():
    """Independent, with a straight or a bent trend, with a growing spread, and of few values."""
    x, *noise = np.random.default_rng(0).normal(size=(6, 1_500))
    others = noise[0], x + noise[1], np.sin(2 * x) + np.exp(x / 2) * noise[2] / 4
    return np.column_stack([x, *others, np.exp(x / 2) * noise[3], (x + noise[4]).round()])


@pytest.mark.parametrize(
    ("columns", "gaps", "center"),
    [(2, False, "optimal"), (6, False, "optimal"), (6, True, "optimal"), (6, True, "path")],
)
def test_equals_the_plain_twin(x64, engine, columns, gaps, center):
    X, options = partners_of_each_kind()[:, :columns], {"features": [0], "bins": 24}
    X[: 300 * gaps, 0] = np.nan

    def model(X, xp=jnp):
        x = xp.where(xp.isnan(X[:, 0]), 1.5, X[:, 0])
        return xp.sin(x * X[:, 1] + X[:, 1:].sum(1) / 2) + 4 * x * (X[:, 1] > 2.3)

    seeds = guides_of(X, **options).seed
    assert len(set(seeds)) == 3_000 // 24
    expected = plain_guided.total(lambda X: model(X, np), X, 24, seeds, center)
    found = jaxpale.importance(model, X, paths="guided", center=center, **options)
    # Places among the ranks are found in float32, so a guide may take the next value.
    assert_allclose(found.variance.guided, expected, rtol=1e-9 if columns == 2 else 1e-4)


def test_a_carried_curve_equals_the_plain_twin(x64, engine):
    X, options = partners_of_each_kind()[:, :2], {"features": [0], "bins": 150}
    X[:, 0] = np.floor(X[:, 0].clip(-2, 2))
    X[np.flatnonzero(X[:, 0] == 0)[:12], 0] = -0.5  # the only members of a bin

    def model(X, xp=jnp):
        return xp.sin(X[:, 0] + X[:, 1]) + X[:, 0] * X[:, 1]

    assert plain_guided.thin_bins(plain.numeric_bins(X[:, 0], 150)[1]).any()
    seeds = guides_of(X, **options).seed
    expected = plain_guided.total(lambda X: model(X, np), X, 150, seeds, "path")
    found = jaxpale.importance(model, X, paths="guided", **options)
    assert_allclose(found.variance.guided, expected, rtol=1e-9)


@pytest.mark.parametrize("weeks", [3, 40])
def test_copies_equal_the_plain_twin(weeks):
    area, income = np.repeat(np.random.default_rng(0).normal(size=(2, 40)), weeks, axis=1)
    noise = np.random.default_rng(1).normal(size=len(area))
    X = np.c_[area, income, income + noise, area + noise / 2]
    sample = Sample.of(jax.device_get(jaxpale.prepare(X)).scored.scores, None)
    expected = [plain_guided.copies(area, column) for column in X.T[1:]]
    assert expected[0] > 0.7 * weeks
    assert_allclose(count_copies(sample, np.array(0))[1:], expected, rtol=1e-3)


def test_guides_follow_a_trend_and_the_shares_of_levels():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 20_000))
    X = np.column_stack([x, np.exp(x + noise / 5), random.random(20_000) < truth.phi(x)])
    X[::10, 1] = np.nan
    seed, donors, stand = guides_of(X, categorical=[2], features=[0], bins=20)
    members, gaps = np.array_split(np.argsort(x), 20), np.isnan(X[seed, 1])
    partner, level = X[donors[1, stand[:20]], 1], X[donors[2, stand[:20]], 2]
    assert (np.isnan(partner) == gaps).all()
    residual = np.log(partner[1:-1, ~gaps]) - [[x[rows].mean()] for rows in members[1:-1]]
    assert abs(residual - noise[seed][~gaps] / 5).mean() < 0.02
    window = 7 * (2 * np.arange(20) + 1) // 40
    share = np.array([X[own, 2].mean() for own in members])
    of_windows = [share[window == own].mean() for own in window]
    assert_allclose(level.mean(1), of_windows, atol=3 * 0.5 / len(seed) ** 0.5)


def test_guides_take_values_only_from_rows_that_count():
    X, weight = table(), np.arange(400) % 2
    X[:, 1] = X[:, 0] + X[:, 1] / 9
    donors = guides_of(X, sample_weight=weight).donors
    assert (donors[1] != donors[0]).any()
    assert (weight[donors] > 0).all()


@pytest.mark.parametrize("case", truth.SOBOL)
def test_centred_paths_give_sobols_total(case):
    model, totals, X = *truth.SOBOL[case], np.random.default_rng(0).random((40_000, 3))
    found = jaxpale.importance(model, X, paths="guided", center="path", backend="host")
    assert_allclose(found.total, totals, rtol=0.03)
    assert (found.total <= 1.02 * model(X).std()).all()


@pytest.mark.parametrize("center", ["optimal", "path"])
def test_paths_average_to_the_curve_and_hold_the_total(engine, center):
    X = np.column_stack([np.arange(400) % 5, table()[:, 1]]).astype("f4")
    found = jaxpale.effects(lambda X: jnp.sin(X[:, 0] * X[:, 1]), X, paths="guided", center=center)
    paths = found["x0"].paths("guided")
    assert paths.shape == (2 * 3_000 // 20, 5)
    assert_allclose(paths.mean(0), found["x0"].values, atol=1e-5)
    assert_allclose(paths.std(), found.importance.total[0], rtol=1e-5)


def test_weights_undo_an_uneven_sample():
    case = truth.CASES["sine_correlated"]
    X = case.sample(30_000)
    chance = np.where(X[:, 1] > X[:, 0], 0.9, 0.25)
    kept = np.random.default_rng(1).random(len(X)) < chance
    result = jaxpale.importance(
        case.model, X[kept], features=[0], sample_weight=1 / chance[kept], paths="guided"
    )
    assert result.total[0] == pytest.approx(case.truth(), rel=0.04)


def test_alone_it_grows_no_tree_and_costs_its_guides(monkeypatch, engine):
    expected = jaxpale.importance(curved, table())
    monkeypatch.setattr(connected, "choose_candidates", lambda *_: pytest.fail("A tree was grown."))
    model, plain_model = Counted(curved), Counted(curved)
    result = jaxpale.importance(model, table(), paths="guided")
    jaxpale.importance(plain_model, table(), paths=())
    assert (result.rule, result.quantile, result.connected) == ("guided", None, None)
    assert_same(result.total, expected.total)
    # At most 2GM rows a feature and its spur, which fill up whole batches.
    assert 3 * 150 * 20 < model.rows - plain_model.rows <= 3 * 2 * 150 * 24


def places():
    random = np.random.default_rng(0)
    x = random.normal(size=2_000)
    postcode = np.digitize(x + random.normal(size=2_000), [-1, -0.5, 0, 0.5, 1])
    return pd.DataFrame(
        {
            "x": x,
            "city": np.array(list("ABABAB"))[postcode] + (postcode // 3).astype(str),
            "postcode": postcode,
        }
    )


def test_a_lookup_that_raises_on_new_combinations(engine):
    frame = places()
    known = {
        pair: index
        for index, pair in enumerate(sorted(set(zip(frame.city, frame.postcode, strict=True))))
    }

    def lookup(rows):
        return rows.x * [known[pair] for pair in zip(rows.city, rows.postcode, strict=True)]

    with pytest.warns(jaxpale.AccuracyWarning, match="KeyError.*guides of 'x'.*do not move"):
        result = jaxpale.importance(lookup, frame, features="x", paths=["quantile", "guided"])
    assert_allclose(result.guided, result.quantile, rtol=0.05)


def test_a_guide_with_no_prediction_is_no_error():
    frame = places()
    X = np.column_stack([frame.x, frame.postcode, -frame.postcode])
    result = jaxpale.importance(
        lambda X: jnp.where(X[:, 1] == -X[:, 2], X[:, 0] * X[:, 1], jnp.nan), X, features=[0]
    )
    assert result.main[0] < result.guided[0] < 1.05 * result.quantile[0]


def test_rounding_does_not_disturb_a_rare_partner():
    X = np.random.default_rng(0).normal(size=(3_000, 3)).astype(np.float32)

    def model(X):
        return X[:, 0] * (X[:, 1] > 2)

    plain_total = jaxpale.importance(model, X, features=[0]).total
    offset = jaxpale.importance(lambda X: model(X) + 30 * X[:, 2] + X[:, 0] / 1e4, X, features=[0])
    assert_allclose(offset.total, plain_total, rtol=0.01)


@pytest.mark.slow
def test_a_confident_classifier_on_a_short_table(unchecked_shapes):
    found = coverage.confident_classifier()
    assert abs(found.bias) < 0.04 and found.coverage >= 0.85


def test_guides_that_do_not_move_stand_in_under_jit():
    frame = places()
    X = np.column_stack([frame.x, frame.postcode, frame.postcode % 2]).astype("f4")

    def total(lacking):
        def model(X):
            return jnp.where(X[:, 1] % 2 == X[:, 2], jnp.sin(X[:, 0]) * X[:, 2], lacking)

        return jaxpale.importance(model, X, features=[0], categorical=[1, 2], paths="guided").total

    unmoved = jaxpale.importance(
        lambda X: np.sin(X[:, 0]) * X[:, 2], X, features=[0], paths="quantile"
    )
    assert_allclose(jax.jit(total)(np.nan), total(np.nan), rtol=1e-3)
    assert_allclose(total(np.nan), unmoved.total, rtol=0.1)
