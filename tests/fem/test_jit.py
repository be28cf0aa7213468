"""The cache of compiled forms."""

COMPILE = """
import ufl
from jdcev_fem._fem.jit import compile_form
from jdcev_fem._pde.expressions import new_symbol
compile_form(new_symbol() * ufl.dx, "an area")
"""


def test_a_run_killed_while_compiling_does_not_block_the_next(python, tmp_path):
    cache = {"XDG_CACHE_HOME": tmp_path}
    assert python("-c", COMPILE, env=cache).status == 0
    # A killed run leaves its source file, which FFCx takes as a lock, and nothing after it.
    finished = [p for p in tmp_path.rglob("*") if p.suffix in (".cached", ".seen", ".so", ".o")]
    assert finished
    for path in finished:
        path.unlink()
    assert python("-c", COMPILE, env=cache, timeout=60).status == 0
