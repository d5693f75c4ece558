"""Groups that are given as masks and slices, and groups with rare values."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxpale


def random(seed=0):
    return np.random.default_rng(seed)


def numbers(rows=400):
    values = np.random.default_rng(0).normal(size=(rows, 3))
    return pd.DataFrame(values, columns=["size", "age", "floor"])


X = np.random.default_rng(0).normal(size=(400, 3)).astype("float32")

SETUP = """
import jax, numpy as np, jaxpale
from jax.sharding import NamedSharding, PartitionSpec
X = np.random.default_rng(0).normal(size=(200, 3)).astype("f4")
mesh, groups = jax.make_mesh((4,), ("rows",)), {"both": [0, 1]}
"""


def on_four_devices(code):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", SETUP + code], env=os.environ | flags, check=False)
    assert done.returncode == 0


def test_group_total_with_count_weights_is_that_of_the_repeated_rows():
    X = np.array([[a, b] for a in (0.0, 1) for b in (0.0, 1, 2)])
    counts = [5_000, 3_000, 1_500, 100, 60, 40]
    result = jaxpale.group_importance(lambda X: X[:, 0], X, {"a": [0]}, sample_weight=counts)
    assert float(result.total[0]) == pytest.approx(X.repeat(counts, 0)[:, 0].std(), rel=0.3)


def test_a_rare_flag_that_drives_the_model_is_not_reported_as_ignored():
    draw = random()
    X = np.c_[draw.normal(size=100_000), np.zeros(100_000)]
    X[draw.choice(100_000, 20, replace=False), 1] = 1
    result = jaxpale.group_importance(lambda X: X[:, 0] + 200 * X[:, 1], X, {"flag": [1]})
    assert float(result.total[0]) == pytest.approx(200 * X[:, 1].std(), rel=0.3)


def test_slices_of_a_frame_follow_its_columns_names():
    X = pd.DataFrame(random().normal(size=(300, 3)), columns=["a", "b", "c"])
    groups = jaxpale.slices(X, axis=0, names=["a", "b", "c"])
    assert list(groups["a"]) == ["a"]
    with pytest.raises(
        ValueError, match="was cut from a table that has the columns of X in another order"
    ):
        jaxpale.group_importance(lambda X: X["a"], X[["c", "b", "a"]], groups)


def test_a_mask_of_0_and_1_is_not_read_as_positions():
    X = np.random.default_rng(0).normal(size=(500, 4))
    groups = {"last two": np.array([0, 0, 1, 1])}
    with pytest.raises(ValueError, match="If it is a mask, pass booleans"):
        jaxpale.group_importance(lambda X: np.asarray(X)[:, 2:].sum(1), X, groups)
    groups = {"last two": groups["last two"].astype(bool)}
    result = jaxpale.group_importance(lambda X: np.asarray(X)[:, 2:].sum(1), X, groups)
    assert float(result.total[0]) == pytest.approx(2**0.5, rel=0.15)


def test_a_boolean_series_as_a_mask_is_matched_by_name():
    mask = pd.Series({"floor": True, "age": False, "size": False})
    with pytest.raises(ValueError, match="whose index has the columns of X in another order"):
        jaxpale.group_importance(lambda X: X.floor, numbers(), {"top": mask})
    in_order = {"top": mask[numbers().columns]}
    total = jaxpale.group_importance(lambda X: X.floor, numbers(), in_order).total[0]
    assert float(total) == pytest.approx(1, rel=0.15)


def test_groups_refuse_an_infinite_input_as_features_do():
    table = X.copy()
    table[7, 1] = np.inf
    with pytest.raises(ValueError, match="x1"):
        jaxpale.group_importance(lambda t: np.tanh(np.asarray(t)).sum(1), table, {"g": [1]})


def test_groups_of_a_table_of_numbers_run_on_a_mesh():
    on_four_devices("""
total = jaxpale.group_importance(lambda x: x[:, 0], X, groups=groups, mesh=mesh).total
np.testing.assert_allclose(total, X[:, 0].std(), rtol=0.1)
""")


def test_groups_of_a_sharded_minibatch_run_under_jit():
    on_four_devices("""
rows = jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows")))
total = jax.jit(lambda x: jaxpale.group_importance(lambda x: x[:, 1], x, groups=groups).total)(rows)
np.testing.assert_allclose(total, X[:, 1].std(), rtol=0.1)
""")
