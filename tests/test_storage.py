"""Results as files. Those under `reference/format_*` are never written again."""

import dataclasses
import datetime
import decimal
import enum
import json
import os
import random
import zoneinfo

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT

import jaxpale

STORED = ROOT / "tests" / "reference" / "format_1"
ROW = np.arange(40)
FRAME = pd.DataFrame(
    {
        "größe": np.where(ROW % 9 == 8, np.nan, ROW % 5),
        7: np.array(["α", "b", None])[ROW % 3],
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(ROW // 10, "D"),
    }
)


def model(rows):
    size = rows["größe"].fillna(0)
    return np.column_stack([size * (rows[7] == "b"), 2 * size + rows["day"].dt.day])


def every_result():
    effects = jaxpale.effects(model, FRAME, n_paths=2, bootstrap=4, groups={"both": ["größe", 7]})
    pairs = jaxpale.interactions(model, FRAME, pairs=[("größe", 7)])
    regions = jaxpale.regions(model, FRAME, features="größe")
    return {
        "importance": effects.importance,
        "stacked": jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), effects.importance),
        "measures": effects.importance["day"],
        "effects": effects,
        "curve": effects["day"],
        "interactions": pairs,
        "surface": pairs["größe", 7],
        "regions": regions,
        "feature_regions": regions["größe"],
        "region": regions["größe"][0],
        "explanation": (found := jaxpale.explain(model, FRAME, y=model(FRAME), bootstrap=2)),
        "loss": found.loss,
        "comparison": jaxpale.compare({"one": found, 2: found}),
        "baseline": jaxpale.baselines.shapley(model, FRAME, samples=4),
    }


@pytest.fixture(scope="module")
def results():
    return every_result()


NAMES = sorted(path.stem for path in STORED.glob("*.json"))


