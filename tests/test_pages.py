"""Reports and plots: what they say, what they hold, and what they leave alone."""

import html
import re
import resource
import threading
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from support import normal, words

import jaxpale

ROWS = 2_000

NORMAL = np.random.default_rng(0).normal(size=(ROWS, 3))


def random(seed=0):
    return np.random.default_rng(seed)


def addresses():
    """x is correlated with z and with the city, and each postcode belongs to one city."""
    x, city = NORMAL[:, 0], np.digitize(NORMAL[:, 0] + NORMAL[:, 2] / 2, [-1, 0, 1])
    table = pd.DataFrame({"x": x, "z": 0.8 * x + 0.6 * NORMAL[:, 1]})
    postcode = 10 * city + random(6).integers(3, size=ROWS)
    return table.assign(city=np.array([*"ABCD"])[city], postcode=postcode)


def is_real_address(table):
    return table["city"].to_numpy() == np.array([*"ABCD"])[table["postcode"] // 10]


SOME = 300

draw = np.random.default_rng(0)

SMALL = draw.normal(size=(SOME, 3))

KIND = draw.integers(3, size=SOME)

DAYS = np.datetime64("2020-01-01", "us") + draw.integers(360, size=SOME) * np.timedelta64(1, "D")

X = np.random.default_rng(0).normal(size=(400, 3)).astype("float32")


def explain(model, X, **options):
    return jaxpale.explain(model, X, bootstrap=0, **options)


def numbers(rows=400):
    values = np.random.default_rng(0).normal(size=(rows, 3))
    return pd.DataFrame(values, columns=["size", "age", "floor"])


def test_the_report_does_not_quote_a_row_from_the_models_error():
    rows = addresses().assign(email=[f"person{i}@example.org" for i in range(ROWS)])

    def model(table):
        if not (is_real := is_real_address(table)).all():
            raise KeyError(f"no rate for {table[~is_real].iloc[0].to_dict()}")
        return table["x"] * table["z"]

    with pytest.warns(jaxpale.AccuracyWarning, match="raised KeyError"):
        page = jaxpale.explain(model, rows, features="x", bootstrap=0).to_html()
    assert not re.findall(r"person\d+@example", page)


def test_the_report_shows_a_column_whose_open_end_is_the_year_9999():
    ends = np.where(KIND == 0, np.datetime64("9999-12-31", "us"), DAYS)
    table = pd.DataFrame({"end": ends, "size": SMALL[:, 0]})
    found = jaxpale.explain(lambda t: t["end"].dt.month + t["size"], table, bootstrap=0)
    assert "<b>end</b>" in found.to_html()


def test_reports_made_in_two_threads_leave_the_plot_settings_alone(monkeypatch):
    found = jaxpale.explain(lambda x: np.asarray(x)[:, 0], SMALL[:, :1], bootstrap=0)
    first_is_drawing, second_is_drawing, first_is_done = (threading.Event() for _ in range(3))
    savefig, first_thread = Figure.savefig, []

    def overlapping(*args, **options):
        first_thread[:] = first_thread or [threading.get_ident()]
        if threading.get_ident() == first_thread[0]:
            first_is_drawing.set()
            second_is_drawing.wait(1.5)
        else:
            second_is_drawing.set()
            first_is_done.wait(1.5)
        return savefig(*args, **options)

    monkeypatch.setattr(Figure, "savefig", overlapping)
    with matplotlib.rc_context({"font.size": 17}), ThreadPoolExecutor(2) as pool:
        first = pool.submit(found.to_html)
        first.add_done_callback(lambda _: first_is_done.set())
        first_is_drawing.wait(10)
        second = pool.submit(found.to_html)
        first.result(), second.result()
        assert matplotlib.rcParams["font.size"] == 17


def test_a_curve_takes_a_colour_from_a_colour_map():
    colour = matplotlib.colormaps["viridis"](np.linspace(0, 1, 3))[1]
    curve = jaxpale.effects(lambda x: np.asarray(x)[:, 0], SMALL)[0]
    ax = curve.plot(ax=Figure().add_subplot(), color=colour)
    assert any(matplotlib.colors.same_color(line.get_color(), colour) for line in ax.lines)


def test_the_report_does_not_speak_to_its_reader_in_python():
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression().fit(X, X[:, 0] + X[:, 1] > 0)
    assert "link=" not in words(jaxpale.explain(model, X, bootstrap=0).to_html())


def test_the_report_does_not_vouch_for_staying_on_the_data_when_it_cannot():
    table = pd.DataFrame({"age": 40 + 10 * X[:, 0], "other": X[:, 1]})
    table["square"] = table.age**2
    found = jaxpale.explain(lambda t: t.age - t.square / 80 + t.other, table, bootstrap=0)
    assert "So it seldom asks the model about rows that could not occur." not in words(
        found.to_html()
    )


def test_a_report_survives_a_level_that_was_read_from_another_encoding():
    X = pd.DataFrame({"file": pd.Series(["caf\udce9", "tea"] * 20, dtype=object), "x": 0.0})
    found = explain(lambda X: 2.0 * (X["file"] == "tea"), X)
    found.to_html().encode()


def test_a_report_that_cannot_be_written_leaves_the_old_one(tmp_path):
    found, path = explain(lambda X: X[:, 0], random().normal(size=(50, 1))), tmp_path / "r.html"
    old, limits = found.to_html(path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000, limits[1]))
    try:
        with pytest.raises(OSError):
            found.to_html(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(path.read_text("utf-8")) == len(old)


def test_the_reports_description_of_a_curve_includes_missing_values():
    X = numbers()
    X.loc[::5, "age"] = np.nan
    page = explain(lambda X: 5.0 * X.age.isna(), X, pairs=0).to_html()
    texts = [html.unescape(own) for own in re.findall(r'alt="([^"]*)"', page)]
    assert "missing" in next(own for own in texts if re.search(r"\bage\b", own))


def test_a_page_holds_no_value_of_a_column_that_was_left_out(tmp_path):
    table = pd.DataFrame({"x": X[:, 0], "name": np.where(X[:, 1] > 0, "Zelda", "Yorick")})
    table["name"] = table["name"].astype("category")

    def model(rows):
        return rows.x * (rows.name == "Zelda")

    found = jaxpale.explain(model, table, y=model(table), features="x")
    found.save(tmp_path / "found.json")
    rows = jaxpale.attribute(model, table, table[:2], features="x")
    assert "other" in str(rows[0])
    texts = found.to_html(rows=rows), (tmp_path / "found.json").read_text(), str(found.regions)
    assert not any(name in text for name in ("Zelda", "Yorick") for text in texts)


def test_all_views_of_several_outputs_open_with_one_ranking():
    def model(X):
        return np.c_[2 * X[:, 0], 1.8 * X[:, 1], -1.8 * X[:, 1] + X[:, 2]]

    found = jaxpale.explain(model, X, bootstrap=0, output_names=["a", "b", "c"])
    assert [line.split()[0] for line in str(found).splitlines()[2:5]] == ["x1", "x0", "x2"]
    assert [own.get_text() for own in found.plot().axes[0].get_yticklabels()] == ["x1", "x0", "x2"]
    text = words(found.to_html())
    assert "depends most on x1, and then on x0 and x2" in text and "Each output" in text
    assert "depends most on x0" in words(found.to_html(output="a"))
    pyplot.close("all")


def test_the_options_of_a_page():
    table = pd.DataFrame(normal(400, 18)).rename(columns=lambda own: f"c{own}")
    table["shop"] = [f"shop {own % 40}" for own in range(400)]

    def model(rows):
        return rows.iloc[:, :18].sum(axis=1) + 3 * rows.shop.str.len()

    found = jaxpale.explain(model, table, pairs=0, clusters=np.arange(400) // 10)
    page = found.to_html(title="Loans <2024>", top=None, rows=found.terms(table[5:7]))
    assert page.count("Loans &lt;2024&gt;") == 2 and page.count('scope="row"') == 19
    assert "Row 5" in page and "clusters of rows" in page and "24 commonest of 40 levels" in page
    assert found.to_html(top=3).count('scope="row"') == 3


def test_a_page_for_patches_and_the_names_on_their_map():
    images, names = normal(200, 16).reshape(200, 4, 4), ["top left", "$top$", "<low>", "last"]
    groups = jaxpale.slices(images, axis=(0, 1), size=2, names=names)
    found = jaxpale.group_importance(lambda X: X[:, 3, 0], images, groups)
    assert [own.get_text() for own in found.plot().texts] == names
    page = found.to_html(title="Patches")
    assert "It depends most on <low>." in words(page) and "<img" in page
    assert "rows are independent" in page
    pyplot.close("all")
