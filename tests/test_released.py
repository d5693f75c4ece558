"""What release 0.1 promised: its names, its arguments and its numbers."""

import dataclasses
import inspect
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, curved, mixed_table

import jaxpale

RELEASED = json.loads((ROOT / "tests" / "reference" / "release_0.1.json").read_text())
NEW_DEFAULTS = {("importance", "paths"), ("effects", "paths")}


def public(path):
    value = jaxpale
    for name in path.split("."):
        value = getattr(value, name)
    return value


@pytest.mark.parametrize("path", RELEASED["callables"])
def test_arguments_keep_their_names_places_and_defaults(path):
    now = inspect.signature(public(path)).parameters
    for place, (name, kind, default) in enumerate(RELEASED["callables"][path]):
        assert now[name].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now).index(name) == place
        assert (path, name) in NEW_DEFAULTS or repr(now[name].default) == default
    added = set(now) - {name for name, *_ in RELEASED["callables"][path]}
    assert all(now[name].default is not inspect.Parameter.empty for name in added)


@pytest.mark.parametrize("path", RELEASED["attributes"])
def test_classes_keep_their_attributes(path):
    kind = public(path)
    fields = (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )
    assert set(RELEASED["attributes"][path]) <= fields | set(dir(kind))


def test_the_constructor_of_measures():
    assert jaxpale.Measures(1, 2, 3, None, 4).total == 3


@pytest.mark.parametrize("weighted", [False, True])
def test_the_earlier_numbers(engine, weighted):
    options = {
        "categorical": [2],
        "bins": 20,
        "sample_weight": np.arange(400) % 4 if weighted else None,
    }
    result = jaxpale.importance(
        curved, mixed_table(), paths=("quantile", "connected"), bootstrap=10, **options
    )
    pairs = jaxpale.interactions(curved, mixed_table(), pair_bins=7, **options)
    values = [result.main, result.quantile, result.total, result.stderr.total, pairs.second_order]
    assert_allclose(jax.device_get(values), RELEASED["numbers"][weighted], rtol=1e-4)