def assert_identical(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    assert repr(one) == repr(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert type(a) is type(b)
        assert_array_equal(a, b, strict=True)


def test_every_result_survives_exactly(results, tmp_path):
    assert set(results) > set(NAMES)
    for result in results.values():
        result.save(path := tmp_path / "result.json")
        assert json.loads(path.read_text(), parse_constant=pytest.fail)["format"] == 4
        assert_identical(jaxpale.load(path), result)
        with jax.enable_x64(True):
            assert_identical(jaxpale.load(path), result)


def test_64_bits_load_whole_without_64_bit_mode(tmp_path):
    with jax.enable_x64(True):
        result = jaxpale.importance(model, FRAME, bootstrap=3)
        result.save(tmp_path / "wide.json")
        expected = np.asarray(result.top(2).overall.interval().high.total)
    assert_array_equal(
        jaxpale.load(tmp_path / "wide.json").top(2).overall.interval().high.total,
        expected,
        strict=True,
    )


def test_the_files_of_format_1_still_open():
    stored = {name: jaxpale.load(STORED / f"{name}.json") for name in NAMES}
    assert stored["importance"].features == stored["effects"].features == ("größe", 7, "day")
    assert_allclose(
        stored["importance"]["größe"].main[1], 2 * FRAME["größe"].std(ddof=0), rtol=1e-6
    )
    assert stored["stacked"].stderr.guided.shape == (2, 3, 2)
    assert_allclose(stored["curve"].values[:, 1], [-1.5, -0.5, 0.5, 1.5])
    assert stored["effects"]["day"].grid[0] == np.datetime64("2024-01-01")
    assert np.isnan(stored["interactions"].pairs[0, 2]).all()
    assert_array_equal(stored["interactions"]["größe", 7].values, stored["surface"].values)
    assert stored["region"].contains(FRAME).mean() == pytest.approx(
        stored["regions"]["größe"][0].share
    )
    assert stored["feature_regions"].explained == pytest.approx(1)
    assert stored["baseline"].method == "shapley"
    assert_allclose(stored["measures"].total[1], 1.25**0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "path", sorted(STORED.parent.glob("format_[23]/*")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_the_files_of_formats_2_and_3_open_whole(path, tmp_path):
    def holds(new, old):
        if isinstance(old, dict):
            return all(holds(new[key], own) for key, own in old.items() if key != "other_rules")
        if isinstance(old, list):
            return all(holds(*both) for both in zip(new, old, strict=True))
        return new == old

    jaxpale.load(path).save(again := tmp_path / "again.json")
    assert holds(*(json.loads(own.read_text())["result"] for own in (again, path)))


def test_an_explanation_of_format_2_still_answers():
    found = jaxpale.load(STORED.with_name("format_2") / "explanation.json")
    assert_allclose(found.terms(FRAME[:1]).values[0, :, 1], [-3.7, 0, -1.5, 0], atol=1e-6)
    assert "3.103 ± 0.208" in str(found) and "größe" in found.to_html()
    assert found.redundant is found.loss is None and found.groups.variance.shape == (1, 2)


ZONE = zoneinfo.ZoneInfo("Europe/Paris")
LABELS = (
    ("a", (1, None)),
    2**70,
    True,
    float("inf"),
    b"\xff",
    "\ud800",
    decimal.Decimal("1.10"),
    datetime.date(2024, 2, 29),
    datetime.datetime(2024, 10, 27, 2, 30, tzinfo=ZONE, fold=1),
    datetime.time(1, 2, 3, 4),
    datetime.timedelta(-1, 2, 3),
    np.datetime64("2024-01", "M"),
    np.float32(0.1),
    pd.Timestamp("2024-01-01 00:00:00.000000001", tz=ZONE),
    pd.Timedelta(5, "ns"),
    pd.Period("2024Q1"),
    pd.Interval(0.5, 2.0, "left"),
)


def test_labels_come_back_as_they_were(results, tmp_path):
    named = dataclasses.replace(
        results["baseline"], values=np.ones((len(LABELS), 2)), features=LABELS, _variables=None
    )
    named.save(tmp_path / "labels.json")
    assert list(map(repr, jaxpale.load(tmp_path / "labels.json").features)) == list(
        map(repr, LABELS)
    )


def test_a_failed_save_leaves_the_old_file(results, tmp_path, monkeypatch):
    (path := tmp_path / "kept.json").write_text("old")
    colour = enum.Enum("Colour", "red")
    with pytest.raises(TypeError, match=r"Colour\.red.*cannot hold"):
        dataclasses.replace(results["baseline"], features=(colour.red, 1, 2)).save(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*kept\.json"):
        results["baseline"].save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


GOOD = (STORED / "baseline.json").read_text() if NAMES else ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GOOD[:-30], "truncated"),
        ("", "truncated"),
        ("\x89PNG", "not a jaxpale result"),
        ('{"format": 1}', "not a jaxpale result"),
        (GOOD.replace('"format":1', '"format":5'), "format 5, which is newer"),
        ('{"a":' * 100_000, "nested too deeply"),
        (GOOD.replace('"day"', "[" * 100 + "]" * 100), "nested too deeply"),
        (GOOD.replace("[3,2]", "[100000000000,2]"), "declares the shape"),
        (GOOD.replace("[3,2]", "[2,3]"), "do not fit"),
        (GOOD.replace("float32", "object"), "unknown kind"),
        (GOOD.replace("Baseline", "Popen"), "damaged"),
    ],
    ids=lambda value: value[:24] if len(value) < 30 else "",
)
def test_bad_files(content, cause, tmp_path):
    (path := tmp_path / "bad.json").write_text(content)
    with pytest.raises(ValueError, match=rf"bad\.json.*{cause}"):
        jaxpale.load(path)


def places(value):
    for key in list(value) if isinstance(value, dict) else range(min(len(value), 3)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.parametrize("name", NAMES)
def test_a_value_that_no_field_can_hold_is_refused_anywhere(name, tmp_path):
    document, path = json.loads((STORED / f"{name}.json").read_text()), tmp_path / "bad.json"
    for holder, key in list(places(document)):
        sound, holder[key] = holder[key], {"date": 3}
        path.write_text(json.dumps(document))
        with pytest.raises(ValueError, match=r"bad\.json"):
            jaxpale.load(path)
        holder[key] = sound


# Of 80 seeded changes, so many leave a file that opens, as one with another label does.
STILL_OPEN = dict.fromkeys(["curve", "effects", "measures", "surface"], 9)
STILL_OPEN |= dict.fromkeys(["feature_regions", "importance", "interactions"], 11)
STILL_OPEN |= {"baseline": 14, "region": 13, "regions": 13, "stacked": 3}


@pytest.mark.parametrize("name", NAMES)
def test_random_damage_never_gives_a_raw_error(name, tmp_path):
    chance, text, opened = random.Random(name), (STORED / f"{name}.json").read_text(), 0
    for _ in range(80):
        holder, key = chance.choice(list(places(document := json.loads(text))))
        holder[key] = chance.choice([None, -1, 10**30, 0.5, "x", [], {}, [[]], True, {"date": 3}])
        if chance.random() < 0.2:
            del holder[key]
        (path := tmp_path / "fuzzed.json").write_text(json.dumps(document))
        try:
            opened += bool(repr(jaxpale.load(path)))
        except ValueError as error:
            assert "fuzzed.json" in str(error)
    assert opened == STILL_OPEN[name]


@pytest.mark.parametrize("entry", ["regions", "effects"])
def test_a_file_grows_in_step_with_the_columns(entry, tmp_path):
    sizes, options = [], {"regions": {"max_depth": 0}, "effects": {"paths": ()}}[entry]
    for columns in 40, 400:
        rows = np.random.default_rng(0).normal(size=(20, columns)).astype("f4")
        getattr(jaxpale, entry)(lambda r: np.asarray(r).sum(1), rows, **options).save(
            tmp_path / "r"
        )
        sizes.append((tmp_path / "r").stat().st_size)
    assert sizes[1] < 15 * sizes[0]
