"""Every example runs, every public name is documented, and the notebooks execute."""

import doctest
import functools
import http.server
import inspect
import os
import re
import threading
import zipfile

import examples
import manual
import nbclient
import nbformat
import pytest
from support import ROOT, data_file

import jaxpale
from jaxpale._api import explain, features, groups, partners, rows
from jaxpale._explain import comparison
from jaxpale._results import loading


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_give(page):
    remedy = "If the change is meant, run python tests/manual.py."
    for example, printed, figure in manual.run(page):
        assert manual.reads_the_same(printed, example["printed"] or ""), f"{printed}\n{remedy}"
        if example["picture"]:
            shown = manual.description_in(page.parent / example["picture"])
            assert manual.reads_the_same(manual.described(figure), shown), remedy


def test_a_stale_output_is_noticed():
    assert manual.reads_the_same("x0  0.501", "x0 0.500")
    for stale in ("x0 0.504", "x1 0.501", "x0", "x0 0.501 guided"):
        assert not manual.reads_the_same("x0 0.501", stale)


@pytest.mark.parametrize(
    "module",
    [explain, features, groups, partners, rows, comparison, jaxpale.baselines, loading],
    ids=lambda module: module.__name__,
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0 == failed


def test_the_method_names_functions_that_exist():
    source = "".join(path.read_text() for path in (ROOT / "jaxpale").rglob("*.py"))
    named = re.findall(r"\(`([\w.]+)`[,)]", (ROOT / "docs" / "method.md").read_text())
    assert len(named) > 30
    for name in ".".join(named).split("."):
        assert re.search(rf"(def|class) {name}\b", source), name


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text().splitlines()
    for module in (jaxpale, jaxpale.plot, jaxpale.baselines):
        for name in module.__all__:
            if not inspect.ismodule(public := getattr(module, name)):
                assert f"::: {module.__name__}.{name}" in reference
                assert public.__doc__


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_reduced_size(path):
    notebook, environment = nbformat.read(path, 4), os.environ | {"JAXPALE_QUICK": "1"}
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    if "load_bike" in path.read_text():
        environment["JAXPALE_BIKE_CSV"] = str(data_file("bike_hour.csv"))
    if "networks" in path.stem:
        environment["JAXPALE_ADULT_CSV"] = str(data_file("adult.csv"))
    del environment["MPLBACKEND"]
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=path.parent, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Puts an archive of one file on a local server, and gives its address."""

    def archive(member, text):
        with zipfile.ZipFile(tmp_path / "data.zip", "w") as written:
            written.writestr(member, text)
        return f"http://127.0.0.1:{server.server_port}/data.zip"

    for variable in "JAXPALE_ADULT_CSV", "JAXPALE_BIKE_CSV":
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield archive
        server.shutdown()


def test_the_adult_loader_reads_the_archive_without_a_header(publish):
    rows = [
        f"{age}, a, 1, b, 2, c, d, e, f, g, 3, 4, 5, h, {pay}"
        for age, pay in [(30, "<=50K"), (40, ">50K")]
    ]
    X, y = examples.load_adult(publish("adult.data", "\n".join(rows) + "\n\n"))
    assert (X.age.tolist(), X.education[0], y.tolist()) == ([30, 40], "b", [False, True])


def test_the_bike_loader_downloads_once_unless_given_a_file(publish, tmp_path, monkeypatch):
    url = publish("hour.csv", "made up")
    cached = examples.bike_file(url)
    (tmp_path / "data.zip").unlink()
    assert examples.bike_file(url) == cached and cached.is_relative_to(tmp_path / "jaxpale")
    assert cached.read_text() == "made up"
    monkeypatch.setenv("JAXPALE_BIKE_CSV", "mine.csv")
    assert examples.bike_file(url).name == "mine.csv"
