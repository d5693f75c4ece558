"""Guided paths: against known totals, a plain reference, and models that dislike new rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose
from support import Counted, assert_same, curved, table

import jaxpale
from bench import accuracy, truth
from jaxpale._data.prepared import features_of
from jaxpale._paths import connected
from jaxpale._paths.guides import place_guides


def guides_of(X, **options):
    features = jax.device_get(features_of(jaxpale.prepare(X, **options)))
    return place_guides(features.job(0, features.shapes[0]))


def test_the_default_total_is_near_the_truth(unchecked_shapes):
    small, large = accuracy.errors(truth.CASES).values()
    assert accuracy.mean_error(small, "guided") <= 0.07
    assert accuracy.mean_error(large, "guided") <= 0.025
    rare = large.pop(accuracy.KNOWN_LIMIT)
    assert max(abs(own["guided"]) for own in large.values()) <= 0.06
    assert 1 + rare["guided"] == pytest.approx(1 + rare["quantile"], rel=0.02)


def test_equals_the_plain_reference_where_no_column_moves(x64):
    X = np.random.default_rng(0).normal(size=(1_500, 3))
    options = {"features": [0], "bins": 12, "n_paths": 100}

    def model(X):
        return np.sin(X[:, 0] * X[:, 1] + X[:, 2])

    donors = guides_of(X, **options).donors
    assert (donors == donors[:1, :, :1]).all()
    assert len(set(donors[0, :, 0])) == 64
    expected = plain.guided_by_fixed_guides(model, X, 0, 12, 100, donors[0, :, 0])
    assert_allclose(jaxpale.importance(model, X, **options).variance.guided, expected, rtol=1e-9)


def test_guides_keep_their_rank_and_follow_the_shares_of_levels():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 20_000))
    X = np.column_stack([x, x + noise, random.random(20_000) < truth.phi(x)])
    donors, window = guides_of(X, categorical=[2], features=[0], bins=20)
    members = np.array_split(np.argsort(x), 10)
    assert window.tolist() == sorted([*range(10)] * 2)
    ranks = np.array(
        [
            (X[rows, 1, None] < X[own[:, 1], 1]).mean(0)
            for rows, own in zip(members, donors, strict=True)
        ]
    )
    assert np.ptp(ranks, axis=0).mean() < 0.07
    assert_allclose(
        X[donors[..., 2], 2].mean(1), [X[rows, 2].mean() for rows in members], atol=0.15
    )


def test_guides_take_values_only_from_rows_that_count():
    X, weight = table(), np.arange(400) % 2
    X[:, 1] = X[:, 0] + X[:, 1] / 9
    donors = guides_of(X, sample_weight=weight).donors
    assert (donors[..., 1] != donors[..., 0]).any()
    assert (weight[donors] > 0).all()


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
    # G (M + W) rows a feature, which NumPy's engine fills up to whole chunks.
    assert model.rows - plain_model.rows == 3 * (720 if engine == "numpy" else 20 * (20 + 10))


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
    assert result.main[0] < result.guided[0] <= result.quantile[0]


def test_a_guide_with_no_prediction_is_no_error():
    frame = places()
    X = np.column_stack([frame.x, frame.postcode, -frame.postcode])
    result = jaxpale.importance(
        lambda X: jnp.where(X[:, 1] == -X[:, 2], X[:, 0] * X[:, 1], jnp.nan), X, features=[0]
    )
    assert result.main[0] < result.guided[0] <= result.quantile[0]


def test_rounding_does_not_shuffle_the_guides():
    X = np.random.default_rng(0).normal(size=(3_000, 3)).astype(np.float32)

    def model(X):
        return X[:, 0] * (X[:, 1] > 2)

    plain_total = jaxpale.importance(model, X, features=[0]).total
    offset = jaxpale.importance(lambda X: model(X) + 30 * X[:, 2] + X[:, 0] / 1e4, X, features=[0])
    assert_allclose(offset.total, plain_total, rtol=0.01)
