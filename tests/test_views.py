"""Results as tables, frames and figures."""

import dataclasses
import pickle
import sys

import jax
import jax.numpy as jnp
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import ROWS, assert_same, curved, mixed_table

import jaxpale

ODD = r"<b>cost</b> $x$"
NAMES = [ODD, "_size", "group"]
X = mixed_table()


@pytest.fixture(autouse=True)
def drawn_without_side_effects(monkeypatch):
    pyplot.figure()  # resolves the backend, which is one of the settings
    before = dict(mpl.rcParams)
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")
    assert dict(mpl.rcParams) == before


@pytest.fixture(scope="module")
def effects():
    return jaxpale.effects(
        curved, X, feature_names=NAMES, categorical=["group"], bins=20, bootstrap=20
    )


@pytest.fixture(scope="module")
def pairs():
    correlated = X + np.outer(X[:, 0], [0, 2, 0])
    return jaxpale.interactions(
        curved, correlated, feature_names=NAMES, categorical=["group"], pairs=[(0, 1), (0, 2)]
    )


def ranked(result):
    order = np.argsort(-result.total)
    return order, [result.features[index] for index in order]


def texts(labels):
    assert not any(label.get_parse_math() for label in labels)
    return [label.get_text() for label in labels]


def artists(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def test_tables_are_sorted_and_show_names_as_typed(effects, pairs):
    result = effects.importance
    order, names = ranked(result)
    lines = str(result).splitlines()
    assert lines[1].split() == ["feature", "main", "total", "interaction", "quantile", "connected"]
    assert "Report total, which is from guided paths" in lines[5]
    assert all(line.startswith(name) for line, name in zip(lines[2:5], names, strict=True))
    assert f"{result.main[order[0]]:.3f} ± {result.stderr.main[order[0]]:.3f}" in lines[2]
    for shown in (result, effects, pairs):
        assert ODD in str(shown)
        assert "&lt;b&gt;cost&lt;/b&gt; $x$" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


def test_results_are_immutable_pytrees_that_pickle(effects, pairs):
    for result in (effects, effects.importance, effects[0], pairs, pairs[0, 1]):
        for again in (pickle.loads(pickle.dumps(result)), jax.jit(lambda same: same)(result)):
            assert repr(again) == repr(result)
            for leaves in zip(jax.tree.leaves(again), jax.tree.leaves(result), strict=True):
                assert_allclose(*leaves, rtol=1e-6)
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.features = ()


def test_fields_agree_with_each_other(effects):
    result = effects.importance
    assert result.total is result.guided
    assert_allclose(result.variance.main, result.main**2, rtol=1e-5)
    assert_allclose(result.interaction**2, result.total**2 - result.main**2, rtol=1e-4)
    assert_allclose(effects.mean, curved(X).mean(), rtol=1e-5)
    assert result.to_dict()["total/group"] == result.total[2]
    assert_allclose(
        np.interp(X[:, 0], effects[0].grid, effects[0].values).std(), result.main[0], rtol=1e-5
    )


def test_the_papers_paths_meet_at_a_pin_and_all_average_to_the_curve(effects):
    for feature, counts in (("_size", (20, 20, 300)), ("group", (200, 200, 512))):
        curve = effects[feature]
        for rule, count in zip(("quantile", "connected", "guided"), counts, strict=True):
            paths = curve.paths(rule)
            assert paths.shape == (count, len(curve.grid))
            assert_allclose(paths.mean(0), curve.values, atol=1e-4)
            assert np.ptp(paths, axis=0).max() > 1e-5
            assert (np.ptp(paths, axis=0).min() < 1e-5) == (rule != "guided")
    # With as many paths as members, the total is the variance of the paths' values.
    curve = effects["_size"]
    values = [np.interp(X[:, 1], curve.grid, path) for path in curve.paths("connected")]
    assert_allclose(np.std(values), effects.importance.connected[1], rtol=1e-4)
    with pytest.raises(ValueError, match="No 'custom' paths were computed"):
        curve.paths("custom")
    with pytest.raises(KeyError, match="Did you mean 'group'"):
        effects["gruop"]


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_frames(effects, library):
    assert type(effects.to_frame(library)).__module__.startswith(library)
    ranking = effects.importance.to_frame(library)
    assert_same(np.asarray(ranking["total"]), effects.importance.total)
    frame = effects.to_frame(library)
    rows = np.asarray(frame["feature"]) == "_size"
    assert_allclose(np.asarray(frame["effect"])[rows], effects["_size"].values)
    assert_allclose(np.asarray(frame["grid"])[rows], effects["_size"].grid)
    assert np.asarray(frame["count"])[rows].sum() == ROWS


def test_a_frame_needs_a_library(effects, monkeypatch):
    for library in ("pandas", "polars", "pyarrow"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match="needs pandas or polars or pyarrow"):
        effects.to_frame()


def test_bars(effects):
    result, given = effects.importance, pyplot.subplots()[1]
    assert result.plot(ax=given) is given
    order, names = ranked(result)
    total, main = ([bar.get_width() for bar in bars] for bars in given.containers)
    assert_allclose([total, main], [result.total[order], result.main[order]])
    assert texts(given.get_yticklabels()) == names
    assert given.yaxis_inverted()
    ends = [segment[:, 0] for segment in given.collections[0].get_segments()]
    assert_allclose(ends, np.transpose([end.total[order] for end in result.interval()]))
    assert texts(result.plot(top=2).get_yticklabels()) == names[:2]


def test_several_outputs():
    def model(X):
        return pd.DataFrame({"$a$": np.asarray(X)[:, 0], "_b": 2 * np.asarray(X)[:, 1]})

    found = jaxpale.effects(model, X, paths=())
    axes = found.importance.plot()
    assert texts([ax.title for ax in axes]) == ["$a$", "_b"]
    assert axes[1].containers[0][0].get_width() == found.importance.main[1, 1]
    assert found.importance.plot(output="_b").get_title() == "_b"
    assert texts(found[0].plot().get_legend().get_texts()) == ["$a$", "_b"]
    assert found.importance.to_frame()["output"].tolist() == ["$a$", "_b"] * 3
    assert found.importance.to_dict()["main/x1/_b"] == found.importance.main[1, 1]
    assert axes[0].get_xlim() == axes[1].get_xlim()
    with pytest.raises(ValueError, match="needs 2 axes, but got 1"):
        found.importance.plot(ax=axes[0], output="all")


def test_a_curve_with_its_rug_band_and_paths(effects):
    curve = effects[ODD]
    ax = curve.plot(paths="connected")
    assert_allclose(artists(ax, "curve")[0].get_xydata().T, [curve.grid, curve.values])
    x, height = artists(ax, "rug")[0].get_xy()[1:-2].T
    areas = (x[1::2] - x[::2]) * height[::2]
    assert_allclose(
        areas / areas.sum() * ROWS, np.histogram(X[:, 0], np.r_[x[0], x[1::2] + 1e-6])[0], rtol=1e-3
    )
    assert_allclose([line.get_ydata() for line in artists(ax, "path")], curve.paths("connected"))
    band = artists(ax, "band")[0].get_paths()[0].vertices[:, 1]
    assert_allclose(
        [band.min(), band.max()], [curve.interval().low.min(), curve.interval().high.max()]
    )
    assert texts([ax.xaxis.label])[0].startswith(ODD)


def test_a_grid_of_curves_shares_its_scale(effects):
    axes = effects.plot()
    assert [ax.get_xlabel().splitlines()[0] for ax in axes] == ranked(effects.importance)[1]
    assert len({ax.get_ylim() for ax in axes}) == 1
    (ax,) = effects.plot(features="group")
    assert texts(ax.get_xticklabels()) == [f"{level:g}" for level in effects["group"].grid]


def test_dates_and_skewed_columns():
    days = pd.date_range("2024-01-01", periods=ROWS)
    frame = pd.DataFrame({"day": days, "income": np.exp(3 * X[:, 0]), "wait": days - days[0]})
    found = jaxpale.effects(
        lambda rows: rows.day.dt.day_of_year + np.log(rows.income), frame, paths=()
    )
    day, income, wait = found.plot(features=list(frame))
    assert mpl.dates.num2date(artists(day, "curve")[0].get_xdata()[0]).date() == days[0].date()
    assert (income.get_xlabel(), wait.get_xlabel()) == (
        "income\n(quantile scale: lines bend)",
        "wait (hours)",
    )
    assert_allclose(
        np.diff(income.xaxis.get_transform().transform(found["income"].grid)), 1, rtol=1e-4
    )


def test_a_surface_as_a_map_with_empty_cells_marked(pairs):
    surface = pairs[ODD, "_size"]
    for joint, values in ((False, surface.values), (True, surface.joint)):
        ax = surface.plot(joint=joint, scale="linear")
        assert_allclose(ax.collections[0].get_array(), values.T)
    assert len(artists(ax, "empty")[0].get_xdata()) == (surface.counts == 0).sum() > 0
    assert texts([ax.xaxis.label, ax.yaxis.label]) == [ODD, "_size"]


def test_a_surface_is_drawn_where_the_data_is():
    normal = np.random.default_rng(0).normal(size=(2_000, 2))
    ax = jaxpale.interactions(lambda X: np.sin(2 * X[:, 0]) * X[:, 1], normal)[0, 1].plot()
    x, y = np.moveaxis(ax.collections[0].get_coordinates(), -1, 0)
    assert_allclose(ax.collections[0].get_array(), np.sin(2 * x) * y, atol=0.2)
    assert ax.get_title("right") == "far tails left out"
    even = jaxpale.interactions(lambda X: X.prod(1), np.random.default_rng(0).random((2_000, 2)))
    assert_allclose(even[0, 1].plot().collections[0].get_array(), even[0, 1].values.T)


def test_a_surface_as_lines_by_level(pairs):
    for pair in (("group", ODD), (ODD, "group")):
        ax = pairs[pair].plot(scale="linear")
        assert_allclose(
            [line.get_ydata() for line in artists(ax, "curve")], pairs["group", ODD].values
        )
        assert texts(ax.get_legend().get_texts()) == [
            f"{g:g}" for g in pairs["group", ODD].grids[0]
        ]


def test_the_matrix_of_pairs(pairs):
    ax = pairs.plot()
    order = [NAMES.index(name) for name in texts(ax.get_xticklabels())]
    drawn = ax.images[0].get_array()
    assert_allclose(drawn.filled(np.nan), np.asarray(pairs.pairs)[np.ix_(order, order)])
    assert drawn[0, 1] == drawn.max()


def test_history(effects):
    result = effects.importance
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf, 2 * leaf]), result)
    ax, (order, names) = stacked.plot(steps=[10, 20]), ranked(result)
    assert texts(ax.get_legend().get_texts()) == names
    assert_allclose([line.get_ydata() for line in ax.lines], stacked.total.T[order])
    assert list(ax.lines[0].get_xdata()) == [10, 20]
    with pytest.raises(ValueError, match="leading axes"):
        jaxpale.plot.importance(stacked)
