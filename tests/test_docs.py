"""Every example runs, every public name is documented, and the notebooks execute."""

import doctest
import inspect
import os
import zipfile

import examples
import nbclient
import nbformat
import pytest
from matplotlib import pyplot
from support import ROOT, data_file, python_blocks

import jaxpale
from jaxpale import _api

PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if python_blocks(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page(page):
    names = {"__name__": "example"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), names)
    pyplot.close("all")
    assert names["jaxpale"] is jaxpale


@pytest.mark.parametrize("module", [_api, jaxpale.baselines], ids=lambda module: module.__name__)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0 == failed


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text().splitlines()
    for module in (jaxpale, jaxpale.plot, jaxpale.baselines):
        for name in module.__all__:
            if not inspect.ismodule(public := getattr(module, name)):
                assert f"::: {module.__name__}.{name}" in reference
                assert public.__doc__


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_reduced_size(path):
    notebook, environment = nbformat.read(path, 4), os.environ | {"JAXPALE_QUICK": "1"}
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    if "bike" in path.stem:
        environment["JAXPALE_BIKE_CSV"] = str(data_file("bike_hour.csv"))
    del environment["MPLBACKEND"]
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=path.parent, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_bike_loader_downloads_once_unless_given_a_file(tmp_path, monkeypatch):
    archive = tmp_path / "bike.zip"
    with zipfile.ZipFile(archive, "w") as written:
        written.writestr("hour.csv", "made up")
    monkeypatch.delenv("JAXPALE_BIKE_CSV", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cached = examples.bike_file(archive.as_uri())
    archive.unlink()
    assert examples.bike_file(archive.as_uri()) == cached == tmp_path / "jaxpale" / "bike_hour.csv"
    assert cached.read_text() == "made up"
    monkeypatch.setenv("JAXPALE_BIKE_CSV", "mine.csv")
    assert examples.bike_file(archive.as_uri()).name == "mine.csv"
