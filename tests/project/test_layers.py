"""Imports point one way, and JAX's unstable interfaces stay in one package."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "pdncg_jax"
FILES = sorted(PACKAGE.rglob("*.py"))
LAYERS = [
    {"_compat"},
    {"_arrays", "_programs", "_threads"},
    {"_staging"},
    {"_matrices"},
    {"_tracing"},
    {"_losses"},
    {"_penalties"},
    {"_newton"},
    {"_solver"},
    {"_api", "_cli", "sklearn", "plot", "__init__", "__main__"},
]
UNSTABLE = ("jax.core", "jax._src", "jax.extend", "jax.experimental", "jax.interpreters")


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def height(name):
    return next((k for k, layer in enumerate(LAYERS) if name in layer), len(LAYERS) - 1)


@pytest.mark.parametrize("file", FILES, ids=lambda file: str(file.relative_to(PACKAGE)))
def test_imports_point_down(file):
    own = height(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    for name in imports(file):
        assert not name.startswith("benchmarks")
        assert file.parent.name == "_compat" or not name.startswith(UNSTABLE)
        if name.startswith("pdncg_jax."):
            assert height(name.split(".")[1]) <= own, name
