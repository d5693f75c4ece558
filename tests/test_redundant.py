"""Features that determine each other are found, and ranked as one set."""

import examples
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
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


def test_a_set_is_one_entry_in_every_view(tmp_path):
    X = with_a_square()

    def model(X):
        return X.age - X.square / 80 + 3 * X.other + X.weak / 2

    jaxpale.explain(model, X).save(tmp_path / "found.json")
    found = jaxpale.load(tmp_path / "found.json")
    assert float(found.redundant["age", "square"]) == pytest.approx(
        (X.age - X.square / 80).std(), rel=0.1
    )
    assert found.importance["age"].total > 9
    lines = [line.split("  ")[0] or line.split()[0] for line in str(found).splitlines()[2:7]]
    assert lines == ["other", "age + square", "age", "square", "weak"]
    assert list(found.to_frame().feature) == ["other", "age", "square", "weak"]
    assert "depends most on other, and then on age + square and weak" in words(found.to_html())
    labels = [own.get_text() for own in found.plot().axes[0].get_yticklabels()]
    assert labels == ["other", "age + square", "weak"]
    pyplot.close("all")


def test_a_table_that_is_all_one_set_has_a_plot_and_a_page():
    x = normal(1_000, 2)[:, :1]
    found = jaxpale.explain(lambda X: X.sum(1), np.hstack([x, x**2]))
    assert [tick.get_text() for tick in found.plot().axes[0].get_yticklabels()] == ["x0 + x1"]
    assert "x0 + x1" in words(found.to_html())
