"""The engines agree, and the first call compiles the model alone."""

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
    curved,
    mixed_table,
    table,
)

import jaxpale
from jaxpale._ale.estimate import Order
from jaxpale._data.prepare import as_prepared
from jaxpale._data.request import DataOptions
from jaxpale._engine import executors, memory, progress, tuning
from jaxpale._models import compiled_alone, host
from jaxpale._paths import connected, registry
from jaxpale._paths.rule import PathRule
from jaxpale._paths.tree import shortlist
from jaxpale._run import first_order

# Each imports only from those before it.
LAYERS = "_checks _engine _ale _data _models _paths _regions _results _run plot _api baselines"


def two_outputs(X):
    return jnp.stack([curved(jnp.nan_to_num(X)), jnp.sin(X[:, 0]) * X[:, 2]], axis=1)


def assert_same_kinds(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert (type(a), a.dtype, a.shape) == (type(b), b.dtype, b.shape)


@pytest.mark.parametrize(
    "weight", [None, np.random.default_rng(0).lognormal(size=ROWS)], ids=["", "weights"]
)
def test_both_engines_give_the_same_results(weight):
    X, options = mixed_table(), {"categorical": [2], "sample_weight": weight}
    X[::9, 1] = np.nan
    asked = {"bootstrap": 8, "groups": {"g": [0, 2]}, "center": "mean"}
    data = jaxpale.prepare(X, **options)
    for explain, more in (jaxpale.effects, asked), (jaxpale.interactions, {}):
        on_numpy, on_xla = (
            explain(two_outputs, X, **options, **more),
            explain(two_outputs, data, **more),
        )
        assert_same(on_numpy, on_xla, atol=1e-4)
        assert_same_kinds(on_numpy, on_xla)


def test_both_engines_agree_in_gradient_mode_and_on_a_wide_table():
    X = np.random.default_rng(0).normal(size=(600, 40)).astype(np.float32)
    options = {"local_effects": "gradient"}

    def model(X):
        return jnp.sin(X[:, 0]) * X[:, 37] + X[:, 1] * X[:, 0]

    on_xla = jaxpale.importance(model, jaxpale.prepare(X, features=[0, 1]), **options)
    assert_same(jaxpale.importance(model, X, features=[0, 1], **options), on_xla)


@pytest.mark.usefixtures("x64")
def test_a_shortlist_goes_by_neither_the_engine_nor_the_other_features(monkeypatch):
    """XLA pads a feature of few values to the size of the others, and NumPy does not."""
    random = np.random.default_rng(0)
    X, weights = random.normal(size=(600, 12)), random.normal(size=(12, 16)) / 3
    X[:, 0], X[:, 1], X[:, 2] = X[:, 0].round(), X[:, 1].argsort() % 3, X[:, 2].argsort() % 7
    monkeypatch.setattr(shortlist, "MOST", 3)

    def model(X):
        return jnp.tanh(X @ weights).sum(1)

    def totals(X, **options):
        return jaxpale.importance(model, X, paths="connected", **options).connected[:2]

    padded = totals(jaxpale.prepare(X, features=[0, 1, 2], categorical=[1, 2]))
    assert_allclose(totals(X, features=[0, 1], categorical=[1, 2]), padded, rtol=1e-10)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_tree_that_is_compiled_alone_gives_the_same_totals(monkeypatch, weighted):
    def explain(rows):
        weight = np.random.default_rng(0).lognormal(size=rows) if weighted else None
        options = {"paths": "connected", "bins": 20, "n_paths": 20, "sample_weight": weight}
        return jaxpale.importance(curved, table()[:rows], **options)

    expected = explain(ROWS)
    monkeypatch.setattr(connected, "WORTH_COMPILING", 0)
    assert_same(explain(ROWS), expected)
    with compilations() as compiled:
        explain(ROWS - 1)
    assert compiled == []


def test_a_small_call_compiles_the_model_alone_and_once():
    model, X = Network(), np.column_stack([table()[:, :2], mixed_table()[:, 2]])
    jax.clear_caches()
    with compilations() as compiled:
        jaxpale.importance(model, X, categorical=[2])
    assert compiled == ["jit(_predict_chunks)"]
    with compilations() as compiled:
        print(jaxpale.importance(model, X[:-1], features=[1], sample_weight=np.arange(ROWS - 1)))
        print(
            jaxpale.effects(model, X[:77]),
            jaxpale.interactions(model, X),
            jaxpale.regions(model, X),
        )
    assert compiled == []


def looped(X):
    return jax.lax.fori_loop(0, 3, lambda _, total: jnp.tanh(total + curved(X)), X[:, 0])


@pytest.mark.parametrize(
    ("model", "backend", "asks_first"),
    [(curved, "jax", True), (looped, "jax", False), (curved, "host", False)],
    ids=["quick", "of unknown effort", "host"],
)
def test_only_a_quick_model_gets_all_rows_before_any_summary(
    monkeypatch, model, backend, asks_first
):
    events = []

    def logged(name, function):
        return lambda *args: events.append(name) or function(*args)

    monkeypatch.setattr(tuning, "BLOCK_CELLS", 1)
    monkeypatch.setattr(tuning, "threads_to_predict", lambda: 1)
    monkeypatch.setattr(host.HostPredictor, "_predict", logged("ask", host.HostPredictor._predict))
    monkeypatch.setattr(first_order, "summarise", logged("summarise", first_order.summarise))
    monkeypatch.setattr(progress, "advance", logged("count", progress.advance))
    jaxpale.importance(model, table(), backend=backend)
    assert events.count("summarise") == 3
    assert ("ask" not in events[events.index("summarise") :]) == asks_first
    # The progress bar counts rows that have been predicted, and not those only asked for.
    assert ("ask" not in events[events.index("count") :]) == asks_first


@pytest.mark.parametrize("quick", [False, True])
def test_threads_and_many_batches_change_no_result_on_numpy(monkeypatch, quick):
    X = mixed_table()
    X[:, 1] = X[:, 1].round()  # whose rows mostly lie on an edge

    def explain():
        return [
            function(two_outputs, X, categorical=[2], batch_size=16)
            for function in (jaxpale.effects, jaxpale.interactions)
        ]

    expected = explain()
    monkeypatch.setattr(tuning, "is_quick", lambda *_: quick)
    monkeypatch.setattr(tuning, "LONG_ARRAYS", 0)
    monkeypatch.setattr(tuning, "host_batch_size", lambda _: 150)
    monkeypatch.setattr(compiled_alone, "MOST_CHUNKS", 3)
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


class Reversed(PathRule):
    """A toy: quantile paths from the top down, which have the same total."""

    name = "custom"

    @staticmethod
    def order(effects, evidence):
        unsorted = effects.values.__array_namespace__().argsort(-effects.values)
        return Order(effects.members.grouped(unsorted))


def test_a_path_rule_is_one_class_and_one_line(monkeypatch, engine):
    monkeypatch.setattr(registry, "RULES", [*registry.RULES, Reversed()])
    result = jaxpale.importance(curved, table(), paths=["quantile", "custom"])
    assert_allclose(result.custom, result.quantile, rtol=1e-5)
    assert (result.custom > 1.05 * result.main).all()


def test_imports_go_one_way():
    layers, imports = LAYERS.split(), {}
    for path in (ROOT / "jaxpale").rglob("*.py"):
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        imports[own] = {
            name for name in names | {n.module for n in nodes} if name.startswith("jaxpale.")
        }
        if own != "jaxpale.__init__":
            for name in imports[own]:
                assert layers.index(name.split(".")[1]) <= layers.index(own.split(".")[1]), (
                    own,
                    name,
                )
    graphlib.TopologicalSorter(imports).prepare()  # raises on a circle


def test_blocks_and_threads_give_the_same_results(monkeypatch, xla):
    X = np.column_stack([table(), table(1)[:, :2]])
    expected = jaxpale.importance(curved, X, paths=())
    monkeypatch.setattr(tuning, "CPU", tuning.CPU._replace(threads=2))
    monkeypatch.setattr(tuning.Tuning, "block_size", lambda *_: 2)
    assert_same(jaxpale.importance(curved, X, paths=()), expected)

    def total(scale):
        return jaxpale.importance(lambda X: scale * curved(X), X, paths=()).main.sum()

    assert_same(jax.jit(jax.value_and_grad(total))(1.0), [expected.main.sum()] * 2)


def test_a_wait_for_the_compiler_is_named(monkeypatch, capsys):
    """The bar is redrawn while the working thread is busy, here until the word shows."""
    seen, on_mesh = [], executors.on_mesh

    def slow(*args):
        for _ in range(200):
            seen.append(capsys.readouterr().err)
            if "compiling" in "".join(seen):
                break
            time.sleep(0.05)
        return on_mesh(*args)

    monkeypatch.setattr(executors, "on_mesh", slow)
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


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU shares NumPy's memory")
def test_a_long_table_is_not_held_twice():
    data = as_prepared(np.random.default_rng(0).normal(size=(40_000, 3)), DataOptions())
    for array in data.bins.bin, data.bins.position, data.partners.order, data.partners.rank:
        assert jax.device_put(array).unsafe_buffer_pointer() == array.ctypes.data


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU's arrays are in the heap")
def test_freed_memory_is_released_for_large_arrays_alone(monkeypatch):
    data, releases = jaxpale.prepare(table()), []
    release = memory.release_freed
    monkeypatch.setattr(memory, "release_freed", lambda: releases.append(release()))
    small = jaxpale.importance(curved, data, paths=())
    assert not releases
    monkeypatch.setattr(memory, "LARGE", 0)
    assert_same(jaxpale.importance(curved, data, paths=()), small)
    assert releases
