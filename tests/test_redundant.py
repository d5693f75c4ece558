"""Features that determine each other are found, and ranked as one set."""

import re

import examples
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import adult, data_file, normal, words

import jaxpale


def test_the_channels_of_a_padded_step_are_one_redundant_set():
    own = np.random.default_rng(1)
    is_real = np.arange(3) < own.integers(1, 4, size=(1_000, 1))
    padded = np.where(is_real[..., None], own.normal(size=(1_000, 3, 2)) + 3, 0)

    def model(steps):
        return steps[:, :, 0].sum(1) / (steps != 0).any(2).sum(1)

    found = jaxpale.explain(model, padded, bootstrap=0, pairs=0)
    assert {"x[2,0]", "x[2,1]"} in [set(names) for names in found.redundant.groups]


def sets_of(table, model=lambda X: np.asarray(X, float)[:, 0], **options):
    found = jaxpale.explain(model, table, bootstrap=0, pairs=0, **options).redundant
    return [] if found is None else list(found.groups)


def with_a_square():
    X = pd.DataFrame(normal(1_000, 3), columns=["age", "other", "weak"])
    return X.assign(age=40 + 10 * X.age, square=(40 + 10 * X.age) ** 2)


def test_shares_that_add_up_to_one():
    X = np.c_[np.random.default_rng(0).dirichlet([2, 3, 4], 500), normal(500, 2)]
    assert sets_of(X) == [("x0", "x1", "x2")]


def test_a_flag_and_the_field_that_it_leaves_empty():
    X = normal(500, 3)
    X[:, 0], X[:, 1] = X[:, 0] > 0, np.where(X[:, 0] > 0, np.nan, X[:, 1])
    assert sets_of(X) == [("x0", "x1")]


def test_the_channels_of_a_spectrum():
    peaks = np.exp(-((np.linspace(0, 1, 40) - np.linspace(0, 1, 6)[:, None]) ** 2) / 0.05)
    assert [
        len(own) for own in sets_of(normal(300, 6) @ peaks + normal(300, 40, seed=1) / 100)
    ] == [40]


@pytest.mark.parametrize("table", [normal(200, 100), normal(2_000, 3, 0.95)], ids=["wide", "close"])
def test_none_among_columns_that_leave_each_other_free(table, unchecked_shapes):
    assert sets_of(table) == []


def test_real_tables():
    bike = examples.load_bike(data_file("bike_hour.csv"))[0]
    assert sets_of(bike.sample(4_000, random_state=0)) == []
    assert sets_of(adult()[0][:4_000], lambda X: X.age) == [("education", "education-num")]


def test_a_set_with_no_leader_is_one_entry_in_every_view(tmp_path):
    X = pd.DataFrame(np.random.default_rng(0).dirichlet([2, 3, 4], 1_000), columns=list("abc"))
    X[["other", "weak"]] = normal(1_000, 2)

    def model(X):
        return 50 * (X.a + X.b + X.c) + 8 * X.a + 3 * X.other + X.weak / 2

    jaxpale.explain(model, X).save(tmp_path / "found.json")
    found = jaxpale.load(tmp_path / "found.json")
    assert found.redundant.groups == (("a", "b", "c"),) and found.importance["a"].total > 7
    lines = [line.split("  ")[0] or line.split()[0] for line in str(found).splitlines()[2:8]]
    assert sorted(lines) == sorted(["other", "a + b + c", "a", "b", "c", "weak"])
    assert list(found.to_frame().set_index("feature").redundant_set.dropna().index) == list("abc")
    assert re.search(r"depends most on[^.]*a \+ b \+ c", words(found.to_html()))
    labels = [tick.get_text() for tick in found.plot().axes[0].get_yticklabels()]
    assert sorted(labels) == ["a + b + c", "other", "weak"]
    pyplot.close("all")


@pytest.mark.parametrize(
    "derive",
    [lambda age: 0.17 * age, lambda age: age**2, lambda age: np.where(age < 40, "young", "old")],
    ids=["copy", "square", "label"],
)
def test_a_column_and_what_it_determines_have_one_curve_with_partners(derive, tmp_path):
    plain = with_a_square().drop(columns="square")

    def model(X):
        derived = (X.derived == "old") if X.derived.dtype.kind != "f" else X.derived / 80
        return X.age / 4 - derived * (2 + X.other) + X.weak / 2

    expected = jaxpale.explain(lambda X: model(X.assign(derived=derive(X.age))), plain)
    jaxpale.explain(model, plain.assign(derived=derive(plain.age))).save(tmp_path / "found.json")
    found = jaxpale.load(tmp_path / "found.json")
    assert list(found) == ["age", "other", "weak"]
    assert found.redundant.groups == (("age", "derived"),)
    assert_allclose(found.effects["age"].values, expected.effects["age"].values, atol=1e-4)
    assert found.partners("age") == pytest.approx(expected.partners("age"), rel=1e-3)
    assert list(found.partners("age")) == ["other"] and "age (with derived)" in str(found)
    assert "derived" not in re.search(r"depends most on[^.]*", words(found.to_html()))[0]
    with pytest.raises(KeyError, match="part of the feature 'age'"):
        found["derived"]


@pytest.mark.parametrize("options", [{"encoded": {}}, {"bins": {"square": 10}}])
def test_a_follower_can_be_kept_apart(options):
    found = jaxpale.explain(lambda X: X.age, with_a_square(), bootstrap=0, pairs=0, **options)
    assert "square" in list(found) and found.redundant.groups == (("age", "square"),)


def test_a_running_index_does_not_draw_in_the_weather():
    step, noise = np.arange(2_400), normal(2_400, 2)
    slow = np.convolve(noise[:, 1], np.ones(30) / 30, "same")
    X = pd.DataFrame({"step": step, "day": step // 24, "heat": slow})
    X["humid"] = noise[:, 0] - (step % 24) / 12
    assert sets_of(X) == [("step", "day")]


def test_a_model_of_a_persons_id_is_not_said_to_depend_on_their_gender():
    person, level = np.repeat(np.arange(60), 10), normal(60, 2)[:, 0]
    X = pd.DataFrame({"gender": np.where(person % 2, "f", "m"), "id": pd.Categorical(person)})
    X["year"] = np.tile(np.arange(10), 60)
    found = jaxpale.explain(lambda X: level[X.id.astype(int)] + X.year.values / 50, X, pairs=0)
    assert "depends most on id, and then on year" in words(found.to_html())
    assert float(found["id"]) == pytest.approx(level.std(), rel=0.01)


def test_a_table_that_is_all_one_set_has_a_plot_and_a_page():
    X = np.random.default_rng(0).dirichlet([2, 3, 4], 1_000)
    found = jaxpale.explain(lambda X: X[:, 0], X)
    assert [tick.get_text() for tick in found.plot().axes[0].get_yticklabels()] == ["x0 + x1 + x2"]
    assert "x0 + x1 + x2" in words(found.to_html())
