"""The code that an accelerator runs, here on a CPU, and the bounds on its memory."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROWS, Counted, assert_same, curved, mixed_table, network, table, weights

import jaxpale
from bench import gpu_compile
from jaxpale._ale.local_effects import PROBED_ROWS
from jaxpale._engine import devices, jax_engine
from jaxpale._engine.devices import ACCELERATOR
from jaxpale._models.program import _inner_equations, _is_jaxpr, _opened


@pytest.fixture
def as_accelerator(pretend):
    return lambda **sizes: pretend(accelerators=range(4), sizes=ACCELERATOR._replace(**sizes))


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, np.arange(ROWS) % 3], ids=["", "weights"])
def test_its_kernels_give_the_same_results(as_accelerator, weight):
    def run():
        options = {"categorical": [2], "sample_weight": weight}
        effects = jaxpale.effects(curved, mixed_table(), **options)
        return (
            effects.importance,
            [(effects[name].values, effects[name].paths("quantile")) for name in effects],
            jaxpale.interactions(curved, mixed_table(), pairs=[(0, 1)], **options).second_order,
        )

    expected = run()
    as_accelerator()
    assert_same(run(), expected, atol=1e-4)


def test_a_table_on_the_device_stays_there(as_accelerator, monkeypatch):
    X, params = (
        jnp.asarray(np.tile(table(), (10, 1)) + np.linspace(0, 1, 4000, dtype="f4")[:, None]),
        weights(),
    )
    expected = jaxpale.importance(network, X, params=params)
    as_accelerator(budget=2**21)  # so that blocks are padded, too
    fetched, device_get = [], jax.device_get
    monkeypatch.setattr(
        jax, "device_get", lambda a: fetched.extend(jax.tree.leaves(a)) or device_get(a)
    )
    with jax.transfer_guard("disallow"):
        result = jaxpale.importance(network, X, params=params)
    assert 0 < max(np.size(array) for array in fetched) <= PROBED_ROWS
    assert_same(result, expected, rtol=1e-3)
    assert jaxpale.importance(lambda X: np.asarray(X)[:, 0], X, paths=()).backend == "host"
    with pytest.raises(ValueError, match="'x1' is infinite in 1 rows"):
        jaxpale.importance(network, X.at[3, 1].set(jnp.inf), params=params)


@pytest.mark.parametrize("count", [0, 1, 4])
def test_no_transfer_is_implicit(count):
    mesh = jax.make_mesh((count,), ("rows",), devices=jax.devices("cpu")[:count]) if count else None
    X, params = jnp.asarray(table()), weights()
    data, expected = jaxpale.prepare(X), jaxpale.importance(network, X, params=params, paths=())
    with jax.transfer_guard("disallow"):
        results = [
            jaxpale.effects(network, own, params=params, paths=(), mesh=mesh) for own in (X, data)
        ]
    for result in results:
        assert_same(result.importance, expected)


@pytest.mark.parametrize(
    "explain",
    [
        lambda: jaxpale.importance(curved, table(), paths=()),
        lambda: jaxpale.baselines.shapley(curved, table(), samples=2),
    ],
    ids=["importance", "shapley"],
)
def test_running_out_of_memory_halves_the_sizes(as_accelerator, monkeypatch, explain):
    expected, budgets, compiled = explain(), [], jax_engine.compiled

    def small_card(stage, *arrays):
        budgets.append(stage.platform.batch_cells)
        if stage.platform.batch_cells > limit:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return compiled(stage, *arrays)

    as_accelerator()
    monkeypatch.setattr(jax_engine, "compiled", small_card)
    limit = ACCELERATOR.batch_cells // 4
    assert_same(explain(), expected)
    assert list(dict.fromkeys(budgets)) == [4 * limit, 2 * limit, limit]
    limit = 0
    with pytest.raises(jax.errors.JaxRuntimeError, match="Explain a sample"):
        explain()


@pytest.mark.parametrize(("free", "halvings"), [(10**9, 3), (75 * 10**9, 0)])
def test_the_budget_is_a_third_of_the_free_memory(free, halvings):
    card = {"bytes_limit": 80 * 10**9, "bytes_in_use": 80 * 10**9 - free}
    sizes = devices.within_free_memory(ACCELERATOR, card)
    assert (sizes.budget, sizes.batch_cells) == (free // 3, ACCELERATOR.batch_cells >> halvings)


def accelerator_equations(rows, columns, outputs=1):
    """The default call's equations for an accelerator, traced from shapes alone."""
    with devices.pretending(accelerators=range(4)):
        top = _opened(gpu_compile.traced(rows, columns, outputs).jaxpr).eqns
    return [inner for eqn in top for inner in (eqn, *_inner_equations(eqn))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [(10_000, 2_000), (10_000, 5_000), (2_000_000, 30), (100_000, 100, 50)], ids=str
)
def test_no_stored_array_comes_near_the_budget(shape):
    """Indicators and comparisons are fused into sums, so only what these touch is stored."""
    stored = ("sort", "gather", "scatter", "cumsum", "dot_general", "while", "scan", "concatenate")
    equations = accelerator_equations(*shape)
    arrays = [
        v.aval
        for e in equations
        if e.primitive.name.startswith(stored)
        for v in (*e.invars, *e.outvars)
    ]
    assert 10**7 < max(a.size * a.dtype.itemsize for a in arrays) < 0.75e9
    assert len(equations) < 1.5 * len(accelerator_equations(20_000, 100))
    assert not any(
        e.params.get("unique_indices")
        for e in equations
        if e.primitive.name == "scatter" and e.invars[1].aval.size > 100
    )


