"""Codes and cycles are right, or under `jit` NaN, and never a plausible wrong number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, normal

import jaxpale

random = np.random.default_rng(0)
EMBEDDING = jnp.asarray(random.normal(size=300), "float32")
OTHER = normal(3_000, 2)[:, 0].astype("f4")
IDS = {"code": random.integers(300, size=3_000).astype("i4"), "other": OTHER}
HOURS = {"code": random.choice(24 * 365, 3_000, replace=False).astype("f4"), "other": OTHER}
KINDS = {
    "ids": (IDS, lambda code: EMBEDDING[code]),
    "hours": (HOURS, lambda code: jnp.sin(code * np.pi / 12)),
}
each_kind = pytest.mark.parametrize(("X", "effect"), KINDS.values(), ids=KINDS)


def beside(effect):
    return lambda strength, X: effect(X["code"]) + strength * X["other"]


@each_kind
@pytest.mark.parametrize("strength", [0.7, 5.0])
@pytest.mark.parametrize("local_effects", ["difference", "gradient"])
def test_they_are_right_beside_a_stronger_feature(X, effect, strength, local_effects):
    options = {"params": strength, "paths": "guided", "local_effects": local_effects}
    found = jaxpale.importance(beside(effect), X, **options)
    assert found.total[0] == pytest.approx(float(effect(X["code"]).std()), rel=0.05)


@each_kind
@pytest.mark.parametrize("call", [jaxpale.importance, jaxpale.effects, jaxpale.explain])
def test_prepared_data_gives_what_the_raw_table_gives(X, effect, call):
    both = (call(beside(effect), table, params=0.7) for table in (jaxpale.prepare(X), X))
    assert_same(*(getattr(found, "importance", found) for found in both))


@each_kind
def test_under_jit_they_are_nan_and_the_others_are_right(X, effect):
    data = jaxpale.prepare(X)
    main = jax.jit(lambda s: jaxpale.importance(beside(effect), data, params=s, paths=()).main)(5.0)
    assert np.isnan(main[0]) and main[1] == pytest.approx(5 * OTHER.std(), rel=1e-3)
