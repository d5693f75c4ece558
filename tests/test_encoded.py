"""One feature in several columns gives what the same model gives on the raw quantity."""

import examples
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import SplineTransformer
from support import adult, data_file, normal

import jaxpale

RAW = pd.DataFrame(normal(1_000, 3), columns=["hour", "heat", "wind"])
RAW["hour"] = np.random.default_rng(1).integers(24, size=len(RAW)).astype(float)
RAW["heat"] -= np.cos(RAW.hour * np.pi / 12)


def with_circles(X, periods, harmonics=1):
    X = X.copy()
    for name, period in periods.items():
        angle = 2 * np.pi * X.pop(name) / period
        for k in range(1, harmonics + 1):
            number = str(k) if harmonics > 1 else ""
            X[f"{name}_sin{number}"], X[f"{name}_cos{number}"] = (
                np.sin(k * angle),
                np.cos(k * angle),
            )
    return X


def daily(X):
    """Of heat, wind and then the columns of the hour."""
    X = X if isinstance(X, jax.Array) else np.asarray(X)
    return X[:, 2] * (1 + X[:, 0]) + X[:, 3] ** 3 + X[:, -1] + X[:, 1] / 2


ENCODED = with_circles(RAW, {"hour": 24})


def on_raw(X):
    return daily(with_circles(X, {"hour": 24}))


