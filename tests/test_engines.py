"""The engines agree, an eager call on a CPU compiles the model alone, and the layers hold."""

import ast
import gc
import graphlib
import os
import subprocess
import sys
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    ROOT,
    ROWS,
    Counted,
    Network,
    assert_same,
    compilations,
    compiled,
    curved,
    mixed_table,
    table,
)

import jaxpale
from jaxpale import _paths
from jaxpale._ale.variances import Steps
from jaxpale._engine import jax_engine, progress
from jaxpale._engine.devices import ACCELERATOR
from jaxpale._models import backends
from jaxpale._models import compiled as compiled_model
from jaxpale._paths import connected
from jaxpale._paths.rules import PathRule

# Each imports only from those before it.
LAYERS = (
    "_checks _engine _ale _plans _data _models _paths _regions _results _options _run _loss "
    "_rows plot _explain _api baselines"
)


def two_outputs(X):
    return jnp.stack([curved(jnp.nan_to_num(X)), jnp.sin(X[:, 0]) * X[:, 2]], axis=1)


def assert_same_kinds(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert (type(a), a.dtype, a.shape) == (type(b), b.dtype, b.shape)


@pytest.mark.slow
@pytest.mark.parametrize(
    "weight", [None, np.random.default_rng(0).lognormal(size=ROWS)], ids=["", "weights"]
)
def test_both_engines_give_the_same_results(weight):
    X, options = mixed_table(), {"categorical": [2], "sample_weight": weight}
    X[::9, 1] = np.nan
    asked = {"bootstrap": 8, "groups": {"g": [0, 2]}, "center": "mean"}
    data = jaxpale.prepare(X, **options)
    for explain, more in (jaxpale.effects, asked), (jaxpale.interactions, {}):
        on_numpy = explain(two_outputs, X, **options, **more)
        on_xla = compiled(explain, two_outputs, data, **more)
        assert_same(explain(two_outputs, data, **more), on_numpy, 0, 0)
        assert_same(on_numpy, on_xla, atol=1e-4)
        assert_same_kinds(on_numpy, on_xla)


def test_both_engines_agree_in_gradient_mode_and_on_a_wide_table():
    X = np.random.default_rng(0).normal(size=(600, 40)).astype(np.float32)
    options = {"local_effects": "gradient"}

    def model(X):
        return jnp.sin(X[:, 0]) * X[:, 37] + X[:, 1] * X[:, 0]

    on_xla = compiled(jaxpale.importance, model, X, features=[0, 1], **options)
    assert_same(jaxpale.importance(model, X, features=[0, 1], **options), on_xla)


@pytest.mark.usefixtures("x64")
def test_a_shortlist_goes_by_neither_the_engine_nor_the_other_features(monkeypatch):
    """XLA pads a feature of few values to the size of the others, and NumPy does not."""
    random = np.random.default_rng(0)
    X, weights = random.normal(size=(600, 12)), random.normal(size=(12, 16)) / 3
    X[:, 0], X[:, 1], X[:, 2] = X[:, 0].round(), X[:, 1].argsort() % 3, X[:, 2].argsort() % 7
    monkeypatch.setattr(connected, "MOST_CANDIDATES", 3)

    def model(X):
        return jnp.tanh(X @ weights).sum(1)

    def totals(X, **options):
        return jaxpale.importance(model, X, paths="connected", **options).connected[:2]

    padded = compiled(totals, X, features=[0, 1, 2], categorical=[1, 2])
    assert_allclose(totals(X, features=[0, 1], categorical=[1, 2]), padded, rtol=1e-10)


@pytest.mark.slow
def test_an_eager_call_compiles_the_model_alone_and_once():
    model, X = Network(), np.column_stack([table()[:, :2], mixed_table()[:, 2]])
    jax.clear_caches()
    with compilations() as programs:
        jaxpale.importance(model, X, categorical=[2])
    assert len(programs) == 1
    long = np.random.default_rng(0).normal(size=(400_000, 3))
    with compilations() as programs:
        print(jaxpale.importance(model, X[:-1], features=[1], sample_weight=np.arange(ROWS - 1)))
        print(jaxpale.importance(model, jaxpale.prepare(X)), jaxpale.effects(model, X[:77]))
        print(jaxpale.interactions(model, X), jaxpale.regions(model, X))
        print(jaxpale.importance(model, long, paths="guided"))
    assert programs == []


def test_a_bootstrap_compiles_its_draws_alone_and_for_many_lengths():
    def explain(rows):
        with compilations() as programs:
            jaxpale.importance(curved, table()[:rows], bootstrap=7, backend="host")
        return programs

    assert len(explain(ROWS)) <= 3
    assert explain(ROWS - 1) == []


def test_many_batches_change_no_result_on_numpy(monkeypatch):
    X = mixed_table()
    X[:, 1] = X[:, 1].round()  # whose rows mostly lie on an edge

    def explain():
        return [
            function(two_outputs, X, categorical=[2], batch_size=16)
            for function in (jaxpale.effects, jaxpale.interactions)
        ]

    expected = explain()
    monkeypatch.setattr(backends, "_host_batch_size", lambda _: 150)
    monkeypatch.setattr(compiled_model, "BUFFER_CELLS", 3 * 16 * 3)
    assert_same(explain(), expected)


def test_a_call_changes_no_setting_and_writes_no_file(tmp_path):
    code = (
        "import jax, jaxpale, numpy as np; before = dict(jax.config.values);"
        "jaxpale.importance(lambda X: X[:, 0] * X[:, 1], np.eye(9));"
        "assert jax.config.values == before"
    )
    places = dict.fromkeys(["HOME", "TMPDIR", "XDG_CACHE_HOME"], str(tmp_path))
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | places, check=True)
    assert list(tmp_path.iterdir()) == []


