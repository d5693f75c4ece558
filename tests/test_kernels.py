"""The sorting kernels against NumPy, and the accelerator's branches on this device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxpale._ale.arrays import fraction_of
from numpy.testing import assert_array_equal
from support import ROWS, assert_same, curved, mixed_table, table

import jaxpale
from jaxpale import _tuning
from jaxpale._ale import sorting


def take_branch(monkeypatch, name):
    monkeypatch.setattr(sorting, "by_platform", lambda *args, **branches: branches[name](*args))


@pytest.fixture(params=["cpu", "other"])
def branch(request, monkeypatch):
    take_branch(monkeypatch, request.param)


@pytest.mark.parametrize(
    ("dtype", "size"), [("float32", 5000), ("float64", 300), ("int32", 300), ("uint8", 300)]
)
@pytest.mark.core
def test_sort_is_stable(branch, dtype, size, x64):
    random = np.random.default_rng(0)
    values = np.round(random.normal(size=size) * 50, 1)
    values = (abs(values) if dtype == "uint8" else values).astype(dtype)
    if values.dtype.kind == "f":
        values[:7] = np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 0.0
    items = random.permutation(size).astype(np.int32)
    found = jax.jit(lambda *args: sorting.sort(*args))(items, values)
    assert_array_equal(found, items[np.argsort(values[items], kind="stable")])


@pytest.mark.core
def test_group_and_split_are_stable(branch):
    random = np.random.default_rng(0)
    lists = np.stack([random.permutation(200) for _ in range(3)]).astype(np.int32)
    key, side = random.choice([0, 1, 3, 6], 200).astype(np.int32), random.integers(0, 2, 200)

    def by(key):
        return np.take_along_axis(lists, np.argsort(key[lists], kind="stable"), axis=1)

    def starts(key):
        return np.searchsorted(np.sort(key), key).astype(np.int32)

    @jax.jit
    def both(lists, key, old_start, part):
        grouped = sorting.group(lists, key, sorting.first_slots(key, 7))
        return grouped, sorting.split(grouped, old_start, part, sorting.first_slots(part, 14))

    grouped, parted = both(lists, key, np.sort(starts(key)), (2 * key + side).astype(np.int32))
    assert_array_equal(grouped, by(key))
    assert_array_equal(parted, by(2 * key + side))


@pytest.mark.core
def test_the_scalar_loop_compiles_to_one_kernel():
    """If XLA stops doing this, results stay right but the tree is thirty times slower."""
    with jax.default_device(jax.devices("cpu")[0]):
        items = jnp.arange(5000, dtype=jnp.int32)
        compiled = jax.jit(sorting.group).lower(items[None], items, items).compile()
    assert "xla_cpu_small_call" in compiled.as_text()


def test_slab_cuts_do_not_overflow():
    size, top, bottom = 2**31 - 1, 65_535, 65_536
    assert tuple(map(int, fraction_of(*jnp.array([size, top, bottom])))) == divmod(
        size * top, bottom
    )


def test_the_accelerators_branches_give_the_same_results(monkeypatch):
    weight = np.arange(ROWS) % 3

    def run():
        return (
            jaxpale.importance(
                curved, mixed_table(), categorical=[2], features=[1, 2], sample_weight=weight
            ),
            jaxpale.interactions(curved, table()),
        )

    expected = run()
    take_branch(monkeypatch, "other")
    # Being vectorised is part of a stage's identity, so nothing compiled above is reused.
    monkeypatch.setattr(_tuning, "CPU", _tuning.ACCELERATOR)
    assert_same(run(), expected)


def test_blocks_and_threads_give_the_same_results(monkeypatch):
    X = np.column_stack([table(), table(1)[:, :2]])
    expected = jaxpale.importance(curved, X, paths=())
    monkeypatch.setattr(_tuning, "CPU", _tuning.CPU._replace(threads=2))
    monkeypatch.setattr(_tuning.Tuning, "block_size", lambda *_: 2)
    assert_same(jaxpale.importance(curved, X, paths=()), expected)

    def total(scale):
        return jaxpale.importance(lambda X: scale * curved(X), X, paths=()).main.sum()

    assert_same(jax.jit(jax.value_and_grad(total))(1.0), [expected.main.sum()] * 2)
