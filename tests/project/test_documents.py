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
import pdncg_jax.plot
import pdncg_jax.sklearn

matplotlib.use("Agg")

pytestmark = pytest.mark.usefixtures("standard_promotion")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(pdncg_jax.__path__, "pdncg_jax.")
    if not module.name.endswith("__main__")
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pdncg_jax, pdncg_jax.sklearn, pdncg_jax.plot)
    for name in module.__all__
}
RECORDS = {"ConvergenceWarning", "CrossValidation", "Result", "Status"}  # users do not make these


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(sources, name):
    scope = {"__name__": "example"}
    for source in sources:
        exec(compile(source, name, "exec"), scope)


@pytest.mark.thorough
def test_docstring_examples_give_what_they_show():
    import matplotlib.pyplot as plt

    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    plt.close("all")
    assert sum(result.attempted for result in results) > 30
    assert sum(result.failed for result in results) == 0


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    assert [name for name, thing in PUBLIC.items() if not inspect.getdoc(thing)] == []
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert sorted(re.findall(r"\.\. auto\w+:: ([\w.]+)", reference)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", [name for name in PUBLIC if PUBLIC[name].__name__ not in RECORDS])
def test_a_docstring_describes_each_argument_and_has_an_example(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    section = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^    ([\w*][\w, *]*): \S", section, re.MULTILINE)
    described = [word.strip("* ") for entry in entries for word in entry.split(",")]
    assert sorted(described) == sorted(inspect.signature(thing).parameters)
    shown = doctest.DocTestParser().get_examples(text)
    assert any(f"{thing.__name__}(" in example.source for example in shown)
    assert any(example.want for example in shown)


SLOW = [pytest.param(page, marks=pytest.mark.thorough) for page in PAGES[1:] if examples(page)]


@pytest.mark.parametrize("page", [PAGES[0], *SLOW], ids=lambda page: page.name)
def test_page_examples_run_and_print_what_they_show(page, tmp_path, monkeypatch, capsys):
    """A block of text straight after an example is its output."""
    monkeypatch.chdir(tmp_path)
    scope, block = {"__name__": "example"}, r"((?:(?!```).)*)^```\n"
    pattern = rf"^```python\n{block}(?:\n```text\n{block})?"
    pairs = re.findall(pattern, page.read_text(), re.MULTILINE | re.DOTALL)
    assert len(pairs) == len(examples(page)) and (page.name != "README.md" or pairs[0][1])
    for source, shown in pairs:
        exec(compile(source, page.name, "exec"), scope)
        printed = capsys.readouterr().out
        assert not shown or printed == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.close("all")
    cells = json.loads(path.read_text())["cells"]
    run(["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"], path.name)
    assert plt.get_fignums()
    stored = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    pictures = sum("image/png" in data for data in stored)
    assert pictures == len(plt.get_fignums()), "the site shows stored pictures: run it in place"
    plt.close("all")
