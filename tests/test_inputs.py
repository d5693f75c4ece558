"""Structured inputs, `display`, the choice of outputs, and groups."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import linen
from numpy.testing import assert_allclose, assert_array_equal
from support import ROWS, assert_same, curved, mixed_table, never, table

import jaxpale
from jaxpale import baselines
from jaxpale._run import first_order

FLAT = np.column_stack([table()[:, :2], table(1)[:, :2], mixed_table()[:, 2]])
GRID, IDS = FLAT[:, :4].reshape(-1, 2, 2), FLAT[:, 4].astype(np.int32)


def of_parts(grid, ids):
    return grid[:, 0, 0] * grid[:, 1, 1] + grid[:, 0, 1] ** 2 * (ids - 1) + grid[:, 1, 0]


def of_flat(X):
    return of_parts(X[:, :4].reshape(-1, 2, 2), X[:, 4])


STRUCTURES = {
    "dict": (
        {"store": IDS, "grid": GRID},
        lambda b: of_parts(b["grid"], b["store"]),
        "grid[1,0]",
        "store",
    ),
    "nested": (
        {"a": {"grid": GRID}, "b": IDS},
        lambda b: of_parts(b["a"]["grid"], b["b"]),
        "a.grid[1,0]",
        "b",
    ),
    "tuple": ((GRID, IDS), of_parts, "x0[1,0]", "x1"),
    "axes": (FLAT[:, :, None], lambda X: of_flat(X[:, :, 0]), "x[2,0]", "x[4,0]"),
}
each_structure = pytest.mark.parametrize("structure", STRUCTURES)


@each_structure
@pytest.mark.parametrize("backend", ["jax", "host"])
def test_the_same_as_the_flat_table(structure, backend):
    X, model, third, last = STRUCTURES[structure]

    def checked(*given):
        expected = X if isinstance(X, tuple) else (X,)
        assert jax.tree.structure(given) == jax.tree.structure(expected)
        for one, other in zip(jax.tree.leaves(given), jax.tree.leaves(expected), strict=True):
            assert (one.shape[1:], one.dtype) == (other.shape[1:], other.dtype)
        return model(*given)

    for explain in jaxpale.importance, jaxpale.effects, jaxpale.interactions, baselines.shapley:
        result = explain(checked, X, categorical=last, backend=backend)
        assert (result.features[2], result.features[4]) == (third, last)
        flat = explain(of_flat, FLAT, categorical=4)
        assert_same(result, flat, atol=1e-4)
    y = of_flat(FLAT)
    assert_same(
        baselines.permutation(checked, X, y, backend=backend),
        baselines.permutation(of_flat, FLAT, y),
    )


@pytest.mark.parametrize("structure", ["dict", "tuple"])
def test_under_jit_on_a_mesh_and_by_gradient(structure):
    X, model, _, last = STRUCTURES[structure]
    options = {"paths": "guided"}
    traced = jax.jit(lambda X: jaxpale.importance(model, X, **options))(X)
    assert_same(traced, jaxpale.importance(of_flat, FLAT, **options))
    data = pickle.loads(pickle.dumps(jaxpale.prepare(X, categorical=last)))
    mesh = jax.make_mesh((4,), ("rows",), devices=jax.devices("cpu"))
    options = {"paths": (), "local_effects": "gradient"}
    expected = jaxpale.importance(of_flat, FLAT, categorical=4, **options)
    assert_same(jaxpale.importance(model, data, mesh=mesh, **options), expected)
    assert_same(jaxpale.importance(model, X, categorical=last, **options), expected)


@pytest.mark.parametrize("base", [2**24, 2**40])
def test_large_integers_reach_the_model_exactly(base, engine):
    X = {"id": base + 1 + IDS.astype(np.int64), "x": FLAT[:, 0]}
    result = jaxpale.importance(lambda b: (b["id"] % 2) * b["x"], X, paths=(), features="id")
    expected = jaxpale.importance(
        lambda X: ((X[:, 4] + 1) % 2) * X[:, 0], FLAT, paths=(), features=4
    )
    assert_same(result, expected)
    assert result.backend == ("jax" if base == 2**24 else "host")


def test_an_arrays_name_stands_for_its_columns_and_gives_their_shape():
    X, model, *_ = STRUCTURES["dict"]
    result = jaxpale.importance(model, X, features="grid", bins={"grid": 5}, groups={"all": "grid"})
    assert result.features == ("grid[0,0]", "grid[0,1]", "grid[1,0]", "grid[1,1]")
    assert_array_equal(result.shaped("grid").total, result.total.reshape(2, 2))
    assert np.isnan(result.shaped("store").main)
    assert np.isfinite(jaxpale.interactions(model, X, pairs=[("store", "grid")]).pairs[4]).all()
    with pytest.raises(KeyError, match="Did you mean 'grid'"):
        result.shaped("gird")


def test_rows_in_a_tuple_are_still_a_table():
    assert_same(jaxpale.importance(curved, tuple(table())), jaxpale.importance(curved, table()))


def test_display_changes_grids_and_labels_and_no_importance():
    X, names = mixed_table(), np.array(["w", "x", "y", "z"])
    shown = pd.DataFrame(
        {"age": 40 + 10 * X[:, 0], "debt": -X[:, 1], "store": names[X[:, 2].astype(int)]}
    )
    plain = jaxpale.effects(curved, X, categorical=2)
    found = jaxpale.effects(curved, X, categorical="store", display=shown)
    assert found.features == ("age", "debt", "store")
    assert_same(found.importance, plain.importance, 0, 0)
    assert_allclose(found["age"].grid, 40 + 10 * plain[0].grid)
    assert_allclose(found["debt"].grid, -plain[1].grid)
    assert list(found["store"].grid) == list(names[plain[2].grid.astype(int)])
    data = jaxpale.prepare(X, categorical=2, display={"x0": shown.age, 2: list(shown.store)})
    traced = jax.jit(lambda data: jaxpale.interactions(curved, data, pairs=[(0, 2)]))(data)[0, 2]
    assert set(np.asarray(traced.grids[0])) <= set(shown.age)
    assert sorted(traced.grids[1]) == list(names)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ({"a": GRID, "b": IDS[1:]}, {}, r"same number of rows.*'b' has shape \(399,\)"),
        ({"a": GRID, "b": 3}, {}, r"'b' has shape \(\).*kwargs"),
        (FLAT, {"display": {"x0": FLAT[1:, 0]}}, r"display\['x0'\] has 399 rows"),
        (FLAT, {"display": {"x0": FLAT[::-1, 0]}}, "must rise or fall with 'x0'"),
        (FLAT, {"display": {"x0": np.ones(ROWS)}}, "must rise or fall"),
        (FLAT, {"display": {"age": FLAT[:, 0]}}, "display: there is no column 'age'"),
        (FLAT, {"display": pd.DataFrame({"age": FLAT[:, 0]})}, "display has the columns 'age'"),
        (FLAT, {"display": {4: FLAT[:, 0]}, "categorical": 4}, "several labels for the level"),
        (FLAT, {"display": {4: np.array(list("abcd"))[IDS]}}, "labels for 'x4'.*categorical"),
        (FLAT, {"groups": {"g": ["x9"]}}, r"groups\['g'\]: there is no column 'x9'"),
        (FLAT, {"groups": {"g": [0, 1]}, "features": [0]}, "'x1', which features leaves out"),
        (FLAT, {"groups": {"g": []}}, "is empty"),
        (FLAT, {"kwargs": ["train"]}, "kwargs is a list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(X, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpale.importance(never, X, **options)


def logits(X):
    return X[:, :3] * np.float32([1, 2, 3]) + X[:, :1]


@pytest.mark.parametrize("backend", ["jax", "host"])
def test_outputs_and_links(backend):
    def mains(model, **options):
        return jaxpale.importance(model, table(), paths=(), backend=backend, **options)

    softmax = mains(lambda X: jax.nn.softmax(logits(X)))
    named = mains(
        lambda X: {"aux": X, "logits": logits(X)},
        output="logits",
        link="softmax",
        output_names=list("abc"),
    )
    assert named.outputs == ("a", "b", "c")
    assert_same(named.main, softmax.main)
    assert_same(mains(lambda X: (X, logits(X)), output=1, link="softmax").main, softmax.main)
    picked = mains(logits, output=[2, 0], link="softmax")  # columns come after the link
    assert picked.outputs == ("y2", "y0")
    assert_same(picked.main, softmax.main[:, np.array([2, 0])])
    assert_same(
        mains(logits, output=lambda y: y[:, 1], link="sigmoid"),
        mains(lambda X: jax.nn.sigmoid(logits(X)[:, 1])),
    )
    assert_same(
        mains(lambda X: logits(X) + X[:, 1:2] ** 2, link="centered"), mains(logits, link="centered")
    )


def test_picking_outputs_spares_the_path_stage(monkeypatch):
    widths, estimate = [], first_order.estimate
    monkeypatch.setattr(
        first_order, "estimate", lambda e, *rest: widths.append(len(e.values)) or estimate(e, *rest)
    )
    jaxpale.importance(lambda X: X @ jnp.ones((3, 1000)), table(), output=[1, 5, 999])
    assert set(widths) == {3}


class NeedsTrain(linen.Module):
    @linen.compact
    def __call__(self, X, *, train):
        return linen.Dropout(0.5, deterministic=not train)(X)[:, 0]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            lambda X: {"a": X, "b": 1},
            {},
            r"holds 'a' \(shape \(\d+, 3\)\), 'b' \(int\).*output='a'",
        ),
        (lambda X: (X, X), {}, "tuple.*output=0"),
        (lambda X: {"a": X}, {"output": "b"}, "output='b' is unknown.*'a'"),
        (logits, {"output": 3}, "output=3 is unknown.*3 column"),
        (logits, {"output": []}, "output is empty"),
        (logits, {"output_names": ["a"]}, "output_names has 1 names, but 3"),
        (curved, {"link": "softmax"}, "needs several outputs"),
        (NeedsTrain(), {"params": {}}, r"kwargs=\{'train': False\}"),
        (lambda X, deterministic: X, {}, r"kwargs=\{'deterministic': True\}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_usual_slips(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpale.importance(model, table(), **options)


def test_kwargs_are_not_traced():
    result = jax.jit(
        lambda X: jaxpale.importance(NeedsTrain(), X, params={}, kwargs={"train": False}, paths=())
    )(table())
    assert_allclose(result.main, [table()[:, 0].std(), 0, 0], rtol=1e-5)


def test_overall_and_groups_of_a_linear_model():
    X, beta = table().astype(float), np.array([[1.0, 2.0], [-1.0, 0.0], [0.0, 1.0]])
    result = jaxpale.importance(
        lambda X: X @ beta, X, groups={"both": [0, 1], "one": 0}, bootstrap=400
    )
    size = np.linalg.norm(beta, axis=1)
    assert_allclose(result.overall.total, size * X.std(0), rtol=1e-5)
    assert_allclose(result.overall.variance.main, size**2 * X.var(0), rtol=1e-5)
    assert_allclose(result.groups["both"], (X[:, :2] @ beta[:2]).std(0), rtol=1e-5)

    def error_of_deviation(x):
        return ((x - x.mean(0)) ** 2).std(0) / x.std(0) / 2 / ROWS**0.5

    assert_allclose(result.overall.stderr.main, size * error_of_deviation(X), rtol=0.12)
    assert_allclose(
        result.groups_stderr["both"], error_of_deviation(X[:, :2] @ beta[:2]), rtol=0.12
    )
    assert_allclose(result.groups_stderr["one"], result.stderr.main[0], rtol=1e-3)
    assert result.to_dict()["group/both/y1"] == result.groups["both"][1]
    assert [line.split()[:2] for line in str(result).splitlines()[2:4]] == [
        ["overall", "x0"],
        ["overall", "x1"],
    ]


def test_the_baselines_move_a_group_as_one():
    X = np.random.default_rng(0).normal(size=(2_000, 3))
    X[:, 1] = X[:, 0]
    groups, model = {"twins": [0, 1], "last": [2]}, lambda X: X[:, 0] - X[:, 1] + X[:, 2]
    shapley = baselines.shapley(model, X, groups=groups)
    assert shapley.features == ("twins", "last")
    assert_allclose(shapley.values, [0, 1], atol=0.04)
    assert_allclose(
        baselines.permutation(model, X, X[:, 2], groups=groups).values, [0, 2**0.5], atol=0.05
    )
    with pytest.raises(ValueError, match="groups has 'x0' 2 times"):
        baselines.shapley(model, X, groups={"a": [0, 1], "b": [0]})


@pytest.mark.parametrize("how", ["jax", "host", "pickled", "under jit"])
def test_a_model_gets_the_keys_in_the_order_given(how):
    batch = {"z": {"q": FLAT[:, 0], "p": FLAT[:, 1]}, "a": {"p": FLAT[:, 2], "q": FLAT[:, 3]}}

    def model(batch):
        columns = [column for inner in batch.values() for column in inner.values()]
        return sum(slope * column for slope, column in enumerate(columns))

    def explain(data, **options):
        return jaxpale.importance(model, data, paths=(), **options)

    if how == "pickled":
        result = explain(pickle.loads(pickle.dumps(jaxpale.prepare(batch))))
    elif how == "under jit":
        result = jax.jit(explain)(jaxpale.prepare(batch))
    else:
        result = explain(batch, backend=how)
    assert result.features == ("a.p", "a.q", "z.p", "z.q")
    assert_allclose(result.main, (np.arange(4) * FLAT[:, :4].std(0))[[2, 3, 1, 0]], atol=1e-4)


def test_a_network_that_goes_by_the_order_of_keys_gets_a_warning():
    batch, slopes = {"z": FLAT[:, 0], "a": FLAT[:, 1]}, jnp.array([1.0, 0.0])

    def stacked(slopes, batch):
        return slopes @ jnp.stack(list(batch.values()))

    def summed(slopes, batch):
        return slopes[0] * sum(batch.values())

    with pytest.warns(jaxpale.AccuracyWarning, match="sorts the keys"):
        result = jaxpale.importance(stacked, batch, params=slopes, paths=())
    assert_allclose(result.main, [0, FLAT[:, 0].std()], atol=1e-4)
    result = jaxpale.importance(summed, batch, params=slopes, paths=())
    assert_allclose(result.main, FLAT[:, [1, 0]].std(0), atol=1e-4)


@pytest.mark.parametrize("output", ["typo", [0, 0], slice(2)])
def test_a_bad_output_is_named_for_a_model_that_also_takes_one_row(output):
    with pytest.raises(ValueError, match="output"):
        jaxpale.importance(lambda X: 2 * X, FLAT, output=output)