def assert_alike(found, expected, names, rtol):
    """`names` has each raw feature's name in the encoded table."""
    for raw, name in names.items():
        assert_allclose(found[name].main, expected[raw].main, rtol=rtol)
        assert_allclose(found[name].total, expected[raw].total, rtol=rtol)
        partners = {names.get(key, key): size for key, size in expected.partners(raw).items()}
        assert found.partners(name) == pytest.approx(partners, rel=rtol)
    assert_allclose(found.shares, expected.shares, rtol=rtol, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("harmonics", [1, 3])
def test_a_network_on_bike_gives_what_it_gives_on_the_raw_columns(harmonics):
    hours = pd.read_csv(data_file("bike_hour.csv")).sample(4_000, random_state=0)
    raw = hours[["temp", "hum", "workingday", "hr"]].assign(mnth=hours.mnth - 1)
    y = np.log(hours.cnt)

    def encode(X):
        return with_circles(X, {"hr": 24, "mnth": 12}, harmonics)

    net = MLPRegressor(hidden_layer_sizes=32, learning_rate_init=0.02, max_iter=30, random_state=0)
    net.fit(X := encode(raw), y)
    found = jaxpale.explain(net, X, y=y, bootstrap=0)
    expected = jaxpale.explain(lambda X: net.predict(encode(X)), raw, y=y, bootstrap=0)
    assert list(found) == list(found.loss) == list(raw)
    assert_alike(found, expected, {name: name for name in raw}, 0.05)
    assert_allclose(found.loss["hr"].increase, expected.loss["hr"].increase, rtol=0.05)
    assert jaxpale.attribute(net, X, X[:1], references=8).names == tuple(raw)


def test_standardised_columns_with_no_names():
    mean, deviation = ENCODED.mean().to_numpy(), ENCODED.std().to_numpy()
    table = (ENCODED.to_numpy() - mean) / deviation
    found = jaxpale.explain(lambda X: daily(X * deviation + mean), table, bootstrap=0)
    names = {"hour": "x2+x3", "heat": "x0", "wind": "x1"}
    assert_alike(found, jaxpale.explain(on_raw, RAW, bootstrap=0), names, 0.01)
    assert_allclose(found.effects["x2+x3"].grid, 15 * np.arange(24), atol=0.01)


def test_a_declared_spline_basis(tmp_path):
    splines = SplineTransformer(n_knots=4).fit(RAW[["heat"]])

    def encode(X):
        basis = pd.DataFrame(splines.transform(X[["heat"]]), X.index).add_prefix("heat_")
        return X.drop(columns="heat").join(basis)

    def model(X):
        return 3 * X.heat_2 * (1 + X.wind) - 2 * X.heat_4 + X.hour / 24

    X, options = encode(RAW), {"encoded": {"heat": "heat_"}, "display": {"heat": RAW.heat}}
    found = jaxpale.explain(model, X, bootstrap=0, **options)
    expected = jaxpale.explain(lambda X: model(encode(X)), RAW, bootstrap=0)
    assert_alike(found, expected, {name: name for name in RAW}, 0.01)
    found.save(tmp_path / "found.json")
    terms = jaxpale.load(tmp_path / "found.json").terms(X[:5]).to_frame()
    assert_allclose(terms.heat, expected.terms(RAW[:5]).to_frame().heat, atol=1e-3)
    assert "heat" in jaxpale.loss_importance(model, X, model(X), journeys=256, **options).groups
    assert jaxpale.attribute(model, X, X[:1], references=8, **options).names[-1] == "heat"


def test_columns_that_are_no_functions_of_one_quantity_are_refused():
    with pytest.raises(ValueError, match=r"not functions of 'heat': 'wind'.*groups"):
        jaxpale.importance(on_raw, RAW, encoded={"weather": ["heat", "wind"]})


CALLS = {
    "importance": lambda model, X: jaxpale.importance(model, X).total,
    "pairs": lambda model, X: jaxpale.interactions(model, X).pairs,
    "groups": lambda model, X: jaxpale.group_importance(model, X, journeys=256).total,
    "loss": lambda model, X: jaxpale.loss_importance(model, X, RAW.heat, journeys=256).increase,
    "rows": lambda model, X: jaxpale.attribute(model, X, X[:2], references=8).values,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_term_that_is_0_on_every_row_changes_nothing(call):
    def with_the_term(X):
        return daily(X) + 30 * (X.hour_sin**2 + X.hour_cos**2 - 1)

    assert_allclose(call(with_the_term, ENCODED), call(daily, ENCODED), atol=1e-4)


def test_prepared_data_takes_a_circle_through_jit():
    data = jaxpale.prepare(ENCODED)

    def totals(scale):
        def model(X):
            return scale * daily(jnp.asarray(X))

        groups = jaxpale.group_importance(model, data, journeys=256)
        return jaxpale.importance(model, data, paths="guided").total, groups.total

    assert data.features == ("heat", "wind", "hour")
    assert_allclose(jax.jit(totals)(1.0), totals(1.0), rtol=1e-3)


def test_a_column_that_matches_the_angle_gives_its_name_and_units():
    found = jaxpale.effects(lambda X: X.hour_sin + X.clock, ENCODED.assign(clock=RAW.hour))
    assert list(found) == ["heat", "wind", "clock"]
    assert_allclose(found["clock"].grid, np.arange(24))


def test_an_arc_starts_after_its_largest_gap():
    night = with_circles(RAW[(RAW.hour >= 19) | (RAW.hour <= 5)], {"hour": 24})
    assert_allclose(jaxpale.effects(daily, night)["hour"].grid, 15 * np.arange(19, 30), atol=0.01)


@pytest.mark.parametrize("options", [{"encoded": {}}, {"bins": {"hour_sin": 5}}])
def test_a_sine_can_be_kept_apart(options):
    assert jaxpale.prepare(ENCODED, **options).features == tuple(ENCODED)


def test_a_part_names_its_feature():
    with pytest.raises(KeyError, match="part of the feature 'hour'"):
        jaxpale.importance(daily, ENCODED, paths=())["hour_sin"]


@pytest.mark.parametrize(
    "load",
    [
        lambda: adult()[0].select_dtypes("number").astype(float),
        lambda: examples.load_bike(data_file("bike_hour.csv"))[0].astype(float),
        lambda: load_digits().data,
        lambda: normal(500, 1_000),
    ],
    ids=["adult", "bike", "digits", "independent"],
)
def test_no_circle_is_found_where_there_is_none(load, unchecked_shapes):
    X = load()
    assert len(jaxpale.prepare(X).features) == X.shape[1]
