"""`--terms FILE.py`: the terms, model and claim that a user's Python file defines."""

import sys
import traceback
import types
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jdcev_fem._support.errors import InputError, JdcevError
from jdcev_fem._support.ranks import collective, default_comm
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.cli.output import once
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.model.term import Model

TermsOption = Annotated[
    str | None,
    typer.Option(
        "--terms",
        metavar="FILE.py",
        help="A Python file that defines terms, model, claim, system or scheme.",
    ),
]

_NAMES = ("terms", "model", "claim")

_OF_SOME_COMMANDS = ("system", "scheme")
"""A command that cannot take these refuses them, since ignoring one would change the answer."""


def read_terms(
    file: str | None, *, takes_claim: bool = True, also: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Run the file on every rank, and return what it defines as keyword arguments.

    `also` names further arguments that this command takes from the file.
    """
    if file is None:
        return {}
    source = once(lambda: _source(file))  # The other ranks may be unable to see the file.
    require_dolfinx()  # The file may import it, and PETSc must start on all ranks at once.
    defined = collective(default_comm(), lambda: _run(source, file), communicates=True)
    found = {name: defined[name] for name in _NAMES + also if defined.get(name) is not None}
    if not found:
        raise InputError(
            f"--terms {file}: it defines none of {', '.join(_NAMES + also)}; for a function f, add "
            "the line terms = [f]"
        )
    for name in (x for x in _OF_SOME_COMMANDS if defined.get(x) is not None and x not in also):
        raise InputError(f"--terms {file}: it defines a {name}, which this command cannot use")
    if "claim" in found and not takes_claim:
        raise InputError(f"--terms {file}: it defines a claim, which this command cannot use")
    for role, kind in (("model", Model), ("claim", Claim)):
        unused = [name for name, value in defined.items() if isinstance(value, kind)]
        if (
            unused
            and role not in found
            and "system" not in found
            and (takes_claim or kind is Model)
        ):
            advice = f"{unused[0]} is not used: add the line {role} = {unused[0]}"
            warnings.warn(f"--terms {file}: {advice}", stacklevel=1)
    if callable(found.get("terms")):
        found["terms"] = [found["terms"]]
    return found


def _source(file: str) -> bytes:
    try:
        return Path(file).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"--terms {file}: {error.strerror}") from None


def _run(source: bytes, file: str) -> dict[str, Any]:
    """Run the file as a module, so that its `if __name__ == "__main__"` part is left out."""
    module = sys.modules["jdcev_terms"] = types.ModuleType("jdcev_terms")
    module.__file__ = path = str(Path(file).expanduser().absolute())
    sys.path.insert(0, str(Path(path).parent))  # As for a script, its neighbours can be imported.
    # What the file prints must not end up inside the JSON.
    stdout, sys.stdout = sys.stdout, sys.stderr
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        kind = "" if isinstance(error, JdcevError) else f"{type(error).__name__}: "
        where = f", line {line}" if line else ""
        raise InputError(f"--terms {file}{where}: {kind}{getattr(error, 'msg', error)}") from error
    finally:
        sys.stdout = stdout
    return vars(module)
