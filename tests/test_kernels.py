"""One contract for each kernel's bodies: NumPy's, XLA's on a CPU, and an accelerator's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, curved, mixed_table

import jaxpale
from jaxpale._ale.moments import weighted_moments
from jaxpale._engine import arrays, control, sorting, tuning

pytestmark = [pytest.mark.core, pytest.mark.usefixtures("strict")]


@pytest.fixture(params=["numpy", "cpu", "accelerator"])
def run(request):
    def call(function, *args):
        if request.param == "numpy":
            return function(*args)
        with tuning.using(tuning.CPU if request.param == "cpu" else tuning.ACCELERATOR):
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
        run(sorting.sort, items, values), items[np.argsort(values[items], stable=True)]
    )


@pytest.mark.parametrize("last", [3, -0.0, 255, 256, 65_535, 65_536, 65_538, -1, 2.5, np.nan, 1e30])
def test_numpy_sorts_whole_numbers_as_codes_only_if_all_are(last):
    values = np.r_[np.random.default_rng(0).integers(5, size=50), last]
    assert_array_equal(sorting.stable_order(values), np.argsort(values, stable=True))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("groups", [7, 2**20], ids=["few", "too many for one key"])
def test_groups_are_sorted_stably(run, dtype, groups, x64):
    random = np.random.default_rng(0)
    values = random.choice([-np.inf, -1e30, -0.1, -0.0, 0.0, 0.1, 3, np.inf], 3000).astype(dtype)
    key = random.choice([0, 1, groups // 2, groups - 1], 3000).astype(np.int32)
    first = np.r_[0, np.bincount(key).cumsum()].astype(np.int32)
    assert_array_equal(run(sorting.sort_in_groups, values, key, first), np.lexsort((values, key)))


def test_rows_are_sorted_stably(run):
    values = np.random.default_rng(0).integers(9, size=(7, 30)).astype(np.float32)
    assert_array_equal(run(sorting.sort_rows, values), np.argsort(values, axis=1, stable=True))


def test_the_interval_of_a_value_is_the_last_that_it_reaches(run):
    random = np.random.default_rng(0)
    starts = np.sort(random.integers(20, size=(3, 16))).astype(np.float32)
    values = starts[:, :1] + random.integers(25, size=(3, 40)).astype(np.float32)
    expected = [np.searchsorted(*both, "right") - 1 for both in zip(starts, values, strict=True)]
    assert_array_equal(run(arrays.interval_of, starts, values), expected)


@pytest.mark.parametrize("chosen", [[], [1, 4], [0, 1, 2, 3, 4]])
def test_only_the_chosen_entries_are_replaced(run, chosen):
    def negated(entries, mask):
        return control.replaced(entries, mask, lambda index: -arrays.take(entries, index))

    entries, mask = np.arange(1, 16, dtype=np.int32).reshape(5, 3), np.isin(np.arange(5), chosen)
    assert_array_equal(run(negated, entries, mask), np.where(mask[:, None], -entries, entries))


def lists_and_keys():
    random = np.random.default_rng(0)
    lists = np.stack([random.permutation(200) for _ in range(3)]).astype(np.int32)
    return lists, random.choice([0, 1, 3, 6], 200).astype(np.int32), random.integers(0, 2, 200)


def grouped(lists, key):
    return np.take_along_axis(lists, np.argsort(key[lists], stable=True), axis=1)


def test_group_is_stable(run):
    lists, key, _ = lists_and_keys()
    result = run(
        lambda lists, key: sorting.group(lists, key, sorting.first_slots(key, 7)), lists, key
    )
    assert_array_equal(result, grouped(lists, key))


@pytest.mark.parametrize("sizes", [tuning.CPU, tuning.ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("items", [199, 200])
def test_split_is_stable(sizes, items):
    lists, key, side = lists_and_keys()
    lists, key, side = lists[lists < items].reshape(3, -1), key[:items], side[:items]
    side[key == 1], side[key == 3] = 0, 1  # runs with an empty side
    part = 2 * key + side
    starts = [np.searchsorted(np.sort(own), np.sort(own)).astype("i4") for own in (key, part)]
    expected = grouped(lists, part)
    with tuning.using(sizes):
        split = jax.jit(lambda *args: sorting.split(*args))
        assert_array_equal(split(grouped(lists, key), expected[0], *starts), expected)


@pytest.mark.parametrize("groups", [5, 3000])
def test_sums_by_group_leave_out_the_last(run, groups):
    random = np.random.default_rng(0)
    group, values = (
        random.integers(groups + 1, size=900).astype("i4"),
        random.random((900, 2), "f4"),
    )
    values[group == groups] = np.nan
    expected = [values[group == own].sum(0) for own in range(groups)]
    assert_allclose(
        run(lambda *args: arrays.sum_by(*args, groups), group, values), expected, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("shape", "axis"), [((70_001,), 0), ((99, 30), 0), ((4_095, 3), 0), ((2, 5, 300), 2), ((9,), 0)]
)
@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_running_sums_start_from_zero(run, shape, axis, dtype):
    steps = np.random.default_rng(0).integers(-50, 99, shape).astype(dtype)  # whose sums are exact
    sums = run(lambda steps: arrays.accumulate(steps, axis), steps)
    assert sums.dtype == dtype
    assert_array_equal(sums, np.cumulative_sum(steps, axis=axis, include_initial=True))


def test_moments_of_many_rows_keep_their_precision(run):
    values = np.random.default_rng(0).integers(3, size=(100_000, 2)).astype("f4") * 0.37 + 5
    weight = np.r_[0, np.ones(len(values) - 1)].astype("f4")
    values[0] = np.nan
    mean, variance = run(weighted_moments, values, weight)
    assert_allclose(mean, values[1:].mean(0, float), rtol=2e-6)
    assert_allclose(variance, values[1:].var(0, float), rtol=2e-6)


def test_slab_cuts_do_not_overflow(run):
    size, top, bottom = 2**31 - 1, 65_535, 65_536
    parts = run(arrays.fraction_of, *np.array([[size], [top], [bottom]], np.int32))
    assert tuple(int(part[0]) for part in parts) == divmod(size * top, bottom)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_norm_stays_in_range(run, unit):
    assert_allclose(
        run(arrays.norm, np.float32([[3, 4], [0, 0]]) * np.float32(unit)), [5 * unit, 0], rtol=1e-6
    )


@pytest.mark.parametrize(("kernel", "others"), [(sorting.group, 2), (sorting.split, 3)])
def test_a_scalar_loop_compiles_to_one_kernel(kernel, others):
    """If XLA stops doing this, results stay right but the tree is thirty times slower."""
    with jax.default_device(jax.devices("cpu")[0]):
        items = jnp.arange(5000, dtype=jnp.int32)
        compiled = jax.jit(kernel).lower(items[None], *[items] * others).compile()
    assert "xla_cpu_small_call" in compiled.as_text()


def test_a_whole_call_promotes_no_dtype_or_rank():
    X, options = mixed_table(), {"categorical": [2], "sample_weight": np.arange(400) % 3}
    on_xla = jaxpale.effects(curved, jaxpale.prepare(X, **options), bootstrap=3)
    assert_same(on_xla, jaxpale.effects(curved, X, bootstrap=3, **options), atol=1e-4)
