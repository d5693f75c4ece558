"""Parts of a table that keep their meaning, and arguments that name their remedy."""

import base64
import collections
import re
from xml.dom import minidom

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier
from sklearn.svm import SVC
from support import assert_same, never, table

import jaxpale

X = pd.DataFrame(table(), columns=list("abc"))
GRADES = ["none", "low", "mid", "high", "top"]
GRADE = pd.Series(pd.Categorical.from_codes(np.arange(400) % 5, GRADES, ordered=True))


@pytest.mark.parametrize(
    "part", [GRADE, GRADE.to_frame("g"), pl.Series(list(GRADE), dtype=pl.Enum(GRADES))], ids=type
)
def test_ordered_levels_in_a_dict_keep_their_order(part):
    found = jaxpale.effects(lambda X: X["size"], {"grade": part, "size": X.a.to_numpy()}, paths=())
    assert list(found[0].grid) == GRADES


def test_a_tokenizers_output_may_be_a_part_of_the_table():
    batch = {"text": collections.UserDict(ids=table()), "age": X.a.to_numpy()}
    found = jaxpale.importance(lambda X: X["text"]["ids"][:, 1], batch, paths=())
    assert float(found["text.ids[1]"]) == pytest.approx(X.b.std(ddof=0), rel=1e-4)


def test_slices_of_several_arrays_move_together():
    batch = {"ids": table(), "mask": table(1)}
    positions = jaxpale.slices(batch, ["ids", "mask"], axis=0)
    assert list(positions["ids[1]"]) == ["ids[1]", "mask[1]"]
    found = jaxpale.group_importance(lambda X: X["ids"][:, 1] + X["mask"][:, 1], batch, positions)
    assert_allclose(found.total, [0, (table() + table(1))[:, 1].std(), 0], rtol=0.05)
    with pytest.raises(ValueError, match="differ in length"):
        jaxpale.slices(batch | {"mask": table()[:, :2]}, ["ids", "mask"], axis=0)


@pytest.mark.parametrize(("unit", "name"), [("Y", "years"), ("M", "months"), ("D", "hours")])
def test_durations_are_drawn_in_a_unit_that_they_have(unit, name):
    tenure = {"tenure": (np.arange(400) % 30).astype(f"m8[{unit}]")}
    curve = jaxpale.effects(lambda X: X["tenure"].astype(int), tenure)["tenure"]
    assert curve.plot(ax=Figure().add_subplot()).get_xlabel() == f"tenure ({name})"


def test_pictures_are_well_formed_whatever_a_level_holds():
    cities = pd.DataFrame({"city": ["\ufffeOslo\x01", "Rome\uffff"] * 20})
    page = jaxpale.explain(lambda X: 1.0 * X.city.str.contains("R"), cities).to_html()
    (picture,) = re.findall(r'svg\+xml;base64,([^"]*)', page)
    assert "Oslo" in minidom.parseString(base64.b64decode(picture)).toxml()


@pytest.mark.parametrize("frame", [lambda X: X, pl.from_pandas])
def test_blank_rows_between_others_are_dropped_with_their_targets_and_weights(frame):
    def explained(X):
        options = {"y": X.c, "sample_weight": 1 + X.b**2, "display": {"a": 2 * X.a}}
        found = jaxpale.explain(lambda X: X["a"] * X["b"], frame(X), bootstrap=0, **options)
        return found.effects, found.loss

    with_blanks = X.reindex(np.insert(X.index, [0, 70, 70, 400], -1)).reset_index(drop=True)
    assert_same(explained(with_blanks), explained(X))


def test_the_classes_of_wrapped_classifiers_keep_their_names():
    band = np.array(["low", "middle", "high"])[np.digitize(X.a, [-0.5, 0.5])]
    against_the_rest = OneVsRestClassifier(SVC(decision_function_shape="ovo")).fit(X, band)
    several = MultiOutputClassifier(LogisticRegression()).fit(X, np.c_[X.b > 0, band])
    for model, options in (against_the_rest, {}), (several, {"output": 1}):
        found = jaxpale.importance(model, X[:40], paths=(), **options)
        assert found.outputs == ("high", "low", "middle")


def test_an_ordinal_model_is_explained_for_the_rating_that_was_asked_for():
    ordinal = pytest.importorskip("statsmodels.miscmodels.ordinal_model")
    rating = pd.cut(X.a + table(1)[:, 0], [-np.inf, -1, 0, np.inf], labels=[1, 2, 3])
    model = ordinal.OrderedModel(rating, X, distr="logit").fit(method="bfgs", disp=0)
    expected = jaxpale.importance(lambda X: model.predict(X)[1], X, paths=()).main
    assert_allclose(jaxpale.importance(model, X, output=2, paths=()).main, expected, rtol=1e-4)


@pytest.mark.parametrize("argument", ["y", "clusters", "sample_weight"])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("b", r"{0} is the name 'b'.*{0}=table\['b'\]"),
        (abs(X.b)[::-1], r"already in the order.*{0}.to_numpy.*which row each.*{0}.loc"),
        (np.ma.masked_less(X.b, 0), "{0} is a masked array"),
    ],
    ids=["name", "index", "mask"],
)
def test_what_has_no_plain_entry_for_each_row_is_refused(argument, given, message):
    with pytest.raises((TypeError, ValueError), match=message.format(argument)):
        jaxpale.explain(never, X, **{argument: given})


def test_the_bootstrap_has_a_limit():
    with pytest.raises(ValueError, match="bootstrap=10,001 is over the limit"):
        jaxpale.importance(never, X, bootstrap=10_001)
