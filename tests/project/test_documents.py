"""The examples in docstrings, the README, the docs and the notebooks all run."""

import doctest
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest

import pdncg_jax

matplotlib.use("Agg")

pytestmark = pytest.mark.usefixtures("standard_promotion")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(pdncg_jax.__path__, "pdncg_jax.")
    if not module.name.endswith("__main__")
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(sources, name):
    scope = {"__name__": "example"}
    for source in sources:
        exec(compile(source, name, "exec"), scope)


def test_docstring_examples_give_what_they_show():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 30
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("name", ["pdncg_jax", "pdncg_jax.sklearn", "pdncg_jax.plot"])
def test_every_public_name_has_a_docstring(name):
    module = importlib.import_module(name)
    assert [name for name in module.__all__ if not inspect.getdoc(getattr(module, name))] == []


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_page_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(examples(page), page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.close("all")
    cells = json.loads(path.read_text())["cells"]
    run(["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"], path.name)
    assert plt.get_fignums()
    plt.close("all")
