"""The report: what it says, and how a browser shows it."""

import base64
import html
import json
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxpale

NAME, LEVEL = '<script>alert("$x$")</script>', "<b>&amp; {{ 1 + 1 }} 東京\x07"

# It shows the report at a phone's width, which is less than a window can have.
FRAME = """<iframe style="width:360px" srcdoc="{page}"></iframe><script>
onload = () => {{
  const page = frames[0].document;
  document.body.textContent = JSON.stringify({{
    drawn: [...page.images].map(image => image.naturalWidth > 0),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scripts: page.scripts.length,
    first: page.querySelector("tbody th").firstChild.textContent.trim(),
  }});
}};
</script>"""


def words_of(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", "", page, flags=re.S)).split()
    )


@pytest.fixture(scope="module")
def found():
    random = np.random.default_rng(0)
    X = pd.DataFrame({NAME: random.normal(size=1_000), "kind": random.choice([LEVEL, "b"], 1_000)})
    X["unused"] = random.normal(size=1_000)

    def model(X):
        return (X[NAME] * np.where(X.kind == "b", 3, 1)).astype("float16")

    with pytest.warns(jaxpale.AccuracyWarning, match="float16"):
        return jaxpale.explain(model, X, groups={"both": [NAME, "kind"]})


@pytest.mark.core
def test_it_says_what_was_found(found, tmp_path):
    settings, figures = dict(matplotlib.rcParams), pyplot.get_fignums()
    page = found.to_html(tmp_path / "report.html")
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == (settings, figures)
    assert (tmp_path / "report.html").read_text("utf-8") == page
    assert found._repr_html_().strip() in page
    for words in (
        f"It depends most on {NAME}, and then on kind. 1 of the inputs matters little",
        f"The strongest interaction is between {NAME} and kind",
        f"the inputs explain {found.shares.main:.0%} of",
        "Which groups of inputs matter",
        "Warnings of the run The model computes in float16",
    ):
        assert words in words_of(page)


def test_it_stands_alone_and_text_stays_text(found):
    page = found.to_html()
    assert not re.search(r"<script|<b>&amp;|https?:|href=|url\(|@import", page)
    pictures = re.findall(r'<img alt="([^"]+)" src="data:image/svg\+xml;base64,([^"]+)">', page)
    assert len(pictures) == page.count("<img") == 5
    texts = [
        own
        for _, svg in pictures
        for own in ElementTree.fromstring(base64.b64decode(svg)).itertext()
    ]
    assert NAME in texts and any("東京" in text for text in texts)


def test_a_browser_shows_it_on_a_phone(found, tmp_path):
    browsers = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (browser := next(browsers, None)) is None:
        pytest.skip("There is no Chromium on the path.")
    (tmp_path / "frame.html").write_text(
        '<meta charset="utf-8">' + FRAME.format(page=html.escape(found.to_html())), "utf-8"
    )
    command = [
        browser,
        "--headless",
        "--no-sandbox",
        "--dump-dom",
        f"--user-data-dir={tmp_path}/user",
    ]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", (tmp_path / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.S)[1]))
    assert seen == {"drawn": [True] * 5, "overflow": 0, "scripts": 0, "first": NAME}


def test_it_names_the_output_that_it_shows():
    X = np.random.default_rng(0).normal(size=(300, 2))
    found = jaxpale.explain(lambda X: X * [1, 3], X, output_names=["small", "large"])
    for output, name, feature in (None, "over all 2", "x1"), ("small", "for output 'small'", "x0"):
        words = words_of(found.to_html(output=output))
        assert name in words and f"depends most on {feature}" in words
    with pytest.raises(ValueError, match="There is no output 'medium'"):
        found.to_html(output="medium")


def test_a_curve_beyond_the_range_of_a_probability_is_flagged():
    first, gap = np.random.default_rng(0).random((2, 500))
    X = np.c_[first, first + 0.3 * gap]
    found = jaxpale.explain(lambda X: 0.9 + 2.9 * X[:, 0] - 2.8 * X[:, 1], X)
    assert "For 'x0', 'x1', the curve spans more than a probability can" in str(found)


@pytest.mark.slow
def test_with_a_thousand_features_it_stays_short(unchecked_shapes):
    X = np.random.default_rng(0).normal(size=(200, 1_000))
    slopes = np.linspace(0, 1, 1_000)
    found = jaxpale.explain(
        lambda X: X @ slopes + 4 * X[:, 7] * X[:, 900], X, bootstrap=0, backend="host"
    )
    page = found.to_html()
    assert list(found.partners(7)) == ["x900"]
    assert (
        len(words_of(page).split()) < 700 and len(page) < 1e6 and len(str(found).splitlines()) < 25
    )
