"""One contract for each kernel's bodies: NumPy's, XLA's on a CPU, and an accelerator's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, compiled, curved, mixed_table

import jaxpale
from jaxpale._ale import mean_and_deviation, norm
from jaxpale._ale.slabs import fraction_of
from jaxpale._engine import devices, ops, sorting

pytestmark = [pytest.mark.core, pytest.mark.usefixtures("strict")]


@pytest.fixture(params=["numpy", "cpu", "accelerator"])
def run(request):
    def call(function, *args):
        if request.param == "numpy":
            return function(*args)
        with devices.tracing_for(devices.CPU if request.param == "cpu" else devices.ACCELERATOR):
            return jax.jit(lambda *args: function(*args))(*args)

    return call


@pytest.mark.parametrize(
    ("dtype", "size"), [("float32", 5000), ("float64", 300), ("int32", 300), ("uint8", 300)]
)
@pytest.mark.parametrize("with_nan", [False, True])
def test_sort_is_stable(run, dtype, size, with_nan, x64):
    random = np.random.default_rng(0)
    values = np.round(random.normal(size=size) * 50, 1)
    values = (abs(values) if dtype == "uint8" else values).astype(dtype)
    if values.dtype.kind == "f":
        values[:5] = np.inf, -np.inf, 0.0, -0.0, 0.0
        values[5 : 5 + 3 * with_nan] = (np.nan, -np.nan, np.nan)[: 3 * with_nan]
    items = random.permutation(size).astype(np.int32)
    assert_array_equal(
        run(sorting.sort_by, items, values), items[np.argsort(values[items], stable=True)]
    )


@pytest.mark.parametrize("last", [3, -0.0, 255, 256, 65_535, 65_536, 65_538, -1, 2.5, np.nan, 1e30])
def test_numpy_sorts_whole_numbers_as_codes_only_if_all_are(last):
    values = np.r_[np.random.default_rng(0).integers(5, size=50), last]
    assert_array_equal(sorting.sort_by(np.arange(51), values), np.argsort(values, stable=True))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("groups", [7, 2**20], ids=["few", "too many for one key"])
def test_groups_are_sorted_stably(run, dtype, groups, x64):
    random = np.random.default_rng(0)
    values = random.choice([-np.inf, -1e30, -0.1, -0.0, 0.0, 0.1, 3, np.inf], 3000).astype(dtype)
    key = random.choice([0, 1, groups // 2, groups - 1], 3000).astype(np.int32)
    found = run(lambda *args: sorting.sort_in_groups(*args, groups), values, key)
    assert_array_equal(found, np.lexsort((values, key)))


@pytest.mark.parametrize("chosen", [[], [1, 4], [0, 1, 2, 3, 4]])
def test_only_the_chosen_entries_are_replaced(run, chosen):
    def negated(entries, mask):
        return ops.replace_where(entries, mask, lambda index: -entries[index], 2**21)

    entries, mask = np.arange(1, 16, dtype=np.int32).reshape(5, 3), np.isin(np.arange(5), chosen)
    assert_array_equal(run(negated, entries, mask), np.where(mask[:, None], -entries, entries))


def test_grouping_is_stable(run):
    random = np.random.default_rng(0)
    items, key = random.permutation(200).astype("i4"), random.choice([0, 1, 3, 6], 200).astype("i4")
    found = run(lambda *args: sorting.group_by(*args, 6), items, key)
    assert_array_equal(found, items[np.argsort(key[items], stable=True)])


@pytest.mark.parametrize("groups", [5, 3000])
@pytest.mark.parametrize("replicates", [None, (), (3,)], ids=str)
def test_sums_by_group_leave_out_the_last(run, groups, replicates):
    random = np.random.default_rng(0)
    group, values = (
        random.integers(groups + 1, size=900).astype("i4"),
        random.random((2, 900), "f4"),
    )
    weight = None if replicates is None else random.random((*replicates, 900), "f4")
    terms = values if weight is None else np.einsum("ci,...i->c...i", values, weight)
    expected = terms @ (group[:, None] == np.arange(groups))
    values[:, group == groups] = np.nan
    found = run(lambda *args: ops.sum_by(args[0], groups, *args[1:]), group, values, weight)
    assert_allclose(found, expected, rtol=1e-5)


def test_moments_of_many_rows_keep_their_precision(run):
    values = np.random.default_rng(0).integers(3, size=(2, 100_000)).astype("f4") * 0.37 + 5
    weight = np.r_[0, np.ones(99_999)].astype("f4")
    values[:, 0] = np.nan
    mean, deviation = run(mean_and_deviation, values, weight)
    assert_allclose(mean, values[:, 1:].mean(1, float), rtol=2e-6)
    assert_allclose(deviation, values[:, 1:].std(1, float), rtol=1e-6)


def test_slab_cuts_do_not_overflow(run):
    size, top, bottom = 2**31 - 1, 65_535, 65_536
    parts = run(fraction_of, *np.array([[size], [top], [bottom]], np.int32))
    assert tuple(int(part[0]) for part in parts) == divmod(size * top, bottom)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_norm_stays_in_range(run, unit):
    assert_allclose(
        run(norm, np.float32([[3, 4], [0, 0]]) * np.float32(unit)),
        [5 * unit, 0],
        rtol=1e-6,
    )


@pytest.mark.slow
def test_a_whole_call_runs_where_promotion_is_forbidden():
    X, options = mixed_table(), {"categorical": [2], "sample_weight": np.arange(400) % 3}
    expected, data = (
        jaxpale.effects(curved, X, bootstrap=3, **options),
        jaxpale.prepare(X, **options),
    )
    assert_same(compiled(jaxpale.effects, curved, data, bootstrap=3), expected, atol=1e-4)
    traced = jax.jit(lambda data: jaxpale.effects(curved, data, bootstrap=3))(data)
    assert_same(traced.importance, expected.importance, atol=1e-4)