def test_rows_at_their_own_values_are_predicted_once():
    X = np.random.default_rng(0).integers(5, size=(5_000, 6)).astype(np.float32)
    model = Counted(curved)
    result = jaxpale.importance(model, X, paths=(), backend="host")
    assert model.rows < 1.25 * X.size
    assert_same(result.main, jaxpale.importance(curved, jaxpale.prepare(X), paths=()).main)


class Extreme(PathRule):
    """A toy: two paths, a standard deviation above and below the mean in every bin."""

    name = "custom"

    def steps(self, local, feature, fixed):
        xp = local.variance.__array_namespace__()
        deviation = xp.stack([local.variance**0.5, -(local.variance**0.5)], axis=-2)
        return Steps(deviation, xp.full(2, 0.5), 0 * local.variance)


def test_a_path_rule_is_one_class_and_one_line(monkeypatch, engine):
    monkeypatch.setattr(_paths, "RULES", [Extreme()])
    X = np.column_stack([np.repeat(np.arange(4.0), 100), np.tile([-1.0, 1.0], 200)])
    effects = jaxpale.effects(lambda X: X[:, 0] * X[:, 1], X, paths="custom", bootstrap=5)
    # The paths are ±x0, pinned at 1 or 2.
    assert_allclose(effects.importance.total[0], 1.5**0.5, rtol=1e-5)
    assert effects.importance.stderr.total[0] > 0
    assert len(effects["x0"].paths("custom")) == 2


def test_the_mathematics_takes_only_operations_from_the_engine():
    taken = {
        (node.module, alias.name)
        for path in (ROOT / "jaxpale" / "_ale").glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and "_engine" in node.module
        for alias in node.names
    }
    taken -= {("jaxpale._engine.sorting", "shuffled")}  # a fixed order, and no operation
    assert {module for module, _ in taken} == {"jaxpale._engine.ops"}
    operations = {name for _, name in taken} - {"Array", "namespace", "pytree", "static"}
    assert len(operations) <= 10


def test_imports_go_one_way():
    layers, imports = LAYERS.split(), {}
    for path in (ROOT / "jaxpale").rglob("*.py"):
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        # A package is imported before its modules, so it may in turn import them.
        imports[own] = {
            name
            for name in names | {node.module for node in nodes}
            if name.startswith("jaxpale.") and not own.startswith(name)
        }
        for name in imports[own] if own != "jaxpale" else ():
            assert layers.index(name.split(".")[1]) <= layers.index(own.split(".")[1]), (own, name)
    graphlib.TopologicalSorter(imports).prepare()  # raises on a circle


def test_blocks_give_the_same_results(pretend):
    X = np.column_stack([table(), table(1)[:, :2]])
    expected = jaxpale.importance(curved, X, paths=())
    pretend(accelerators=range(4), sizes=ACCELERATOR._replace(budget=2**18))  # for three features
    assert_same(jaxpale.importance(curved, X, paths=()), expected)

    def total(scale):
        return jaxpale.importance(lambda X: scale * curved(X), X, paths=()).main.sum()

    assert_same(jax.jit(jax.value_and_grad(total))(1.0), [expected.main.sum()] * 2)


def test_a_wait_for_the_compiler_is_named(monkeypatch, capsys, xla):
    """The bar is redrawn while the working thread is busy, here until the word shows."""
    seen, on_mesh = [], jax_engine.on_mesh

    def slow(*args):
        for _ in range(200):
            seen.append(capsys.readouterr().err)
            if "compiling" in "".join(seen):
                break
            time.sleep(0.05)
        return on_mesh(*args)

    monkeypatch.setattr(jax_engine, "on_mesh", slow)
    monkeypatch.setattr(
        sys,
        "stderr",
        type(
            "Tty",
            (),
            {"isatty": lambda _: True, "flush": lambda _: None, "write": staticmethod(seen.append)},
        )(),
    )
    jaxpale.importance(curved, jaxpale.prepare(table()[:33]), paths=())
    assert "compiling" in "".join(seen)
    assert progress.DELAY + progress.TICK < 1


def test_old_weights_are_not_kept_alive(engine):
    def explained():
        weights = jnp.arange(3.0) + 0.5
        jaxpale.importance(jax.jit(lambda X: jnp.tanh(X @ weights)), table(), paths=())
        return weakref.ref(weights)

    reference = explained()
    gc.collect()
    assert reference() is None
