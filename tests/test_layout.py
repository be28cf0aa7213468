"""Imports run one way and stay light, and the public names are the promised ones."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import jdcev_fem as jd

PACKAGE = Path(jd.__file__).parent
ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_support", "model", "contracts", "results", "solvers", "formats", "plots"),
    *("reference", "adaptive", "lagrange_galerkin", "pricing", "market", "studies", "cli"),
]
STACK = {"mpi4py", "petsc4py", "dolfinx", "ufl", "basix", "ffcx"}
HEAVY = {"scipy", "matplotlib", "QuantLib", "openpyxl", "rich", "sympy", "meshio"}


def imports_of(path):
    """Every name that a file imports, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    wrong = [
        (path.name, name)
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imports_of(path)
        if name.startswith("jdcev_fem.") and name.split(".")[1] not in allowed
    ]
    assert not wrong


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those that only type checkers make."""
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    imported = {
        module: {name if name in files else name.rpartition(".")[0] for name in imports_of(path)}
        for module, path in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(imported).static_order())) >= len(files)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


def loaded_by(python, code):
    outcome = python("-c", f"import sys; {code}; print(*sys.modules, file=sys.stderr)")
    assert outcome.status == 0, outcome.err
    return set(outcome.err.split())


def test_the_public_names_and_the_help_load_nothing_heavy(python):
    code = "from jdcev_fem import *; from jdcev_fem.cli.main import run; assert not run(['-h'])"
    assert not loaded_by(python, code) & (HEAVY | STACK)


def test_the_default_price_loads_nothing_heavy_but_dolfinx(python):
    code = "from jdcev_fem.cli.main import run; assert not run(['price', 'ubs'])"
    assert not loaded_by(python, code) & HEAVY


def test_every_public_name_loads_and_is_listed():
    assert {"price", "Case"} < set(jd.__all__) < set(dir(jd))
    assert [getattr(jd, name).__name__ for name in jd.__all__] == jd.__all__


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert not [name for name in jd.__all__ if not re.search(rf"`{name}\b", page)]


def test_the_version_is_written_in_one_place():
    files = [ROOT / "CITATION.cff", ROOT / "pyproject.toml", *PACKAGE.rglob("*.py")]
    assignment = re.compile(r"""(?im)^_*version_* *[:=] *["']?\d+\.\d+\.\d""")
    found = [path.name for path in files if assignment.search(path.read_text(encoding="utf-8"))]
    assert found == ["versions.py"]
