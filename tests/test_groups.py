"""Totals of groups: known answers, every way to call, and the result."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from support import ROWS, Counted, assert_same, compiled, curved, network, never, table, weights

import jaxpale
from bench import group_truth
from jaxpale._data.sources import ArraySource

GROUPS = {"first": [0], "others": [1, 2]}
FEW = {"journeys": 256, "steps": 4}


def series(rows=ROWS, seed=0):
    """Six time steps of three correlated channels."""
    covariance = np.kron(group_truth.chain(6, 0.8), group_truth.chain(3, 0.6))
    normal = np.random.default_rng(seed).multivariate_normal(np.zeros(18), covariance, rows)
    return normal.reshape(rows, 6, 3).astype(np.float32)


def two_channels(X):
    return X[:, :, 0].mean(1) * X[:, -1, 1] + X[:, 2, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", group_truth.CASES)
def test_known_totals(name):
    case = group_truth.CASES[name]
    truth = case.truth()
    assert abs(group_truth.error(case, 4_000, truth)) < 0.04
    assert abs(group_truth.error(case, 500, truth)) < 0.06


@pytest.mark.parametrize("name", ["whole_product", "network_correlated"])
def test_standard_errors_match_the_spread_over_tables(name):
    assert 2 / 3 < group_truth.stderr_over_spread(group_truth.CASES[name], 500, 60) < 4 / 3


def test_closed_forms():
    X = np.random.default_rng(0).normal(size=(20_000, 4))
    X[:, 3] = 0.9 * X[:, 2] + 0.19**0.5 * X[:, 3]
    groups = {"all": [0, 1, 2, 3], "factor": [0], "additive": [2], "both": [2, 3]}

    def model(X):
        return X[:, 0] * X[:, 1] + 2 * X[:, 2] - X[:, 3]

    found = jaxpale.group_importance(model, X, groups, journeys=20_000, steps=2)
    assert_allclose(found.total, [model(X).std(), 1, 2, 1.4**0.5], rtol=0.03)


def test_an_ignored_group_gets_exactly_zero(engine):
    X = series()
    found = jaxpale.group_importance(two_channels, X, jaxpale.slices(X, axis=1), **FEW)
    assert found.total[2] == found.stderr[2] == 0 < found.total[:2].min()


def test_the_model_sees_values_that_occur_in_their_own_dtypes():
    random, seen = np.random.default_rng(0), []
    size = random.normal(size=ROWS)
    frame = pd.DataFrame(
        {
            "size": np.where(random.random(ROWS) < 0.1, np.nan, size),
            "rooms": np.digitize(size, [-1, 0, 1]).astype("int8"),
            "town": pd.Categorical(random.choice(["a", "b", "c"], ROWS)),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(size.argsort().argsort(), "D"),
            "street": random.choice(["high", "low"], ROWS),
        }
    )
    before = frame.copy()

    def model(rows):
        seen.append(rows)
        return rows["size"].fillna(3) * rows.rooms + (rows.town == "b")

    groups = {"flat": ["size", "rooms"], "town": ["town"], "rest": ["day", "street"]}
    found = jaxpale.group_importance(model, frame, groups, **FEW)
    assert_allclose(found.total[1:], [(frame.town == "b").std(), 0], rtol=0.1)
    for rows in seen:
        assert rows.dtypes.equals(frame.dtypes)
        assert all(rows[name].isin(frame[name]).all() for name in frame)
    assert frame.equals(before)


def test_a_dict_with_ids_and_one_hot_columns(engine):
    random = np.random.default_rng(0)
    X = {
        "colour": np.eye(3, dtype="f4")[random.integers(0, 3, ROWS)],
        "id": random.integers(0, 5, ROWS),
        "series": series(),
    }
    embedding = jnp.array([3.0, -1, 0, 2, 5])

    def model(X):
        is_legal = X["colour"].sum(1) == 1
        return jnp.where(is_legal, embedding[X["id"]] + 2 * X["colour"][:, 0], jnp.nan)

    groups = {name: [name] for name in X}
    found = jaxpale.group_importance(
        model, X, groups, categorical=["id"], one_hot={"hue": ["colour"]}
    )
    expected = [2 * X["colour"][:, 0].std(), embedding[X["id"]].std(), 0]
    assert_allclose(found.total, expected, rtol=0.05)


def test_weights_count_as_repeats(engine):
    X = table()
    weight = np.where(abs(X[:, 0]) < 1, 3, 0) + (X[:, 1] > 1)
    spoiled = np.where(weight[:, None] > 0, X, np.nan)
    found = jaxpale.group_importance(curved, spoiled, GROUPS, sample_weight=weight, journeys=8_000)
    repeated = jaxpale.group_importance(curved, X.repeat(weight, 0), GROUPS, journeys=8_000)
    assert_allclose(found.total, repeated.total, rtol=0.06)
    assert (abs(found.total / jaxpale.group_importance(curved, X, GROUPS).total - 1) > 0.1).any()


def test_several_outputs_and_a_link():
    def chances(X):
        return jax.nn.sigmoid(jnp.stack([X[:, 0], X[:, 0] * X[:, 1] / 2], axis=1))

    names = {"output_names": ["a", "b"]}
    found = jaxpale.group_importance(chances, table(), GROUPS, link="logit", **names, **FEW)
    second = jaxpale.group_importance(lambda X: X[:, 0] * X[:, 1] / 2, table(), GROUPS, **FEW)
    assert_allclose(found.total[:, 1], second.total, rtol=1e-3)
    assert_allclose(found.overall.total, np.hypot(*found.total.T), rtol=1e-5)
    assert "log-odds" in str(found) and len(found.to_frame()) == 4


@pytest.mark.core
def test_every_way_to_call_agrees(pretend):
    def call(X, params, **options):
        return jaxpale.group_importance(network, X, GROUPS, params=params, **FEW, **options)

    X, params = table(), weights()
    expected, mesh = call(X, params), jax.make_mesh((4,), ("rows",), devices=jax.devices("cpu"))
    others = [
        call(X, params, backend="host"),
        call(jaxpale.prepare(X), params, batch_size=50),
        compiled(call, X, params),
        call(X, params, mesh=mesh),
        jax.jit(call)(X, params),
        jax.jit(call)(jaxpale.prepare(X), params),
        jax.jit(lambda params: call(X, params))(params),
    ]
    pretend(accelerators=range(4))
    for found in (*others, call(jnp.asarray(X), params)):
        assert_same(found, expected, rtol=2e-3)


@pytest.mark.slow
def test_scan_and_vmap_stack_results():
    def of_params(params):
        return jaxpale.group_importance(network, table(), GROUPS, params=params, **FEW)

    stacked = jax.tree.map(lambda *own: jnp.stack(own), weights(0), weights(1))
    scanned = jax.lax.scan(lambda _, params: (None, of_params(params)), None, stacked)[1]
    assert_allclose(scanned.total[1], of_params(weights(1)).total, rtol=2e-3)
    assert_same(jax.vmap(of_params)(stacked), scanned, rtol=2e-3)
    assert len(scanned.plot().lines) == 2


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_export_never_calls_python(platform):
    def call(params, X):
        return jaxpale.group_importance(network, X, GROUPS, params=params, **FEW).total

    exported = jax.export.export(jax.jit(call), platforms=[platform])(weights(), table())
    assert "callback" not in exported.mlir_module()


def test_a_penalty_makes_a_network_stop_using_a_channel():
    X = series()
    channels, y = jaxpale.slices(X, axis=1), X[:, -1, 0] + X[:, -1, 1]
    optimiser, first = optax.adam(optax.cosine_decay_schedule(0.03, 300)), jax.random.key(0)
    start = {"inner": 0.1 * jax.random.normal(first, (18, 6)), "outer": jnp.linspace(-1, 1, 6)}

    def model(params, X):
        return jnp.tanh(X.reshape(len(X), -1) @ params["inner"]) @ params["outer"]

    @jax.jit
    def trained(strength):
        def loss(params, key):
            own = {"second": channels["x[:,1]"]}
            found = jaxpale.group_importance(
                model, X, own, params=params, journeys=64, steps=2, key=key
            )
            return jnp.mean((model(params, X) - y) ** 2) + strength * found.total[0]

        def step(carry, key):
            updates, state = optimiser.update(jax.grad(loss)(carry[0], key), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        keys = jax.random.split(first, 300)
        return jax.lax.scan(step, (start, optimiser.init(start)), keys)[0][0]

    free, held = (
        jaxpale.group_importance(model, X, channels, params=trained(own)).total
        for own in (0.0, 3.0)
    )
    assert held[1] < 0.03 * free[1] and held[0] > free[0] > 0.8


def test_model_rows_do_not_grow_with_a_group():
    X, counts = series(), []
    for group in ([0, 1], list(range(15))):
        model = Counted(two_channels)
        jaxpale.group_importance(model, X, {"group": group}, journeys=2_400, backend="host")
        counts.append(model.rows)
    assert counts[0] == counts[1] < 2 * 2_400 * 8 + ROWS


def test_the_columns_of_images_are_never_named(monkeypatch):
    images = np.random.default_rng(0).random((20, 64, 64, 3), np.float32)
    monkeypatch.setattr(ArraySource, "labels", property(lambda _: pytest.fail("Names were made.")))
    patches = jaxpale.slices(images, axis=(0, 1), size=(32, 24))
    found = jaxpale.group_importance(lambda X: X[:, 40, 50, 1], images, patches, journeys=16)
    assert_array_equal(found.shaped() > 0, [[0, 0, 0], [0, 0, 1]])


def test_the_progress_bar_ends_full(capsys):
    jaxpale.group_importance(curved, table(), GROUPS, progress=True, **FEW)
    assert "100%" in capsys.readouterr().err


def test_slices_and_masks_are_groups_everywhere():
    X = {"history": series(), "size": table()[:, 0]}
    channels = jaxpale.slices(X, "history", axis=-1, names=["a", "b", "c"])
    assert list(channels["b"]) == [f"history[{step},1]" for step in range(6)]
    masks = {
        name: {"history": np.tile(np.arange(3) == own, (6, 1))} for own, name in enumerate("abc")
    }

    def model(X):
        return two_channels(X["history"])

    def results(groups):
        return (
            jaxpale.group_importance(model, X, groups, **FEW).total,
            jaxpale.importance(model, X, groups=groups, paths=()).groups,
            jaxpale.baselines.permutation(model, X, model(X), groups=groups).values,
        )

    spelled = results({name: list(columns) for name, columns in channels.items()})
    assert_same(results(channels), spelled)
    assert_same(results(masks), spelled)


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ({}, {}, "groups is empty"),
        ({"wind": []}, {}, r"groups\['wind'\] is empty. Give it"),
        ({"wind": np.zeros((6, 3), bool)}, {}, r"groups\['wind'\] is empty"),
        ({"wind": ["x[9,0]"]}, {}, r"groups\['wind'\]: there is no column 'x\[9,0\]'. Did you"),
        ({"wind": np.ones((3, 6), bool)}, {}, r"groups\['wind'\] has a mask of shape \(3, 6\)"),
        ({"wind": np.ones((6, 3))}, {}, r"groups\['wind'\] has a mask of float64. Pass booleans"),
        ({"wind": {"y": np.ones((6, 3), bool)}}, {}, r"groups\['wind'\]: X has no array 'y'"),
        (jaxpale.slices(np.zeros((2, 5, 3)), axis=1), {}, r"was cut from rows of shape \(5, 3\)"),
        ([0, 1], {}, "groups is a list"),
        ({"wind": [0]}, {"journeys": 10**7}, "over the limit of 50,000,000. Make larger groups"),
        ({"wind": [0]}, {"steps": 0}, "steps=0 is too small"),
    ],
)
def test_bad_groups_are_refused_before_the_model_is_called(groups, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpale.group_importance(never, series(), groups, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array": "history", "axis": 2}, "'history': axis 2 is out of range.*Count the axes"),
        ({"axis": 0}, "Say which one"),
        ({"array": "histroy", "axis": 0}, "Did you mean 'history'"),
        ({"array": "history", "axis": 1, "names": ["a"]}, "cut into 3 slices"),
        ({"array": "history", "axis": 1, "size": (1, 2)}, "one size or a size for each"),
    ],
)
def test_bad_slices(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpale.slices({"history": series(), "size": table()}, **options)


def test_a_prediction_that_is_not_finite_names_the_group():
    X = table()[:, [0, 0]]
    with pytest.raises(ValueError, match=r"groups\['first'\] moved"):
        jaxpale.group_importance(
            lambda X: np.where(X[:, 0] == X[:, 1], 1, np.nan), X, {"first": [0]}, **FEW
        )


def test_the_result_prints_sorted_and_is_saved(tmp_path):
    X = series()
    found = jaxpale.group_importance(two_channels, X, jaxpale.slices(X, axis=0, size=2), **FEW)
    order = [found.groups[index] for index in np.argsort(-found.total)]
    assert [line.split()[0] for line in str(found).splitlines()[2:]] == order != list(found)
    assert found.top(1).groups == (order[0],) and found[order[0]].total == found.total.max()
    found.save(tmp_path / "groups.json")
    again = jaxpale.load(tmp_path / "groups.json")
    assert str(again) == str(found)
    assert_array_equal(again.shaped(), found.total)


def test_plots():
    X = series()
    steps, cells = (
        jaxpale.group_importance(two_channels, X, jaxpale.slices(X, axis=axis), **FEW)
        for axis in (0, (0, 1))
    )
    assert_allclose(sorted(bar.get_width() for bar in steps.plot().patches), np.sort(steps.total))
    assert_allclose(steps.plot(kind="line").lines[0].get_ydata(), steps.total)
    assert_allclose(cells.plot().collections[0].get_array(), cells.shaped())
    single = jaxpale.importance(two_channels, X, paths=()).shaped()
    assert_allclose(single.plot().collections[0].get_array(), single.main)
    groups = jaxpale.slices(X, axis=0)
    shuffled = jaxpale.baselines.permutation(two_channels, X, two_channels(X), groups=groups)
    ax = jaxpale.plot.compare({"total": steps, "shuffled": shuffled})
    assert (len(ax.get_yticks()), len(ax.patches)) == (6, 12)
    pyplot.close("all")
