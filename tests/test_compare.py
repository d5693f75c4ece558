"""Comparisons of two fits or two periods."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import curved, normal, table, words

import jaxpale

X = pd.DataFrame(normal(1_000, 3), columns=["price", "size", "<old>"]).assign(shop=[*"abcd"] * 250)


@pytest.fixture(scope="module")
def found():
    later = X.rename(columns={"<old>": "new"})[X.shop != "d"]
    return jaxpale.compare(
        {
            "<i>spring": jaxpale.explain(lambda X: X.price + X["size"] + (X.shop == "a"), X),
            "autumn": jaxpale.explain(lambda X: 2 * X["size"] - X.price + (X.shop == "a"), later),
        }
    )


def test_a_reversed_effect_shows_in_the_gap_alone(found):
    frame = found.to_frame()
    assert list(frame) == ["feature", "result", "value", "stderr", "difference", "curve_gap"]
    later = frame[frame.result == "autumn"].set_index("feature")
    assert_allclose(later.difference[["price", "size"]], [0, 1], atol=0.08)
    assert_allclose(later.curve_gap[["price", "size", "shop"]], [2, 1, 0], atol=0.1)
    assert later.value.isna().tolist() == [False, False, True, False, False]
    assert [line.split()[0] for line in str(found).splitlines() if "reversed" in line] == ["price"]


def test_it_is_saved_drawn_and_written(found, tmp_path):
    found.save(tmp_path / "both.json")
    again = jaxpale.load(tmp_path / "both.json")
    pd.testing.assert_frame_equal(again.to_frame(), found.to_frame())
    page = again.to_html(title="A <b> title")
    assert "The effect of price has reversed" in words(page) and "<i>spring" in words(page)
    assert "<i>spring" not in page and "A &lt;b&gt; title" in page
    assert len(again.plot().patches) == 8
    assert sum(line.get_gid() == "curve" for line in again.plot("price").lines) == 2
    pyplot.close("all")


@pytest.mark.parametrize(
    "call",
    [
        jaxpale.importance,
        jaxpale.group_importance,
        jaxpale.interactions,
        lambda model, X: jaxpale.baselines.shapley(model, X, samples=4),
    ],
)
def test_other_results(call):
    both = jaxpale.compare({1: call(curved, table()), 2: call(lambda X: 2 * curved(X), table())})
    assert_allclose(both.difference[:, 1], both.value[:, 0], rtol=1e-3, atol=1e-5)
    assert both.curve_gap is None and "compares 1 and 2" in words(both.to_html())


def test_results_that_do_not_match_are_refused():
    plain, linked = (jaxpale.importance(curved, table(), link=own) for own in (None, "sigmoid"))
    with pytest.raises(ValueError, match="different units"):
        jaxpale.compare({"a": plain, "b": linked})
    with pytest.raises(TypeError, match="one type"):
        jaxpale.compare({"a": plain, "b": jaxpale.group_importance(curved, table())})


def test_one_model_in_two_periods_has_no_curve_gap():
    early = normal(1_000, 2)
    periods = {"early": early, "late": np.add(early, [1, 0]), "apart": np.add(early, [20, 0])}
    found = jaxpale.compare(
        {name: jaxpale.effects(lambda X: X.sum(1), X, paths=()) for name, X in periods.items()}
    )
    assert_allclose(found["x0"].curve_gap, [0, 0, np.nan], atol=1e-4)


def test_outputs_are_matched_by_name():
    def effects(signs, names):
        options = {"paths": (), "output_names": names}
        return jaxpale.effects(lambda X: X[:, :1] * np.array(signs), normal(400, 2), **options)

    results = {"old": effects([1, -1], ["up", "down"]), "new": effects([-1, 1], ["down", "up"])}
    assert_allclose(jaxpale.compare(results).curve_gap, 0, atol=1e-4)
    assert "reversed" not in str(jaxpale.compare(results))


def test_pairs_are_matched_whatever_the_order_of_the_columns():
    X = pd.DataFrame(normal(400, 3), columns=list("abc"))
    results = {
        order: jaxpale.interactions(lambda X: X.a * X.b, X[list(order)]) for order in ("abc", "cba")
    }
    found = jaxpale.compare(results)
    assert len(found) == 3
    assert_allclose(found.difference, 0, atol=1e-4)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"paths": ()}, "different measures"),
        ({"center": "optimal"}, "different centres"),
        ({"output_names": ["bad"]}, "different outputs or classes"),
    ],
)
def test_unlike_results_are_refused(other, message):
    options = {"paths": "guided", "output_names": ["good"]}
    results = {
        name: jaxpale.importance(lambda X: X[:, 0], normal(400, 2), **options | changes)
        for name, changes in {"old": {}, "new": other}.items()
    }
    with pytest.raises(ValueError, match=message):
        jaxpale.compare(results)