def test_sizes_follow_the_platform_that_a_program_is_for():
    X = np.random.default_rng(0).normal(size=(20_000, 3))
    explain = jax.jit(lambda p, data: jaxpale.importance(network, data, params=p, paths=()))

    def batch(platform):
        exported = jax.export.export(explain, platforms=[platform])(
            weights(hidden=77), jaxpale.prepare(X)
        )
        return max(map(int, re.findall(r"tensor<(\d+)x77xf32>", exported.mlir_module())))

    assert batch("cpu") <= 2_000
    assert batch("cuda") == 2 * X.size


def test_the_batch_size_sees_rows_on_any_axis(engine):
    centres = jnp.ones((2_048, 3))
    model = Counted(lambda X: jnp.exp(-((centres @ X.T) ** 2)).sum(0))
    jaxpale.importance(model, table(), paths=(), backend="jax")
    assert model.rows >= 2 * table().size
    assert 100 < max(model.calls) <= 128


def test_a_custom_backward_pass_keeps_the_precision():
    @jax.custom_vjp
    def product(X, w):
        return X @ w

    product.defvjp(lambda X, w: (X @ w, (X, w)), lambda kept, g: (g @ kept[1].T, kept[0].T @ g))
    data, w = jaxpale.prepare(table()), jnp.ones((3, 2))

    def penalty(w, mode):
        return jaxpale.importance(
            lambda X: product(X, w), data, paths=(), local_effects=mode
        ).main.sum()

    for function, mode in (penalty, "gradient"), (jax.grad(penalty), "difference"):
        text = jax.jit(function, static_argnums=1).lower(w, mode).as_text()
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("HIGHEST" in line for line in products)
    assert_allclose(jax.grad(penalty)(w, "difference")[:, 0], table().std(0), rtol=1e-4)


def work_of(jaxpr, times=1):
    """Each primitive's name and first operand's shape, with how often its loops run it."""
    for equation in _opened(jaxpr).eqns:
        if equation.invars:
            yield equation.primitive.name, getattr(equation.invars[0].aval, "shape", ()), times
        values = [
            v for own in equation.params.values() for v in (own if type(own) is tuple else [own])
        ]
        inner = list(filter(_is_jaxpr, values))
        for own in inner[:1] if equation.params.get("branches_platforms") else inner:
            yield from work_of(own, times * equation.params.get("length", 1))


def test_guides_sort_and_factor_in_step_with_the_table():
    rows, columns, counts = 10_000, 2_000, {}
    with devices.pretending(accelerators=range(4)):
        for paths in (), "guided":
            work = list(work_of(gpu_compile.traced(rows, columns, paths=paths).jaxpr))
            counts[paths] = sum(
                times * np.prod(shape) for name, shape, times in work if name == "sort"
            )
    assert rows * columns <= counts[()] < counts["guided"] <= 10 * rows * columns
    assert not {name for name, _, _ in work} & {"lu", "cholesky", "qr", "eigh", "svd"}
    systems = [
        times * np.prod(shape[:-1]) for name, shape, times in work if name == "tridiagonal_solve"
    ]
    assert 2 * columns <= sum(systems) <= 12 * columns


CALLS = {
    "importance": lambda X: jaxpale.importance(curved, X, paths="guided").total,
    "effects": lambda X: (
        jaxpale.effects(curved, jaxpale.prepare(X), paths="guided").importance.total
    ),
    "interactions": lambda X: jaxpale.interactions(curved, X, pairs=[(0, 1)]).second_order,
    "regions": lambda X: jaxpale.regions(curved, X, features=[0])[0][0].main,
    "explain": lambda X: jaxpale.explain(curved, X, bootstrap=0, pairs=1).pairs.second_order,
    "group_importance": lambda X: jaxpale.group_importance(curved, X, journeys=256).total,
    "loss_importance": lambda X: (
        jaxpale.loss_importance(curved, X, table()[:, 0], journeys=256).increase
    ),
    "attribute": lambda X: jaxpale.attribute(curved, X, table()[:2], references=16).values,
}


@pytest.mark.parametrize("call", CALLS)
def test_each_call_runs_on_its_kernels_and_fetches_the_table_at_most_once(
    as_accelerator, monkeypatch, call
):
    X, expected = jnp.asarray(table()), CALLS[call](table())
    as_accelerator()
    fetched, device_get = [], jax.device_get
    monkeypatch.setattr(
        jax, "device_get", lambda a: fetched.extend(jax.tree.leaves(a)) or device_get(a)
    )
    assert_allclose(CALLS[call](X), expected, rtol=2e-3, atol=1e-4)
    assert sum(isinstance(own, jax.Array) and own.shape == X.shape for own in fetched) <= 1


def test_a_guided_gradient_on_its_kernels(as_accelerator):
    def total(scale):
        return jaxpale.importance(lambda X: scale * curved(X), table(), paths="guided").total.sum()

    expected = total(1.0)
    as_accelerator()
    assert_allclose(jax.jit(jax.grad(total))(1.0), expected, rtol=1e-3)
