"""Figures that a reader could misread, on awkward tables."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import colors, pyplot
from numpy.testing import assert_allclose
from support import ROWS, curved, table

import jaxpale

X = table()


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return jaxpale.importance(curved, X)


def drawn(ax):
    ax.figure.canvas.draw()
    return ax


def bars_by_label(ax, container):
    labels = [tick.get_text() for tick in ax.get_yticklabels()]
    return {labels[round(bar.get_center()[1])]: bar.get_width() for bar in container}


def gids(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def legend(ax):
    return [text.get_text() for text in (ax.get_legend().get_title(), *ax.get_legend().get_texts())]


def test_lookup_and_top(result):
    assert result["x1"].total == result.total[1] == result[1].guided
    best = result.top(2)
    assert best.features == tuple(result.features[i] for i in np.argsort(-result.total)[:2])
    assert best[best.features[1]].main == result[best.features[1]].main == best.main[1]
    assert_allclose(best.variance.total, best.total**2, rtol=1e-5)
    with pytest.raises(KeyError, match="not in this result"):
        result.top(1)[best.features[1]]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_of_a_curve_and_a_surface(library):
    curve, surface = jaxpale.effects(curved, X)[0], jaxpale.interactions(curved, X)[0, 1]
    assert_allclose(curve.to_frame(library)["effect"], curve.values)
    frame = surface.to_frame(library)
    assert_allclose(frame["joint"], np.ravel(surface.joint))
    assert_allclose(frame["first"], np.repeat(surface.grids[0], len(surface.grids[1])))
    assert frame["count"].sum() == ROWS


def test_bars_lie_side_by_side_and_carry_their_numbers(result):
    ax = drawn(result.plot())
    spans = sorted(
        (bar.get_y(), bar.get_y() + bar.get_height()) for bars in ax.containers for bar in bars
    )
    assert all(lower[1] <= upper[0] + 1e-9 for lower, upper in itertools.pairwise(spans))
    assert {text.get_text() for text in ax.texts} == {
        f"{v:.2f}" for v in (*result.main, *result.total)
    }
    assert "total (guided paths)" in legend(ax)


def test_a_second_result_joins_the_first_by_name(result):
    other = jaxpale.importance(lambda X: X @ np.float32([1, 2, 3, 4]), np.c_[X, X[:, 0]])
    ax = other.plot(ax=result.plot(label="old"), label="new", color="red")
    for own, bars in zip((result, other), ax.containers[::2], strict=True):
        assert bars_by_label(ax, bars) == pytest.approx(
            {name: float(own[name].total) for name in own}
        )
    assert ax.containers[2][0].get_facecolor() == colors.to_rgba("red")
    assert len(legend(ax)) == 5
    ax.clear()
    assert len(result.plot(ax=ax).containers) == 2


def test_compare(result):
    shapley = jaxpale.baselines.shapley(curved, X, features=[2, 0], samples=4)
    ax = jaxpale.plot.compare({"ALE": result, "_Shapley": shapley})
    assert bars_by_label(ax, ax.containers[1]) == pytest.approx(
        {name: float(shapley[name]) for name in shapley}
    )
    assert legend(ax)[1:] == ["ALE", "_Shapley"]
    ax = jaxpale.plot.compare({"a": result, "b": jaxpale.importance(curved, X, link="sigmoid")})
    assert legend(ax)[-2:] == ["a, in the prediction", "b, in probability (sigmoid)"]


def test_every_level_has_a_label_and_a_count_and_labels_do_not_collide():
    level = np.random.default_rng(0).integers(60, size=2_000)
    frame = pd.DataFrame({"n" * 200: [f"a level named at length {k}" for k in level]})
    found = jaxpale.effects(lambda t: t.iloc[:, 0].str.len(), frame, paths=())
    for ax in drawn(found[0].plot()), drawn(found.plot()[0]):
        boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
        assert len(boxes) == 60
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        heights = [bar.get_height() for bar in ax.patches]
        assert_allclose(np.divide(heights, max(heights)), found[0].counts / found[0].counts.max())
    assert drawn(found.importance.plot()).get_position().width > 0.35


def test_two_curves_share_their_levels_by_name():
    frames = [
        pd.DataFrame({"g": pd.Categorical(list("abc") * 9, list(order), True)})
        for order in ("abc", "cab")
    ]
    first, second = (jaxpale.effects(lambda t: t.g == "c", frame)[0] for frame in frames)
    ax = second.plot(ax=first.plot(label="one"), label="two")
    assert_allclose(*(line.get_xydata() for line in gids(ax, "curve")), atol=1e-6)
    assert legend(ax)[1:] == ["one", "two"]


def test_an_uneven_axis_is_marked_and_can_be_turned_off():
    curve = jaxpale.effects(lambda X: X[:, 0], np.exp(2 * X))[0]
    marked, plain = curve.plot(), curve.plot(scale="linear")
    assert (marked.get_xscale(), "lines bend" in marked.get_xlabel()) == ("function", True)
    assert (plain.get_xscale(), plain.get_xlabel()) == ("linear", "x0")


def test_many_classes_are_shown_overall_or_on_one_scale():
    def model(X):
        return X @ jnp.arange(120.0).reshape(3, 40) / 50

    found = jaxpale.effects(model, X, link="softmax", paths=())
    ax = found.importance.plot()
    assert sorted(bar.get_width() for bar in ax.containers[0]) == sorted(
        found.importance.overall.main
    )
    assert "softmax" in ax.get_xlabel()
    assert len({own.get_xlim() for own in found.importance.plot(output=[0, 20, 39])}) == 1
    assert legend(found[0].plot())[0] == "top 7 of 40 outputs"
    pairs = jaxpale.interactions(model, X, link="softmax")
    for axes in (
        ax,
        pairs.plot(),
        pairs[0, 1].plot()[0],
        found.plot()[0],
        jaxpale.plot.history([found] * 2),
    ):
        assert max(axes.figure.get_size_inches()) < 18


def test_legends_cover_nothing_and_explain_the_fan(result):
    fan, regions = (
        jaxpale.effects(curved, X)[0].plot(paths="guided"),
        jaxpale.regions(curved, X)[0].plot(),
    )
    assert legend(fan)[2] == "64 guided paths: their spread is interaction"
    for ax in map(drawn, (fan, regions, result.plot(), jaxpale.plot.history([result] * 2))):
        box = ax.get_legend().get_window_extent()
        assert not box.overlaps(ax.get_window_extent())
        assert box.x1 <= ax.figure.bbox.x1 + 1
        assert box.y1 <= ax.figure.bbox.y1 + 1


def test_a_title_clears_the_legend():
    ax = jaxpale.effects(curved, X)[0].plot(paths="guided")
    title = ax.set_title("A title of the user's")
    assert not drawn(ax).get_legend().get_window_extent().overlaps(title.get_window_extent())


def test_rounding_errors_are_not_drawn_as_an_interaction():
    surface = jaxpale.interactions(lambda X: X[:, 0] ** 3 + X[:, 1], X)[0, 1]
    (mesh,) = surface.plot().collections
    assert abs(surface.values).max() < 0.1 * mesh.norm.vmax


def test_history_takes_a_list_and_says_what_it_drops(result):
    ax = jaxpale.plot.history([result, result.top(3)], top=2, steps=[0, 50])
    assert legend(ax)[0] == "top 2 of 3 features"
    assert_allclose(
        [line.get_ydata() for line in ax.lines], np.c_[result.top(2).total, result.top(2).total]
    )
    with pytest.raises(ValueError, match="different features"):
        jaxpale.plot.history([result, result.top(2)])


def test_history_keeps_an_unused_feature_clear_of_the_axis():
    result = jaxpale.importance(lambda X: X[:, 0], table())
    low, high = jaxpale.plot.history([result, result]).get_ylim()
    assert -0.1 * high < low < 0


@pytest.mark.parametrize("levels", [3, 9])
def test_combinations_that_never_occur_are_marked(levels):
    cells = [cell for cell in np.ndindex(levels, levels) if cell != (1, 2)]
    surface = jaxpale.interactions(
        lambda X: X[:, 0] * X[:, 1], np.array(cells * 3), categorical=[0, 1]
    )[0, 1]
    assert (surface.counts > 0).all()
    (marks,) = gids(surface.plot(), "empty")
    assert list(marks.get_xdata()) == [
        list(surface.grids[levels == 3]).index(2 if levels == 3 else 1)
    ]


def test_regions_have_gaps_where_they_have_no_data():
    rows = np.column_stack([X[:, 0], X[:, 0] > 0])
    found = jaxpale.regions(lambda X: X[:, 0] * X[:, 1], rows, by=1)
    ax = found[0].plot()
    assert legend(ax)[1:] == ["overall", *(f"{r.rule} ({r.share:.0%} of rows)" for r in found[0])]
    assert all(np.isnan(line.get_ydata()).sum() > 5 for line in gids(ax, "curve"))
    assert len(found.plot()) == 2
    assert "x1 &lt;= 0" in found._repr_html_()


@pytest.mark.parametrize("link", [None, "logit"])
def test_a_binary_classifiers_results_say_which_class(link):
    from sklearn.linear_model import LogisticRegression

    rows = np.random.default_rng(0).normal(size=(200, 2))
    model = LogisticRegression().fit(rows, np.where(rows[:, 0] > 0, "default", "repaid"))
    effects = jaxpale.effects(model, rows, paths=(), link=link)
    assert "repaid" in str(effects.importance)
    assert "repaid" in effects["x0"].plot().get_ylabel()
    assert "repaid" in effects.importance.plot().get_xlabel()


@pytest.mark.parametrize("pair", [("job", "x"), ("x", "job")])
def test_a_surface_marks_where_a_level_has_no_rows(pair):
    random = np.random.default_rng(0)
    job = pd.Categorical(
        ["rare"] * 2 + [*random.choice(["a", "b"], 1998)], ["rare", "a", "b"], True
    )
    frame = pd.DataFrame({"job": job, "x": random.normal(size=2000)})
    ax = jaxpale.interactions(lambda d: d.x * (d.job == "a"), frame)[pair].plot(
        joint=True, scale="linear"
    )
    # Two rows fill at most two of the 13 bins.
    assert sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() == "x") >= 11
