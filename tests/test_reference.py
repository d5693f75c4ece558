"""Outside references: the R package ALEPlot 1.1, and a literal float64 reading of the method."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpale

REFERENCE = Path(__file__).parent / "reference"
PRECISIONS = [pytest.param(True, 1e-9, id="float64"), pytest.param(False, 1e-3, id="float32")]


def cases(pattern):
    paths = sorted(REFERENCE.glob(pattern))
    assert paths
    marks = dict.fromkeys(
        ["uneven_bins", "1d_categorical", "2d_correlated_empty"], pytest.mark.core
    )
    return [
        pytest.param(json.loads(p.read_text()), id=p.stem, marks=marks.get(p.stem, ()))
        for p in paths
    ]


def as_array(case):
    """The table with strings coded as numbers, a JAX model of it, and each column's labels."""
    columns, model, labels = dict(case["columns"]), case["model"], {}
    for name in case.get("categorical", []):
        labels[name], columns[name] = np.unique(columns[name], return_inverse=True)
        for code, label in enumerate(labels[name]):
            model = model.replace(f"{name}=='{label}'", f"{name}=={code}")

    def predict(X):
        return eval(model, {"np": jnp}, dict(zip(columns, X.T, strict=True)))

    return np.column_stack(list(columns.values())).astype(float), predict, labels


def as_frame(case):
    def predict(frame):
        return eval(case["model"], {"np": np}, {name: frame[name].to_numpy() for name in frame})

    return pd.DataFrame(case["columns"]), predict


def assert_matches_aleplot(case, grids, values, tolerance):
    expected = case["x_values"] if len(grids) == 2 else [case["x_values"]]
    for axis, (grid, wanted) in enumerate(zip(grids, expected, strict=True)):
        if isinstance(wanted[0], str):
            assert list(grid) in (wanted, wanted[::-1])
            values = values if list(grid) == wanted else np.flip(values, axis)
        else:
            assert_allclose(grid, wanted, rtol=1e-12)
    assert_allclose(values, case["f_values"], rtol=0, atol=tolerance)


def _like_the_paper(options):
    return options | ({"level_rule": "paper"} if "bins" in options else {})


def explain_like_aleplot(case, model, X, **options):
    features = case["features"]
    options |= {"features": features, "within_bin": "midpoint", "level_rule": "paper"}
    if len(features) == 2:
        surface = jaxpale.interactions(model, X, pair_bins=case["K"], **options)[tuple(features)]
        return surface.grids, surface.values
    curve = jaxpale.effects(model, X, bins=case["K"], paths=(), **options)[features[0]]
    return [curve.grid], curve.values


@pytest.mark.parametrize(("double", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("case", cases("paths/*.json"))
def test_main_and_totals(case, double, tolerance, engine):
    X, model, _ = as_array(case)
    with jax.enable_x64(double):
        result = jaxpale.importance(model, X, level_rule="paper", **case["options"])
    assert result.backend == "jax"
    for measure, expected in case["variance"].items():
        expected = np.array(expected, float)
        known = ~np.isnan(expected)
        found = np.asarray(getattr(result.variance, measure))
        assert_allclose(found[known], expected[known], rtol=tolerance, atol=tolerance * 1e-3)


@pytest.mark.filterwarnings("ignore:within_bin='midpoint'")
@pytest.mark.parametrize(("double", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("case", cases("aleplot/1d*.json"))
def test_aleplot_from_arrays(case, double, tolerance):
    X, model, labels = as_array(case)
    with jax.enable_x64(double):
        grids, values = explain_like_aleplot(
            case, model, X, feature_names=list(case["columns"]), categorical=case["categorical"]
        )
    grids = [
        labels[name][grid.astype(int)] if name in labels else grid
        for name, grid in zip(case["features"], grids, strict=True)
    ]
    assert_matches_aleplot(case, grids, values, tolerance)


@pytest.mark.filterwarnings("ignore:within_bin='midpoint'")
@pytest.mark.parametrize("case", cases("aleplot/*.json"))
def test_aleplot_from_frames(case, x64, engine):
    frame, model = as_frame(case)
    assert_matches_aleplot(case, *explain_like_aleplot(case, model, frame), 1e-9)


@pytest.mark.parametrize(("double", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("case", cases("pairs.json"))
def test_pairs(case, double, tolerance, engine):
    X, model, _ = as_array(case)
    with jax.enable_x64(double):
        result = jaxpale.interactions(model, X, **_like_the_paper(case["options"]))
    for measure, expected in case["variance"].items():
        found = getattr(result.variance, measure)
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance * 1e-3)
    assert_allclose(result.r2, case["r2"], rtol=tolerance)
