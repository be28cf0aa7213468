"""What happens where DOLFINx, MPI or a C compiler is missing or does not fit."""

import functools

import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem._support.stack import require_dolfinx

COARSE = ("--method", "paper", "--mesh", 4, "--steps-per-year", 4)
STACK = ["mpi4py", "dolfinx", "petsc4py", "ufl", "basix", "ffcx"]
WITHOUT = """
import sys
sys.modules.update(dict.fromkeys({}))
from jdcev_fem.cli.main import main
main()
"""


@pytest.fixture
def bare(python):
    """The command, as it runs after a pip install with no extras."""
    return functools.partial(python, "-c", WITHOUT.format(STACK))


@pytest.mark.parametrize("options", [(), COARSE], ids=["adaptive", "paper"])
def test_a_missing_dolfinx_says_how_to_get_it(bare, options):
    outcome = bare("price", "ubs", *options)
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert 'pip install ".[binary]"' in outcome.err
    assert "fenics-dolfinx=0.11" in outcome.err


@pytest.mark.parametrize(
    "options", [("monte-carlo", "--paths", 4000), ("asymptotic", "--order", 3)], ids=lambda x: x[0]
)
def test_the_other_methods_need_neither_dolfinx_nor_mpi(bare, options):
    result = bare("price", "ubs", "--json", "--method", *options).json
    assert result["price"] == pytest.approx(reference.PRICES["ubs"], abs=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--set", "rate.r0=3.25"), "rate.r0 = 3.25"),
        (("--tol", 0), "tol = 0"),
        (("--plot", "price.doc"), "price.doc"),
        (("--method", "paper", "--mesh", 10**6), "mesh = 1000000"),
        (("--method", "paper", "--s-max", 0.5), "s_max = 0.5"),
    ],
    ids=["case", "setting", "output", "size", "spot"],
)
def test_bad_input_is_refused_before_dolfinx_is_needed(python, options, words):
    code = WITHOUT.format(["dolfinx", "petsc4py"])
    assert words in python("-c", code, "price", "ubs", *options).refusal


def test_a_launcher_without_mpi4py_is_explained(bare):
    outcome = bare("price", "ubs", "--method", "asymptotic", env={"PMI_SIZE": 2, "PMI_RANK": 0})
    assert (outcome.status, outcome.out) == (1, "")
    assert "without mpi4py" in outcome.err


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("__version__", "0.5.2", "needs DOLFINx 0.11, and found 0.5.2"),
        ("default_scalar_type", np.complex128, "built for complex128"),
        ("has_petsc4py", False, "built without petsc4py"),
    ],
)
def test_a_dolfinx_that_does_not_fit_is_named(monkeypatch, name, value, words):
    require_dolfinx()
    monkeypatch.setattr(f"dolfinx.{name}", value)
    with pytest.raises(jd.ComputationError, match=words):
        require_dolfinx()


def test_a_missing_compiler_says_what_to_install(jdcev_process, tmp_path):
    variables = {"CC": "no-such-cc", "XDG_CACHE_HOME": tmp_path}
    outcome = jdcev_process("price", "ubs", *COARSE, env=variables)
    assert (outcome.status, outcome.out) == (1, "")
    assert "no C compiler named no-such-cc" in outcome.err.splitlines()[-1]
    assert "Traceback" not in outcome.err
