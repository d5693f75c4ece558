"""What releases 0.1 and 0.2 promised: their names, arguments, file keys and numbers."""

import dataclasses
import inspect
import json

import jax
import numpy as np
import pytest
import released
from numpy.testing import assert_allclose
from support import ROOT, curved, mixed_table

import jaxpale
from jaxpale._results import storage

RELEASES = {
    version: json.loads((ROOT / "tests" / "reference" / f"release_{version}.json").read_text())
    for version in ("0.1", "0.2")
}
NEW_DEFAULTS = {("0.1", "importance", "paths"), ("0.1", "effects", "paths")}


def in_each_release(part):
    return [(version, path) for version, release in RELEASES.items() for path in release[part]]


def public(path):
    value = jaxpale
    for name in path.split("."):
        value = getattr(value, name)
    return value


@pytest.mark.parametrize(("version", "path"), in_each_release("callables"))
def test_arguments_keep_their_names_places_and_defaults(version, path):
    then, now = RELEASES[version]["callables"][path], inspect.signature(public(path)).parameters
    for place, (name, kind, default) in enumerate(then):
        assert now[name].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now).index(name) == place
        assert (version, path, name) in NEW_DEFAULTS or repr(now[name].default) == default
    added = set(now) - {name for name, *_ in then}
    assert all(now[name].default is not inspect.Parameter.empty for name in added)


@pytest.mark.parametrize(("version", "path"), in_each_release("attributes"))
def test_classes_keep_their_attributes(version, path):
    kind = public(path)
    fields = (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )
    assert set(RELEASES[version]["attributes"][path]) <= fields | set(dir(kind))


def test_the_constructor_of_measures():
    assert jaxpale.Measures(1, 2, 3, None, 4).total == 3


@pytest.mark.parametrize("weighted", [False, True])
def test_the_numbers_of_the_first_release(engine, weighted):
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
    assert_allclose(jax.device_get(values), RELEASES["0.1"]["numbers"][weighted], rtol=1e-4)


@pytest.mark.parametrize("record", RELEASES["0.2"]["keys"])
def test_records_keep_the_keys_of_format_1(record):
    assert set(RELEASES["0.2"]["keys"][record]) <= set(storage.keys_of(storage.RECORDS[record]))


@pytest.mark.parametrize("call", released.CALLS)
def test_the_numbers_of_the_second_release(engine, call):
    found, expected = released.CALLS[call](), RELEASES["0.2"]["numbers"][call]
    assert found.keys() == expected.keys()
    # Guided totals ran low in that release, and are corrected.
    corrected = ("guided", "total", "interaction") if "guided" in expected else ()
    for name, values in expected.items():
        if name.endswith(corrected):
            continue
        assert_allclose(np.asarray(found[name], float), values, rtol=1e-4, atol=1e-5, err_msg=name)
